# The last step of planning: how the sums of local components travel to the rest of their
# components. All ranks of a component derive the same steps and the same order of collectives from
# the join, so none can wait on another in a circle.

cdef enum:
    LAST_STEP = 0x7FFFFFFF  # a total comes down an edge in LAST_STEP − the step of its way up

# A vertex of the quotient graph, with the keys that put it in its allreduce.
cdef struct Summand:
    uint64_t digest
    int name
    int vertex


cdef boolean summand_before(const Summand& a, const Summand& b) noexcept nogil:
    if a.digest != b.digest:
        return a.digest < b.digest
    return a.name < b.name if a.name != b.name else a.vertex < b.vertex


cdef int add_tree_edge(
    Pattern pattern, const CutEnd* end, int row, int index, bint and_down
) except -1:
    """The row's way up the tree across one edge, and if asked, the total's way down."""
    cdef bint incoming = end.role == FROM_CHILD
    if end.role == CHORD or (end.role == SWAP and not and_down):
        return 0
    pattern.transfers.push_back(RowTransfer(end.step, incoming, end.peer, end.number, row, index, True))
    if and_down:
        pattern.transfers.push_back(RowTransfer(
            end.step if end.role == SWAP else LAST_STEP - end.step,
            not incoming, end.peer, end.number, row, index, end.role == SWAP,
        ))
    return 0


cdef class Routes:
    """A window's traffic. This base class, for one rank, has no way to send sums."""

    cdef LocalComponents components
    cdef RankSets rank_sets  # for the join to fill, or None
    cdef Pattern flows  # of the dual step, up the trees; stage k belongs to iteration k
    cdef vector[int] tree_ends  # for each iteration, how many cut ends are not chords

    def __init__(self, LocalComponents components):
        self.components, self.flows = components, Pattern()

    def plan(self):
        """Follows the join."""
        cdef size_t k, count = self.components.starts.size() - 1
        cdef Starts* at
        cdef int i
        self.clear()
        self.flows.clear()
        self.tree_ends.assign(count, 0)
        for k in range(count):
            at = &self.components.starts[k]
            for i in range(at.cut, at[1].cut):
                self.tree_ends[k] += self.components.cut[i].role != CHORD
            self.add_iteration(at)
            if self.components.keep_edges:
                self.add_trees(self.flows, at, False)

    cdef int add_trees(self, Pattern pattern, Starts* at, bint and_down) except -1:
        cdef CutEnd* end
        cdef int i
        for i in range(at.cut, at[1].cut):
            end = &self.components.cut[i]
            add_tree_edge(pattern, end, self.components.root_at(end).node, i - at.cut, and_down)
        return pattern.end_stage()

    cdef int clear(self) except -1:
        return 0

    cdef int add_iteration(self, Starts* at) except -1:
        return 0

    cdef int sum_components(self, Transport transport, int k, char* rows, size_t row_size) except -1:
        """As Averaging.exchange."""
        return 0


cdef class TreeRoutes(Routes):
    """Sums go up the spanning trees, and totals come down."""

    cdef Pattern sums  # stage k belongs to iteration k

    def __init__(self, components):
        super().__init__(components)
        self.sums = Pattern()

    cdef int clear(self) except -1:
        self.sums.clear()
        return 0

    cdef int add_iteration(self, Starts* at) except -1:
        return self.add_trees(self.sums, at, True)

    cdef int sum_components(self, Transport transport, int k, char* rows, size_t row_size) except -1:
        return transport.run_stage(self.sums, k, AVERAGE, row_size, rows, rows)


cdef class GroupRoutes(Routes):
    """The components that span the same set of ranks share one allreduce."""

    cdef vector[RankGroup] groups  # iteration k has those from group_starts[k] on
    cdef vector[int] group_starts, group_sets
    cdef vector[GroupRow] group_rows
    cdef vector[Summand] summands
    cdef list keys  # for each set of ranks: their bytes, by which its communicator is found

    def __init__(self, components):
        super().__init__(components)
        self.rank_sets = RankSets()

    cdef int clear(self) except -1:
        self.groups.clear()
        self.group_sets.clear()
        self.group_rows.clear()
        self.group_starts.assign(1, 0)
        self.keys = [None] * self.rank_sets.digests.size()
        return 0

    cdef int add_iteration(self, Starts* at) except -1:
        cdef Vertex* vertices = self.components.vertices.data()
        cdef Vertex* vertex
        cdef RankGroup* group
        cdef int i
        self.summands.clear()
        for i in range(at.vertex, at[1].vertex):
            self.summands.push_back(
                Summand(self.rank_sets.digests[vertices[i].rank_set], vertices[i].name, i)
            )
        # Any common order is safe. A scrambled one also keeps {0, 1}, {1, 2}, {2, 3} … from
        # waiting on each other in one long chain.
        sort(self.summands.begin(), self.summands.end(), summand_before)
        for i in range(<int>self.summands.size()):
            vertex = &vertices[self.summands[i].vertex]
            if i == 0 or self.summands[i].digest != self.summands[i - 1].digest:
                self.open_group(vertex)
            group = &self.groups.back()
            group.components += i == 0 or vertex.name != self.summands[i - 1].name
            group.count += 1
            self.group_rows.push_back(GroupRow(group.components - 1, self.components.roots[vertex.root].node))
        self.group_starts.push_back(self.groups.size())
        return 0

    cdef int open_group(self, const Vertex* vertex) except -1:
        cdef int* ranks = self.rank_sets.members(vertex.rank_set)
        cdef int size = self.rank_sets.size(vertex.rank_set)
        cdef int after = upper_bound(ranks, ranks + size, vertex.rank) - ranks
        self.groups.push_back(RankGroup(
            self.group_rows.size(), 0, 0,
            ranks[after - 2] if after > 1 else -1,
            ranks[after] if after < size else -1,
        ))
        self.group_sets.push_back(vertex.rank_set)
        return 0

    cdef inline bytes key(self, int rank_set):
        if self.keys[rank_set] is None:
            self.keys[rank_set] = PyBytes_FromStringAndSize(
                <char*>self.rank_sets.members(rank_set), self.rank_sets.size(rank_set) * sizeof(int)
            )
        return self.keys[rank_set]

    cdef int sum_components(self, Transport transport, int k, char* rows, size_t row_size) except -1:
        cdef RankGroup* group
        cdef int i
        for i in range(self.group_starts[k], self.group_starts[k + 1]):
            group = &self.groups[i]
            transport.sum_group(
                self.key(self.group_sets[i]), group, &self.group_rows[group.first], row_size, rows
            )
        return 0
