/* The half transform (s c|n) = sum_a (sa|c) C[a][n], block by block of AOs. It is a part of kernel.c.
 *
 * Each AO s of a block has a list of the terms that do not vanish, so a pair of shells costs nothing unless it overlaps.
 * The sums of LANES functions c and of a chunk of orbitals stay in registers while a list is gone through.
 */

enum { VECTORS = 3, CHUNK = VECTORS * LANES }; /* of orbitals */

/* data[row][c][n], with a spare vector at its end; and orbitals[chunk][AO][CHUNK], filled up with zeros.
 * `rows` has the row of each AO, or -1 for those that are not wanted. */
typedef struct { double *data; const double *orbitals; const int32_t *rows; int64_t n_aos, n_functions, n_orbitals; } Half;
/* Where an integral (sa|c) is, and where the coefficients of a are in a chunk. */
typedef struct { int32_t integral, coefficients; } Term;
/* Of a block whose AOs start at `top` and at `left`. The lists of its columns follow those of its rows. */
typedef struct { Term *terms; int *counts, longest, top, height, left, width; } Lists;

#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

int lowgw_chunk(void) { return CHUNK; }

static int allocate_lists(Lists *lists, int longest) {
    *lists = (Lists){malloc(sizeof(Term) * 2 * longest * longest), malloc(sizeof(int) * 2 * longest), longest, 0, 0, 0, 0};
    return lists->terms && lists->counts;
}

static void empty_lists(Lists *lists) { memset(lists->counts, 0, sizeof(int) * (lists->height + lists->width)); }

/* For the `ns` lists from s on, the terms of the `na` AOs from a on, whose integrals are so many steps apart. */
INLINE void append(Lists *lists, int s, int ns, int s_step, int a, int na, int a_step, int first) {
    for (int k = 0; k < ns; k++) {
        Term *terms = lists->terms + (s + k) * lists->longest + lists->counts[s + k];
        for (int j = 0; j < na; j++) terms[j] = (Term){first + k * s_step + j * a_step, (a + j) * CHUNK};
        lists->counts[s + k] += na;
    }
}

/* The integrals of the lanes are `step` apart, and only so many are `there`. Those that are `used` add to out[place]. */
INLINE void add_terms(const int vectors, const Term *terms, int count, const double *integrals, int64_t step, int there,
                      const double *orbitals, double *out, const int64_t *places, int used, int64_t ahead) {
    vec sums[LANES][VECTORS];
    EACH(lane, LANES) EACH(v, vectors) sums[lane][v] = splat(0);
    EACH(lane, LANES) EACH(line, (vectors * LANES + 7) / 8) __builtin_prefetch(out + ahead + places[lane] + 8 * line, 1);
    for (const Term *term = terms; term < terms + count; term++) {
        const loose *coefficients = (const loose *)(orbitals + term->coefficients);
        const double *own = integrals + term->integral;
        EACH(lane, LANES) EACH(v, vectors) sums[lane][v] += own[(lane < there ? lane : 0) * step] * coefficients[v];
    }
    EACH(lane, LANES) if (lane < used) EACH(v, vectors) ((loose *)(out + places[lane]))[v] += sums[lane][v];
}

/* Goes through all lists, for `components` vectors of integrals that follow each other. */
INLINE void add_lists(const Half *half, const Lists *lists, const double *integrals, int64_t step, int there,
                      int components, const int32_t *functions, int used) {
    const int64_t count = half->n_orbitals;
    int64_t places[LANES];
    EACH(lane, LANES) places[lane] = functions[lane < used ? lane : 0] * count;
    for (int s = 0; s < lists->height + lists->width; s++) {
        const Term *terms = lists->terms + s * lists->longest;
        const int64_t row = half->rows[s < lists->height ? lists->top + s : lists->left + s - lists->height];
        for (int n = 0; row >= 0 && lists->counts[s] && n < count; n += CHUNK)
            for (int m = 0; m < components; m++) {
                double *out = half->data + (row * half->n_functions + m) * count + n;
#define ADD(vectors) add_terms(vectors, terms, lists->counts[s], integrals + m * LANES, step, there, \
                               half->orbitals + n * half->n_aos, out, places, used, half->n_functions * count)
                if (count - n > 2 * LANES) ADD(3);
                else if (count - n > LANES) ADD(2);
                else ADD(1);
            }
    }
}

