/* Preloaded into each rank, this counts what it sends through MPI, ScaLAPACK's messages too. A collective counts as
   the least that its usual algorithm sends per rank. */
#include <mpi.h>
#include <stdio.h>

static double sent;

static double bytes(double count, MPI_Datatype type) {
    int size;
    PMPI_Type_size(type, &size);
    return count * size;
}

static double others(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return 1 - 1.0 / size;
}

#define COUNT(name, amount, parameters, arguments) \
    int MPI_##name parameters {                    \
        sent += amount;                            \
        return PMPI_##name arguments;              \
    }
#define T MPI_Datatype
#define C MPI_Comm

COUNT(Send, bytes(n, t), (const void *b, int n, T t, int to, int tag, C c), (b, n, t, to, tag, c))
COUNT(Isend, bytes(n, t), (const void *b, int n, T t, int to, int tag, C c, MPI_Request *r), (b, n, t, to, tag, c, r))
COUNT(Bcast, bytes(n, t) * others(c), (void *b, int n, T t, int root, C c), (b, n, t, root, c))
COUNT(Reduce, bytes(n, t) * others(c), (const void *a, void *b, int n, T t, MPI_Op o, int root, C c),
      (a, b, n, t, o, root, c))
COUNT(Allreduce, 2 * bytes(n, t) * others(c), (const void *a, void *b, int n, T t, MPI_Op o, C c), (a, b, n, t, o, c))

/* mpi4py takes the large-count variants where a library has them. */
#define N MPI_Count
COUNT(Bcast_c, bytes(n, t) * others(c), (void *b, N n, T t, int root, C c), (b, n, t, root, c))
COUNT(Allreduce_c, 2 * bytes(n, t) * others(c), (const void *a, void *b, N n, T t, MPI_Op o, C c), (a, b, n, t, o, c))

int MPI_Alltoallv_c(const void *a, const N *n, const MPI_Aint *p, T t, void *b, const N *m, const MPI_Aint *q, T u, C c) {
    int size, rank;
    PMPI_Comm_size(c, &size), PMPI_Comm_rank(c, &rank);
    for (int k = 0; k < size; k++) sent += k == rank ? 0 : bytes(n[k], t);
    return PMPI_Alltoallv_c(a, n, p, t, b, m, q, u, c);
}

int MPI_Finalize(void) {
    char name[32];
    int rank;
    PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
    snprintf(name, sizeof name, "sent_%d.json", rank);
    FILE *file = fopen(name, "w");
    fprintf(file, "%f\n", sent);
    fclose(file);
    return PMPI_Finalize();
}
