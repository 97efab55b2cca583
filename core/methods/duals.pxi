# The dual method keeps a weight y on each edge, so that x = c + Aᵀy. Here c has the initial values,
# A is the incidence matrix, and W is the diagonal matrix of the nodes' weights. An edge's flow is
# the change Δy of its weight, which it delivers to its first node and takes from its second.
# network/components.pxi and network/join.pxi define root, member, cut end, chord and name.
#
# The dual step finds the least-norm Δy on the sampled edges that delivers to each node what the
# averaging changed, AᵀΔy = W(x⁺ − x). Edges that close a cycle get their flow from a Laplacian
# solve. The flows on the spanning trees then follow from subtree sums, which keeps
# x = c + Aᵀy true to rounding however accurate the solve was.
#
# `Laplacian` solves (L + diag(leak)) φ = b by conjugate gradients. The preconditioner is
# Kyng and Sachdeva's approximate elimination: exact on paths and cycles, and of nearly linear
# size on any graph, where an exact factor could fill in to a dense one.

# One direction of an edge in the graph being eliminated. A vertex's arcs form a linked list.
cdef struct Arc:
    int to
    int next  # in its vertex's list, or −1
    double weight

cdef enum:
    DEGREE_BUCKETS = 64  # queues of vertices, one for each degree; higher degrees share the last
    MAX_STEPS = 1000000  # of conjugate gradients

cdef double SQUARED_TOLERANCE = 1e-29  # on the energy norm, which is the 2-norm of the flows


