# Dealing out edges to the ranks. The graph's edges are dealt once. Under the scatter schedule, in
# which one rank draws the samples for all, each window's sampled edges are dealt too.


def split_edges(const int[:, ::1] edges, const int[::1] owner, int ranks):
    """Lists each rank's edges, given the rank that owns each node.

    Returns three arrays: how many edges each rank has, their numbers in the graph, and their two
    ends. The last two arrays hold rank 0's edges, then rank 1's, and so on.

    A cut edge is listed for both of its ranks. An end is a node's place among its owner's nodes,
    or −1 − r for a node on another rank r.
    """
    cdef vector[int] place = vector[int](owner.shape[0])
    cdef vector[int64_t] cursor = vector[int64_t](ranks)
    cdef int edge, node, side
    for node in range(owner.shape[0]):
        place[node] = cursor[owner[node]]
        cursor[owner[node]] += 1

    all_counts = np.zeros(ranks, np.int64)
    cdef int64_t[::1] counts = all_counts
    for edge in range(edges.shape[0]):
        a, b = owner[edges[edge, 0]], owner[edges[edge, 1]]
        counts[a] += 1
        counts[b] += a != b
    cdef int64_t total = 0
    for rank in range(ranks):
        cursor[rank] = total
        total += counts[rank]

    all_ids, all_ends = np.empty(total, np.int32), np.empty((total, 2), np.int32)
    cdef int[::1] ids = all_ids
    cdef int[:, ::1] ends = all_ends
    for edge in range(edges.shape[0]):
        a, b = owner[edges[edge, 0]], owner[edges[edge, 1]]
        for side in range(1 + (a != b)):
            rank = b if side else a
            row = cursor[rank]
            ids[row] = edge
            ends[row, 0] = place[edges[edge, 0]] if a == rank else -1 - a
            ends[row, 1] = place[edges[edge, 1]] if b == rank else -1 - b
        cursor[a] += 1
        cursor[b] += a != b
    return all_counts, all_ids, all_ends


def number_arcs(const int[:, ::1] ends, const unsigned char[:, ::1] leaves, int nodes):
    """Numbers the arcs out of each node from 0. Returns those numbers, m×2, and the out-degrees.

    leaves[edge, side] says whether an arc leaves that end of the edge. If none does, or the end is
    on another rank, its number is −1.
    """
    all_turns, all_counts = np.full((ends.shape[0], 2), -1, np.int32), np.zeros(nodes, np.int32)
    cdef int[:, ::1] turns = all_turns
    cdef int[::1] counts = all_counts
    cdef int edge, side
    for edge in range(ends.shape[0]):
        for side in range(2):
            if ends[edge, side] >= 0 and leaves[edge, side]:
                turns[edge, side] = counts[ends[edge, side]]
                counts[ends[edge, side]] += 1
    return all_turns, all_counts


cdef class SampleSplitter:
    """Makes the scatter schedule's messages, each of which lists a rank's edges for a window.

    Edge e of iteration k has the key km + e, in a graph of m edges. A message holds the gaps between
    its keys as varints, which is about one byte for each edge of a dense sample.
    """

    cdef const int[:, ::1] edge_ranks  # the ranks of each edge's two nodes
    cdef vector[vector[uint8_t]] messages
    cdef vector[uint64_t] last_key

    def __init__(self, edge_ranks, int ranks):
        self.edge_ranks = edge_ranks
        self.messages.resize(ranks)

    def split(self, const int[::1] ids, const int64_t[::1] offsets):
        """Returns a message for each rank."""
        cdef int64_t k
        cdef size_t rank
        cdef uint64_t key
        self.last_key.assign(self.messages.size(), 0)
        for rank in range(self.messages.size()):
            self.messages[rank].clear()
        for k in range(offsets.shape[0] - 1):
            for i in range(offsets[k], offsets[k + 1]):
                key = k * self.edge_ranks.shape[0] + ids[i]
                a, b = self.edge_ranks[ids[i], 0], self.edge_ranks[ids[i], 1]
                self.add(a, key)
                if b != a:
                    self.add(b, key)
        return [as_bytes(self.messages[rank]) for rank in range(self.messages.size())]

    cdef inline int add(self, int rank, uint64_t key) except -1:
        put_varint(self.messages[rank], key - self.last_key[rank])
        self.last_key[rank] = key
        return 0


def unpack_samples(bytes message, int64_t count, uint64_t edges):
    """Reads a message of `SampleSplitter`, and returns ids and offsets as `Sampler.draw` does.

    The window has `count` iterations, and the whole graph has `edges` edges.
    """
    all_ids, all_offsets = np.empty(len(message), np.int32), np.zeros(count + 1, np.int64)
    cdef int[::1] ids = all_ids
    cdef int64_t[::1] offsets = all_offsets
    cdef const uint8_t* cursor = message
    cdef const uint8_t* stop = cursor + len(message)
    cdef uint64_t edge = 0
    cdef int64_t k = 0, held = 0
    while cursor < stop:
        edge += take_varint(&cursor)
        while edge >= edges:
            edge, k = edge - edges, k + 1
            offsets[k] = held
        ids[held] = edge
        held += 1
    all_offsets[k + 1:] = held
    return all_ids[:held], all_offsets
