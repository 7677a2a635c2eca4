/* Three-centre integrals (ab|c) over spherical Gaussians, after McMurchie and Davidson.
 *
 * The product ab is a sum of Hermite Gaussians with coefficients E. A solid-harmonic Gaussian c is
 * S_lm(d/dC) of an s function, so (ab|c) = sum_h E_h S_lm(d/dC) (d/dP)^h G_0(alpha |P - C|^2).
 * Each vector lane holds another primitive c of the same l. The entry points keep no state and are
 * called from many threads at once; kernel.py describes their arguments.
 */
#include <stdlib.h>
#include <string.h>

#include "boys.h"

#define MAX_L 6
#define MAX_PAIR 10 /* l_a + l_b */
#define UP_TO(l) (((l) + 1) * ((l) + 2) * ((l) + 3) / 6) /* monomials of degree <= l */
#define MAX_M (2 * MAX_L + 1)
#define CARTESIAN(l) (((l) + 1) * ((l) + 2) / 2) /* monomials of degree l */
#define MAX_CART CARTESIAN(MAX_L)

typedef struct { int32_t l, primitives, contractions, exponents, coefficients, first; } Shell;
typedef struct { const Shell *shells; const double *centers, *data; } Basis;
/* cutoff: 0 is the overlap, infinity 1/r. omega > 0 turns 1/r into (plain + attenuated erf(omega r))/r. */
typedef struct { double cutoff, omega, tolerance, plain, attenuated; } Operator;
/* (ab|c) goes to data[a * a_step + b * b_step + c * c_step]. */
typedef struct { double *data; int64_t a_step, b_step, c_step; } Target;
typedef struct { vec center[3], exponent, root, factor; int l, used, first[LANES]; } Batch;
typedef struct { double value; int index; } Entry;
typedef struct { double center[3], exponent, root, reach; size_t rows; } Product;
typedef struct { int order, na, nb, a, b; size_t begin, end; } Pair;
/* The primitive products of a block of shell pairs, with E in compressed rows, one per (a, b). */
typedef struct {
    Pair *pairs; Product *products; size_t *rows; Entry *entries; double *dense;
    size_t n_pairs, n_products, n_rows, n_entries, room[5], widest;
} Block;

static struct { int power[3]; } monomial[UP_TO(MAX_ORDER)];
static double lowered[UP_TO(MAX_ORDER)]; /* the first nonzero power, less one */
static uint16_t sum_of[UP_TO(MAX_PAIR)][UP_TO(MAX_L)];
static struct { int count; Entry terms[MAX_CART]; } harmonic[MAX_L + 1][MAX_M];

static int below[MAX_ORDER + 1]; /* monomials of lower degree */

INLINE int index_of(int t, int u, int v) { return below[t + u + v] + ((u + v) * (u + v + 1) >> 1) + v; }

/* 2 with AVX-512, 1 with AVX2 and FMA, else 0. */
int lowgw_instruction_level(void) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return 2;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
    return 0;
}

/* harmonics[l][m][cartesian]: the solid harmonics as polynomials. */
void lowgw_init(const double *harmonics) {
    init_boys();
    for (int k = 0; k <= MAX_ORDER; k++) below[k] = UP_TO(k - 1);
    for (int t = 0; t <= MAX_ORDER; t++)
        for (int u = 0; t + u <= MAX_ORDER; u++)
            for (int v = 0; t + u + v <= MAX_ORDER; v++) {
                int h = index_of(t, u, v), p[3] = {t, u, v};
                memcpy(monomial[h].power, p, sizeof p);
                lowered[h] = (t ? t : u ? u : v) - 1;
            }
    for (int h = 0; h < UP_TO(MAX_PAIR); h++)
        for (int c = 0; c < UP_TO(MAX_L); c++) {
            const int *p = monomial[h].power, *q = monomial[c].power;
            sum_of[h][c] = index_of(p[0] + q[0], p[1] + q[1], p[2] + q[2]);
        }
    for (int l = 0; l <= MAX_L; l++)
        for (int m = 0; m <= 2 * l; m++) {
            int count = 0;
            for (int c = 0; c < MAX_CART; c++) {
                double value = harmonics[(l * MAX_M + m) * MAX_CART + c];
                if (value != 0) harmonic[l][m].terms[count++] = (Entry){value, UP_TO(l - 1) + c};
            }
            harmonic[l][m].count = count;
        }
}

