# What a node can do with its neighbours when no edges are sampled: send, mix, push, and sum with all.
# Rows are C-contiguous, one for each node of the shard. `ends` has a row for each of the shard's
# edges, in the whole graph's order, so sums are taken in the same order on any number of ranks.
# Node messages are those that this rank's nodes would send if each were a machine of its own.


cdef class RowCopy:
    """A fixed set of rows that go to other ranks and come from them, in one message a peer."""

    cdef Transport transport
    cdef Pattern pattern
    cdef int64_t node_messages

    def __init__(
        self, transport, const int64_t[:, :] sends, const int64_t[:, :] receives, node_messages
    ):
        """Both lists hold (peer, key, row). The two ranks of a row must give it the same key."""
        self.transport, self.pattern, self.node_messages = transport, Pattern(), node_messages
        for i in range(sends.shape[0]):
            self.pattern.add_send(sends[i, 0], sends[i, 1], sends[i, 2])
        for i in range(receives.shape[0]):
            self.pattern.add_receive(receives[i, 0], receives[i, 1], receives[i, 2], False)
        self.pattern.end_stage()

    cdef int run(self, const void* source, void* target, size_t row_size) except -1:
        self.transport.count_node_messages(self.node_messages, row_size)
        return self.transport.run_stage(self.pattern, 0, AVERAGE, row_size, <void*>source, target)

    def copy(self, source, target):
        """Collective. Sends rows of `source` into rows of `target`. A row is given as its bytes."""
        self.run(address_of(source), address_of(target), source.shape[1])


cdef class Mixing:
    """Multiplication by the mixing matrix W.

    A ghost is the copy of a neighbour's row that another rank owns.
    """

    cdef RowCopy halo  # fills the ghosts
    cdef readonly size_t ghosts
    cdef const int[:, ::1] ends  # of each edge: a node's row, or −1 − g for the ghost in row g
    cdef const double[:, ::1] weights  # W[a, b] and W[b, a] for each edge (a, b)
    cdef const int64_t[:, :] sends, receives, crossings
    cdef Outages outages  # or None
    cdef const unsigned char* up  # whether each edge works in this iteration; NULL if all always do
    cdef vector[char] sent, received  # whether each of `sends` and `receives` then travels
    cdef vector[double] own_ghosts  # room for the ghosts, if the caller brings none

    def __init__(self, transport, sends, receives, crossings, ends, weights, Outages outages):
        """`sends` and `receives` are as for RowCopy. Each cut edge has a row of `crossings`:
        its place in `ends`, in `sends` and in `receives`.
        """
        self.halo = RowCopy(transport, sends, receives, (np.asarray(ends) >= 0).sum())
        self.sends, self.receives, self.crossings = sends, receives, crossings
        self.ghosts, self.ends, self.weights, self.outages = len(receives), ends, weights, outages

    cdef int use_working_links(self, int64_t iteration) except -1:
        """Plans the halo for this iteration. A row goes to a rank only if a link to it works."""
        pattern = self.halo.pattern
        cdef int64_t messages = 0
        self.up = self.outages.at(iteration)
        for i in range(self.ends.shape[0]):
            messages += self.up[i] * ((self.ends[i, 0] >= 0) + (self.ends[i, 1] >= 0))
        self.halo.node_messages = messages
        self.sent.assign(self.sends.shape[0], False)
        self.received.assign(self.ghosts, False)
        for i in range(self.crossings.shape[0]):
            if self.up[self.crossings[i, 0]]:
                self.sent[self.crossings[i, 1]] = self.received[self.crossings[i, 2]] = True
        pattern.clear()
        for i in range(self.sends.shape[0]):
            if self.sent[i]:
                pattern.add_send(self.sends[i, 0], self.sends[i, 1], self.sends[i, 2])
        for i in range(self.receives.shape[0]):
            if self.received[i]:
                pattern.add_receive(self.receives[i, 0], self.receives[i, 1], i, False)
        return pattern.end_stage()

    cdef int fetch(self, int64_t iteration, const void* rows, void* ghosts, size_t size) except -1:
        """Collective. Fills the ghosts, from rows of `size` bytes."""
        if self.outages is not None:
            self.use_working_links(iteration)
        return self.halo.run(rows, ghosts, size)

    def fill_ghosts(self, int64_t iteration, rows, ghosts):
        """Collective. The rows are given as their bytes. Ghosts whose links are down stay."""
        self.fetch(iteration, address_of(rows), address_of(ghosts), rows.shape[1])

    cdef void add_change(self, double* change, double* x, double* ghosts, size_t width) noexcept:
        """Adds (W − I)x. Differences keep equal values equal, however the weights were rounded."""
        up = self.up
        cdef int edge
        for edge in range(self.ends.shape[0]):
            if up and not up[edge]:
                continue
            a, b = self.ends[edge, 0], self.ends[edge, 1]
            weight_a, weight_b = self.weights[edge, 0], self.weights[edge, 1]
            row_a = x + a * width if a >= 0 else ghosts + (-1 - a) * width
            row_b = x + b * width if b >= 0 else ghosts + (-1 - b) * width
            for d in range(width):
                gap = row_b[d] - row_a[d]
                if a >= 0:
                    change[a * width + d] += weight_a * gap
                if b >= 0:
                    change[b * width + d] -= weight_b * gap

    def multiply(self, const double[:, ::1] rows, const double[:, ::1] ghosts):
        """W·rows, over the links that worked when the ghosts were last filled."""
        product = np.zeros((rows.shape[0], rows.shape[1]))
        change = first_entry(product)
        self.add_change(change, first_entry(rows), first_entry(ghosts), rows.shape[1])
        add_row(change, first_entry(rows), rows.shape[0] * rows.shape[1])
        return product

    cdef int find_change(self, int64_t iteration, double* x, double* change, size_t width) except -1:
        """Collective. Fetches the ghosts, and adds (W − I)x to `change`."""
        self.own_ghosts.resize(self.ghosts * width)
        self.fetch(iteration, x, self.own_ghosts.data(), width * sizeof(double))
        self.add_change(change, x, self.own_ghosts.data(), width)
        return 0

    def mix(self, int64_t iteration, rows):
        """Collective. `fill_ghosts` and `multiply` in one call, for C-contiguous float64 rows."""
        product = np.zeros(rows.shape)
        x, change = <double*>address_of(rows), <double*>address_of(product)
        self.find_change(iteration, x, change, prod(rows.shape[1:]))
        add_row(change, x, <size_t>rows.size)
        return product


