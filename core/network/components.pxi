# The first step of planning: the connected components that a window's samples form in one shard.
# A shard is the nodes of one rank. An inner edge has both ends in it, and a cut edge only one.
#
# A local component is summed into the row of its root, which is its lowest node; its other nodes
# are members. The local components that a sampled cut edge touches are the vertices of a quotient
# graph, whose edges are the sampled cut edges. A `Join` then finds that graph's components.
#
# A local component is a set of the shard's nodes that the sampled inner edges connect. A pair is a
# sampled inner edge that touches no other sampled edge. join.pxi defines the terms of the join.
#
# Every list here holds the whole window, and iteration k has the entries from starts[k] to
# starts[k + 1]. Throughout the core, `at` points to starts[k], so at[1] says where the entries end.

cdef enum:
    # The union-find of a shard with more nodes than this is seldom in the processor's cache.
    CACHED_NODES = 1 << 21
    SPARSE = 16  # nodes for each sampled edge, above which most edges touch no other

cdef struct Root:
    int node
    int size
    double mass  # the divisor: the size or total weight, of the whole component once it is joined

cdef struct Member:
    int node
    int root_node
    # Its component's size if it is the first member, and no cut edge touches the component; else 1.
    int size

cdef struct InnerEdge:
    int edge  # its row in the shard
    int a
    int b
    bint chord  # it closes a cycle

# What a cut edge is in its component's spanning tree, as seen from one end.
cdef enum Role:
    CHORD  # not in the tree
    TO_PARENT
    FROM_CHILD
    SWAP  # the central edge, whose two ends trade their sums in one step

# This rank's end of a sampled cut edge.
cdef struct CutEnd:
    int number  # of the edge in the whole graph, which both of its ranks know
    int edge  # its row in the shard
    int node
    int peer  # the rank at the other end
    int vertex
    # The join fills in the rest.
    Role role
    int step  # in which a subtree's sum crosses the edge on its way up
    bint joins_ranks  # in a cyclic component: the edge is also in a spanning tree of its ranks

cdef struct Vertex:
    int root  # in `roots`
    int rank
    # The join fills in the rest, which describes the whole component.
    int name  # the number of one of its edges, the same on all its ranks
    int rank_set  # the number of the set of its ranks, in `RankSets`
    bint cyclic  # its cut edges close a cycle of the quotient graph
    bint leads  # true at exactly one of its vertices

# Where an iteration's entries begin in each list.
cdef struct Starts:
    int root
    int member
    int pairs  # how many of the first members are known to be alone with their roots
    int inner
    int cut
    int vertex


