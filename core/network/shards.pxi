# Cutting a graph's edge list into one list for each rank.


def split_edges(const int[:, ::1] edges, const int[::1] owner, int ranks):
    """Returns the ranks' edge counts, then their edge numbers and ends, rank after rank.

    A cut edge is listed for both of its ranks. An end is a node's place among its owner's nodes,
    or −1 − r for a node on another rank r.
    """
    cdef vector[int] place = vector[int](owner.shape[0])
    cdef vector[int64_t] cursor = vector[int64_t](ranks)
    cdef int edge, node, a, b, rank
    for node in range(owner.shape[0]):
        place[node] = cursor[owner[node]]
        cursor[owner[node]] += 1

    all_counts = np.zeros(ranks, np.int64)
    cdef int64_t[::1] counts = all_counts
    for edge in range(edges.shape[0]):
        a, b = owner[edges[edge, 0]], owner[edges[edge, 1]]
        counts[a] += 1
        counts[b] += a != b
    cdef int64_t row, total = 0
    for rank in range(ranks):
        cursor[rank] = total
        total += counts[rank]

    all_ids, all_ends = np.empty(total, np.int32), np.empty((total, 2), np.int32)
    cdef int[::1] ids = all_ids
    cdef int[:, ::1] ends = all_ends
    for edge in range(edges.shape[0]):
        a, b = owner[edges[edge, 0]], owner[edges[edge, 1]]
        row = cursor[a]
        cursor[a] += 1
        ids[row] = edge
        ends[row, 0] = place[edges[edge, 0]]
        ends[row, 1] = place[edges[edge, 1]] if a == b else -1 - b
        if a != b:
            row = cursor[b]
            cursor[b] += 1
            ids[row] = edge
            ends[row, 0] = -1 - a
            ends[row, 1] = place[edges[edge, 1]]
    return all_counts, all_ids, all_ends
