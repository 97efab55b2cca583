# The fast paths of the built-in methods. Each does what its method's `step` does in Python, for a
# stretch of a window. It logs this rank's squared error after iteration k in log[0, k], and the
# dual method logs the rise of its objective in log[1, k]. In sent[k] it logs the bytes that this
# rank's nodes have sent so far.


cdef class Kernel:
    """A subclass gives `step`, or its own `run` if it can follow the error more cheaply."""

    cdef double* x  # the tracker's values
    cdef size_t nodes, width
    cdef Tracker tracker
    cdef Transport transport

    def __init__(self, Tracker tracker, Transport transport):
        self.tracker, self.transport = tracker, transport
        self.x = first_entry(tracker.values)
        self.nodes, self.width = tracker.values.shape[0], tracker.width

    cdef int step(self, int64_t iteration, int k) except -1:
        raise NotImplementedError

    def run(self, int64_t first, int start, int stop, double[:, ::1] log, int64_t[::1] sent):
        """Collective. Runs places `start` to `stop` of the window that begins at `first`."""
        cdef int k
        for k in range(start, stop):
            self.step(first + k, k)
            log[0, k], sent[k] = self.tracker.measure(), self.transport.node_bytes()


cdef class BlockKernel(Kernel):
    """Block gossip, with the dual weights `y` if they are given. An iteration costs O(τ)."""

    cdef Averaging averaging
    cdef Duals duals

    def __init__(self, tracker, Averaging averaging, y):
        super().__init__(tracker, averaging.transport)
        self.averaging = averaging
        self.duals = None if y is None else Duals(averaging, y)

    def run(self, int64_t first, int start, int stop, double[:, ::1] log, int64_t[::1] sent):
        cdef int k
        for k in range(start, stop):
            if self.duals is not None:
                self.duals.remember(k, self.x)
            self.averaging.apply(k, self.x, self.width, self.tracker)
            log[0, k], sent[k] = self.tracker.total, self.transport.node_bytes()
            if self.duals is not None:
                log[1, k] = self.duals.step(k, self.x)


cdef class PairKernel(Kernel):
    """Pairwise gossip of scalars on one rank, where a plan would cost more than the work."""

    cdef const int[:, ::1] edges
    cdef const int[::1] sampled

    def __init__(self, tracker, transport, edges):
        super().__init__(tracker, transport)
        self.edges = edges

    def load(self, sampled):
        """Takes the one edge of each iteration of the window."""
        self.sampled = sampled

    def touched(self):
        return np.asarray(self.edges)[np.asarray(self.sampled)].ravel(), None

    def run(self, int64_t first, int start, int stop, double[:, ::1] log, int64_t[::1] sent):
        cdef Tracker tracker = self.tracker
        cdef const int[:, ::1] edges = self.edges
        cdef const int[::1] sampled = self.sampled
        cdef double origin = tracker.origin, target = tracker.target, before, mean
        x = self.x
        cdef int k, a, b
        cdef int64_t bytes_sent = self.transport.node_bytes()
        for k in range(start, stop):
            a, b = edges[sampled[k], 0], edges[sampled[k], 1]
            before = squared_gap(x[a], origin, target) + squared_gap(x[b], origin, target)
            mean = (x[a] + x[b]) / 2
            x[a] = x[b] = mean
            log[0, k] = tracker.replace(before, 2 * squared_gap(mean, origin, target))
            bytes_sent += 2 * sizeof(double)
            sent[k] = bytes_sent
        self.transport.count_node_messages(2 * (stop - start), sizeof(double))


cdef class LinearKernel(Kernel):
    """x⁺ = Wx."""

    cdef Mixing mixing
    cdef vector[double] change

    def __init__(self, tracker, Mixing mixing):
        super().__init__(tracker, mixing.halo.transport)
        self.mixing = mixing

    cdef int step(self, int64_t iteration, int k) except -1:
        self.change.assign(self.nodes * self.width, 0)
        self.mixing.find_change(iteration, self.x, self.change.data(), self.width)
        add_row(self.x, self.change.data(), self.change.size())
        return 0