cdef class LocalComponents:
    """Finds the local components of each iteration of a window, and holds their lists."""

    cdef int rank
    cdef EdgeSet shard
    cdef const int[:, ::1] ends  # each edge's two nodes, with −1 − r for a node on another rank r
    cdef const double[::1] weights
    cdef bint weighted, keep_edges, finds_pairs

    cdef vector[Member] members
    cdef vector[InnerEdge] inner
    cdef vector[CutEnd] cut
    cdef vector[Vertex] vertices
    cdef vector[Starts] starts
    # An iteration's first roots are those of its vertices, in the same order. The averaging of
    # scalars needs no others, so they are listed only when `all_roots` is called.
    cdef vector[Root] roots
    cdef bint roots_listed

    # One iteration's working space. In the union-find, a root has minus its size, and between
    # iterations every entry is −1. numpy allocates it, in huge pages, which make random reads quicker.
    cdef int[::1] parent
    cdef uint64_t[::1] visits  # two bits for each node: seen once, and seen again
    cdef vector[int] rows, numbers  # of the sampled edges: in the shard, and in the whole graph

    def __init__(self, int rank, int nodes, edge_ids, ends, weights, bint keep_edges):
        """`edge_ids` and `ends` are the shard's edges, as `split_edges` gives them.

        `weights` are those of its nodes, or None. `keep_edges` lists the edges for the dual step.
        """
        self.rank, self.shard, self.ends = rank, EdgeSet(edge_ids), ends
        self.weights, self.weighted, self.keep_edges = weights, weights is not None, keep_edges
        self.parent = np.full(max(1, nodes), -1, np.int32)
        self.finds_pairs = nodes > CACHED_NODES and not keep_edges
        self.visits = np.zeros(nodes // 32 + 1, np.uint64)
        self.starts.resize(1)

    def plan(self, const int[::1] ids, const int64_t[::1] offsets):
        """Takes a window's samples, as `Sampler.draw` gives them. It skips other shards' edges."""
        cdef size_t k, count = offsets.shape[0] - 1
        sampled = start_of(ids)
        cdef int edges
        self.cut.clear()
        self.vertices.clear()
        self.starts.resize(count + 1)
        for k in range(count):
            at = &self.starts[k]
            edges = min(offsets[k + 1] - offsets[k], self.ends.shape[0])
            make_room(self.rows, edges + LOOKAHEAD)
            make_room(self.numbers, edges)
            edges = self.select(sampled, offsets[k], offsets[k + 1])
            make_room(self.members, <size_t>at.member + edges)
            make_room(self.inner, <size_t>at.inner + edges if self.keep_edges else 0)
            at.pairs = 0
            if self.finds_pairs and edges < self.parent.shape[0] // SPARSE:
                at.pairs = self.set_pairs_aside(self.members.data() + at.member, edges)
            self.connect(at, edges - at.pairs)
            self.finish_members(at)
        self.roots_listed = False
        if self.weighted:
            self.weigh_components()

    cdef int select(self, const int* ids, size_t i, size_t stop) except -1:
        """Puts the shard's part of a sample in `rows` and `numbers`, and returns its length."""
        rows = self.rows.data()
        numbers = self.numbers.data()
        cdef size_t run = 0
        while self.shard.seek(ids, &i, stop, &run):
            shift, after = self.shard.shifts[run], first_above(ids, i, stop, self.shard.stops[run] - 1)
            for j in range(after - i):
                numbers[j], rows[j] = ids[i + j], ids[i + j] + shift
            numbers, rows, i = numbers + (after - i), rows + (after - i), after
        return rows - self.rows.data()

    cdef inline int add_cut_end(self, int number, int edge, int node, int peer) except -1:
        self.cut.push_back(CutEnd(number, edge, node, peer, 0, CHORD, 0, False))
        return 0

    cdef int rank_of(self, int node) noexcept:
        """The owner of a node. It differs from node to node only in `AllShards`."""
        return self.rank

    cdef inline Root* root_at(self, const CutEnd* end) noexcept:
        return &self.roots[self.vertices[end.vertex].root]

    cdef int set_pairs_aside(self, Member* members, int edges) noexcept:
        """Moves the edges that touch no other from `rows` to `members`, and counts them.

        `visits` takes a sixteenth of the union-find's memory, so it misses the cache far less.
        """
        ends = first_row(self.ends)
        visits = &self.visits[0]
        rows = self.rows.data()
        numbers = self.numbers.data()
        cdef int pairs = 0, others = 0
        for i in range(edges):
            __builtin_prefetch(ends + 2 * <size_t>rows[i + LOOKAHEAD])
            a, b = ends[2 * <size_t>rows[i]], ends[2 * <size_t>rows[i] + 1]
            if (a | b) < 0:  # a cut edge visits its one node twice, so that it is no pair
                a = b = max(a, b)
            members[i] = Member(max(a, b), min(a, b), 2)
        for i in range(edges):
            visit(visits, members[i].root_node)
            visit(visits, members[i].node)
        for i in range(edges):
            shared = seen_again(visits, members[i].node) | seen_again(visits, members[i].root_node)
            # To avoid a branch, the edge is written to both lists, and only one of them grows.
            members[pairs], rows[others], numbers[others] = members[i], rows[i], numbers[i]
            pairs, others = pairs + 1 - shared, others + shared
        # `visits` is cleared whole, or word by word if that is less work.
        if edges > self.visits.shape[0] // 16:
            memset(visits, 0, self.visits.shape[0] * sizeof(uint64_t))
            return pairs
        for i in range(pairs):
            visits[members[i].node >> 5] = visits[members[i].root_node >> 5] = 0
        for i in range(others):
            a, b = ends[2 * <size_t>rows[i]], ends[2 * <size_t>rows[i] + 1]
            visits[max(0, a) >> 5] = visits[max(0, b) >> 5] = 0
        return pairs

    cdef int connect(self, Starts* at, int edges) except -1:
        """Unites the ends of the inner edges in `rows`, and lists the cut edges."""
        ends = first_row(self.ends)
        rows = self.rows.data()
        parent = &self.parent[0]
        member = self.members.data() + at.member + at.pairs
        inner = self.inner.data() + at.inner
        keep_edges = self.keep_edges
        for i in range(edges):
            __builtin_prefetch(ends + 2 * <size_t>rows[i + 2 * LOOKAHEAD])
            edge = ends + 2 * <size_t>rows[i + LOOKAHEAD]
            __builtin_prefetch(parent + edge[0])
            __builtin_prefetch(parent + edge[1])
            edge = ends + 2 * <size_t>rows[i]
            a, b = edge[0], edge[1]
            if (a | b) < 0:  # an end is negative, so this is a cut edge
                self.add_cut_end(self.numbers[i], rows[i], max(a, b), -1 - min(a, b))
                continue
            a, b = step_up(parent, a), step_up(parent, b)
            if (parent[a] & parent[b]) >= 0:  # one step was not enough, which is rare
                a, b = find_root(parent, a), find_root(parent, b)
            if keep_edges:
                inner[0] = InnerEdge(rows[i], edge[0], edge[1], a == b)
                inner += 1
            if a != b:
                low = min(a, b)
                high = a ^ b ^ low
                parent[low] = parent[a] + parent[b]
                parent[high] = low
                member.node, member.root_node = high, low
                member += 1
        at[1].member, at[1].inner = member - self.members.data(), inner - self.inner.data()
        at[1].cut = self.cut.size()
        return require_indexable(self.cut.size(), "sampled cut edges")

    cdef int finish_members(self, Starts* at) except -1:
        """Gives each member its root and size, and clears the union-find."""
        parent = &self.parent[0]
        members = self.members.data()
        first = at.member + at.pairs
        stop = at[1].member
        cdef int i
        cdef int roots = at.pairs
        # A node's parent became a member later than the node, if at all. So, going backwards, the
        # parent already points to its root, and one step finds that.
        for i in range(stop - 1, first - 1, -1):
            if i >= LOOKAHEAD:
                __builtin_prefetch(parent + members[i - LOOKAHEAD].node)
                __builtin_prefetch(parent + members[i - LOOKAHEAD].root_node)
            root = step_up(parent, members[i].root_node)
            parent[members[i].node] = root
            members[i].root_node = root
        self.list_vertices(at)
        for i in range(first, stop):
            __builtin_prefetch(parent + members[i + LOOKAHEAD].node)
            __builtin_prefetch(parent + members[i + LOOKAHEAD].root_node)
            node, root = members[i].node, members[i].root_node
            # The first member clears its root's entry, so the later ones read a size of 1.
            size = -parent[root]
            parent[node] = parent[root] = -1
            members[i].size = size
            roots += size > 1
        at[1].root = at.root + (at[1].vertex - at.vertex) + roots
        return 0

    cdef int list_vertices(self, Starts* at) except -1:
        """Numbers the local components that cut edges touch. It leaves their roots at −1."""
        parent = &self.parent[0]
        cut = self.cut.data()
        cdef int i, count = at.root
        if at.cut < at[1].cut:
            make_room(self.roots, <size_t>at.root + (at[1].cut - at.cut))
        for i in range(at.cut, at[1].cut):
            # `vertex` holds the root's node for now. In the next loop, the root's entry in the
            # union-find is borrowed for the number of its vertex.
            cut[i].vertex = step_up(parent, cut[i].node)
        for i in range(at.cut, at[1].cut):
            node = cut[i].vertex
            if parent[node] < 0:
                self.roots[count] = Root(node, -parent[node], -parent[node])
                parent[node] = self.vertices.size()
                self.vertices.push_back(Vertex(count, self.rank_of(node), 0, 0, False, False))
                count += 1
            cut[i].vertex = parent[node]
        for i in range(at.root, count):
            parent[self.roots[i].node] = -1
        at[1].vertex = self.vertices.size()
        return 0

    cdef inline Root* all_roots(self) except NULL:
        """`roots`, with those that no cut edge touches filled in."""
        if not self.roots_listed:
            self.list_inner_roots()
        return self.roots.data()

    cdef int list_inner_roots(self) except -1:
        """Lists the roots that no cut edge touches, each from its component's first member."""
        cdef Root* root
        cdef size_t k
        make_room(self.roots, self.starts.back().root)
        for k in range(self.starts.size() - 1):
            at = &self.starts[k]
            root = self.roots.data() + at.root + (at[1].vertex - at.vertex)
            stop, member = self.roots.data() + at[1].root, self.members.data() + at.member
            while root < stop:  # only a first member has a size above 1, and so keeps its entry
                root[0] = Root(member.root_node, member.size, member.size)
                root += member.size > 1
                member += 1
        self.roots_listed = True
        return 0

    cdef int weigh_components(self) except -1:
        """Makes each root's mass the total weight of its local component."""
        place = &self.parent[0]  # borrowed, for a root's place in `roots`
        roots = self.all_roots()
        cdef size_t k
        for k in range(self.starts.size() - 1):
            at = &self.starts[k]
            for i in range(at.root, at[1].root):
                place[roots[i].node], roots[i].mass = i, self.weights[roots[i].node]
            for i in range(at.member, at[1].member):
                roots[place[self.members[i].root_node]].mass += self.weights[self.members[i].node]
            for i in range(at.root, at[1].root):
                place[roots[i].node] = -1
        return 0

    cdef inline int count_touched(self, const Starts* at) noexcept:
        """How many of the shard's nodes the sampled edges of an iteration touch."""
        return at[1].root - at.root + at[1].member - at.member

    cdef inline int touched_node(self, const Starts* at, int i) noexcept:
        """The i-th of those: the roots, and then the members. `all_roots` must have been called."""
        roots = at[1].root - at.root
        return self.roots[at.root + i].node if i < roots else self.members[at.member + i - roots].node

    def touched(self):
        """The nodes and the edges that the planned window can change, with repeats."""
        cdef Starts[2] window = [self.starts.front(), self.starts.back()]
        inner = window[1].inner
        cdef int i, cut = window[1].cut if self.keep_edges else 0
        self.all_roots()
        all_nodes = np.empty(self.count_touched(window), np.int32)
        all_edges = np.empty(inner + cut, np.int32)
        cdef int[::1] nodes = all_nodes, edges = all_edges
        for i in range(nodes.shape[0]):
            nodes[i] = self.touched_node(window, i)
        for i in range(inner + cut):
            edges[i] = self.inner[i].edge if i < inner else self.cut[i - inner].edge
        return all_nodes, all_edges


cdef inline void visit(uint64_t* visits, uint32_t node) noexcept:
    """Sets a node's first bit, and its second if the first was set already."""
    cdef uint64_t word = visits[node >> 5], once = 1ULL << (2 * node & 63)
    visits[node >> 5] = word | once | (word & once) << 1


cdef inline int seen_again(const uint64_t* visits, uint32_t node) noexcept:
    """1 if `visit` has been called twice or more for the node, and otherwise 0."""
    return visits[node >> 5] >> (2 * node & 63) >> 1 & 1


ctypedef fused Entry:
    int
    Root
    Member
    InnerEdge


cdef inline int make_room(vector[Entry]& entries, size_t count) except -1:
    """Grows a list to hold `count` entries and LOOKAHEAD more, which the loops read to prefetch."""
    if entries.size() <= count + LOOKAHEAD:
        entries.resize(count + LOOKAHEAD + 1)
    return 0