cdef class Laplacian:
    """A system on some of a shard's nodes, which it numbers as its vertices.

    A vertex's leak is the weight of an edge to the ground, whose potential is 0.
    """

    cdef size_t width, row_size  # the systems that are solved at once, and a row's bytes
    cdef vector[int] vertex_of  # for each node, or −1
    cdef vector[int] nodes  # for each vertex
    cdef vector[pair[int, int]] edges
    cdef vector[double] leak
    cdef vector[double] potential, residual, direction, image  # of conjugate gradients

    # The graph being eliminated has one more vertex, the ground, to which the leaks lead.
    cdef vector[Arc] arcs
    cdef vector[int] first_arc, degree  # a vertex that is gone, and the ground, have degree −1
    cdef vector[vector[int]] by_degree  # queues of vertices
    # Of the vertex that is being eliminated: the total weight of its arcs to each other vertex,
    # its neighbours as (weight, vertex) from the lightest up, and the running sums of their weights.
    cdef vector[double] gathered
    cdef vector[pair[double, int]] neighbours
    cdef vector[double] running_sums

    # The factor: a column for each vertex, in the order of elimination.
    cdef vector[int] order
    cdef vector[size_t] column_starts
    cdef vector[double] pivots
    cdef vector[pair[double, int]] entries  # (weight / pivot, neighbour), column after column

    def __init__(self, size_t nodes, size_t width):
        self.width, self.row_size = width, width * sizeof(double)
        self.vertex_of.assign(nodes, -1)
        self.by_degree.resize(DEGREE_BUCKETS)

    cdef void clear(self) noexcept:
        for node in self.nodes:
            self.vertex_of[node] = -1
        self.nodes.clear()
        self.edges.clear()
        self.leak.clear()

    cdef int vertex(self, int node) except -1:
        """A node's vertex, which is added if it is new."""
        if self.vertex_of[node] < 0:
            self.vertex_of[node] = self.nodes.size()
            self.nodes.push_back(node)
            self.leak.push_back(0)
        return self.vertex_of[node]

    cdef int add_edge(self, int node, int other) except -1:
        self.edges.push_back(pair[int, int](self.vertex(node), self.vertex(other)))
        return 0

    cdef inline double* potential_at(self, int node) noexcept:
        return &self.potential[self.vertex_of[node] * self.width]

    cdef int ground_each_component(self) except -1:
        """Gives one vertex of each component a leak, which makes the system definite."""
        cdef vector[int] parent = vector[int](self.nodes.size(), -1)
        cdef size_t i
        for i in range(self.edges.size()):
            unite(parent.data(), self.edges[i].first, self.edges[i].second)
        for i in range(parent.size()):
            self.leak[i] = parent[i] < 0
        return 0

    # These two do nothing here. SharedLaplacian has them talk to the other ranks.
    cdef int add_remote_terms(self, double* values, double* product) except -1:
        return 0

    cdef int sum_over_ranks(self, double* row) except -1:
        return 0

    cdef inline int add_arc(self, int vertex, int to, double weight) except -1:
        if self.degree[vertex] >= 0:
            require_indexable(self.arcs.size() // 2, "edges in one dual step")
            self.arcs.push_back(Arc(to, self.first_arc[vertex], weight))
            self.first_arc[vertex] = self.arcs.size() - 1
            self.degree[vertex] += 1
        return 0

    cdef inline int bucket(self, int vertex) noexcept:
        return min(self.degree[vertex], DEGREE_BUCKETS - 1)

    cdef int factor(self) except -1:
        """Makes the preconditioner, by eliminating every vertex."""
        cdef int vertex, lowest = 0, ground = self.nodes.size()
        cdef uint64_t stream = 0
        cdef size_t i
        self.arcs.clear()
        self.first_arc.assign(ground + 1, -1)
        self.degree.assign(ground + 1, 0)
        self.degree[ground] = -1
        self.gathered.assign(ground + 1, 0)
        self.order.clear()
        self.pivots.clear()
        self.entries.clear()
        self.column_starts.assign(1, 0)
        for i in range(self.edges.size()):
            self.add_arc(self.edges[i].first, self.edges[i].second, 1)
            self.add_arc(self.edges[i].second, self.edges[i].first, 1)
        for vertex in range(ground):
            if self.leak[vertex]:
                self.add_arc(vertex, ground, self.leak[vertex])
            self.by_degree[self.bucket(vertex)].push_back(vertex)
        # Lowest degree first. A vertex is queued anew at each change, and old entries are skipped.
        while lowest < DEGREE_BUCKETS:
            if self.by_degree[lowest].empty():
                lowest += 1
                continue
            vertex = self.by_degree[lowest].back()
            self.by_degree[lowest].pop_back()
            if self.bucket(vertex) == lowest:
                self.eliminate(vertex, &stream)
                for i in range(self.neighbours.size()):
                    other = self.neighbours[i].second
                    if other != ground:
                        self.by_degree[self.bucket(other)].push_back(other)
                        lowest = min(lowest, self.bucket(other))
        return 0

    cdef int eliminate(self, int vertex, uint64_t* stream) except -1:
        """Replaces a vertex by a random tree on its neighbours, whose mean is the exact clique."""
        arc = self.first_arc[vertex]
        cdef int i, partner, count, ground = self.nodes.size()
        cdef double pivot = 0
        self.neighbours.clear()
        self.degree[vertex] = -1
        while arc >= 0:
            to = self.arcs[arc].to
            if self.degree[to] >= 0 or to == ground:
                if self.gathered[to] == 0:
                    self.neighbours.push_back(pair[double, int](0, to))
                self.gathered[to] += self.arcs[arc].weight
                self.degree[to] -= to != ground
            arc = self.arcs[arc].next
        count = self.neighbours.size()
        for i in range(count):
            self.neighbours[i].first = self.gathered[self.neighbours[i].second]
            self.gathered[self.neighbours[i].second] = 0
        sort(self.neighbours.begin(), self.neighbours.end())
        self.running_sums.clear()
        for i in range(count):
            pivot += self.neighbours[i].first
            self.running_sums.push_back(pivot)
        sums = self.running_sums.data()
        for i in range(count):
            weight, to = self.neighbours[i].first, self.neighbours[i].second
            self.entries.push_back(pair[double, int](weight / pivot, to))
            if i + 1 < count:
                # It is joined to one of the heavier neighbours, drawn by their weights.
                point = sums[i] + next_fraction(stream) * (pivot - sums[i])
                partner = upper_bound(sums + i + 1, sums + count - 1, point) - sums
                weight *= (pivot - sums[i]) / pivot
                self.add_arc(to, self.neighbours[partner].second, weight)
                self.add_arc(self.neighbours[partner].second, to, weight)
        self.order.push_back(vertex)
        self.pivots.push_back(pivot)
        self.column_starts.push_back(self.entries.size())
        return 0

    cdef void precondition(self, double* rows) noexcept:
        """Solves with the factor, in place: forwards and then backwards."""
        width = self.width
        cdef size_t i, count = self.order.size()
        cdef pair[double, int]* entries = self.entries.data()
        for i in range(count):
            row = rows + self.order[i] * width
            for j in range(self.column_starts[i], self.column_starts[i + 1]):
                add_multiple(rows + entries[j].second * width, entries[j].first, row, width)
        memset(rows + count * width, 0, self.row_size)
        for i in reversed(range(count)):
            row = rows + self.order[i] * width
            scale_row(row, 1 / self.pivots[i], width)
            for j in range(self.column_starts[i], self.column_starts[i + 1]):
                add_multiple(row, entries[j].first, rows + entries[j].second * width, width)

    cdef int multiply(self, double* values, double* product) except -1:
        """Sets `product` to (L + diag(leak)) times `values`. Both have a row for each vertex."""
        width = self.width
        cdef size_t i
        for i in range(self.nodes.size()):
            for d in range(width):
                product[i * width + d] = self.leak[i] * values[i * width + d]
        for i in range(self.edges.size()):
            a, b = self.edges[i].first * width, self.edges[i].second * width
            for d in range(width):
                flow = values[a + d] - values[b + d]
                product[a + d] += flow
                product[b + d] -= flow
        return self.add_remote_terms(values, product)

    cdef int dot(self, double* left, double* right, double* by_column) except -1:
        """Puts the dot product of each column, over all the system's ranks, in `by_column`."""
        width = self.width
        cdef size_t i
        memset(by_column, 0, self.row_size)
        for i in range(self.nodes.size()):
            for d in range(width):
                by_column[d] += left[i * width + d] * right[i * width + d]
        return self.sum_over_ranks(by_column)

    cdef int solve(self, const double* rows_by_node) except -1:
        """Finds `potential` for the right side b, which has a row for each node of the shard.

        Each column is a system of its own. They share their passes and their messages.
        """
        width = self.width
        cdef size_t i, count = self.nodes.size()
        cdef vector[double] energy = vector[double](width), previous = energy
        cdef vector[double] goal = energy, ratio = energy
        cdef bint unfinished
        self.factor()
        self.potential.assign(count * width, 0)
        self.direction.assign(count * width, 0)
        self.residual.resize(count * width)
        self.image.resize((count + 1) * width)
        residual = self.residual.data()
        direction = self.direction.data()
        image = self.image.data()
        for i in range(count):
            copy_row(residual + i * width, rows_by_node + self.nodes[i] * width, width)
        # `image` holds the preconditioned residual, and later the matrix times the direction.
        # `ratio` holds the β of conjugate gradients, and later the step length α. A column that has
        # reached its goal gets the energy 0, and so takes no step.
        for step in range(MAX_STEPS):
            memcpy(image, residual, count * self.row_size)
            self.precondition(image)
            self.dot(residual, image, energy.data())
            unfinished = False
            for d in range(width):
                if step == 0:
                    goal[d] = SQUARED_TOLERANCE * energy[d]
                if not energy[d] > goal[d]:
                    energy[d] = 0
                unfinished |= energy[d] > 0
                ratio[d] = energy[d] / previous[d] if previous[d] else 0
                previous[d] = energy[d]
            if not unfinished:
                return 0
            for i in range(count):
                for d in range(width):
                    direction[i * width + d] *= ratio[d]
                    direction[i * width + d] += image[i * width + d]
            self.multiply(direction, image)
            self.dot(direction, image, ratio.data())
            for d in range(width):
                if ratio[d] > 0:
                    ratio[d] = energy[d] / ratio[d]
                else:  # underflow: nothing more can be gained in this column
                    ratio[d], goal[d] = 0, energy[d]
            for i in range(count):
                for d in range(width):
                    self.potential[i * width + d] += ratio[d] * direction[i * width + d]
                    residual[i * width + d] -= ratio[d] * image[i * width + d]
        raise ArithmeticError("the least-norm dual step did not converge")


cdef class SharedLaplacian(Laplacian):
    """This rank's part of a system that spans ranks. A cut edge leaks into its far end."""

    cdef Transport transport
    cdef Pattern halo  # trades a row across each cut edge
    cdef Pattern total  # sums one row over the system's ranks
    cdef vector[int] end_vertices
    cdef vector[double] near, far  # a row for each cut end

    def __init__(self, nodes, width, Transport transport):
        super().__init__(nodes, width)
        self.transport, self.halo, self.total = transport, Pattern(), Pattern()

    cdef void clear(self) noexcept:
        Laplacian.clear(self)
        self.halo.clear()
        self.total.clear()
        self.end_vertices.clear()

    cdef int add_cut_end(self, const CutEnd* end) except -1:
        """Adds this rank's side of a cut edge, which gets the next row of `near` and `far`."""
        vertex = self.vertex(end.node)
        cdef int row = self.end_vertices.size()
        self.end_vertices.push_back(vertex)
        self.leak[vertex] += 1
        self.halo.add_send(end.peer, end.number, row)
        self.halo.add_receive(end.peer, end.number, row, False)
        return add_tree_edge(self.total, end, 0, 0, True) if end.joins_ranks else 0

    cdef int solve_together(self, const double* rows_by_node) except -1:
        """Collective over the system's ranks. Leaves the potentials in `near` and `far`."""
        self.halo.end_stage()
        self.total.end_stage()
        self.solve(rows_by_node)
        return self.trade(self.potential.data())

    cdef int trade(self, double* values) except -1:
        """Puts the values at the two ends of each cut edge in `near` and `far`."""
        width = self.width
        cdef size_t i
        self.near.resize(self.end_vertices.size() * width)
        self.far.resize(self.near.size())
        for i in range(self.end_vertices.size()):
            copy_row(&self.near[i * width], values + self.end_vertices[i] * width, width)
        return self.transport.run_stage(
            self.halo, 0, DUAL, self.row_size, self.near.data(), self.far.data()
        )

    cdef int add_remote_terms(self, double* values, double* product) except -1:
        width = self.width
        cdef size_t i
        self.trade(values)
        for i in range(self.end_vertices.size()):
            add_multiple(product + self.end_vertices[i] * width, -1, &self.far[i * width], width)
        return 0

    cdef int sum_over_ranks(self, double* row) except -1:
        return self.transport.run_stage(self.total, 0, DUAL, self.row_size, row, row)


# The sampled edges at a node that have no flow yet.
cdef struct Incidence:
    int degree
    int edge_xor  # of their numbers: at a leaf, that of its only edge


@cython.final
cdef class Duals:
    """Updates `y`, which has a row for each of the shard's edges, as the averaging changes x.

    Call `remember` before an iteration's averaging, and `step` after it. To settle an edge is to
    give it its flow. D(y) is the dual objective.
    """

    cdef LocalComponents components
    cdef Routes routes
    cdef Transport transport
    cdef double[:, ::1] y
    cdef size_t width
    cdef vector[double] due  # for each node: what edges have yet to deliver to it
    # The same for a whole subtree of the spanning tree, in the row of the root of the local
    # component at its top.
    cdef vector[double] subtree_due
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
        """Before the k-th averaging: copies the rows that it will change into `due`."""
        roots = self.components.all_roots()
        members = self.components.members.data()
        at = &self.components.starts[k]
        due = self.due.data()
        width = self.width
        # Two plain loops make an iteration a tenth quicker than one over `touched_node` does.
        cdef int i
        for i in range(at.root, at[1].root):
            copy_row(due + roots[i].node * width, x + roots[i].node * width, width)
        for i in range(at.member, at[1].member):
            copy_row(due + members[i].node * width, x + members[i].node * width, width)
        return 0

    cdef inline double note_change(self, int node, const double* x) noexcept:
        """Replaces a node's old row in `due` by its weight times the change of that row.

        Returns the weight times the squared norm of the change.
        """
        cdef double weight = self.components.weights[node] if self.components.weighted else 1
        cdef double squares = 0
        cdef size_t d
        for d in range(node * self.width, (node + 1) * self.width):
            change = x[d] - self.due[d]
            self.due[d] = weight * change
            squares += weight * change * change
        return squares

    cdef double step(self, int k, const double* x) except? -1:
        """After the k-th averaging: updates y. Returns this rank's share of the rise in D(y)."""
        components = self.components
        cdef double squares = 0
        cdef int i
        at = &components.starts[k]
        for i in range(at.root, at[1].root):
            squares += self.note_change(components.roots[i].node, x)
        for i in range(at.member, at[1].member):
            squares += self.note_change(components.members[i].node, x)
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
        count = at[1].cut - at.cut
        width = self.width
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
        components = self.components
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
        """Sets `delivered` on the cut ends of each component that has a cycle across ranks.

        Every rank takes the components in the order of their names, so that none can deadlock.
        """
        system = self.shared
        cut = self.components.cut.data()
        vertices = self.components.vertices.data()
        width = self.width
        cdef size_t first = 0, stop = 0, done = 0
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
        width = self.width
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
        a = &self.incidence[edges[i].a]
        b = &self.incidence[edges[i].b]
        a.degree += change
        b.degree += change
        a.edge_xor ^= i
        b.edge_xor ^= i

    cdef int peel_once(self, InnerEdge* edges, int count) except -1:
        """Goes through the edges once, settles each that ends in a leaf, and lists the rest.

        That is nearly all of a sparse sample, with no branch as hard to predict as `peel` has.
        """
        y = &self.y[0, 0] if count else NULL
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
        for i in self.unsettled:
            leaf = self.leaf_if_any(edges + i)
            while self.incidence[leaf].degree == 1:
                leaf = self.take_leaf(edges, self.incidence[leaf].edge_xor, leaf)

    cdef inline int leaf_if_any(self, const InnerEdge* edge) noexcept:
        """The first end if it is a leaf, or else the second, with no branch."""
        return edge.b ^ ((edge.a ^ edge.b) & -<int>(self.incidence[edge.a].degree == 1))

    cdef inline int take_leaf(self, InnerEdge* edges, int i, int leaf) noexcept:
        """Settles edge i, a leaf's only edge, which delivers all that is due to the leaf.

        That is then due to the edge's other node, which is returned.
        """
        width = self.width
        due = self.due.data()
        edge = edges + i
        inner = edge.a ^ edge.b ^ leaf
        add_multiple(&self.y[edge.edge, 0], 2 * (leaf == edge.a) - 1, due + leaf * width, width)
        add_row(due + inner * width, due + leaf * width, width)
        self.attach(edges, i, -1)
        return inner