cdef class Pushing:
    """Each node sends a row along one of its arcs. Its neighbours can work out which one."""

    cdef Transport transport
    cdef Pattern pattern
    cdef uint64_t key
    cdef const int[:, ::1] ends
    cdef const int[:, :, ::1] arcs  # at each end: the node, its out-degree, and this arc's number
    cdef Outages outages  # or None

    def __init__(self, transport, ends, arcs, uint64_t seed, Outages outages):
        self.transport, self.ends, self.arcs, self.outages = transport, ends, arcs, outages
        self.key, self.pattern = substream(seed, 0), Pattern()

    cdef inline bint is_chosen(self, uint64_t stream, int edge, int side) noexcept:
        """Whether the node at this side of the edge pushes along it, in the stream's iteration."""
        arc = &self.arcs[edge, side, 0]
        return arc[2] >= 0 and push_choice(stream, arc[0], arc[1]) == arc[2]

    cdef int add_pushed(self, int64_t iteration, double* rows, double* sums, size_t width) except -1:
        """Collective. Adds each node's row to its target's sum, or to its own if the link is down."""
        cdef uint64_t stream = substream(self.key, iteration)
        up = working_links(self.outages, iteration)
        cdef int edge, side, pushes = 0
        self.pattern.clear()
        for edge in range(self.ends.shape[0]):
            for side in range(2):
                if not self.is_chosen(stream, edge, side):
                    continue
                source, target = self.ends[edge, side], self.ends[edge, 1 - side]
                if up and not up[edge]:
                    if source >= 0:
                        add_row(sums + source * width, rows + source * width, width)
                    continue
                pushes += source >= 0
                if source < 0:
                    self.pattern.add_receive(-1 - source, edge, target, True)
                elif target < 0:
                    self.pattern.add_send(-1 - target, edge, source)
                else:
                    add_row(sums + target * width, rows + source * width, width)
        self.transport.count_node_messages(pushes, width * sizeof(double))
        stage = self.pattern.end_stage()
        return self.transport.run_stage(self.pattern, stage, AVERAGE, width * sizeof(double), rows, sums)

    def push(self, int64_t iteration, const double[:, ::1] rows):
        """Collective. The sum of the rows that each node is sent, or could not send."""
        sums = np.zeros((rows.shape[0], rows.shape[1]))
        self.add_pushed(iteration, first_entry(rows), first_entry(sums), rows.shape[1])
        return sums

    def pushes(self, int64_t iteration):
        """The two ends of each row that travels, as `ends` names them: senders, then receivers."""
        cdef uint64_t stream = substream(self.key, iteration)
        up = working_links(self.outages, iteration)
        all_found = np.empty((2, 2 * self.ends.shape[0]), np.int32)
        cdef int[:, ::1] found = all_found
        cdef int edge, side, count = 0
        for edge in range(self.ends.shape[0]):
            for side in range(2):
                if self.is_chosen(stream, edge, side) and (not up or up[edge]):
                    found[0, count] = self.ends[edge, side]
                    found[1, count] = self.ends[edge, 1 - side]
                    count += 1
        return all_found[:, :count]


