/* Preloaded into each rank, this counts what it sends through MPI, ScaLAPACK's messages too, and the processor time
   that it spends outside MPI. A collective counts as the least that its usual algorithm sends per rank. */
#include <mpi.h>
#include <stdio.h>
#include <time.h>

static double sent, waited, started;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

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
        double start = now();                      \
        int status = PMPI_##name arguments;        \
        waited += now() - start, sent += amount;   \
        return status;                             \
    }
#define T MPI_Datatype
#define C MPI_Comm

COUNT(Send, bytes(n, t), (const void *b, int n, T t, int to, int tag, C c), (b, n, t, to, tag, c))
COUNT(Isend, bytes(n, t), (const void *b, int n, T t, int to, int tag, C c, MPI_Request *r), (b, n, t, to, tag, c, r))
COUNT(Recv, 0, (void *b, int n, T t, int from, int tag, C c, MPI_Status *s), (b, n, t, from, tag, c, s))
COUNT(Wait, 0, (MPI_Request *r, MPI_Status *s), (r, s))
COUNT(Waitall, 0, (int n, MPI_Request *r, MPI_Status *s), (n, r, s))
COUNT(Testall, 0, (int n, MPI_Request *r, int *done, MPI_Status *s), (n, r, done, s))
COUNT(Barrier, 0, (C c), (c))
COUNT(Bcast, bytes(n, t) * others(c), (void *b, int n, T t, int root, C c), (b, n, t, root, c))
COUNT(Reduce, bytes(n, t) * others(c), (const void *a, void *b, int n, T t, MPI_Op o, int root, C c),
      (a, b, n, t, o, root, c))
COUNT(Allreduce, 2 * bytes(n, t) * others(c), (const void *a, void *b, int n, T t, MPI_Op o, C c), (a, b, n, t, o, c))
COUNT(Allgather, 0, (const void *a, int n, T t, void *b, int m, T u, C c), (a, n, t, b, m, u, c))
COUNT(Alltoall, 0, (const void *a, int n, T t, void *b, int m, T u, C c), (a, n, t, b, m, u, c))

/* mpi4py takes the large-count variants where a library has them. */
#define N MPI_Count
COUNT(Bcast_c, bytes(n, t) * others(c), (void *b, N n, T t, int root, C c), (b, n, t, root, c))
COUNT(Allreduce_c, 2 * bytes(n, t) * others(c), (const void *a, void *b, N n, T t, MPI_Op o, C c), (a, b, n, t, o, c))
COUNT(Allgather_c, 0, (const void *a, N n, T t, void *b, N m, T u, C c), (a, n, t, b, m, u, c))
COUNT(Alltoall_c, 0, (const void *a, N n, T t, void *b, N m, T u, C c), (a, n, t, b, m, u, c))

int MPI_Alltoallv_c(const void *a, const N *n, const MPI_Aint *p, T t, void *b, const N *m, const MPI_Aint *q, T u, C c) {
    int size, rank;
    PMPI_Comm_size(c, &size), PMPI_Comm_rank(c, &rank);
    for (int k = 0; k < size; k++) sent += k == rank ? 0 : bytes(n[k], t);
    double start = now();
    int status = PMPI_Alltoallv_c(a, n, p, t, b, m, q, u, c);
    waited += now() - start;
    return status;
}

int MPI_Init_thread(int *argc, char ***argv, int required, int *provided) {
    int status = PMPI_Init_thread(argc, argv, required, provided);
    started = now();
    return status;
}

int MPI_Finalize(void) {
    char name[32];
    int rank;
    PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
    snprintf(name, sizeof name, "counts_%d.json", rank);
    FILE *file = fopen(name, "w");
    fprintf(file, "{\"sent_mb\": %f, \"busy_seconds\": %f}\n", sent / 1048576, now() - started - waited);
    fclose(file);
    return PMPI_Finalize();
}