/* ---- The bra: Hermite expansions of products ---- */

static int reserve(void *pointer, size_t *room, size_t needed, size_t size) {
    if (needed <= *room) return 1;
    void *grown = realloc(*(void **)pointer, 2 * needed * size);
    if (grown) *(void **)pointer = grown, *room = 2 * needed;
    return grown != NULL;
}

static void release(Block *block) {
    free(block->pairs), free(block->products), free(block->rows), free(block->entries), free(block->dense);
}

typedef double Expansion[MAX_L + 1][MAX_L + 1][MAX_PAIR + 2];

static void expand_axis(int la, int lb, double pa, double pb, double half, Expansion e) {
    for (int i = 0; i <= la; i++)
        for (int j = 0; j <= lb; j++) {
            memset(e[i][j], 0, sizeof e[i][j]);
            if (i + j == 0) { e[0][0][0] = 1; continue; }
            const double *from = j ? e[i][j - 1] : e[i - 1][j], shift = j ? pb : pa;
            for (int t = 0; t <= i + j; t++)
                e[i][j][t] = (t ? half * from[t - 1] : 0) + shift * from[t] + (t + 1) * from[t + 1];
        }
}

static void expand_harmonics(int la, int ma, int lb, int mb, Expansion e[3], double *out) {
    memset(out, 0, UP_TO(la + lb) * sizeof *out);
    for (int i = 0; i < harmonic[la][ma].count; i++)
        for (int j = 0; j < harmonic[lb][mb].count; j++) {
            Entry a = harmonic[la][ma].terms[i], b = harmonic[lb][mb].terms[j];
            const int *p = monomial[a.index].power, *q = monomial[b.index].power;
            const double *ex = e[0][p[0]][q[0]], *ey = e[1][p[1]][q[1]], *ez = e[2][p[2]][q[2]];
            for (int t = 0; t <= p[0] + q[0]; t++)
                for (int u = 0; u <= p[1] + q[1]; u++) {
                    double xy = a.value * b.value * ex[t] * ey[u];
                    for (int v = 0; xy != 0 && v <= p[2] + q[2]; v++) out[index_of(t, u, v)] += xy * ez[v];
                }
        }
}

static double largest(const double *values, int count, int stride) {
    double most = 0;
    for (int i = 0; i < count; i++) most = fmax(most, fabs(values[i * stride]));
    return most;
}

static int add_products(Block *block, const Basis *left, int i, const Basis *right, int j, double tolerance) {
    const Shell *a = left->shells + i, *b = right->shells + j;
    const double *A = left->centers + 3 * i, *B = right->centers + 3 * j;
    const int order = a->l + b->l, da = 2 * a->l + 1, db = 2 * b->l + 1;
    const size_t size = (size_t)da * a->contractions * db * b->contractions;
    const int terms = UP_TO(order);
    if (!reserve(&block->dense, block->room + 4, (size_t)da * db * terms, sizeof(double))) return 0;
    double r2 = 0;
    for (int x = 0; x < 3; x++) r2 += (A[x] - B[x]) * (A[x] - B[x]);
    for (int pa = 0; pa < a->primitives; pa++)
        for (int pb = 0; pb < b->primitives; pb++) {
            double ea = left->data[a->exponents + pa], eb = right->data[b->exponents + pb], p = ea + eb;
            if (ea * eb / p * r2 > 80) continue;
            const double *ca = left->data + a->coefficients + pa, *cb = right->data + b->coefficients + pb;
            double gauss = exp(-ea * eb / p * r2), root = sqrt(p);
            /* About the product's charge, times 10 for the potential of a normalised function. */
            double weight = 10 * gauss * largest(ca, a->contractions, a->primitives)
                * largest(cb, b->contractions, b->primitives) / (p * root);
            for (int k = 0; k < order; k++) weight *= sqrt(r2) * (k < a->l ? eb : ea) / p + 1.5 / root;
            if (weight < tolerance) continue;
            if (!reserve(&block->products, block->room + 1, block->n_products + 1, sizeof(Product))
                || !reserve(&block->rows, block->room + 2, block->n_rows + size + 1, sizeof(size_t))
                || !reserve(&block->entries, block->room + 3, block->n_entries + size * terms, sizeof(Entry)))
                return 0;
            Product *product = block->products + block->n_products++;
            *product = (Product){{0}, p, root, sqrt(log(weight / tolerance) + 2), block->n_rows};
            Expansion e[3];
            for (int x = 0; x < 3; x++) {
                double ab = B[x] - A[x];
                product->center[x] = A[x] + eb / p * ab;
                expand_axis(a->l, b->l, eb / p * ab, -ea / p * ab, 0.5 / p, e[x]);
            }
            for (int m = 0; m < da * db; m++) expand_harmonics(a->l, m / db, b->l, m % db, e, block->dense + m * terms);
            Entry *entry = block->entries + block->n_entries;
            for (int ka = 0; ka < a->contractions; ka++)
                for (int ma = 0; ma < da; ma++)
                    for (int kb = 0; kb < b->contractions; kb++)
                        for (int mb = 0; mb < db; mb++) {
                            double c = gauss * ca[ka * a->primitives] * cb[kb * b->primitives];
                            const double *dense = block->dense + (ma * db + mb) * terms;
                            block->rows[block->n_rows++] = entry - block->entries;
                            for (int h = 0; h < terms; h++) {
                                *entry = (Entry){c * dense[h], h};
                                entry += entry->value != 0;
                            }
                        }
            block->n_entries = entry - block->entries;
            block->rows[block->n_rows] = block->n_entries;
        }
    return 1;
}

