/* Two ranks average a vector again and again, as a C programmer would write it.
 *
 *     mpiexec -n 2 pair allreduce|allreduce-apart|sendrecv WIDTH ITERATIONS
 *
 * Prints the loop's seconds on the slower rank. It keeps no meter and follows no error. */

#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv)
{
    int rank;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    int swap = strcmp(argv[1], "sendrecv") == 0, width = atoi(argv[2]), peer = 1 - rank;
    int apart = strcmp(argv[1], "allreduce-apart") == 0; /* not in place */
    long iterations = atol(argv[3]);
    double *restrict x = malloc(width * sizeof(double));
    double *restrict other = calloc(width, sizeof(double));
    for (int d = 0; d < width; d++)
        x[d] = d + rank;

    MPI_Barrier(MPI_COMM_WORLD);
    double seconds = -MPI_Wtime();
    for (long k = 0; k < iterations; k++) {
        if (swap) {
            MPI_Sendrecv(x, width, MPI_DOUBLE, peer, 0, other, width, MPI_DOUBLE, peer, 0,
                         MPI_COMM_WORLD, MPI_STATUS_IGNORE);
            for (int d = 0; d < width; d++)
                x[d] = (x[d] + other[d]) / 2;
        } else if (apart) {
            MPI_Allreduce(x, other, width, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
            for (int d = 0; d < width; d++)
                x[d] = other[d] / 2;
        } else {
            MPI_Allreduce(MPI_IN_PLACE, x, width, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
            for (int d = 0; d < width; d++)
                x[d] /= 2;
        }
    }
    seconds += MPI_Wtime();

    if (x[width - 1] != width - 0.5)
        MPI_Abort(MPI_COMM_WORLD, 1);
    MPI_Allreduce(MPI_IN_PLACE, &seconds, 1, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
    if (rank == 0)
        printf("%.9f\n", seconds);
    return MPI_Finalize();
}
