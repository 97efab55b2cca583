# Which links are down. That depends on the seed, the edge and the iteration alone, so both ends of
# a link know it with no message, on any number of ranks.


@cython.final
cdef class Outages:
    """The iterations are cut into spells of `length`. A link is down for whole spells."""

    cdef uint64_t key
    cdef double drop
    cdef int64_t length, known_spell
    cdef const int[::1] edge_ids
    cdef unsigned char[::1] known

    def __init__(self, uint64_t seed, double drop, int64_t length, edge_ids):
        self.key, self.drop, self.length = substream(seed, 2), drop, length
        self.edge_ids, self.known_spell = edge_ids, -1
        self.known = np.empty(len(edge_ids) + 1, np.uint8)

    cdef inline bint works(self, int64_t spell, int edge_id) noexcept:
        cdef uint64_t stream = substream(substream(self.key, spell), edge_id)
        return next_fraction(&stream) >= self.drop

    cdef const unsigned char* at(self, int64_t iteration) noexcept:
        cdef int64_t spell = iteration // self.length
        cdef Py_ssize_t i
        if spell != self.known_spell:
            for i in range(self.edge_ids.shape[0]):
                self.known[i] = self.works(spell, self.edge_ids[i])
            self.known_spell = spell
        return &self.known[0]

    def up(self, int64_t iteration):
        """Whether each of the `edge_ids` works."""
        self.at(iteration)
        return np.asarray(self.known)[: self.edge_ids.shape[0]].astype(bool)

    def surviving(self, int64_t first, const int[::1] ids, const int64_t[::1] offsets):
        """Samples, as `Sampler.draw` gives them, without the edges that are down."""
        all_ids, all_offsets = np.empty(ids.shape[0], np.int32), np.zeros(len(offsets), np.int64)
        cdef int[::1] kept = all_ids
        cdef int64_t[::1] stops = all_offsets
        cdef int64_t i, k, count = 0
        for k in range(offsets.shape[0] - 1):
            for i in range(offsets[k], offsets[k + 1]):
                kept[count] = ids[i]
                count += self.works((first + k) // self.length, ids[i])
            stops[k + 1] = count
        return all_ids[:count], all_offsets


cdef inline const unsigned char* working_links(Outages outages, int64_t iteration) noexcept:
    """NULL if links never fail."""
    if outages is None:
        return NULL
    return outages.at(iteration)
