/* (n s|c) = sum_a C[a][n] (as|c) for a few orbitals n. Each vector of integrals is used as it is made, so that no pair
 * of shells costs anything unless it overlaps. It is a part of kernel.c. */

enum { AT_ONCE = 8, FEWEST = 4 }; /* orbitals whose sums stay in registers; their number is a multiple of the second */

/* data[component][row][orbital][lane]. `rows` has the first row of each AO, or -1 for those that are not wanted.
 * A product of two AOs counts times the larger of their `sizes`. */
typedef struct { double *data; const double *orbitals, *sizes; const int32_t *rows; int64_t n_rows, n_orbitals; } Half;

/* For one row and so many orbitals, the sum over `na` AOs. */
INLINE void add_to_row(const int orbitals, loose *row, const vec *integrals, int step, const double *coefficients,
                       int64_t count, int na) {
    vec sum[AT_ONCE];
    for (int n = 0; n < orbitals; n++) sum[n] = row[n];
    for (int j = 0; j < na; j++) {
        const vec integral = integrals[j * step];
        for (int n = 0; n < orbitals; n++) sum[n] += coefficients[j * count + n] * integral;
    }
    for (int n = 0; n < orbitals; n++) row[n] = sum[n];
}

/* For the `ns` AOs from s on, the sum over the `na` from a on, whose integrals are so many steps apart. */
INLINE void add_to_half(const Half *half, double *data, int width, const vec *sums, int s, int ns, int s_step, int a,
                        int na, int a_step) {
    const int64_t count = half->n_orbitals;
    const double *coefficients = half->orbitals + a * count;
    for (int m = 0; m < width; m++)
        for (int k = 0; k < ns; k++) {
            loose *row = (loose *)data + (m * half->n_rows + half->rows[s + k]) * count;
            const vec *integrals = sums + k * s_step * width + m;
            int n = 0;
            for (; n + AT_ONCE <= count; n += AT_ONCE)
                add_to_row(AT_ONCE, row + n, integrals, a_step * width, coefficients + n, count, na);
            if (n < count) add_to_row(FEWEST, row + n, integrals, a_step * width, coefficients + n, count, na);
        }
}

INLINE void add_block_to_half(int l, const Block *block, int top, int left, const Batch *batch, const Operator *op, vec *r,
                              const Half *half, double *data) {
    vec *work = r + UP_TO(MAX_ORDER), *sums = work + UP_TO(MAX_PAIR) * MAX_M;
    for (const Pair *pair = block->pairs; pair < block->pairs + block->n_pairs; pair++) {
        const int a = top + pair->a, b = left + pair->b, has_a = half->rows[a] >= 0, has_b = half->rows[b] >= 0 && a != b;
        if (!(has_a || has_b) || !sum_products(l, block, pair, batch, op, r, work, sums)) continue;
        if (has_a) add_to_half(half, data, 2 * l + 1, sums, a, pair->na, pair->nb, b, pair->nb, 1);
        if (has_b) add_to_half(half, data, 2 * l + 1, sums, b, pair->nb, 1, a, pair->na, pair->nb);
    }
}

static int end_of(const Shell *shell) { return shell->first + (2 * shell->l + 1) * shell->contractions; }

/* Adds the blocks of some `ranges` to the half. The `shells` c have one primitive each. The function of each
 * [component][lane] goes to `functions`, counted as in `places`. */
int lowgw_few_orbitals(const Basis *basis, const int32_t *ranges, int n_ranges, const Basis *aux, const int32_t *shells,
                       const int32_t *places, int n_shells, const Operator *op, const Half *half, int32_t *functions) {
    Block block = {0};
    int n_batches, ok = 1;
    Batch *batches = build_batches(aux, shells, places, n_shells, &n_batches);
    if (!batches) return 0;
    for (const Batch *batch = batches; batch < batches + n_batches; batch++)
        for (int m = 0; m <= 2 * batch->l; m++)
            for (int lane = 0; lane < LANES; lane++) *functions++ = lane < batch->used ? batch->first[lane] + m : -1;
    for (const int32_t *range = ranges; ok && range < ranges + 4 * n_ranges; range += 4) {
        block.n_pairs = block.n_products = block.n_rows = block.n_entries = 0;
        const int top = basis->shells[range[0]].first, left = basis->shells[range[2]].first;
        const int height = end_of(basis->shells + range[1] - 1) - top, width = end_of(basis->shells + range[3] - 1) - left;
        double *weights = malloc(sizeof(double) * height * width);
        for (int k = 0; weights && k < height * width; k++)
            weights[k] = fmax(half->sizes[top + k / width], half->sizes[left + k % width]);
        ok = weights && build_block(&block, basis, basis, range, op->tolerance, weights, width);
        vec *r = vectors(UP_TO(MAX_ORDER) + (UP_TO(MAX_PAIR) + block.widest) * MAX_M);
        double *data = half->data;
        ok = ok && r;
        for (const Batch *batch = batches; ok && batch < batches + n_batches; batch++) {
            switch (batch->l) {
#define HALF(l) case l: add_block_to_half(l, &block, top, left, batch, op, r, half, data); break;
                HALF(0) HALF(1) HALF(2) HALF(3) HALF(4) HALF(5) HALF(6)
            }
            data += (2 * batch->l + 1) * half->n_rows * half->n_orbitals * LANES;
        }
        free(r), free(weights);
    }
    release(&block), free(batches);
    return ok;
}