/* range = first and last + 1 shell on the left, then on the right. Of a diagonal block, one triangle.
 * Where a matrix of `weights` will multiply the products by less than 1, the tolerance is that much looser. */
static int build_block(Block *block, const Basis *left, const Basis *right, const int32_t *range, double tolerance,
                       const double *weights, int n_right) {
    const int diagonal = left == right && range[0] == range[2];
    for (int i = range[0]; i < range[1]; i++)
        for (int j = range[2]; j < (diagonal ? i + 1 : range[3]); j++) {
            const Shell *a = left->shells + i, *b = right->shells + j;
            Pair pair = {a->l + b->l, (2 * a->l + 1) * a->contractions, (2 * b->l + 1) * b->contractions,
                         a->first - left->shells[range[0]].first, b->first - right->shells[range[2]].first,
                         block->n_products, 0};
            double weight = !weights;
            for (int k = pair.a; weights && k < pair.a + pair.na; k++)
                weight = fmax(weight, largest(weights + k * n_right + pair.b, pair.nb, 1));
            if (weight == 0) continue;
            if (!add_products(block, left, i, right, j, tolerance / fmin(weight, 1))
                || !reserve(&block->pairs, block->room, block->n_pairs + 1, sizeof(Pair)))
                return 0;
            pair.end = block->n_products;
            if (pair.end > pair.begin) block->pairs[block->n_pairs++] = pair;
            if ((size_t)pair.na * pair.nb > block->widest) block->widest = (size_t)pair.na * pair.nb;
        }
    return 1;
}

/* ---- The ket: primitives of equal l, side by side ---- */

static vec *vectors(size_t count) { return aligned_alloc(sizeof(vec), (count + 1) * sizeof(vec)); }

/* The spare lanes after it repeat the primitive, with no weight. */
static void add_lane(Batch *batch, const Basis *aux, int shell, int primitive, int first) {
    const Shell *c = aux->shells + shell;
    double exponent = aux->data[c->exponents + primitive], factor = aux->data[c->coefficients + primitive] / exponent;
    for (int k = 0; k < c->l; k++) factor *= -0.5 / exponent;
    for (int lane = batch->used; lane < LANES; lane++) {
        for (int x = 0; x < 3; x++) batch->center[x][lane] = aux->centers[3 * shell + x];
        batch->exponent[lane] = exponent, batch->root[lane] = sqrt(exponent);
        batch->factor[lane] = lane == batch->used ? factor : 0;
    }
    batch->l = c->l, batch->first[batch->used++] = first;
}

static Batch *build_batches(const Basis *aux, const int32_t *shells, const int32_t *places, int n_shells, int *count) {
    size_t primitives = 0;
    for (int s = 0; s < n_shells; s++) primitives += aux->shells[shells[s]].primitives;
    Batch *batches = (Batch *)vectors((primitives / LANES + MAX_L + 1) * (sizeof(Batch) / sizeof(vec)));
    Batch *open[MAX_L + 1] = {0};
    *count = 0;
    for (int s = 0; batches && s < n_shells; s++) {
        const Shell *c = aux->shells + shells[s];
        for (int p = 0; p < c->primitives; p++) {
            if (!open[c->l] || open[c->l]->used == LANES) (open[c->l] = batches + (*count)++)->used = 0;
            add_lane(open[c->l], aux, shells[s], p, places[s]);
        }
    }
    return batches;
}

