/* The sums over orbitals m in the contour deformation of one level; continuation.py has the formula.
   Loops run over frequencies innermost, where the compiler vectorises them. */
#include <math.h>
#include <stdint.h>

enum { CHUNK = 64, CUBIC = 4 };

typedef struct {
    int64_t points, intervals, terms, poles;
    double step, gap;
    const double *spline;       /* [interval, power, point]: the weights of W(iω_k), by ln(1 + |x| / gap) */
    const double *w;            /* [m, point] */
    const double *signs;        /* [m]: -1 if occupied */
    const double *nodes;        /* [m, term] of Thiele's fraction */
    const double *coefficients; /* [m, term] */
    const double *mismatch;     /* [m] */
    const double *residues;     /* [m, pole] */
    const double *energies;     /* [pole] */
} Level;

static void add_integral(const Level *level, int64_t m, double energy, int64_t count, const double *omega, double *sum) {
    const double sign = level->signs[m], *w = level->w + m * level->points;
    double c[CUBIC] = {0};
    int64_t known = -1;
    for (int64_t k = 0; k < count; k++) {
        double x = (omega[k] - energy) * sign, u = log(1 + fabs(x) / level->gap) / level->step;
        int64_t interval = u < level->intervals - 1 ? (int64_t)u : level->intervals - 1;
        if (interval != known) {
            for (int power = 0; power < CUBIC; power++) {
                const double *weights = level->spline + (interval * CUBIC + power) * level->points;
                c[power] = 0;
                for (int64_t point = 0; point < level->points; point++) c[power] += weights[point] * w[point];
            }
            known = interval;
        }
        double t = (u - interval) * level->step;
        sum[k] += (x > 0 ? sign : -sign) * (((c[0] * t + c[1]) * t + c[2]) * t + c[3]);
    }
}

/* W_nm at the squares z = a + ib of some frequencies. Inlining makes a version for real ones. */
static inline __attribute__((always_inline)) void screened(const Level *level, int64_t m, int count, const double *a,
                                                           const double *b, const int is_complex, double *restrict re,
                                                           double *restrict im) {
    const double *nodes = level->nodes + m * level->terms, *coefficients = level->coefficients + m * level->terms;
    for (int k = 0; k < count; k++) re[k] = 1, im[k] = 0;
    for (int64_t term = level->terms - 1; term >= 0; term--) {
        const double c = coefficients[term], node = term ? nodes[term - 1] : 0;
        const double start = term ? 1 : level->mismatch[m], slope = term ? c : 0, constant = term ? 0 : c;
        if (term && c == 0) continue; /* the fraction ended earlier */
        for (int k = 0; k < count; k++) {
            double p = slope * (a[k] - node) + constant;
            if (is_complex) {
                double q = slope * b[k], norm = 1 / (re[k] * re[k] + im[k] * im[k]), real = re[k];
                re[k] = start + (p * real + q * im[k]) * norm, im[k] = (q * real - p * im[k]) * norm;
            } else {
                re[k] = start + p / re[k];
            }
        }
    }
    for (int64_t pole = 0; pole < level->poles; pole++) {
        const double energy = level->energies[pole], strength = 2 * energy * level->residues[m * level->poles + pole];
        for (int k = 0; k < count; k++) {
            double distance = a[k] - energy * energy;
            if (is_complex) {
                double scale = strength / (distance * distance + b[k] * b[k]);
                re[k] += scale * distance, im[k] -= scale * b[k];
            } else {
                re[k] += strength / distance;
            }
        }
    }
}

static void add_residues(const Level *level, int64_t m, double energy, int64_t count, const double *omega, double eta,
                         double *real, double *imaginary) {
    const double sign = level->signs[m];
    double a[CHUNK], b[CHUNK], re[CHUNK], im[CHUNK];
    int64_t places[CHUNK];
    for (int64_t next = 0; next < count;) {
        int filled = 0;
        for (; next < count && filled < CHUNK; next++) {
            double x = (omega[next] - energy) * sign, y = x < eta ? x : eta;
            if (x > 0) a[filled] = x * x - y * y, b[filled] = 2 * x * y, places[filled++] = next;
        }
        if (!filled) break;
        if (eta > 0) screened(level, m, filled, a, b, 1, re, im);
        else screened(level, m, filled, a, b, 0, re, im);
        for (int k = 0; k < filled; k++) real[places[k]] += sign * re[k], imaginary[places[k]] += sign * im[k];
    }
}

/* Adds the terms of the `chosen` orbitals to out[2, count]: the real parts, and then the imaginary ones. */
void lowgw_contour(const Level *level, const double *near, const int64_t *chosen, int64_t orbitals, const double *omega,
                   int64_t count, double eta, double *out) {
    for (int64_t k = 0; k < orbitals; k++) {
        add_integral(level, chosen[k], near[chosen[k]], count, omega, out);
        add_residues(level, chosen[k], near[chosen[k]], count, omega, eta, out, out + count);
    }
}
