# The gradients of a linear model's loss, for all the nodes of a shard in one call.
# A node's sums are taken in the order of its own samples, so they do not depend on the ranks.

from libc.math cimport exp

cdef enum:
    BATCH_STREAM = 24  # which of the seed's streams draws the batches


cdef class SampleGradients:
    """A callable that gives each node's gradient, from all its samples or from a random batch.

    A sample here is a data point. Its features are a row of `entries`, dense or in CSR form.
    Node i has the samples from node_starts[i] up to node_starts[i + 1].
    """

    cdef const double[::1] entries, targets
    cdef const int[::1] columns
    cdef const int64_t[::1] row_starts, node_starts, nodes
    cdef bint is_sparse, is_logistic
    cdef double weight, l2
    cdef Py_ssize_t dim, batch
    cdef uint64_t key
    cdef vector[int64_t] chosen  # the samples of the node at hand
    cdef vector[char] is_chosen

    def __init__(self, share, Py_ssize_t batch, uint64_t seed):
        """`share` is a SampleShare. A `batch` of 0 takes all the samples."""
        self.entries, self.targets = share.entries, share.targets
        self.node_starts, self.nodes = share.node_starts, share.nodes
        self.is_sparse = share.columns is not None
        self.is_logistic = share.loss == "logistic"
        if self.is_sparse:
            self.columns, self.row_starts = share.columns, share.row_starts
        self.weight, self.l2, self.dim = share.weight, share.l2, share.dim
        self.batch, self.key = batch, substream(seed, BATCH_STREAM)
        most = np.diff(share.node_starts).max(initial=0)
        self.chosen.resize(most)
        self.is_chosen.resize(most)

    def __call__(self, const double[:, ::1] x, uint64_t draw, const int64_t[::1] earlier=None):
        """Row i is node i's gradient at x[i]. `draw` numbers the step.

        `earlier` counts each node's earlier gradients in this step, so that each has a new batch.
        A node whose count is negative is left out, and gets zeros.
        """
        if x.shape[0] != self.nodes.shape[0] or x.shape[1] != self.dim:
            raise ValueError("x needs a row for each node, and a column for each unknown")
        all_rows = np.zeros((x.shape[0], self.dim))
        cdef double[:, ::1] rows = all_rows
        cdef uint64_t stream, step_stream = substream(self.key, draw)
        cdef Py_ssize_t first
        l2 = self.l2
        for node in range(x.shape[0]):
            stream = substream(step_stream, self.nodes[node])
            if earlier is not None and earlier[node]:
                if earlier[node] < 0:
                    continue
                stream = substream(stream, earlier[node])
            point, row = &x[node, 0], &rows[node, 0]
            for d in range(x.shape[1]):
                row[d] = l2 * point[d]
            first = self.node_starts[node]
            held = self.node_starts[node + 1] - first
            if held == 0:
                continue
            used = self.choose(first, held, stream)
            # A batch is scaled up, so that its expected gradient is that of all the node's samples.
            weight = self.weight * (<double>held / used)
            if self.is_sparse:
                self.add_sparse(row, point, used, weight)
            else:
                self.add_dense(row, point, used, weight)
        return all_rows

    cdef Py_ssize_t choose(self, Py_ssize_t first, Py_ssize_t held, uint64_t stream) noexcept:
        """Fills `chosen` with distinct samples, by Floyd's algorithm, and returns their number."""
        chosen = self.chosen.data()
        if not 0 < self.batch < held:
            for k in range(held):
                chosen[k] = first + k
            return held
        for k in range(self.batch):
            last = held - self.batch + k
            pick = next_below(&stream, last + 1)
            if self.is_chosen[pick]:
                pick = last
            self.is_chosen[pick] = True
            chosen[k] = first + pick
        for k in range(self.batch):
            self.is_chosen[chosen[k] - first] = False
        return self.batch

    @cython.final
    cdef inline double slope(self, int64_t sample, double prediction) noexcept:
        """The derivative of a sample's loss by its prediction."""
        target = self.targets[sample]
        if self.is_logistic:
            return -target / (1 + exp(target * prediction))
        return prediction - target

    # This and `add_dense` add to `row` the gradient at `point` of each of the first `used` samples
    # in `chosen`, times `weight`.
    cdef void add_sparse(
        self, double* row, const double* point, Py_ssize_t used, double weight
    ) noexcept:
        for sample in self.chosen.data()[:used]:
            prediction = 0
            for entry in range(self.row_starts[sample], self.row_starts[sample + 1]):
                prediction += self.entries[entry] * point[self.columns[entry]]
            slope = weight * self.slope(sample, prediction)
            for entry in range(self.row_starts[sample], self.row_starts[sample + 1]):
                row[self.columns[entry]] += slope * self.entries[entry]

    cdef void add_dense(
        self, double* row, const double* point, Py_ssize_t used, double weight
    ) noexcept:
        """Takes four samples at a time, so that the processor can overlap their sums."""
        cdef int64_t samples[4]
        cdef const double* features[4]
        cdef double sums[4]
        dim = self.dim
        cdef Py_ssize_t k
        for group in range(0, used, 4):
            for k in range(4):
                # A short group is filled up with the last sample, whose copies get a slope of 0.
                samples[k] = self.chosen[min(group + k, used - 1)]
                features[k] = &self.entries[samples[k] * dim]
                sums[k] = 0
            for d in range(dim):
                for k in range(4):
                    sums[k] += features[k][d] * point[d]
            for k in range(4):
                sums[k] = weight * self.slope(samples[k], sums[k]) if group + k < used else 0
            for d in range(dim):
                row[d] += (sums[0] * features[0][d] + sums[1] * features[1][d]) + (
                    sums[2] * features[2][d] + sums[3] * features[3][d]
                )
