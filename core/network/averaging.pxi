# The averaging of block gossip, and the tracker that follows the error through it.
# components.pxi defines the terms, such as root, member, pair and mass.

# The tracker holds this rank's share of ‖x − x*‖², and keeps it up to date at the cost of the
# nodes that changed. Nothing that it knows flows back into the values.

# The rounding error of a running total grows with the sum of all the values that it has had. The
# total is computed afresh when that sum is this many times its present value. It then keeps about
# ten digits, however far the error falls.
cdef double MOST_HANDLED = 4e6


cdef inline double squared_gap(double value, double origin, double target) noexcept:
    # Adding the origin back rounds the value as the output will, so the error is the output's.
    gap = ((value + origin) - origin) - target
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
    """Follows this rank's share of the squared error, in `total`.

    `values` has a row for each node, and `targets` is the row x*. `origins` is the row that was
    taken off all values before the run, and that the output adds back.
    """

    cdef const double[:, ::1] values
    cdef const double[::1] origins, targets
    cdef size_t width
    cdef double origin, target  # of the first column, for scalar loops
    cdef vector[double] of_node  # each node's squared error, kept only if the rows are vectors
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
        origins = &self.origins[0]
        targets = &self.targets[0]
        whole = self.width - self.width % 8
        cdef double total = 0
        if whole:
            total = error_of_long_row(row, addend, factor, origins, targets, whole)
        for d in range(whole, self.width):
            if factor:
                row[d] = (row[d] + addend[d] if addend else row[d]) * factor
            total += squared_gap(row[d], origins[d], targets[d])
        return total

    cdef inline double of_node_now(self, int node) noexcept:
        """A node's squared error."""
        if self.width > 1:
            return self.of_node[node]
        return squared_gap(self.values[node, 0], self.origin, self.target)

    cpdef double measure(self) noexcept:
        """Computes the total afresh from the values, and returns it."""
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
    """This rank's share of the squared error, computed from scratch, for a method in Python.

    The values and the targets are multiplied by `scale`, which keeps the squares in range.
    """
    cdef double total = 0
    for node in range(values.shape[0]):
        for d in range(values.shape[1]):
            total += squared_gap(scale * values[node, d], origins[d], scale * targets[d])
    return total


# One iteration of block gossip: each component of the sampled edges takes its average, in place.
#
# The members' rows are added to their root's row. The ranks then exchange the sums of the components
# that they share. Each root divides its sum by the mass, and its members copy the mean.


cdef inline void prefetch_rows(const double* x, const Member* member) noexcept:
    __builtin_prefetch(x + member.node)
    __builtin_prefetch(x + member.root_node)


cdef inline int is_first(const Member* member) noexcept:
    """1 for the first member of a component that no cut edge touches, and otherwise 0."""
    return <uint32_t>(1 - member.size) >> 31  # size > 1, in a form that compiles to no branch


