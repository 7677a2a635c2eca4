/* G_n(T, rho): what the Boys function F_n(T) becomes when 1/r is cut off at r_c.
 *
 *   G_0 = sqrt(pi)/(2x) f(x),  f = -erfc(x) + erfc(x + rho)/2 + erfc(x - rho)/2,
 *   G_n = (-d/dT)^n G_0,       x = sqrt(T),  rho = sqrt(alpha) r_c.
 *
 * Recursion in n cancels near x = rho, so none is used. For small T there is the Taylor series;
 * elsewhere G_n is a Bessel polynomial in the derivatives of f, which are Hermite functions.
 */
#include "lanes.h"

#define MAX_ORDER 16   /* l_a + l_b + l_c */
#define MAX_TERMS 28   /* of the Taylor series */
#define ERFCX_TERMS 24
#define ERFCX_POLE 4.0

static double bessel[MAX_ORDER + 1][MAX_ORDER + 1];
static double erfcx_series[ERFCX_TERMS];
static double inverse[2 * (MAX_ORDER + MAX_TERMS) + 2];

static void init_boys(void) {
    for (int k = 1; k < (int)(sizeof inverse / sizeof *inverse); k++) inverse[k] = 1.0 / k;
    for (int n = 0; n <= MAX_ORDER; n++)
        for (int k = 0; k <= n; k++)
            bessel[n][k] = tgammal(2 * n - k + 1) / tgammal(k + 1) / tgammal(n - k + 1) / powl(2, n - k);
    /* Chebyshev interpolation of exp(y^2) erfc(y) on [0, 12] in t = (5y/3 - 4)/(y + 4), as powers of t. */
    const long double pi = acosl(-1.0L);
    long double power[ERFCX_TERMS] = {0}, chebyshev[ERFCX_TERMS + 1][ERFCX_TERMS + 1] = {{1}, {0, 1}};
    for (int k = 0; k < ERFCX_TERMS; k++) {
        long double c = 0;
        for (int j = 0; j < ERFCX_TERMS; j++) {
            long double angle = pi * (j + 0.5L) / ERFCX_TERMS, t = cosl(angle);
            long double y = ERFCX_POLE * (1 + t) / (5.0 / 3 - t);
            c += expl(y * y) * erfcl(y) * cosl(k * angle) * (k ? 2 : 1) / ERFCX_TERMS;
        }
        for (int j = 0; j <= k; j++) power[j] += c * chebyshev[k][j];
        for (int j = 0; k && j <= k + 1; j++)
            chebyshev[k + 1][j] = (j ? 2 * chebyshev[k][j - 1] : 0) - chebyshev[k - 1][j];
    }
    for (int k = 0; k < ERFCX_TERMS; k++) erfcx_series[k] = power[k];
}

/* Add (-d/dy)^k [weight erfc(y)] to f[k], k = 0..order. */
INLINE void add_erfc(int order, vec y, double weight, vec *f) {
    vec size = vabs(y);
    if (!any_below(size, 6.0 + 0.2 * order)) {
        f[0] += choose((mask)(y < 0.0), splat(2 * weight), splat(0));
        return;
    }
    vec gauss = weight * exp_minus(y * y);
    size = choose((mask)(size < 12.0), size, splat(12.0));
    vec t = (5.0 / 3 * size - ERFCX_POLE) / (size + ERFCX_POLE), t2 = t * t, even = {0}, odd = {0};
#pragma GCC unroll 12
    for (int k = ERFCX_TERMS - 2; k >= 0; k -= 2) {
        even = even * t2 + erfcx_series[k];
        odd = odd * t2 + erfcx_series[k + 1];
    }
    vec tail = gauss * (even + t * odd);
    f[0] += choose((mask)(y < 0.0), 2 * weight - tail, tail);
    vec hermite = M_2_SQRTPI * gauss, previous = {0};
    for (int k = 1; k <= order; k++) {
        f[k] += hermite;
        vec next = 2 * y * hermite - 2.0 * (k - 1) * previous;
        previous = hermite, hermite = next;
    }
}

/* G_n = sum_k (-T)^k/k! G_{n+k}(0), where (2m+1) G_m(0) = 1 - exp(-rho^2) x a Laguerre polynomial. */
INLINE void taylor(int order, int terms, vec T, vec rho, vec *g) {
    vec origin[MAX_ORDER + MAX_TERMS], rho2 = rho * rho;
    if (any_below(rho2, 90.0)) {
        rho2 = choose((mask)(rho2 < 200.0), rho2, splat(200.0));
        vec laguerre = exp_minus(rho2), previous = {0};
        for (int m = 0; m < order + terms; m++) {
            origin[m] = (1 - laguerre) * inverse[2 * m + 1];
            vec next = ((4.0 * m + 1 - 2 * rho2) * laguerre - 2.0 * m * previous) * inverse[2 * m + 1];
            previous = laguerre, laguerre = next;
        }
    } else {
        for (int m = 0; m < order + terms; m++) origin[m] = splat(inverse[2 * m + 1]);
    }
    vec power = splat(1.0);
    for (int n = 0; n <= order; n++) g[n] = origin[n];
    for (int k = 1; k < terms; k++) {
        power *= T * -inverse[k];
        for (int n = 0; n <= order; n++) g[n] += power * origin[n + k];
    }
}

/* G_0..G_order. An infinite rho gives the Boys function. */
INLINE void boys(int order, vec x, vec rho, int truncated, vec *g) {
    const double edge = order > 8 ? 1.6 : order > 4 ? 1.0 : order > 1 ? 0.4 : 0.1;
    const int terms = order > 8 ? MAX_TERMS : order > 4 ? 19 : order > 1 ? 12 : 8;
    mask small = (mask)(x < edge);
    vec f[MAX_ORDER + 1], far = choose(small, splat(edge), x);
    for (int k = 0; k <= order; k++) f[k] = splat(0);
    add_erfc(order, far, -1.0, f);
    if (truncated) {
        add_erfc(order, far + rho, 0.5, f);
        add_erfc(order, far - rho, 0.5, f);
    } else {
        f[0] += 1.0;
    }
    vec reciprocal = 1 / far, scale = reciprocal * (1 / M_2_SQRTPI), power = splat(1.0);
    for (int n = 0; n <= order; n++) {
        f[n] *= power;
        vec sum = {0};
        for (int k = 0; k <= n; k++) sum += bessel[n][k] * f[k];
        g[n] = sum * scale;
        power *= far, scale *= 0.5 * reciprocal * reciprocal;
    }
    if (any_below(x, edge)) {
        taylor(order, terms, choose(small, x * x, splat(0)), rho, f);
        for (int n = 0; n <= order; n++) g[n] = choose(small, f[n], g[n]);
    }
}
