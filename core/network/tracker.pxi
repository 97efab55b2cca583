# This rank's share of ‖x − x*‖², kept up to date at the cost of the nodes that changed.
# It only reads the values: nothing that it knows flows back into them.

# A running sum's rounding grows with all that has gone through it. If it is made afresh when that
# is this many times its value, it keeps about ten digits, however far the error falls.
cdef double MOST_HANDLED = 4e6


cdef inline double squared_gap(double value, double origin, double target) noexcept:
    # Adding the origin back rounds the value as the output will, so the error is the output's.
    cdef double gap = ((value + origin) - origin) - target
    return gap * gap


# `Tracker.of_row` for a width that is a multiple of 8. It keeps 8 partial sums, since a compiler will
# not reorder a sum to work on several numbers at once. The version for AVX2 does the same
# arithmetic, in half the instructions.
cdef extern from * nogil:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && (!defined(__clang__) || __clang_major__ >= 14)
    __attribute__((target_clones("avx2", "default")))
    #endif
    static double error_of_long_row(
        double* row, const double* addend, double factor,
        const double* origins, const double* targets, size_t width
    ) {
        typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
        Lanes sums[2] = {};
        for (size_t d = 0; d < width;)
            for (int i = 0; i < 2; i++, d += 4) {
                Lanes values = *(Lanes*)(row + d), shifts = *(Lanes*)(origins + d);
                if (addend) values += *(Lanes*)(addend + d);
                if (factor) *(Lanes*)(row + d) = values *= factor;
                Lanes gaps = ((values + shifts) - shifts) - *(Lanes*)(targets + d);
                sums[i] += gaps * gaps;
            }
        double total = 0;
        for (int i = 0; i < 8; i++) total += ((double*)sums)[i];
        return total;
    }
    """
    double error_of_long_row(double*, const double*, double, const double*, const double*, size_t)


cdef class Tracker:
    """`values` has a row for each node, and `targets` is the row x*. `origins` is the row that was
    taken off all values before the run, and that the output adds back.
    """

    cdef const double[:, ::1] values
    cdef const double[::1] origins, targets
    cdef size_t width
    cdef double origin, target  # of the first column, for scalar loops
    cdef vector[double] of_node  # for vectors, so that an old error need not be summed again
    cdef double total
    cdef double handled  # the sum of all that went through `total`, which bounds its rounding

    def __init__(self, values, origins, targets):
        self.values, self.origins, self.targets = values, origins, targets
        self.width = self.values.shape[1]
        self.origin, self.target = origins[0], targets[0]
        if self.width > 1:
            self.of_node.resize(self.values.shape[0])

    cdef inline double of_row(
        self, double* row, const double* addend=NULL, double factor=0
    ) noexcept:
        """A row's error. With a factor, the row first becomes (row + addend) × factor.

        That takes one pass over the memory. The addend may be NULL.
        """
        cdef const double* origins = &self.origins[0]
        cdef const double* targets = &self.targets[0]
        cdef size_t d, whole = self.width - self.width % 8
        cdef double total = 0
        if whole:
            total = error_of_long_row(row, addend, factor, origins, targets, whole)
        for d in range(whole, self.width):
            if factor:
                row[d] = (row[d] + addend[d] if addend else row[d]) * factor
            total += squared_gap(row[d], origins[d], targets[d])
        return total

    cdef inline double of_node_now(self, int node) noexcept:
        if self.width > 1:
            return self.of_node[node]
        return squared_gap(self.values[node, 0], self.origin, self.target)

    cpdef double measure(self) noexcept:
        """Starts afresh from the values."""
        cdef Py_ssize_t node
        cdef double total = 0
        if self.width == 1:
            for node in range(self.values.shape[0]):
                total += squared_gap(self.values[node, 0], self.origin, self.target)
        else:
            for node in range(self.values.shape[0]):
                self.of_node[node] = self.of_row(<double*>&self.values[node, 0])
                total += self.of_node[node]
        self.total, self.handled = total, 0
        return total

    cdef inline double replace(self, double before, double after) noexcept:
        """The new total, given the errors of the nodes that have changed, before and after."""
        self.handled += self.total
        self.total += after - before
        if self.handled > MOST_HANDLED * self.total:
            return self.measure()
        return self.total


def squared_error(
    const double[:, ::1] values, const double[::1] origins, const double[::1] targets, double scale
):
    """The same share from scratch, for a method in Python. `scale` keeps the squares in range."""
    cdef Py_ssize_t node, d
    cdef double total = 0
    for node in range(values.shape[0]):
        for d in range(values.shape[1]):
            total += squared_gap(scale * values[node, d], origins[d], scale * targets[d])
    return total