/* g[n] = (2 d/d(d^2))^n of the integral over s functions at distance d. 0 if out of reach. */
INLINE int radial(int order, vec d2, const Product *product, const Batch *batch, const Operator *op, double omega, vec *g) {
    vec inverse_root = 1 / vsqrt(product->exponent + batch->exponent);
    vec root = product->root * batch->root * inverse_root, scale = batch->factor * inverse_root;
    if (omega > 0) {
        vec shrink = omega / vsqrt(root * root + omega * omega);
        root *= shrink, scale *= shrink;
    }
    vec x = root * vsqrt(d2), rho = root * op->cutoff;
    if (!any_below(x - rho, product->reach + 0.2 * order)) return 0;
    if (op->cutoff == 0) {
        scale *= 2 * M_PI / M_2_SQRTPI * batch->exponent * inverse_root * inverse_root * exp_minus(x * x);
        for (int n = 0; n <= order; n++) g[n] = splat(1.0);
    } else {
        scale *= 4 * M_PI * M_PI / M_2_SQRTPI / product->exponent;
        boys(order, x, rho, op->cutoff < INFINITY, g);
    }
    for (int n = 0; n <= order; n++) g[n] *= scale, scale *= -2 * root * root;
    return 1;
}

static void radial_mixed(int order, vec d2, const Product *product, const Batch *batch, const Operator *op, vec *g) {
    vec plain[MAX_ORDER + 1];
    radial(order, d2, product, batch, op, op->omega, g);
    for (int n = 0; n <= order; n++) g[n] *= op->attenuated;
    if (op->plain != 0 && radial(order, d2, product, batch, op, 0, plain))
        for (int n = 0; n <= order; n++) g[n] += op->plain * plain[n];
}

/* The same between point charges. */
INLINE void radial_far(int order, vec d2, const Product *product, vec *g) {
    vec inverse = vrsqrt(d2), inverse_square = inverse * inverse;
    g[0] = M_PI * M_PI * M_PI / (product->exponent * product->root) * inverse;
    for (int n = 0; n < order; n++) g[n + 1] = g[n] * (-(2.0 * n + 1) * inverse_square);
}

/* r[h] = (d/dP)^h of the integral over s functions, for degrees lc..order. 0 if out of reach.
 * With no operator, the batch stands for point multipoles. */
INLINE int derivatives(int order, int lc, const Product *product, const Batch *batch, const Operator *op, vec *r) {
    vec d[3], g[MAX_ORDER + 1];
    for (int x = 0; x < 3; x++) d[x] = product->center[x] - batch->center[x];
    vec d2 = d[0] * d[0] + d[1] * d[1] + d[2] * d[2];
    if (!op) radial_far(order, d2, product, g);
    else if (op->omega > 0) radial_mixed(order, d2, product, batch, op, g);
    else if (!radial(order, d2, product, batch, op, 0, g)) return 0;
    r[0] = g[order];
    for (int n = order - 1; n >= 0; n--) {
        /* In place, from the highest degree down. Within a degree come first all monomials with x,
         * in the order of the degree below; then those with y; then the power of z. */
        for (int k = order - n; k >= 1 && k >= lc - 2 * n; k--) {
            vec *out = r + below[k];
            const int with_xx = k * (k - 1) >> 1, with_x = with_xx + k, last = with_xx - k + 1;
            const vec *one = out - with_x, *two = one - with_xx;
            const double *count = lowered + below[k];
            for (int h = 0; h < with_xx; h++) out[h] = d[0] * one[h] + count[h] * two[h];
            for (int v = 0; v < k; v++) {
                vec lower = one[with_xx + v];
                out[with_xx + v] = d[0] * lower;
                out[with_x + v] = v < k - 1 ? d[1] * lower + count[with_x + v] * two[last + v] : d[1] * lower;
            }
            out[with_x + k] = d[2] * one[with_x - 1];
            if (k > 1) out[with_x + k] += count[with_x + k] * two[with_xx - 1];
        }
        r[0] = g[n];
    }
    return 1;
}