def sum_by_node(const double[:, ::1] arc_rows, const int64_t[::1] degrees):
    """The sum of each node's rows. Node i has the next degrees[i] rows of `arc_rows`."""
    all_sums = np.zeros((degrees.shape[0], arc_rows.shape[1]))
    sums = first_entry(all_sums)
    cdef const double* row = first_entry(arc_rows)
    cdef size_t width = arc_rows.shape[1]
    cdef Py_ssize_t arc
    for node in range(degrees.shape[0]):
        if width == 1:  # a sum that stays in a register is twice as fast
            total = 0
            for arc in range(degrees[node]):
                total += row[arc]
            sums[node] = total
        else:
            for arc in range(degrees[node]):
                add_row(sums + node * width, row + arc * width, width)
        row += degrees[node] * width
    return all_sums


cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject*)


# Copies row places[i] of `source` to row i of `target`, or zeros if wanted[i] is false. A row has
# `size` bytes. If `wanted` is NULL, all rows are wanted.
cdef inline void copy_places(
    char* target, const char* source, const uint32_t[::1] places, const char* wanted, size_t size
) noexcept:
    for i in range(places.shape[0]):
        if not wanted or wanted[i]:
            memcpy(target + size * i, source + size * places[i], size)
        else:
            memset(target + size * i, 0, size)


cdef class Gather:
    """Gives rows[places], for C-contiguous rows of any dtype, and one fixed place for each row."""

    cdef const uint32_t[::1] places
    # The last answer is used again once its caller has let go of it, since the system takes about
    # as long to supply fresh memory as we take to fill it.
    cdef object last

    def __init__(self, places):
        self.places, self.last = places, np.empty(0)

    def take(self, rows, wanted=None):
        """The answer has zeros where the mask `wanted` is false."""
        if (
            Py_REFCNT(<PyObject*>self.last) > 1
            or (self.last.shape, self.last.dtype) != (rows.shape, rows.dtype)
            or not self.last.flags.carray
        ):
            self.last = np.empty(rows.shape, rows.dtype)
        target = <char*>address_of(self.last)
        cdef const char* source = <char*>address_of(rows)
        cdef const char* mask = NULL
        if wanted is not None:
            mask = <char*>address_of(wanted)
        cdef size_t size = rows.nbytes // max(1, len(rows))
        # Where the compiler knows the size, a copy is one instruction.
        if size == 1:
            copy_places(target, source, self.places, mask, 1)
        elif size == 8:
            copy_places(target, source, self.places, mask, 8)
        else:
            copy_places(target, source, self.places, mask, size)
        return self.last


cdef class Summing:
    """The sum over all nodes, by one allreduce."""

    cdef Transport transport
    cdef int64_t node_messages

    def __init__(self, transport, node_messages):
        self.transport, self.node_messages = transport, node_messages

    cdef int sum_into(self, double* total, double* rows, size_t nodes, size_t width) except -1:
        memset(total, 0, width * sizeof(double))
        for node in range(nodes):
            add_row(total, rows + node * width, width)
        size = width * sizeof(double)
        self.transport.count_node_messages(self.node_messages, size)
        if self.transport.ranks > 1:
            self.transport.sum_over_all(total, size)
        return 0

    def total(self, const double[:, ::1] rows):
        """Collective. The sum of the rows of all the nodes, on all ranks."""
        row = np.empty((1, rows.shape[1]))
        self.sum_into(first_entry(row), first_entry(rows), rows.shape[0], rows.shape[1])
        return row[0]