cdef class Averaging:
    """Runs the iterations of the window that `routes` has planned."""

    cdef LocalComponents components
    cdef Routes routes
    cdef Transport transport

    def __init__(self, Routes routes, Transport transport):
        self.components, self.routes, self.transport = routes.components, routes, transport

    cdef int exchange(self, int k, void* rows, size_t width) except -1:
        """Turns the sum in each root's row into the sum over its whole component.

        One row may lack its last term, for which see Transport.take_addend.
        """
        at = &self.components.starts[k]
        # A spanning tree of k nodes has k − 1 edges, and each end of one sends a row.
        row_size = width * self.transport.itemsize
        self.transport.count_node_messages(2 * (at[1].member - at.member), row_size)
        if at.cut == at[1].cut:
            return 0
        self.transport.count_node_messages(self.routes.tree_ends[k], row_size)
        return self.routes.sum_components(self.transport, k, <char*>rows, row_size)

    cdef int apply(self, int k, double* x, size_t width, Tracker tracker) except -1:
        """Collective. Runs the window's k-th iteration. The tracker may be None."""
        if width == 1 and not self.components.weighted:
            return self.apply_to_scalars(k, x, tracker)
        at = &self.components.starts[k]
        roots = self.components.all_roots()
        members = self.components.members.data()
        cdef double weight = 1, before = 0, after = 0
        if tracker is not None:
            for i in range(self.components.count_touched(at)):
                before += tracker.of_node_now(self.components.touched_node(at, i))

        if self.components.weighted:
            for i in range(at.root, at[1].root):
                scale_row(x + roots[i].node * width, self.components.weights[roots[i].node], width)
        for i in range(at.member, at[1].member):
            if self.components.weighted:
                weight = self.components.weights[members[i].node]
            add_multiple(
                x + members[i].root_node * width, weight, x + members[i].node * width, width
            )
        self.exchange(k, x, width)
        for i in range(at.root, at[1].root):
            after += roots[i].size * self.finish(&roots[i], x, width, tracker)
        for i in range(at.member, at[1].member):
            copy_row(x + members[i].node * width, x + members[i].root_node * width, width)
            if tracker is not None and width > 1:
                tracker.of_node[members[i].node] = tracker.of_node[members[i].root_node]
        if tracker is not None:
            tracker.replace(before, after)
        return 0

    cdef double finish(self, Root* root, double* x, size_t width, Tracker tracker) noexcept:
        """Divides a root's sum by the mass, and returns the new error of its row."""
        row = x + root.node * width
        addend = <const double*>self.transport.take_addend(row)
        if tracker is not None and has_exact_reciprocal(root.mass):
            error = tracker.of_row(row, addend, 1 / root.mass)
        else:
            divide_sum(row, addend, root.mass, width)
            error = 0 if tracker is None else tracker.of_row(row)
        if tracker is not None and width > 1:
            tracker.of_node[root.node] = error
        return error

    cdef int apply_to_scalars(self, int k, double* x, Tracker tracker) except -1:
        """`apply` for unweighted scalars, the commonest case.

        It makes one pass over the known pairs, and two over the other members. Only the roots that
        cut edges touch are visited. For any other root, its first member does the work, and divides
        by the size. The later members divide by 1, which is cheaper than a branch that cannot be
        predicted. `before` and `after` sum the squared errors of the nodes that change.
        """
        at = &self.components.starts[k]
        roots = self.components.roots.data()
        members = self.components.members.data()
        cdef double before = 0, after = 0, origin = 0, target = 0
        first = at.member + at.pairs
        stop = at[1].member
        # The roots from at.root up to `shared` are those that cut edges touch.
        shared = at.root + (at[1].vertex - at.vertex)
        if tracker is not None:
            origin, target = tracker.origin, tracker.target
        for i in range(at.member, first):
            prefetch_rows(x, members + i + LOOKAHEAD)
            own, total = x[members[i].node], x[members[i].root_node]
            before += squared_gap(own, origin, target) + squared_gap(total, origin, target)
            x[members[i].node] = x[members[i].root_node] = mean = (total + own) / 2
            after += 2 * squared_gap(mean, origin, target)
        for i in range(at.root, shared):
            before += squared_gap(x[roots[i].node], origin, target)
        for i in range(first, stop):
            prefetch_rows(x, members + i + LOOKAHEAD)
            own, total = x[members[i].node], x[members[i].root_node]
            before += (
                squared_gap(own, origin, target)
                + is_first(members + i) * squared_gap(total, origin, target)
            )
            x[members[i].root_node] = total + own
        self.exchange(k, x, 1)
        self.transport.finish_adding(sizeof(double))
        for i in range(at.root, shared):
            x[roots[i].node] /= roots[i].mass
            after += squared_gap(x[roots[i].node], origin, target)
        for i in range(first, stop):
            prefetch_rows(x, members + i + LOOKAHEAD)
            mean = x[members[i].root_node] / members[i].size
            x[members[i].node] = x[members[i].root_node] = mean
            after += (1 + is_first(members + i)) * squared_gap(mean, origin, target)
        if tracker is not None:
            tracker.replace(before, after)
        return 0

    cpdef bint takes_part(self, int k) noexcept:
        """Whether a sampled edge of the window's k-th iteration touches this rank."""
        return self.components.starts[k].root < self.components.starts[k + 1].root


def average_rows(Averaging averaging, int k, double[:, ::1] rows):
    """Collective. Averages any rows in place, as the k-th iteration of the planned window does."""
    averaging.apply(k, first_entry(rows), rows.shape[1], None)