/* Low orders are by far the most frequent, and gain most from loops of known length. */
static int hermite_integrals(int pair_order, const Product *product, const Batch *batch, const Operator *op, vec *r) {
    switch (pair_order + batch->l) {
    case 0: return derivatives(0, 0, product, batch, op, r);
    case 1: return derivatives(1, 0, product, batch, op, r);
    case 2: return derivatives(2, 0, product, batch, op, r);
    case 3: return derivatives(3, 0, product, batch, op, r);
    case 4: return derivatives(4, batch->l, product, batch, op, r);
    default: return derivatives(pair_order + batch->l, batch->l, product, batch, op, r);
    }
}

/* sums[ab][m] += sum_h E[ab][h] S_lm r[h] */
INLINE void contract(int l, const Block *block, const Pair *pair, const Product *product, const vec *r, vec *work, vec *sums) {
    const int width = 2 * l + 1;
    for (int m = 0; m < width; m++) {
        const Entry *terms = harmonic[l][m].terms;
        const int count = l < 2 ? 1 : harmonic[l][m].count;
        for (int h = 0; h < UP_TO(pair->order); h++) {
            vec sum = {0};
            for (int k = 0; k < count; k++) sum += terms[k].value * r[sum_of[h][terms[k].index]];
            work[h * width + m] = sum;
        }
    }
    const size_t *rows = block->rows + product->rows;
    for (int ab = 0; ab < pair->na * pair->nb; ab++, sums += width) {
        vec sum[MAX_M];
#pragma GCC unroll 13
        for (int m = 0; m < width; m++) sum[m] = sums[m];
        for (const Entry *e = block->entries + rows[ab]; e < block->entries + rows[ab + 1]; e++)
#pragma GCC unroll 13
            for (int m = 0; m < width; m++) sum[m] += e->value * work[e->index * width + m];
#pragma GCC unroll 13
        for (int m = 0; m < width; m++) sums[m] = sum[m];
    }
}

INLINE void scatter(int l, const Pair *pair, const Batch *batch, const vec *sums, double *data, int64_t a_step,
                    int64_t b_step, int64_t c_step) {
    const int width = 2 * l + 1;
    for (int a = pair->a; a < pair->a + pair->na; a++)
        for (int b = pair->b; b < pair->b + pair->nb; b++, sums += width)
            for (int lane = 0; lane < batch->used; lane++) {
                double *row = data + a * a_step + b * b_step + batch->first[lane] * c_step;
                for (int m = 0; m < width; m++) row[m * c_step] += ((const double *)(sums + m))[lane];
            }
}

/* sums[ab][m] of all products of a pair. 0 if all are out of reach. */
INLINE int sum_products(int l, const Block *block, const Pair *pair, const Batch *batch, const Operator *op, vec *r,
                        vec *work, vec *sums) {
    int reached = 0;
    for (const Product *p = block->products + pair->begin; p < block->products + pair->end; p++) {
        if (!hermite_integrals(pair->order, p, batch, op, r)) continue;
        if (!reached++) memset(sums, 0, (size_t)pair->na * pair->nb * (2 * l + 1) * sizeof(vec));
        contract(l, block, pair, p, r, work, sums);
    }
    return reached;
}

INLINE void add_batch(int l, const Block *block, const Pair *pair, const Batch *batch, const Operator *op, vec *r,
                      const Target *out, int is_mirrored) {
    vec *work = r + UP_TO(MAX_ORDER), *sums = work + UP_TO(MAX_PAIR) * MAX_M;
    const int reached = sum_products(l, block, pair, batch, op, r, work, sums);
    if (reached) scatter(l, pair, batch, sums, out->data, out->a_step, out->b_step, out->c_step);
    if (reached && is_mirrored) scatter(l, pair, batch, sums, out->data, out->b_step, out->a_step, out->c_step);
}

/* Adds (ab|c) to the target, where the functions of each of the `shells` c start at its place.
 * Like the later entry points, it returns 0 if memory ran out. */
