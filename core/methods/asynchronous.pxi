# The steps of asynchronous dual gossip on one shard. `ends` is the layout's, `rows` picks edges of
# it, and x = c + Aᵀy holds before and after: an edge's flow is added to its first end.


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
