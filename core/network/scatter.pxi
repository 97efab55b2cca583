# The messages of the scatter schedule. A rank's message lists its own sampled edges for a whole
# window. Edge e of iteration k has the key km + e, in a graph of m edges, and the message holds
# the gaps between its keys as varints: about one byte for each edge of a dense sample.


cdef class SampleSplitter:
    cdef const int[:, ::1] edge_ranks  # the ranks of each edge's two nodes
    cdef vector[vector[uint8_t]] messages
    cdef vector[uint64_t] last_key

    def __init__(self, edge_ranks, int ranks):
        self.edge_ranks = edge_ranks
        self.messages.resize(ranks)

    def split(self, const int[::1] ids, const int64_t[::1] offsets):
        """Returns a message for each rank."""
        cdef int64_t k, i
        cdef size_t rank
        cdef uint64_t key
        cdef int a, b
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
    """The ids and offsets, as `Sampler.draw` gives them, in one rank's message."""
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
