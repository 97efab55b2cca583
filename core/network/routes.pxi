# The last step of planning: how the sums of local components travel to the rest of their
# components. All ranks of a component derive the same steps and the same order of collectives from
# the join, so none can wait on another in a circle.
#
# components.pxi and join.pxi define the terms, such as vertex, cut end, chord and name.

cdef enum:
    # If a sum goes up an edge in step s, the total comes down it in step LAST_STEP − s. So the way
    # down follows all of the way up, and reverses it.
    LAST_STEP = 0x7FFFFFFF


cdef class RankSets:
    """The distinct sets of ranks that a window's components span, each with a sub-communicator.

    They are numbered, and set i is ranks[starts[i]:starts[i + 1]].
    """

    cdef vector[int] ranks
    cdef vector[size_t] starts
    cdef vector[uint64_t] digests  # a hash of each set, which is the same on every rank
    # These give a set's number plus 1: from its digest, and from two sets whose union it is.
    cdef unordered_map[uint64_t, int] by_digest, unions
    cdef vector[int] draft  # a set that is being built

    cdef int clear(self) except -1:
        self.ranks.clear()
        self.starts.assign(1, 0)
        self.digests.clear()
        self.by_digest.clear()
        self.unions.clear()
        return 0

    cdef inline int* members(self, int number) noexcept:
        return self.ranks.data() + self.starts[number]

    cdef inline int size(self, int number) noexcept:
        return self.starts[number + 1] - self.starts[number]

    cdef int add_draft(self) except -1:
        """The number of the set in `draft`, which must ascend. The draft is left empty."""
        cdef uint64_t digest = 0
        for rank in self.draft:
            digest = substream(digest, rank)
        place = &self.by_digest[digest]  # the number plus 1, or 0 for a new set
        if not place[0]:
            self.ranks.insert(self.ranks.end(), self.draft.begin(), self.draft.end())
            self.starts.push_back(self.ranks.size())
            self.digests.push_back(digest)
            place[0] = self.digests.size()
        self.draft.clear()
        return place[0] - 1

    cdef int single(self, int rank) except -1:
        """The number of the set that has only this rank."""
        self.draft.push_back(rank)
        return self.add_draft()

    cdef int union_of(self, int a, int b) except -1:
        """The number of the union of the sets with the numbers a and b."""
        place = &self.unions[pack(a, b)]
        if not place[0]:
            self.draft.resize(self.size(a) + self.size(b))
            stop = set_union(
                self.members(a), self.members(a + 1), self.members(b), self.members(b + 1),
                self.draft.data(),
            )
            self.draft.resize(stop - self.draft.data())
            place[0] = self.add_draft() + 1
        return place[0] - 1


cdef int add_tree_edge(
    Pattern pattern, const CutEnd* end, int row, int index, bint and_down
) except -1:
    """Adds the transfer of a subtree's sum up one edge, and if asked, that of the total down.

    `row` holds the sum on this rank, and `index` is the end's place among the iteration's.
    """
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
    """A window's traffic, in which sums go up the spanning trees, and totals come down.

    Nothing is planned for a window in which no cut edge is sampled.
    """

    cdef LocalComponents components
    cdef RankSets rank_sets  # for the join to fill, or None
    cdef Pattern sums, flows  # of the averaging and of the dual step; stage k is iteration k's
    cdef vector[int] tree_ends  # for each iteration, how many cut ends are not chords

    def __init__(self, LocalComponents components):
        self.components, self.sums, self.flows = components, Pattern(), Pattern()

    def plan(self):
        """Plans the window that the join has just completed."""
        cdef size_t k, count = self.components.starts.size() - 1
        self.sums.clear()
        self.flows.clear()
        if self.components.cut.empty():
            return
        self.tree_ends.assign(count, 0)
        for k in range(count):
            at = &self.components.starts[k]
            for i in range(at.cut, at[1].cut):
                self.tree_ends[k] += self.components.cut[i].role != CHORD
            self.add_iteration(at)
            if self.components.keep_edges:
                self.add_trees(self.flows, at, and_down=False)

    cdef int add_trees(self, Pattern pattern, Starts* at, bint and_down) except -1:
        """Adds an iteration's tree edges to the pattern, as one stage."""
        for i in range(at.cut, at[1].cut):
            end = &self.components.cut[i]
            add_tree_edge(pattern, end, self.components.root_at(end).node, i - at.cut, and_down)
        return pattern.end_stage()

    cdef int add_iteration(self, Starts* at) except -1:
        return self.add_trees(self.sums, at, and_down=True)

    cdef int sum_components(self, Transport transport, int k, char* rows, size_t row_size) except -1:
        """Turns the sum in each root's row into that of its whole component, in iteration k.

        One row may lack its last term, for which see Transport.take_addend.
        """
        return transport.run_stage(self.sums, k, AVERAGE, row_size, rows, rows, leave_addend=True)


