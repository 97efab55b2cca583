# This rank's share of ‖x − x*‖², kept up to date at the cost of the nodes that changed.
# It only reads the values: nothing that it knows flows back into them.


cdef inline double squared_gap(double value, double origin, double target) noexcept:
    # Adding the origin back rounds the value as the output will, so the error is the output's.
    cdef double gap = ((value + origin) - origin) - target
    return gap * gap


# Two numbers that are worked on at once. A compiler will not reorder a sum to do that by itself.
cdef extern from * nogil:
    """
    typedef double Lanes __attribute__((vector_size(16), aligned(8), may_alias));
    """
    ctypedef double Lanes


cdef inline Lanes squared_gaps(Lanes values, const double* origins, const double* targets) noexcept:
    cdef Lanes shifts = (<const Lanes*>origins)[0]
    cdef Lanes gaps = ((values + shifts) - shifts) - (<const Lanes*>targets)[0]
    return gaps * gaps


cdef class Tracker:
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
        self, double* row, const double* addend=NULL, double factor=1
    ) noexcept:
        """A row's error. With an addend, the row first becomes (row + addend) × factor."""
        cdef const double* origins = &self.origins[0]
        cdef const double* targets = &self.targets[0]
        cdef Lanes[4] sums
        cdef Lanes values
        cdef size_t i, d = 0, width = self.width
        cdef double total = 0
        memset(sums, 0, sizeof(sums))
        while d + 8 <= width:
            for i in range(4):
                values = (<Lanes*>(row + d))[0]
                if addend:
                    values = (values + (<const Lanes*>(addend + d))[0]) * factor
                    (<Lanes*>(row + d))[0] = values
                sums[i] += squared_gaps(values, origins + d, targets + d)
                d += 2
        for i in range(8):
            total += (<double*>sums)[i]
        for d in range(d, width):
            if addend:
                row[d] = (row[d] + addend[d]) * factor
            total += squared_gap(row[d], origins[d], targets[d])
        return total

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
        self.handled += self.total
        self.total += after - before
        # Measuring again keeps about ten digits, however far the error falls.
        if self.handled > 4e6 * self.total:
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