cdef class PushSumKernel(Kernel):
    """Each node keeps half of its share, and pushes the other half. x is its sums over its weight.

    A node whose weight is not above `least_weight` keeps its last x.
    """

    cdef Pushing pushing
    cdef double[:, ::1] shares  # the sums, then the weight
    cdef vector[double] halves
    cdef double least_weight

    def __init__(self, tracker, Pushing pushing, shares, least_weight):
        super().__init__(tracker, pushing.transport)
        self.pushing, self.shares, self.least_weight = pushing, shares, least_weight
        self.halves.resize(self.nodes * (self.width + 1))

    cdef int step(self, int64_t iteration, int k) except -1:
        shares = first_entry(self.shares)
        cdef size_t node, d, width = self.width
        for d in range(self.halves.size()):
            shares[d] *= 0.5
            self.halves[d] = shares[d]
        self.pushing.add_pushed(iteration, self.halves.data(), shares, width + 1)
        for node in range(self.nodes):
            if self.shares[node, width] > self.least_weight:
                for d in range(width):
                    self.x[node * width + d] = self.shares[node, d] / self.shares[node, width]
        return 0


cdef class AllreduceKernel(Kernel):
    """Every node takes the mean of all, of which the graph has `all_nodes`."""

    cdef Summing summing
    cdef double all_nodes
    cdef vector[double] total

    def __init__(self, tracker, Summing summing, double all_nodes):
        super().__init__(tracker, summing.transport)
        self.summing, self.all_nodes = summing, all_nodes
        self.total.resize(self.width)

    cdef int step(self, int64_t iteration, int k) except -1:
        cdef size_t node
        self.summing.sum_into(self.total.data(), self.x, self.nodes, self.width)
        divide_row(self.total.data(), self.all_nodes, self.width)
        for node in range(self.nodes):
            copy_row(self.x + node * self.width, self.total.data(), self.width)
        return 0


# The rest are the steps of asynchronous dual gossip. `ends` has the shard's edges, `rows` picks some,
# and x = c + Aᵀy holds before and after: an edge's flow is added to its first end.


def step_inner_edges(
    const int[:, ::1] ends, const int64_t[::1] rows, double[:, ::1] x, double[:, ::1] y
):
    """The exact dual step on each edge in turn, which gives its two ends their mean."""
    cdef Py_ssize_t i, d, edge
    cdef double change
    for i in range(rows.shape[0]):
        edge = rows[i]
        for d in range(x.shape[1]):
            change = (x[ends[edge, 1], d] - x[ends[edge, 0], d]) / 2
            y[edge, d] += change
            x[ends[edge, 0], d] += change
            x[ends[edge, 1], d] -= change


def step_cut_edges(
    const int[:, ::1] ends, const int64_t[::1] rows, double[:, ::1] x, double[:, ::1] y,
    const double[:, ::1] offers, const double[::1] steps,
):
    """The owner's damped step. An offer is the far end's estimate without this edge's flow."""
    cdef Py_ssize_t i, d, edge
    cdef double change
    for i in range(rows.shape[0]):
        edge = rows[i]
        for d in range(x.shape[1]):
            change = steps[i] * (offers[i, d] - y[edge, d] - x[ends[edge, 0], d])
            y[edge, d] += change
            x[ends[edge, 0], d] += change


def take_flows(
    const int[:, ::1] ends, const int64_t[::1] rows, double[:, ::1] x, double[:, ::1] y,
    const double[:, ::1] totals,
):
    """The far end's part: it takes over the totals that the owner sent."""
    cdef Py_ssize_t i, d, edge
    for i in range(rows.shape[0]):
        edge = rows[i]
        for d in range(x.shape[1]):
            x[ends[edge, 1], d] -= totals[i, d] - y[edge, d]
            y[edge, d] = totals[i, d]


def add_advice(const int[:, ::1] ends, const double[:, ::1] y, double[:, ::1] x):
    """Adds this shard's rows of Aᵀy to x."""
    cdef Py_ssize_t edge, d
    for edge in range(ends.shape[0]):
        for d in range(x.shape[1]):
            if ends[edge, 0] >= 0:
                x[ends[edge, 0], d] += y[edge, d]
            if ends[edge, 1] >= 0:
                x[ends[edge, 1], d] -= y[edge, d]
