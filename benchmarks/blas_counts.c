/* Preloaded into each rank, this counts the flops of its calls to BLAS and LAPACK: NumPy's, SciPy's, and those that
   MKL's ScaLAPACK makes. Calls within a counted call do not count again. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static double flops;
static __thread int depth;

typedef struct { const char *name, *library; void *address; } Search;

static int look_in(struct dl_phdr_info *library, size_t size, void *data) {
    Search *search = data;
    if (!strstr(library->dlpi_name, search->library)) return 0;
    return (search->address = dlsym(dlopen(library->dlpi_name, RTLD_LAZY | RTLD_NOLOAD), search->name)) != NULL;
}

static void *original(const char *name) {
    Search mkl = {name, "libmkl_rt", NULL}, other = {name, "openblas", NULL};
    return dl_iterate_phdr(look_in, &mkl) ? mkl.address : (dl_iterate_phdr(look_in, &other), other.address);
}

#define COUNT(name, amount, parameters, arguments)   \
    void name parameters {                           \
        static void(*function) parameters;           \
        if (!function) function = original(#name);   \
        if (!depth++) flops += amount;               \
        function arguments;                          \
        depth--;                                     \
    }

/* Fortran takes only pointers, and ignores those that are too many. N(k) is the k-th as a size. */
typedef void *P;
#define FORTRAN(name, amount)                                                                                        \
    COUNT(name, amount, (P a0, P a1, P a2, P a3, P a4, P a5, P a6, P a7, P a8, P a9, P b0, P b1, P b2, P b3, P b4), \
          (a0, a1, a2, a3, a4, a5, a6, a7, a8, a9, b0, b1, b2, b3, b4))
#define N(k) ((double)*(int32_t *)a##k)
#define CUBE(k) (N(k) * N(k) * N(k))
#define ON_LEFT ((*(char *)a0 | 32) == 'l')
#define BOTH(name, amount) FORTRAN(scipy_##name##_, amount) FORTRAN(name##_, amount)

BOTH(dgemm, 2 * N(2) * N(3) * N(4))
BOTH(dsyrk, N(2) * N(2) * N(3))
BOTH(dsymm, 2 * N(2) * N(3) * (ON_LEFT ? N(2) : N(3)))
BOTH(dtrmm, N(4) * N(5) * (ON_LEFT ? N(4) : N(5)))
BOTH(dtrsm, N(4) * N(5) * (ON_LEFT ? N(4) : N(5)))
BOTH(dgemv, 2 * N(1) * N(2))
BOTH(dsymv, 2 * N(1) * N(1))
BOTH(dsyr2k, 2 * N(2) * N(2) * N(3))
FORTRAN(dgemm, 2 * N(2) * N(3) * N(4))
FORTRAN(dtrmm, N(4) * N(5) * (ON_LEFT ? N(4) : N(5)))
FORTRAN(scipy_dpotrf_, CUBE(1) / 3)
FORTRAN(scipy_dpotri_, 2 * CUBE(1) / 3)
FORTRAN(scipy_dsygst_, CUBE(2))
FORTRAN(scipy_dgeqrf_, N(6) < 0 ? 0 : 2 * N(1) * N(1) * (N(0) - N(1) / 3))
FORTRAN(scipy_dsyevd_64_, N(7) < 0 ? 0 : 14 * CUBE(2) / 3)

typedef int64_t I;
COUNT(scipy_cblas_dgemm64_, 2.0 * m * n * k,
      (int o, int s, int t, I m, I n, I k, double x, P a, I p, P b, I q, double y, P c, I r),
      (o, s, t, m, n, k, x, a, p, b, q, y, c, r))
COUNT(scipy_cblas_dsyrk64_, 1.0 * n * n * k, (int o, int s, int t, I n, I k, double x, P a, I p, double y, P c, I r),
      (o, s, t, n, k, x, a, p, y, c, r))

__attribute__((destructor)) static void report(void) {
    char name[32];
    snprintf(name, sizeof name, "flops_%d.json", getpid());
    FILE *file = flops ? fopen(name, "w") : NULL;
    if (file) fprintf(file, "%f\n", flops), fclose(file);
}
