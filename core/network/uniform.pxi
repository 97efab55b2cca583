# Uniform subsets of τ edges, in ascending order.
#
# A large sample is split between the halves of the edge range by a hypergeometric draw, and so on
# down. Each part is then drawn in cache, from a stream of its own, and a rank can skip the parts
# that lie outside its shard. No library function is used, so every machine draws alike.

cdef enum:
    LARGEST_PART = 4096
    SPARSEST_BITMAP = 512  # edges for each one drawn; past this, sorting beats scanning


cdef class UniformSampler(Sampler):
    cdef int edges  # of the graph
    cdef vector[uint64_t] bitmap  # a bit for each edge of a part, set if it is drawn
    cdef vector[int] filled_words  # the words of the bitmap that are not 0
    cdef vector[double] running_sums  # of the chances of a split
    cdef uint64_t drop_stream  # of the iteration that is being picked in focus

    def __init__(self, int edges, int tau, seed, drop):
        super().__init__(seed, drop, tau, True)
        self.edges = edges
        self.bitmap.resize(min(edges, SPARSEST_BITMAP * min(tau, LARGEST_PART)) // 64 + 1)
        self.filled_words.resize(LARGEST_PART + 1)
        # By Hoeffding's bound, a chance falls to 1e-18 of the mode's within 6√τ on either side.
        self.running_sums.resize(12 * <size_t>sqrt(tau) + 32)

    cdef int fill(self, int64_t first, int64_t count, int* ids, int64_t* offsets) except -1:
        """Single edges have a loop of their own, as pairwise gossip does little else."""
        if self.max_edges != 1 or self.drop:
            return Sampler.fill(self, first, count, ids, offsets)
        cdef int64_t k
        cdef uint64_t stream, key = self.key
        cdef int edges = self.edges
        for k in range(count):
            stream = substream(key, first + k)
            ids[k] = next_below(&stream, edges)
            offsets[k + 1] = k + 1
        return 0

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        self.pick_between(stream, 0, self.edges, self.max_edges, 0, chosen)
        return self.max_edges

    cdef int pick_in_focus(self, int64_t iteration, uint64_t stream) except -1:
        if self.max_edges <= LARGEST_PART:
            return Sampler.pick_in_focus(self, iteration, stream)
        self.picked.resize(LARGEST_PART + 1)
        self.drop_stream = skip(stream, 3)  # the first split takes three draws
        return self.pick_between(&stream, 0, self.edges, self.max_edges, 0, NULL)

    cdef int pick_between(
        self, uint64_t* stream, int start, int size, int count, int position, int* sample
    ) except -1:
        """Picks `count` of the `size` edges from `start` on, for the sample from `position` on.

        With no `sample` to write to, it keeps those in focus, and skips the parts that have none.
        """
        if sample == NULL and not self.focus.meets(start, start + size):
            return 0
        if count <= LARGEST_PART:
            chosen = self.picked.data() if sample == NULL else sample + position
            if size // SPARSEST_BITMAP < count:
                stream[0] = self.pick_by_bitmap(stream[0], start, size, count, chosen)
            else:
                self.pick_by_sorting(stream, start, size, count, chosen)
            if sample == NULL:
                self.keep_in_focus(skip(self.drop_stream, position), count)
            return 0
        cdef int half = size // 2
        cdef int low = self.hypergeometric(stream, half, size - half, count)
        cdef uint64_t part = next_bits(stream)
        self.pick_between(&part, start, half, low, position, sample)
        part = next_bits(stream)
        return self.pick_between(&part, start + half, size - half, count - low, position + low, sample)

    cdef int hypergeometric(
        self, uint64_t* stream, double left, double right, double count
    ) except -1:
        """How many of `count` edges fall in the left part. Chances are relative to the mode's."""
        cdef int mode = <int>((count + 1) * (left + 1) / (left + right + 2))
        cdef double k = mode, chance = 1, total = 0
        sums = self.running_sums.data()  # from the mode upwards, and then downwards
        cdef int above, held = 0
        while chance > 1e-18:
            total += chance
            sums[held] = total
            held += 1
            chance *= (left - k) * (count - k) / ((k + 1) * (right - count + k + 1))
            k += 1
        k, chance, above = mode, 1, held
        while True:
            chance *= k * (right - count + k) / ((left - k + 1) * (count - k + 1))
            k -= 1
            if not chance > 1e-18:
                break
            total += chance
            sums[held] = total
            held += 1
        cdef int place = upper_bound(sums, sums + held - 1, next_fraction(stream) * total) - sums
        return mode + place if place < above else mode - 1 - (place - above)

    cdef void pick_by_sorting(
        self, uint64_t* stream, int start, int size, int count, int* chosen
    ) noexcept:
        """Draws as many as are missing, and removes the repeats, until none is missing."""
        cdef int i, held = 0
        while held < count:
            for i in range(held, count):
                chosen[i] = start + next_below(stream, size)
            sort(chosen, chosen + count)
            held = unique(chosen, chosen + count) - chosen

    cdef uint64_t pick_by_bitmap(
        self, uint64_t stream, int start, int size, int count, int* chosen
    ) noexcept:
        """Draws until it holds enough distinct edges, and returns the stream as it then is.

        If it needs over half of them, it draws those to leave out.
        """
        words = self.bitmap.data()
        cdef bint inverted = count > size // 2
        cdef int i, edge, last = size // 64, missing = size - count if inverted else count
        cdef int draws
        cdef uint64_t bits
        while missing:
            draws = missing  # a fixed count lets the processor overlap them
            for i in range(draws):
                edge = next_below(&stream, size)
                bits = words[edge >> 6]
                missing -= 1 - ((bits >> (edge & 63)) & 1)
                words[edge >> 6] = bits | (1ULL << (edge & 63))
        if inverted:
            for i in range(last + 1):
                words[i] = ~words[i]
            words[last] &= (1ULL << (size & 63)) - 1
        self.read_bitmap(last + 1, start, 3 + 5 * count // (4 * last + 4), chosen)
        return stream

    cdef void read_bitmap(self, int length, int start, int batch, int* chosen) noexcept:
        """Lists and clears the set bits. It may write one entry too many.

        It takes them in batches that few words exceed, so that the branches can be predicted.
        """
        words = self.bitmap.data()
        cdef int* filled = self.filled_words.data()
        cdef int i, _, base, count = 0
        cdef uint64_t bits
        for i in range(length):
            filled[count] = i
            count += words[i] != 0
        for i in filled[:count]:
            bits, base = words[i], start + 64 * i
            words[i] = 0
            while bits:
                for _ in range(batch):
                    chosen[0] = base + __builtin_ctzll(bits | 1ULL << 63)
                    chosen += bits != 0
                    bits &= bits - 1
