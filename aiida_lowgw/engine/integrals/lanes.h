/* Vectors of doubles, as wide as the instruction set this file is compiled for. */
#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#if LANES > 2
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(mask m, vec yes, vec no) { return (vec)(((mask)yes & m) | ((mask)no & ~m)); }
INLINE vec vabs(vec x) { return (vec)((mask)x & INT64_MAX); }

INLINE int any_below(vec x, double limit) {
#if LANES == 8
    return _mm512_cmp_pd_mask(x, splat(limit), _CMP_LT_OQ) != 0;
#elif LANES == 4
    return _mm256_movemask_pd((vec)(x < limit)) != 0;
#else
    return x[0] < limit || x[1] < limit;
#endif
}

INLINE vec vsqrt(vec x) {
#if LANES == 8
    return _mm512_sqrt_pd(x);
#elif LANES == 4
    return _mm256_sqrt_pd(x);
#else
    return (vec){sqrt(x[0]), sqrt(x[1])};
#endif
}

/* 1 / sqrt(x). Two of Newton's steps take a fifth of the time of a root and a division. */
INLINE vec vrsqrt(vec x) {
#if LANES == 8
    vec y = _mm512_rsqrt14_pd(x);
    for (int k = 0; k < 2; k++) y += 0.5 * y * (1 - x * y * y);
    return y;
#else
    return 1 / vsqrt(x);
#endif
}

INLINE double vsum(vec x) {
    double sum = 0;
    for (int i = 0; i < LANES; i++) sum += x[i];
    return sum;
}

/* exp(-y) for y >= 0. It stops at exp(-200), which keeps later products clear of denormals. */
INLINE vec exp_minus(vec y) {
    const double round = 0x1.8p52, ln2_high = 0x1.62e42feep-1, ln2_low = 0x1.a39ef35793c76p-33;
    vec x = -choose((mask)(y < 200.0), y, splat(200.0));
    vec shifted = x * M_LOG2E + round, n = shifted - round;
    vec r = x - n * ln2_high - n * ln2_low, r2 = r * r;
    vec even = splat(1.0), odd = splat(1.0);
#pragma GCC unroll 6
    for (int k = 12; k > 0; k -= 2) {
        even = 1.0 + even * (r2 * (1.0 / (k * (k - 1))));
        odd = 1.0 + odd * (r2 * (1.0 / (k * (k + 1))));
    }
    return (even + r * odd) * (vec)(((mask)shifted + 1023) << 52);
}
