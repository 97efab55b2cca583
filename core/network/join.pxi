# The second step of planning: joining local components across the sampled cut edges.
#
# A join gives each vertex of the quotient graph its whole component's mass, name and set of ranks,
# and each cut end its role in a spanning tree. `KnownJoin` does that with no message, and
# `NeighbourJoin` (neighbour_join.pxi) by messages along the sampled cut edges.


cdef class Join:
    cdef LocalComponents components
    cdef RankSets rank_sets  # None unless the routes need them

    def __init__(self, Routes routes):
        self.components, self.rank_sets = routes.components, routes.rank_sets

    def plan(self, ids, offsets):
        """Collective. Completes the window that `components` has just planned from these samples."""
        raise NotImplementedError


cdef class KnownJoin(Join):
    """For a node to a rank, where a rank that has the whole sample can work everything out.

    One iteration is held at a time. Its i-th edge has the ends 2i and 2i + 1, so the far side of
    an end is end ^ 1. Vertices are numbered as they first appear.
    """

    cdef const int[:, ::1] edges
    cdef const double[::1] weights
    cdef vector[int] vertex_of  # for each rank, or −1
    cdef vector[int] rank_of, root_of  # for each vertex; a component's root is its first vertex
    cdef vector[int] vertex_at  # for each end
    cdef vector[int] held_at  # for each end: its place in `cut` if it is this rank's, or else −1
    cdef vector[char] chord  # for each edge
    # At a root, these describe its component. The `rank` is −1 if this rank has no end in it.
    cdef vector[Vertex] whole
    cdef vector[double] mass
    cdef vector[int] degree, end_xor, leaf_in_step, leaves
    cdef vector[uint64_t] keys

    def __init__(self, routes, int ranks, edges, weights):
        """`edges` and `weights` are the whole graph's, in which node i is rank i."""
        super().__init__(routes)
        self.edges, self.weights = edges, weights
        self.vertex_of.assign(ranks, -1)

    def plan(self, const int[::1] ids, const int64_t[::1] offsets):
        cdef Py_ssize_t k
        if self.rank_sets is not None:
            self.rank_sets.clear()
        for k in range(offsets.shape[0] - 1):
            at = &self.components.starts[k]
            if at.cut == at[1].cut:
                continue
            if offsets[k + 1] - offsets[k] == 1:
                self.join_pair(at)
            else:
                self.connect(&ids[offsets[k]], offsets[k + 1] - offsets[k], at)
                self.describe_components(&ids[offsets[k]])
                self.peel_leaves()

    cdef int join_pair(self, Starts* at) except -1:
        """Pairwise gossip, where the search for components would take as long as the message."""
        cdef LocalComponents components = self.components
        end = &components.cut[at.cut]
        cdef int a = self.edges[end.number, 0], b = self.edges[end.number, 1]
        cdef double mass = self.weights[a] + self.weights[b] if components.weighted else 2
        cdef int i, rank_set = 0
        if self.rank_sets is not None:
            self.rank_sets.draft.push_back(min(a, b))
            self.rank_sets.draft.push_back(max(a, b))
            rank_set = self.rank_sets.add_draft()
        for i in range(at[1].cut - at.cut):  # a forecast holds both ends
            end[i].role, end[i].joins_ranks = SWAP, True
            vertex = &components.vertices[end[i].vertex]
            vertex.name, vertex.rank_set, vertex.leads = end.number, rank_set, vertex.rank == a
            components.roots[vertex.root].mass = mass
        return 0

    cdef int connect(self, const int* ids, int count, Starts* at) except -1:
        """Numbers the ranks of the sampled edges as vertices, and finds their components."""
        cut = self.components.cut.data()
        cdef int end, rank, held = at.cut
        cdef size_t i
        require_indexable(count, "sampled edges between ranks")
        self.rank_of.clear()
        self.vertex_at.resize(2 * count)
        self.held_at.resize(2 * count)
        for end in range(2 * count):
            rank = self.edges[ids[end >> 1], end & 1]
            if self.vertex_of[rank] < 0:
                self.vertex_of[rank] = self.rank_of.size()
                self.rank_of.push_back(rank)
            self.vertex_at[end], self.held_at[end] = self.vertex_of[rank], -1
            if held < at[1].cut and cut[held].number == ids[end >> 1] and cut[held].peer != rank:
                self.held_at[end] = held
                held += 1
        self.root_of.assign(self.rank_of.size(), -1)
        self.chord.resize(count)
        parent = self.root_of.data()
        for i in range(count):
            self.chord[i] = unite(parent, self.vertex_at[2 * i], self.vertex_at[2 * i + 1]) < 0
        for i in range(self.rank_of.size()):
            self.vertex_of[self.rank_of[i]] = -1
            parent[i] = <int>i if parent[i] < 0 else parent[parent[i]]
        return 0

    cdef int describe_components(self, const int* ids) except -1:
        """Gives this rank's vertices the mass, name and ranks of their components."""
        cdef LocalComponents components = self.components
        cdef size_t i, vertices = self.rank_of.size()
        cdef int root
        self.whole.assign(vertices, Vertex(0, -1, 0, 0, False, False))
        self.mass.assign(vertices, 0)
        for i in range(vertices):
            self.mass[self.root_of[i]] += self.weights[self.rank_of[i]] if components.weighted else 1
        for i in range(self.vertex_at.size()):
            whole = &self.whole[self.root_of[self.vertex_at[i]]]
            whole.name = ids[i >> 1]
            whole.cyclic |= self.chord[i >> 1]
            if self.held_at[i] >= 0:
                whole.rank = 0
        if self.rank_sets is not None:
            self.list_rank_sets()
        for i in range(self.vertex_at.size()):
            if self.held_at[i] >= 0:
                root = self.root_of[self.vertex_at[i]]
                whole = &self.whole[root]
                vertex = &components.vertices[components.cut[self.held_at[i]].vertex]
                vertex.name, vertex.rank_set, vertex.cyclic = whole.name, whole.rank_set, whole.cyclic
                vertex.leads = root == self.vertex_at[i]
                components.roots[vertex.root].mass = self.mass[root]
        return 0

    cdef int list_rank_sets(self) except -1:
        cdef size_t i
        self.keys.clear()
        for i in range(self.rank_of.size()):
            if self.whole[self.root_of[i]].rank >= 0:
                self.keys.push_back(pack(self.root_of[i], self.rank_of[i]))
        sort(self.keys.begin(), self.keys.end())
        for i in range(self.keys.size()):
            self.rank_sets.draft.push_back(low_half(self.keys[i]))
            if i + 1 == self.keys.size() or high_half(self.keys[i + 1]) != high_half(self.keys[i]):
                self.whole[high_half(self.keys[i])].rank_set = self.rank_sets.add_draft()
        return 0

    cdef int peel_leaves(self) except -1:
        """Gives the ends their roles. Removing all leaves in each step roots a tree at its centre."""
        cdef size_t i, done = 0, vertices = self.rank_of.size()
        cdef int leaf, inner, end, step
        self.degree.assign(vertices, 0)
        self.end_xor.assign(vertices, 0)  # of a vertex's remaining ends: at a leaf, its only one
        self.leaf_in_step.assign(vertices, -1)
        self.leaves.clear()
        for i in range(self.vertex_at.size()):
            if not self.chord[i >> 1] and self.whole[self.root_of[self.vertex_at[i]]].rank >= 0:
                self.degree[self.vertex_at[i]] += 1
                self.end_xor[self.vertex_at[i]] ^= i
        for i in range(vertices):
            if self.degree[i] == 1:
                self.leaves.push_back(i)
                self.leaf_in_step[i] = 0
        while done < self.leaves.size():
            leaf = self.leaves[done]
            done += 1
            if self.degree[leaf] == 0:
                continue
            step, end = self.leaf_in_step[leaf], self.end_xor[leaf]
            inner = self.vertex_at[end ^ 1]
            if self.leaf_in_step[inner] == step:
                self.give_role(end, SWAP, step)
                continue
            self.give_role(end, TO_PARENT, step)
            self.give_role(end ^ 1, FROM_CHILD, step)
            self.end_xor[inner] ^= end ^ 1
            self.degree[inner] -= 1
            if self.degree[inner] == 1:
                self.leaves.push_back(inner)
                self.leaf_in_step[inner] = step + 1
        return 0

    cdef inline void give_role(self, int end, Role role, int step) noexcept:
        if self.held_at[end] >= 0:
            held = &self.components.cut[self.held_at[end]]
            held.role, held.step, held.joins_ranks = role, step, True