int lowgw_integrals(const Basis *left, const Basis *right, const int32_t *range, const Basis *aux, const int32_t *shells,
                    const int32_t *places, int n_shells, const Operator *op, const Target *out) {
    Block block = {0};
    int n_batches, ok = build_block(&block, left, right, range, op->tolerance, NULL, 0);
    Batch *batches = build_batches(aux, shells, places, n_shells, &n_batches);
    vec *r = vectors(UP_TO(MAX_ORDER) + (UP_TO(MAX_PAIR) + block.widest) * MAX_M);
    ok = ok && batches && r;
    /* The outer loop takes the index that is far apart in the target. */
    const int is_c_outer = out->c_step > 1;
    for (size_t k = 0; ok && k < block.n_pairs * n_batches; k++) {
        const Pair *pair = block.pairs + (is_c_outer ? k % block.n_pairs : k / n_batches);
        const Batch *batch = batches + (is_c_outer ? k / block.n_pairs : k % n_batches);
        const int is_mirrored = left == right && range[0] == range[2] && pair->a != pair->b;
        switch (batch->l) {
#define CASE(l) case l: add_batch(l, &block, pair, batch, op, r, out, is_mirrored); break;
            CASE(0) CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6)
        }
    }
    release(&block), free(batches), free(r);
    return ok;
}

/* ---- Contractions that never form the integrals ----
 *
 * Down a lane run the primitives of one centre and l, ever tighter. From the first that a product does
 * not overlap, all look like the same point multipole to it, and are taken at once.
 */

#define FAR_MARGIN 0.5 /* in widths; a fit magnifies errors that differ between its functions */

/* A batch, the Cartesian components of its own primitives, and those of the multipole of all from it on. */
typedef struct { Batch batch; vec width, own[MAX_CART], tail[MAX_CART]; int later; } Link;
/* The shell and primitive in each lane, the function that each adds to, and how many links continue these lanes. */
typedef struct { int32_t shell[LANES], primitive[LANES], first[LANES], later; } Slots;

int lowgw_lanes(void) { return LANES; }

/* Between one number per function c and the Cartesian components of a batch, in either direction. */
static void exchange_with_lanes(const Batch *batch, vec *cartesian, double *vector, int to_vector) {
    for (int m = 0; m <= 2 * batch->l; m++)
        for (int k = 0; k < harmonic[batch->l][m].count; k++) {
            Entry term = harmonic[batch->l][m].terms[k];
            vec *component = cartesian + term.index - UP_TO(batch->l - 1);
            for (int lane = 0; lane < batch->used; lane++)
                if (batch->first[lane] < 0) continue;
                else if (to_vector) vector[batch->first[lane] + m] += term.value * (*component)[lane];
                else (*component)[lane] += term.value * vector[batch->first[lane] + m];
        }
}

static Link *build_links(const Basis *aux, const Slots *slots, int count, const Operator *op) {
    Link *links = (Link *)vectors(count * (sizeof(Link) / sizeof(vec)));
    for (int k = 0; links && k < count; k++) {
        links[k].batch.used = 0;
        for (int lane = 0; lane < LANES; lane++)
            add_lane(&links[k].batch, aux, slots[k].shell[lane], slots[k].primitive[lane], slots[k].first[lane]);
        for (int c = 0; c < CARTESIAN(links[k].batch.l); c++) links[k].own[c] = links[k].tail[c] = splat(0);
        links[k].later = slots[k].later;
        links[k].width = 1 / links[k].batch.exponent + (op->omega > 0 ? 1 / (op->omega * op->omega) : 0);
        if (op->cutoff < INFINITY || op->plain != 0 || op->attenuated != 1) links[k].width += INFINITY; /* never far */
    }
    return links;
}

static void vector_to_links(double *vector, Link *links, int count) {
    for (Link *link = links + count; link-- > links;) {
        exchange_with_lanes(&link->batch, link->own, vector, 0);
        vec charge = link->batch.factor / link->batch.root;
        for (int c = 0; c < CARTESIAN(link->batch.l); c++)
            link->tail[c] = charge * link->own[c] + (link->later ? link[1].tail[c] : splat(0));
    }
}

static void links_to_vector(Link *links, int count, double *vector) {
    for (Link *link = links; link < links + count; link++) {
        vec charge = link->batch.factor / link->batch.root;
        for (int c = 0; c < CARTESIAN(link->batch.l); c++) {
            link->own[c] += charge * link->tail[c];
            if (link->later) link[1].tail[c] += link->tail[c];
        }
        exchange_with_lanes(&link->batch, link->own, vector, 1);
    }
}

