# The fast paths of the built-in methods. Each does what its method's `step` does in Python, for a
# stretch of a window. It logs this rank's squared error after iteration k in log[0, k], and the
# dual method logs the rise of its objective in log[1, k]. In sent[k] it logs the bytes that this
# rank's nodes have sent so far. Here k is the iteration's place in its window, counted from 0.
#
# The `Tracker`, in network/averaging.pxi, holds the values and follows their error.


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
        """The nodes that the window can change, with repeats, and None in place of the edges."""
        return np.asarray(self.edges)[np.asarray(self.sampled)].ravel(), None

    def run(self, int64_t first, int start, int stop, double[:, ::1] log, int64_t[::1] sent):
        tracker = self.tracker
        cdef const int[:, ::1] edges = self.edges
        cdef const int[::1] sampled = self.sampled
        origin = tracker.origin
        target = tracker.target
        x = self.x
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
    """An iteration multiplies the values by the mixing matrix: x⁺ = Wx."""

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
    cdef double[:, ::1] shares  # a row for each node: its `width` sums, and then its weight
    cdef vector[double] halves
    cdef double least_weight

    def __init__(self, tracker, Pushing pushing, shares, least_weight):
        super().__init__(tracker, pushing.transport)
        self.pushing, self.shares, self.least_weight = pushing, shares, least_weight
        self.halves.resize(self.nodes * (self.width + 1))

    cdef int step(self, int64_t iteration, int k) except -1:
        shares = first_entry(self.shares)
        width = self.width
        cdef size_t d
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
        self.summing.sum_into(self.total.data(), self.x, self.nodes, self.width)
        divide_row(self.total.data(), self.all_nodes, self.width)
        for node in range(self.nodes):
            copy_row(self.x + node * self.width, self.total.data(), self.width)
        return 0


# The next four functions are the steps of asynchronous dual gossip. `ends` has the shard's edges,
# `y` has their flows, and `rows` picks some of them. An edge's owner is the rank of its first node.
# A flow is added to its edge's first node and taken from the second, so that x = c + Aᵀy holds
# before and after each step, where c is the initial values and A the incidence matrix.


def step_inner_edges(
    const int[:, ::1] ends, const int64_t[::1] rows, double[:, ::1] x, double[:, ::1] y
):
    """The exact dual step on each edge in turn, which gives its two ends their mean."""
    cdef Py_ssize_t edge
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
    """The owner's step on cut edges. Edge rows[i] has offers[i], and is damped by steps[i].

    An offer is the far end's estimate without this edge's flow.
    """
    cdef Py_ssize_t edge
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
    """The step at the far end of cut edges: it adopts the total flows that the owner sent."""
    cdef Py_ssize_t edge
    for i in range(rows.shape[0]):
        edge = rows[i]
        for d in range(x.shape[1]):
            x[ends[edge, 1], d] -= totals[i, d] - y[edge, d]
            y[edge, d] = totals[i, d]


def add_advice(const int[:, ::1] ends, const double[:, ::1] y, double[:, ::1] x):
    """Adds this shard's rows of Aᵀy, which the paper calls the advice, to x."""
    for edge in range(ends.shape[0]):
        for d in range(x.shape[1]):
            if ends[edge, 0] >= 0:
                x[ends[edge, 0], d] += y[edge, d]
            if ends[edge, 1] >= 0:
                x[ends[edge, 1], d] -= y[edge, d]


# The fast path of the two methods with momentum. Beside x, a node has a second row w: `previous` of
# the heavy ball, or `v` of accelerated gossip. With P the sampled averaging, an iteration is
#
#     z = x + α(w − x)
#     x⁺ = Pz + μ(z − w)
#     w⁺ = z + β(w − z) − γ(z − Pz)
#
# where the heavy ball has only μ, and accelerated gossip all but μ.
#
# A node that is not sampled has Pz = z. It then moves by a fixed map of its lag d = w − x:
#
#     x⁺ = x + drift · d,   with drift = α − μ(1 − α)
#     d⁺ = decay · d,       with decay = (β + μ)(1 − α)
#
# So if few nodes are sampled, the others can be left behind, and catch up when their turn comes.
# The same map carries the squared error along, with two more sums over the nodes.

cdef enum:
    LAZY_BELOW = 16  # leaving nodes behind pays if an iteration touches under 1 in this many

# The sums over the nodes of e·e, e·d and d·d, with the error e = x − x* and the lag d = w − x.
cdef struct ErrorSums:
    double ee
    double ed
    double dd


