# One iteration of block gossip: each component of the sampled edges takes its average, in place.
#
# The members' rows are added to their root's row. The ranks then exchange the sums of the components
# that they share. Each root divides its sum by the mass, and its members copy the mean.


cdef inline void prefetch_rows(const double* x, const Member* member) noexcept:
    __builtin_prefetch(x + member.node)
    __builtin_prefetch(x + member.root_node)


cdef inline int is_first(const Member* member) noexcept:
    return <uint32_t>(1 - member.size) >> 31  # size > 1, in a form that compiles to no branch


cdef class Averaging:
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
        cdef size_t row_size = width * self.transport.itemsize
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
        cdef int i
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
        cdef double* row = x + root.node * width
        cdef const double* addend = <const double*>self.transport.take_addend(row)
        cdef double error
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
        cdef double own, total, mean, before = 0, after = 0, origin = 0, target = 0
        cdef int i, first = at.member + at.pairs, stop = at[1].member
        cdef int shared = at.root + (at[1].vertex - at.vertex)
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
