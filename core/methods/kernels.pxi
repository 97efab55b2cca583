# The fast paths of the built-in methods. Each does what its method's `step` does in Python, for a
# stretch of a window. It logs this rank's squared error after iteration k in log[0, k], and the
# dual method logs the rise of its objective in log[1, k]. In sent[k] it logs the bytes that this
# rank's nodes have sent so far.


cdef class Kernel:
    cdef object values  # keeps `x` alive
    cdef double* x
    cdef size_t nodes, width
    cdef Tracker tracker
    cdef Transport transport

    def __init__(self, Tracker tracker, Transport transport):
        self.transport = transport
        self.tracker, self.values = tracker, tracker.values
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
    """Follows the error at the sampled nodes alone, so an iteration costs O(τ)."""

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
        cdef double* x = self.x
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
    cdef Mixing mixing
    cdef vector[double] ghosts, change

    def __init__(self, tracker, Mixing mixing):
        super().__init__(tracker, mixing.halo.transport)
        self.mixing = mixing
        self.ghosts.resize(mixing.ghosts * self.width)

    cdef int step(self, int64_t iteration, int k) except -1:
        self.mixing.fetch(iteration, self.x, self.ghosts.data(), self.width * sizeof(double))
        self.change.assign(self.nodes * self.width, 0)
        self.mixing.add_change(self.change.data(), self.x, self.ghosts.data(), self.width)
        add_row(self.x, self.change.data(), self.change.size())
        return 0


cdef class PushSumKernel(Kernel):
    cdef Pushing pushing
    cdef double[:, ::1] shares  # the sums, then the weight
    cdef vector[double] halves
    cdef double least_weight

    def __init__(self, tracker, Pushing pushing, shares, least_weight):
        super().__init__(tracker, pushing.transport)
        self.pushing, self.shares, self.least_weight = pushing, shares, least_weight
        self.halves.resize(self.nodes * (self.width + 1))

    cdef int step(self, int64_t iteration, int k) except -1:
        cdef double* shares = first_entry(self.shares)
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