INLINE int is_far(const Product *product, int pair_order, const Link *link) {
    const double widths = product->reach + 0.2 * (pair_order + link->batch.l) + FAR_MARGIN;
    vec excess = -widths * widths * (1 / product->exponent + link->width);
    for (int x = 0; x < 3; x++) excess += (product->center[x] - link->batch.center[x]) * (product->center[x] - link->batch.center[x]);
    return !any_below(excess, 0);
}

/* Between a block matrix[a][b] and the Hermite components of a product, in either direction. */
static void exchange_with_pair(const Block *block, const Pair *pair, const Product *product, double factor,
                               double *hermite, double *matrix, int n_right, int to_matrix) {
    const size_t *rows = block->rows + product->rows;
    for (int ab = 0; ab < pair->na * pair->nb; ab++) {
        double *element = matrix + (pair->a + ab / pair->nb) * n_right + pair->b + ab % pair->nb;
        for (const Entry *e = block->entries + rows[ab]; e < block->entries + rows[ab + 1]; e++)
            if (to_matrix) *element += factor * e->value * hermite[e->index];
            else hermite[e->index] += factor * e->value * *element;
    }
}

/* Between the Hermite components of a product and those of all links, in either direction. */
static void exchange_with_links(int order, const Product *p, double *hermite, Link *links, int n_links,
                                const Operator *op, vec *r, int to_product) {
    const int size = UP_TO(order);
    vec sums[UP_TO(MAX_PAIR)];
    for (int h = 0; h < size; h++) sums[h] = splat(0);
    for (Link *link = links; link < links + n_links; link++) {
        const int far = is_far(p, order, link);
        if (!hermite_integrals(order, p, &link->batch, far ? NULL : op, r)) continue;
        const int low = UP_TO(link->batch.l - 1), count = UP_TO(link->batch.l) - low;
        vec *components = far ? link->tail : link->own;
        for (int h = 0; to_product && h < size; h++) {
            vec sum = sums[h];
            for (int c = 0; c < count; c++) sum += components[c] * r[sum_of[h][low + c]];
            sums[h] = sum;
        }
        for (int c = 0; !to_product && c < count; c++) {
            vec sum = components[c];
            for (int h = 0; h < size; h++) sum += hermite[h] * r[sum_of[h][low + c]];
            components[c] = sum;
        }
        if (far) link += link->later;
    }
    for (int h = 0; to_product && h < size; h++) hermite[h] = vsum(sums[h]);
}

/* vector[c] += sum_ab (ab|c) matrix[a][b], or with to_matrix, matrix[a][b] += sum_c (ab|c) vector[c].
 * In one basis, shell pairs off the diagonal count twice, since only one triangle of a symmetric matrix is visited. */
int lowgw_contract(const Basis *left, const Basis *right, const int32_t *range, const Basis *aux, const Slots *slots,
                   int n_links, const Operator *op, int n_right, double *matrix, double *vector, int to_matrix) {
    Block block = {0};
    int ok = build_block(&block, left, right, range, op->tolerance, to_matrix ? NULL : matrix, n_right);
    Link *links = build_links(aux, slots, n_links, op);
    vec *r = vectors(UP_TO(MAX_ORDER));
    if (!(ok = ok && links && r)) goto done;
    if (to_matrix) vector_to_links(vector, links, n_links);
    for (const Pair *pair = block.pairs; pair < block.pairs + block.n_pairs; pair++)
        for (const Product *p = block.products + pair->begin; p < block.products + pair->end; p++) {
            const double factor = left != right || (range[0] == range[2] && pair->a == pair->b) ? 1 : 2;
            double hermite[UP_TO(MAX_PAIR)];
            memset(hermite, 0, UP_TO(pair->order) * sizeof *hermite);
            if (!to_matrix) exchange_with_pair(&block, pair, p, factor, hermite, matrix, n_right, 0);
            exchange_with_links(pair->order, p, hermite, links, n_links, op, r, to_matrix);
            if (to_matrix) exchange_with_pair(&block, pair, p, factor, hermite, matrix, n_right, 1);
        }
    if (!to_matrix) links_to_vector(links, n_links, vector);
done:
    release(&block), free(links), free(r);
    return ok;
}

#include "values.h"
#include "points.h"
#include "half.h"
