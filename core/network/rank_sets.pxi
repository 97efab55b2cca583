# The sets of ranks that components span, each of which has a sub-communicator.


cdef class RankSets:
    """The distinct sets of ranks in a window, numbered. Set i is ranks[starts[i]:starts[i + 1]]."""

    cdef vector[int] ranks
    cdef vector[size_t] starts
    cdef vector[uint64_t] digests  # of each set: the same on every rank
    cdef unordered_map[uint64_t, int] by_digest, unions
    cdef vector[int] draft

    cdef int clear(self) except -1:
        self.ranks.clear()
        self.starts.assign(1, 0)
        self.digests.clear()
        self.by_digest.clear()
        self.unions.clear()
        return 0

    cdef inline int* members(self, int number) noexcept:
        return self.ranks.data() + self.starts[number]

    cdef inline int size(self, int number) noexcept:
        return self.starts[number + 1] - self.starts[number]

    cdef int add_draft(self) except -1:
        """The number of the set in `draft`, which must ascend. The draft is left empty."""
        cdef uint64_t digest = 0
        cdef int rank
        for rank in self.draft:
            digest = substream(digest, rank)
        cdef int* place = &self.by_digest[digest]  # the number plus 1, or 0 for a new set
        if not place[0]:
            self.ranks.insert(self.ranks.end(), self.draft.begin(), self.draft.end())
            self.starts.push_back(self.ranks.size())
            self.digests.push_back(digest)
            place[0] = self.digests.size()
        self.draft.clear()
        return place[0] - 1

    cdef int single(self, int rank) except -1:
        self.draft.push_back(rank)
        return self.add_draft()

    cdef int union_of(self, int a, int b) except -1:
        cdef int* place = &self.unions[pack(a, b)]
        cdef int* stop
        if not place[0]:
            self.draft.resize(self.size(a) + self.size(b))
            stop = set_union(
                self.members(a), self.members(a + 1), self.members(b), self.members(b + 1),
                self.draft.data(),
            )
            self.draft.resize(stop - self.draft.data())
            place[0] = self.add_draft() + 1
        return place[0] - 1