cdef class GroupRoutes(Routes):
    """The components that span the same set of ranks are a group, and share one allreduce."""

    cdef vector[RankGroup] groups  # iteration k has those from group_starts[k] on
    cdef vector[int] group_starts, group_sets  # the latter has each group's set of ranks
    cdef vector[GroupRow] group_rows
    # An iteration's vertices, each as (the digest of its set of ranks, pack(name, vertex number)).
    cdef vector[pair[uint64_t, uint64_t]] summands
    cdef list keys  # for each set of ranks: their bytes, by which its communicator is found

    def __init__(self, components):
        super().__init__(components)
        self.rank_sets = RankSets()

    def plan(self):
        self.groups.clear()
        self.group_sets.clear()
        self.group_rows.clear()
        self.group_starts.assign(1, 0)
        self.keys = [None] * self.rank_sets.digests.size()
        super().plan()

    cdef int add_iteration(self, Starts* at) except -1:
        vertices = self.components.vertices.data()
        cdef int name = -1, rank_set = -1
        self.summands.clear()
        for i in range(at.vertex, at[1].vertex):
            digest = self.rank_sets.digests[vertices[i].rank_set]
            self.summands.push_back(pair[uint64_t, uint64_t](digest, pack(vertices[i].name, i)))
        # Any common order is safe. A scrambled one also keeps {0, 1}, {1, 2}, {2, 3} … from
        # waiting on each other in one long chain.
        sort(self.summands.begin(), self.summands.end())
        for summand in self.summands:
            vertex = &vertices[low_half(summand.second)]
            if vertex.rank_set != rank_set:
                self.open_group(vertex)
            group = &self.groups.back()
            group.components += vertex.name != name
            name, rank_set = vertex.name, vertex.rank_set
            group.count += 1
            self.group_rows.push_back(GroupRow(group.components - 1, self.components.roots[vertex.root].node))
        self.group_starts.push_back(self.groups.size())
        return 0

    cdef int open_group(self, const Vertex* vertex) except -1:
        """Starts an empty group for the vertex's set of ranks."""
        ranks = self.rank_sets.members(vertex.rank_set)
        size = self.rank_sets.size(vertex.rank_set)
        # The vertex's own rank is ranks[after − 1], between its two neighbours in the set.
        cdef int after = upper_bound(ranks, ranks + size, vertex.rank) - ranks
        self.groups.push_back(RankGroup(
            self.group_rows.size(), 0, 0,
            ranks[after - 2] if after > 1 else -1,
            ranks[after] if after < size else -1,
        ))
        self.group_sets.push_back(vertex.rank_set)
        return 0

    cdef inline bytes key(self, int rank_set):
        """The set's ranks as the bytes of int32 numbers, by which its communicator is found."""
        if self.keys[rank_set] is None:
            self.keys[rank_set] = PyBytes_FromStringAndSize(
                <char*>self.rank_sets.members(rank_set), self.rank_sets.size(rank_set) * sizeof(int)
            )
        return self.keys[rank_set]

    cdef int sum_components(self, Transport transport, int k, char* rows, size_t row_size) except -1:
        for i in range(self.group_starts[k], self.group_starts[k + 1]):
            group = &self.groups[i]
            transport.sum_group(
                self.key(self.group_sets[i]), group, &self.group_rows[group.first], row_size, rows
            )
        return 0