/* Adds integrals[c][a][b] of some `functions` c. `box` has the first AO and the number of AOs of each side. */
int lowgw_half_of_block(const Half *half, const double *integrals, const int32_t *box, const int32_t *functions, int count) {
    const int top = box[0], height = box[1], left = box[2], width = box[3];
    Lists lists;
    const int ok = allocate_lists(&lists, height > width ? height : width);
    if (ok) {
        lists.top = top, lists.height = height, lists.left = left, lists.width = width;
        empty_lists(&lists);
        append(&lists, 0, height, width, left, width, 1, 0);
        if (top != left) append(&lists, height, width, 1, top, height, width, 0);
    }
    for (int64_t c = 0; ok && c < count; c += LANES) {
        const int used = count - c < LANES ? count - c : LANES;
        add_lists(half, &lists, integrals + c * height * width, height * width, used, 1, functions + c, used);
    }
    free(lists.terms), free(lists.counts);
    return ok;
}

/* Computes a block's integrals with a batch, and lists those that are in reach. */
INLINE void list_batch(int l, const Block *block, const Batch *batch, const Operator *op, vec *r, vec *integrals,
                       const Half *half, Lists *lists) {
    const int columns = lists->top == lists->left ? 0 : lists->height, step = (2 * l + 1) * LANES;
    int first = 0;
    for (const Pair *pair = block->pairs; pair < block->pairs + block->n_pairs; pair++) {
        const int a = lists->top + pair->a, b = lists->left + pair->b, na = pair->na, nb = pair->nb;
        const int has_a = half->rows[a] >= 0, has_b = half->rows[b] >= 0 && a != b;
        if (!(has_a || has_b) || !sum_products(l, block, pair, batch, op, r, r + UP_TO(MAX_ORDER), integrals + first / LANES))
            continue;
        if (has_a) append(lists, pair->a, na, nb * step, b, nb, step, first);
        if (has_b) append(lists, columns + pair->b, nb, step, a, na, nb * step, first);
        first += na * nb * step;
    }
}

static int end_of(const Shell *shell) { return shell->first + (2 * shell->l + 1) * shell->contractions; }

/* The shells c, where the functions of each start, and whether each block has each; NULL if all have all. */
typedef struct { const int32_t *shells, *places; const uint8_t *active; int64_t count; } Kets;

static Batch *batches_of_block(const Basis *aux, const Kets *kets, int block, int *n_batches) {
    int32_t *shells = malloc(sizeof(int32_t) * (2 * kets->count + 1)), count = 0;
    for (int s = 0; shells && s < kets->count; s++)
        if (!kets->active || kets->active[block * kets->count + s])
            shells[count] = kets->shells[s], shells[kets->count + count++] = kets->places[s];
    Batch *batches = shells ? build_batches(aux, shells, shells + kets->count, count, n_batches) : NULL;
    free(shells);
    return batches;
}

/* Computes and adds the blocks of some `ranges`, whose sides have at most so many AOs. With `sizes`, a product of two
 * AOs counts times the larger of theirs. */
int lowgw_half(const Half *half, const Basis *basis, const int32_t *ranges, int n_ranges, int longest, const double *sizes,
               const Basis *aux, const Kets *kets, const Operator *op) {
    Block block = {0};
    Lists lists;
    Batch *batches = NULL;
    double *weights = malloc(sizeof(double) * longest * longest);
    vec *r = vectors(UP_TO(MAX_ORDER) + UP_TO(MAX_PAIR) * MAX_M), *integrals = vectors((size_t)longest * longest * MAX_M);
    int n_batches = 0, ok = allocate_lists(&lists, longest) && weights && r && integrals;
    for (int k = 0; ok && k < n_ranges; k++) {
        const int32_t *range = ranges + 4 * k;
        lists.top = basis->shells[range[0]].first, lists.height = end_of(basis->shells + range[1] - 1) - lists.top;
        lists.left = basis->shells[range[2]].first, lists.width = end_of(basis->shells + range[3] - 1) - lists.left;
        for (int a = 0; sizes && a < lists.height; a++)
            for (int b = 0; b < lists.width; b++) weights[a * lists.width + b] = fmax(sizes[lists.top + a], sizes[lists.left + b]);
        if (!batches || kets->active) free(batches), batches = batches_of_block(aux, kets, k, &n_batches);
        block.n_pairs = block.n_products = block.n_rows = block.n_entries = 0;
        ok = batches && build_block(&block, basis, basis, range, op->tolerance, sizes ? weights : NULL, lists.width);
        for (const Batch *batch = batches; ok && batch < batches + n_batches; batch++) {
            empty_lists(&lists);
            switch (batch->l) {
#define LIST(l) case l: list_batch(l, &block, batch, op, r, integrals, half, &lists); break;
                LIST(0) LIST(1) LIST(2) LIST(3) LIST(4) LIST(5) LIST(6)
            }
            add_lists(half, &lists, (const double *)integrals, 1, LANES, 2 * batch->l + 1, batch->first, batch->used);
        }
    }
    release(&block), free(batches), free(weights), free(r), free(integrals), free(lists.terms), free(lists.counts);
    return ok;
}
