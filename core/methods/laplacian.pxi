# Solves (L + diag(leak)) φ = b on a sparse graph, by conjugate gradients. The preconditioner is
# Kyng and Sachdeva's approximate elimination: exact on paths and cycles, and of nearly linear
# size on any graph, where an exact factor could fill in to a dense one.

cdef struct Arc:
    int to
    int next  # in its vertex's list, or −1
    double weight

cdef enum:
    DEGREE_BUCKETS = 64
    MAX_STEPS = 1000000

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
    cdef vector[pair[double, int]] entries

    def __init__(self, size_t nodes, size_t width):
        self.width, self.row_size = width, width * sizeof(double)
        self.vertex_of.assign(nodes, -1)
        self.by_degree.resize(DEGREE_BUCKETS)

    cdef void clear(self) noexcept:
        cdef int node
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
        cdef int vertex, other, lowest = 0, ground = self.nodes.size()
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
        cdef int to, i, partner, count, ground = self.nodes.size(), arc = self.first_arc[vertex]
        cdef double weight, point, pivot = 0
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
        cdef size_t i, j, width = self.width, count = self.order.size()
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
        cdef size_t i, a, b, d, width = self.width
        cdef double flow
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
        cdef size_t i, d, width = self.width
        memset(by_column, 0, self.row_size)
        for i in range(self.nodes.size()):
            for d in range(width):
                by_column[d] += left[i * width + d] * right[i * width + d]
        return self.sum_over_ranks(by_column)

    cdef int solve(self, const double* rows_by_node) except -1:
        """Finds `potential` for the right side b, which has a row for each node of the shard.

        Each column is a system of its own. They share their passes and their messages.
        """
        cdef size_t i, d, width = self.width, count = self.nodes.size()
        cdef int step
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
        cdef int vertex = self.vertex(end.node), row = self.end_vertices.size()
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
        cdef size_t i, width = self.width
        self.near.resize(self.end_vertices.size() * width)
        self.far.resize(self.near.size())
        for i in range(self.end_vertices.size()):
            copy_row(&self.near[i * width], values + self.end_vertices[i] * width, width)
        return self.transport.run_stage(
            self.halo, 0, DUAL, self.row_size, self.near.data(), self.far.data()
        )

    cdef int add_remote_terms(self, double* values, double* product) except -1:
        cdef size_t i, width = self.width
        self.trade(values)
        for i in range(self.end_vertices.size()):
            add_multiple(product + self.end_vertices[i] * width, -1, &self.far[i * width], width)
        return 0

    cdef int sum_over_ranks(self, double* row) except -1:
        return self.transport.run_stage(self.total, 0, DUAL, self.row_size, row, row)
