# The dual step: the least-norm Δy on the sampled edges that delivers to each node what the
# averaging changed, AᵀΔy = W(x⁺ − x). Edges that close a cycle get their flow from a Laplacian
# solve. The flows on the spanning trees then follow from subtree sums, which keeps
# x = c + Aᵀy true to rounding however accurate the solve was.

# The sampled edges at a node that have no flow yet.
cdef struct Incidence:
    int degree
    int edge_xor  # of their numbers: at a leaf, that of its only edge


@cython.final
cdef class Duals:
    cdef LocalComponents components
    cdef Routes routes
    cdef Transport transport
    cdef double[:, ::1] y
    cdef size_t width
    cdef vector[double] due  # for each node: what edges have yet to deliver to it
    cdef vector[double] subtree_due  # the same for a whole subtree, in the row of its top's root
    cdef vector[double] delivered  # for each cut end of the iteration: what its edge brings
    cdef vector[double] flow
    cdef vector[Incidence] incidence
    cdef vector[int] unsettled  # the inner edges that one pass over the leaves did not reach
    # For the cyclic components that span ranks: each node's component by its name, or −1, and
    # the cut ends and inner edges as sorted (name, index) pairs.
    cdef vector[int] name_at
    cdef vector[uint64_t] cyclic_ends, cyclic_edges
    cdef Laplacian local
    cdef SharedLaplacian shared

    def __init__(self, Averaging averaging, y):
        self.components, self.routes = averaging.components, averaging.routes
        self.transport = averaging.transport
        self.y = y
        self.width = self.y.shape[1]
        cdef size_t nodes = self.components.parent.shape[0]
        self.due.resize(nodes * self.width)
        self.flow.resize(self.width)
        self.incidence.resize(nodes)
        self.local = Laplacian(nodes, self.width)
        if np.min(self.components.ends, initial=0) < 0:  # the shard has cut edges
            self.subtree_due.resize(nodes * self.width)
            self.name_at.assign(nodes, -1)
            self.shared = SharedLaplacian(nodes, self.width, self.transport)

    cdef int remember(self, int k, const double* x) except -1:
        """Before the k-th averaging: keeps the rows that it will change."""
        cdef LocalComponents components = self.components
        cdef size_t row, width = self.width
        cdef int i
        components.all_roots()
        at = &components.starts[k]
        for i in range(components.count_touched(at)):
            row = components.touched_node(at, i) * width
            copy_row(self.due.data() + row, x + row, width)
        return 0

    cdef double step(self, int k, const double* x) except? -1:
        """After the k-th averaging: updates y. Returns this rank's share of the rise in D(y)."""
        cdef LocalComponents components = self.components
        cdef double squares = 0
        cdef size_t d
        cdef int i, node
        at = &components.starts[k]
        for i in range(components.count_touched(at)):
            node = components.touched_node(at, i)
            weight = components.weights[node] if components.weighted else 1.0
            for d in range(node * self.width, (node + 1) * self.width):
                change = x[d] - self.due[d]
                self.due[d] = weight * change
                squares += weight * change * change
        if at.cut < at[1].cut:
            self.settle_cut_edges(k)
        self.settle_inner_edges(&components.inner[at.inner], at[1].inner - at.inner)
        return squares / 2

    cdef int settle_cut_edges(self, int k) except -1:
        """Gives the cut edges their flows, and takes what they deliver off `due`.

        A chord's flow comes from the solve. A tree edge brings all that is due below it.
        """
        at = &self.components.starts[k]
        ends = &self.components.cut[at.cut]
        cdef int i, count = at[1].cut - at.cut
        cdef size_t row, width = self.width
        due = self.due.data()
        subtree_due = self.subtree_due.data()
        self.delivered.resize(count * width)
        self.solve_cyclic_components(at)

        for i in range(at.root, at[1].root):
            row = self.components.roots[i].node * width
            copy_row(subtree_due + row, due + row, width)
        for i in range(at.member, at[1].member):
            row = self.components.members[i].root_node * width
            add_row(subtree_due + row, due + self.components.members[i].node * width, width)
        for i in range(count):
            if ends[i].role == CHORD:
                row = self.components.root_at(&ends[i]).node * width
                add_multiple(subtree_due + row, -1, &self.delivered[i * width], width)
        self.transport.run_stage(
            self.routes.flows, k, DUAL, width * sizeof(double), subtree_due, subtree_due,
            leave_addend=False, received_by_end=self.delivered.data(),
        )

        for i in range(count):
            delivered = &self.delivered[i * width]
            if ends[i].role == TO_PARENT or ends[i].role == SWAP:
                row = self.components.root_at(&ends[i]).node * width
                copy_row(delivered, subtree_due + row, width)
            elif ends[i].role == FROM_CHILD:
                scale_row(delivered, <double>-1, width)
            add_multiple(due + ends[i].node * width, -1, delivered, width)
            # An edge's weight lives with the owner of its first node.
            if self.components.ends[ends[i].edge, 0] >= 0:
                add_row(&self.y[ends[i].edge, 0], delivered, width)
        return 0

    cdef int list_cyclic_edges(self, Starts* at) except -1:
        """Lists the inner edges of the components that have a cycle across ranks."""
        cdef LocalComponents components = self.components
        cdef int i
        for i in range(at.root, at[1].root):
            self.name_at[components.roots[i].node] = -1
        for i in range(at.vertex, at[1].vertex):
            vertex = &components.vertices[i]
            if vertex.cyclic:
                self.name_at[components.roots[vertex.root].node] = vertex.name
        for i in range(at.member, at[1].member):
            self.name_at[components.members[i].node] = self.name_at[components.members[i].root_node]
        self.cyclic_edges.clear()
        for i in range(at.inner, at[1].inner):
            if self.name_at[components.inner[i].a] >= 0:
                self.cyclic_edges.push_back(pack(self.name_at[components.inner[i].a], i))
        sort(self.cyclic_edges.begin(), self.cyclic_edges.end())
        return 0

    cdef int solve_cyclic_components(self, Starts* at) except -1:
        """Sets `delivered` on their cut edges. Every rank takes them in the order of their names."""
        cdef SharedLaplacian system = self.shared
        cut = self.components.cut.data()
        vertices = self.components.vertices.data()
        cdef size_t j, d, first = 0, stop = 0, done = 0, width = self.width
        cdef int i, name
        cdef bint leads
        self.cyclic_ends.clear()
        for i in range(at.cut, at[1].cut):
            if vertices[cut[i].vertex].cyclic:
                self.cyclic_ends.push_back(pack(vertices[cut[i].vertex].name, i))
        if self.cyclic_ends.empty():
            return 0
        sort(self.cyclic_ends.begin(), self.cyclic_ends.end())
        self.list_cyclic_edges(at)
        while first < self.cyclic_ends.size():
            system.clear()
            name, leads = high_half(self.cyclic_ends[first]), False
            while stop < self.cyclic_ends.size() and high_half(self.cyclic_ends[stop]) == name:
                i = low_half(self.cyclic_ends[stop])
                system.add_cut_end(&cut[i])
                leads |= vertices[cut[i].vertex].leads
                stop += 1
            system.leak[0] += leads  # one rank pins a potential, to make the system definite
            while done < self.cyclic_edges.size() and high_half(self.cyclic_edges[done]) == name:
                edge = &self.components.inner[low_half(self.cyclic_edges[done])]
                system.add_edge(edge.a, edge.b)
                done += 1
            system.solve_together(self.due.data())
            for j in range(stop - first):
                delivered = &self.delivered[(low_half(self.cyclic_ends[first + j]) - at.cut) * width]
                for d in range(width):
                    delivered[d] = system.near[j * width + d] - system.far[j * width + d]
            first = stop
        return 0

    cdef int settle_inner_edges(self, InnerEdge* edges, int count) except -1:
        """Gives the edges inside the shard their flows: leaves first, and cycles by a solve."""
        incidence = self.incidence.data()
        cdef size_t width = self.width
        cdef int i
        cdef bint cycles = False
        for i in range(count):
            self.attach(edges, i, 1)
            cycles |= edges[i].chord
        self.peel_once(edges, count)
        self.peel(edges)
        if not cycles:
            return 0

        # Only cycles and the paths between them are left, so the solve is as small as can be.
        self.local.clear()
        for i in self.unsettled:
            if incidence[edges[i].a].degree and incidence[edges[i].b].degree:
                self.local.add_edge(edges[i].a, edges[i].b)
        self.local.ground_each_component()
        self.local.solve(self.due.data())
        flow = self.flow.data()
        for i in self.unsettled:
            edge = &edges[i]
            if edge.chord:
                copy_row(flow, self.local.potential_at(edge.a), width)
                add_multiple(flow, -1, self.local.potential_at(edge.b), width)
                add_row(&self.y[edge.edge, 0], flow, width)
                add_multiple(&self.due[edge.a * width], -1, flow, width)
                add_row(&self.due[edge.b * width], flow, width)
                self.attach(edges, i, -1)
        self.peel(edges)
        return 0

    cdef inline void attach(self, InnerEdge* edges, int i, int change) noexcept:
        """Adds edge i to `incidence` at its two ends, or with a change of −1 removes it."""
        cdef Incidence* a = &self.incidence[edges[i].a]
        cdef Incidence* b = &self.incidence[edges[i].b]
        a.degree += change
        b.degree += change
        a.edge_xor ^= i
        b.edge_xor ^= i

    cdef int peel_once(self, InnerEdge* edges, int count) except -1:
        """Goes through the edges once, settles each that ends in a leaf, and lists the rest.

        That is nearly all of a sparse sample, with no branch as hard to predict as `peel` has.
        """
        cdef double* y = &self.y[0, 0] if count else NULL
        cdef int i, leaf
        self.unsettled.clear()
        for i in range(count):
            ahead = edges + i + LOOKAHEAD
            __builtin_prefetch(y + ahead.edge * self.width)
            __builtin_prefetch(self.due.data() + ahead.b * self.width)
            __builtin_prefetch(self.incidence.data() + ahead.b)
            leaf = self.leaf_if_any(edges + i)
            if self.incidence[leaf].degree == 1:
                self.take_leaf(edges, i, leaf)
            else:
                self.unsettled.push_back(i)
        return 0

    cdef void peel(self, InnerEdge* edges) noexcept:
        """Takes leaves off the unsettled edges until none is left."""
        cdef int i, leaf
        for i in self.unsettled:
            leaf = self.leaf_if_any(edges + i)
            while self.incidence[leaf].degree == 1:
                leaf = self.take_leaf(edges, self.incidence[leaf].edge_xor, leaf)

    cdef inline int leaf_if_any(self, const InnerEdge* edge) noexcept:
        """The first end if it is a leaf, or else the second, with no branch."""
        return edge.b ^ ((edge.a ^ edge.b) & -<int>(self.incidence[edge.a].degree == 1))

    cdef inline int take_leaf(self, InnerEdge* edges, int i, int leaf) noexcept:
        """A leaf's only edge delivers all that is due to it, from the node that is returned."""
        cdef size_t width = self.width
        due = self.due.data()
        cdef InnerEdge* edge = edges + i
        cdef int inner = edge.a ^ edge.b ^ leaf
        add_multiple(&self.y[edge.edge, 0], 2 * (leaf == edge.a) - 1, due + leaf * width, width)
        add_row(due + inner * width, due + leaf * width, width)
        self.attach(edges, i, -1)
        return inner