@cython.final
cdef class MomentumKernel(Kernel):
    """The iteration above. `step` moves every node, and `run_lazily` only the sampled ones."""

    cdef Averaging averaging
    cdef object second_rows  # keeps `w` alive
    cdef double* w
    cdef vector[double] z
    cdef double alpha, beta, gamma, mu, drift, decay
    # In j iterations in which a node is not sampled, x moves by drifts[j] · d, and d shrinks to
    # decays[j] · d.
    cdef vector[double] drifts, decays
    cdef vector[int] progress  # for each node, how many iterations of `run_lazily` it has had
    # The output rounds a value as it adds the origin back, and the sums cannot follow that. Above
    # this squared error, the rounding is at most a millionth of the error.
    cdef double least_lazy_error

    def __init__(self, tracker, Averaging averaging, w, *, alpha=0, beta=0, gamma=0, mu=0):
        super().__init__(tracker, averaging.transport)
        self.averaging, self.second_rows, self.w = averaging, w, first_entry(w)
        self.alpha, self.beta, self.gamma, self.mu = alpha, beta, gamma, mu
        self.drift, self.decay = alpha - mu * (1 - alpha), (beta + mu) * (1 - alpha)
        self.drifts, self.decays = [0], [1]
        self.z.resize(self.nodes * self.width)
        self.progress.resize(self.nodes)
        self.least_lazy_error = self.nodes * np.sum((1e6 * np.spacing(self.tracker.origins)) ** 2)

    def run(self, int64_t first, int start, int stop, double[:, ::1] log, int64_t[::1] sent):
        """Each rank chooses for itself whether to be lazy, as both ways send the same."""
        while self.is_sparse(start, stop) and self.tracker.total > self.least_lazy_error:
            if self.width == 1:  # the compiler then makes a version without loops over a row
                start = self.run_lazily(start, stop, &log[0, 0], &sent[0], 1)
            else:
                start = self.run_lazily(start, stop, &log[0, 0], &sent[0], self.width)
        Kernel.run(self, first, start, stop, log, sent)

    cdef bint is_sparse(self, int start, int stop) noexcept:
        """Whether these iterations touch so few nodes that it pays to run them lazily.

        A lazy run visits every node as it begins and as it ends, so two iterations are taken off.
        """
        at = self.averaging.components.starts.data()
        cdef double touched = at[stop].root - at[start].root + at[stop].member - at[start].member
        return LAZY_BELOW * touched < (stop - start - 2.0) * self.nodes

    cdef int step(self, int64_t iteration, int k) except -1:
        self.before_averaging(0, self.z.size())
        self.averaging.apply(k, self.x, self.width, None)
        self.after_averaging(0, self.z.size())
        return 0

    cdef inline void before_averaging(self, size_t first, size_t count) noexcept:
        """Computes z for `count` entries from `first` on, and puts it in x too, to be averaged.

        It is written with a difference, so that a rounded coefficient cannot leak mass.
        """
        x, w, z, alpha = self.x, self.w, self.z.data(), self.alpha
        for i in range(first, first + count):
            x[i] += alpha * (w[i] - x[i])
            z[i] = x[i]

    cdef inline void after_averaging(self, size_t first, size_t count) noexcept:
        """From Pz in x, makes x⁺ and w⁺."""
        x, w, z, beta, gamma, mu = self.x, self.w, self.z.data(), self.beta, self.gamma, self.mu
        for i in range(first, first + count):
            lag = w[i] - z[i]
            w[i] = z[i] + (beta * lag - gamma * (z[i] - x[i]))
            x[i] -= mu * lag

    cdef int run_lazily(
        self, int start, int stop, double* errors, int64_t* sent, size_t width
    ) except -1:
        """Runs until `stop`, or until the sums lose their accuracy, and returns where it ended.

        All nodes are up to date before it and after it.
        """
        components = self.averaging.components
        sums = ErrorSums(0, 0, 0)
        drift = self.drift
        decay = self.decay
        cdef double handled = 0
        cdef int done = 0
        components.all_roots()
        self.tabulate(stop - start)
        reach = self.drifts[stop - start]  # how far a rounded lag can move the error
        for node in range(self.nodes):
            self.progress[node] = 0
            self.count_in(&sums, node, width, 1)
        while start + done < stop:
            at = &components.starts[start + done]
            handled += sums.ee + reach * reach * sums.dd  # as in Tracker.replace
            for i in range(components.count_touched(at)):
                node = components.touched_node(at, i)
                self.catch_up(node, width, done)
                self.count_in(&sums, node, width, -1)
                self.before_averaging(node * width, width)
            # The sums now hold only the nodes that are not sampled, which move by the fixed map.
            sums.ee += drift * (2 * sums.ed + drift * sums.dd)
            sums.ed = decay * (sums.ed + drift * sums.dd)
            sums.dd *= decay * decay
            self.averaging.apply(start + done, self.x, width, None)
            for i in range(components.count_touched(at)):
                node = components.touched_node(at, i)
                self.after_averaging(node * width, width)
                self.count_in(&sums, node, width, 1)
                self.progress[node] = done + 1
            errors[start + done], sent[start + done] = sums.ee, self.transport.node_bytes()
            done += 1
            if handled > MOST_HANDLED * sums.ee or sums.ee < self.least_lazy_error:
                break
        for node in range(self.nodes):
            self.catch_up(node, width, done)
        errors[start + done - 1] = self.tracker.measure()
        return start + done

    cdef int tabulate(self, size_t iterations) except -1:
        """Extends `drifts` and `decays`, so that they cover this many iterations."""
        while self.decays.size() <= iterations:
            last = self.decays.back()
            self.drifts.push_back(self.drifts.back() + self.drift * last)
            # A processor is slow with subnormal numbers, so a negligible lag becomes none.
            self.decays.push_back(self.decay * last if abs(last) > 1e-30 else 0)
        return 0

    cdef inline void catch_up(self, size_t node, size_t width, int iterations) noexcept:
        """Brings a node to where it is after so many iterations of `run_lazily`."""
        missed = iterations - self.progress[node]
        x, w, drift, decay = self.x, self.w, self.drifts[missed], self.decays[missed]
        for i in range(node * width, (node + 1) * width):
            lag = w[i] - x[i]
            x[i] += drift * lag
            w[i] = x[i] + decay * lag

    cdef inline void count_in(self, ErrorSums* sums, size_t node, size_t width, double sign) noexcept:
        """Adds a node's terms to the sums, or with a sign of −1 takes them out."""
        x, w = self.x + node * width, self.w + node * width
        cdef double ee = 0, ed = 0, dd = 0
        for d in range(width):
            error, lag = x[d] - self.tracker.targets[d], w[d] - x[d]
            ee += error * error
            ed += error * lag
            dd += lag * lag
        sums.ee += sign * ee
        sums.ed += sign * ed
        sums.dd += sign * dd
