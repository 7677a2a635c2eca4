/* Basis functions at points in space, and the sums over them that the DFT grid needs. Lanes hold points,
 * whose number must be a multiple of the widest vector. It is a part of kernel.c. */

#define FAINT 45.0 /* a primitive is left out where it is below exp(-FAINT) */
enum { RUN = 16 }; /* vectors of points that are handled together */

typedef double loose __attribute__((vector_size(8 * LANES), aligned(8)));

/* R(r) and (dR/dr) / r of one contraction. */
INLINE void radial_values(const double *exponents, const double *coefficients, int primitives, int count, const vec *r2,
                          vec *value, vec *slope) {
    for (int k = 0; k < count; k++) value[k] = slope[k] = splat(0);
    for (int p = 0; p < primitives; p++)
        for (int k = 0; k < count && coefficients[p] != 0; k++) {
            if (!any_below(r2[k], FAINT / exponents[p])) continue;
            vec term = coefficients[p] * exp_minus(exponents[p] * r2[k]);
            value[k] += term, slope[k] -= 2 * exponents[p] * term;
        }
}

/* out[derivative][function][point], for the `chosen` shells; with the gradient if there are 4 `derivatives`. */
void lowgw_values(const Basis *basis, const int32_t *chosen, int n_shells, const double *points, int n_points,
                  int derivatives, int n_functions, double *out) {
    const size_t plane = (size_t)n_functions * n_points;
    for (int s = 0; s < n_shells; s++) {
        const Shell *shell = basis->shells + chosen[s];
        const int l = shell->l;
        for (int start = 0; start < n_points; start += RUN * LANES) {
            const int count = (n_points - start) / LANES < RUN ? (n_points - start) / LANES : RUN;
            vec power[3][MAX_L + 2][RUN], r2[RUN], value[RUN], slope[RUN];
            for (int k = 0; k < count; k++) {
                r2[k] = splat(0);
                for (int x = 0; x < 3; x++) {
                    vec d = *(const loose *)(points + (size_t)x * n_points + start + k * LANES) - basis->centers[3 * chosen[s] + x];
                    r2[k] += d * d, power[x][0][k] = splat(1), power[x][1][k] = d;
                    for (int n = 2; n <= l; n++) power[x][n][k] = power[x][n - 1][k] * d;
                }
            }
            for (int c = 0; c < shell->contractions; c++) {
                radial_values(basis->data + shell->exponents, basis->data + shell->coefficients + c * shell->primitives,
                              shell->primitives, count, r2, value, slope);
                for (int m = 0; m <= 2 * l; m++) {
                    double *row = out + (size_t)(c * (2 * l + 1) + m) * n_points + start;
                    for (int k = 0; k < count; k++) {
                        vec angular = splat(0), gradient[3] = {0};
                        for (int t = 0; t < harmonic[l][m].count; t++) {
                            const Entry term = harmonic[l][m].terms[t];
                            const int *p = monomial[term.index].power;
                            const vec x = term.value * power[0][p[0]][k], y = power[1][p[1]][k], z = power[2][p[2]][k];
                            angular += x * y * z;
                            if (derivatives == 1) continue;
                            if (p[0]) gradient[0] += p[0] * term.value * power[0][p[0] - 1][k] * y * z;
                            if (p[1]) gradient[1] += (double)p[1] * x * power[1][p[1] - 1][k] * z;
                            if (p[2]) gradient[2] += (double)p[2] * x * y * power[2][p[2] - 1][k];
                        }
                        *(loose *)(row + k * LANES) = angular * value[k];
                        for (int x = 0; x < derivatives - 1; x++)
                            *(loose *)(row + (x + 1) * plane + k * LANES) = gradient[x] * value[k] + angular * slope[k] * power[x][1][k];
                    }
                }
            }
        }
        out += (size_t)shell->contractions * (2 * l + 1) * n_points;
    }
}

/* out[derivative][point] += sum over functions of values[derivative][function][point] * other[function][point] */
void lowgw_sum_functions(const double *restrict values, const double *restrict other, int derivatives, int n_functions,
                         int n_points, double *restrict out) {
    for (size_t u = 0; u < (size_t)n_functions; u++)
        for (size_t d = 0; d < (size_t)derivatives; d++)
            for (int p = 0; p < n_points; p++)
                out[d * n_points + p] += values[(d * n_functions + u) * n_points + p] * other[u * n_points + p];
}

/* out[function][point] = sum over derivatives of values[derivative][function][point] * weights[derivative][point] */
void lowgw_sum_derivatives(const double *restrict values, const double *restrict weights, int derivatives, int n_functions,
                           int n_points, double *restrict out) {
    for (size_t u = 0; u < (size_t)n_functions; u++) {
        for (int p = 0; p < n_points; p++) out[u * n_points + p] = values[u * n_points + p] * weights[p];
        for (size_t d = 1; d < (size_t)derivatives; d++)
            for (int p = 0; p < n_points; p++)
                out[u * n_points + p] += values[(d * n_functions + u) * n_points + p] * weights[d * n_points + p];
    }
}
