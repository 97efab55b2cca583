# Which edges iteration k samples, and which links are down in it.
#
# Each iteration has a random stream of its own, keyed by the seed and k, so any rank can start
# anywhere. Checkpoints rely on these streams never changing. A stream is the 64-bit state of a
# SplitMix64 generator, which each draw advances by the constant 0x9E3779B97F4A7C15.


cdef inline uint64_t mix(uint64_t bits) noexcept:
    """The SplitMix64 finaliser."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline uint64_t substream(uint64_t key, uint64_t index) noexcept:
    """The start of the stream with this number, among those that a key stands for."""
    return mix(key + (index + 1) * 0x9E3779B97F4A7C15ULL)


cdef inline uint64_t next_bits(uint64_t* stream) noexcept:
    stream[0] += 0x9E3779B97F4A7C15ULL
    return mix(stream[0])


cdef inline uint64_t skip(uint64_t stream, uint64_t draws) noexcept:
    """The stream as it will be after this many calls of `next_bits`."""
    return stream + draws * 0x9E3779B97F4A7C15ULL


cdef inline double next_fraction(uint64_t* stream) noexcept:
    """A uniform number in [0, 1): 53 random bits, divided by 2^53."""
    return (next_bits(stream) >> 11) * (1.0 / 9007199254740992.0)


cdef inline int next_below(uint64_t* stream, uint32_t bound) noexcept:
    """An integer in [0, bound). It is exactly uniform, by Lemire's multiply-and-reject."""
    cdef uint64_t product = (next_bits(stream) >> 32) * bound
    if <uint32_t>product < bound:
        while <uint32_t>product < (<uint32_t>(0 - bound)) % bound:
            product = (next_bits(stream) >> 32) * bound
    return <int>(product >> 32)


cdef inline int push_choice(uint64_t stream, int node, int degree) noexcept:
    """Which of its edges a node pushes along; its neighbours can work this out too."""
    stream = substream(stream, node)
    return next_below(&stream, degree)


def uniform_rows(uint64_t seed, uint64_t index, uint64_t draw, const int64_t[::1] keys, width):
    """A row of numbers in [0, 1) for each key. It depends on the other arguments alone."""
    all_rows = np.empty((keys.shape[0], width))
    cdef double[:, ::1] rows = all_rows
    cdef uint64_t stream, shared = substream(substream(substream(seed, 1), index), draw)
    for i in range(rows.shape[0]):
        stream = substream(shared, keys[i])
        for d in range(rows.shape[1]):
            rows[i, d] = next_fraction(&stream)
    return all_rows


cdef class Sampler:
    """A subclass gives `pick`. Each edge that it picks is then dropped with the chance `drop`."""

    cdef uint64_t key
    cdef double drop
    cdef readonly int max_edges  # edges in one iteration, at most
    cdef readonly bint fixed_size  # whether every iteration has just so many
    cdef EdgeSet focus  # the edges that this rank needs to know of, or None for all
    cdef vector[int] picked, in_focus  # one iteration's edges, and a window's that are in focus

    def __init__(self, uint64_t seed, double drop, int max_edges, bint fixed_size=False):
        self.key, self.drop, self.max_edges = substream(seed, 0), drop, max_edges
        self.fixed_size = fixed_size and drop == 0

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        """Writes the edges in ascending order, and returns their number."""
        raise NotImplementedError

    def focus_on(self, edge_ids):
        """From now on, `draw` leaves out all but these edges, which must ascend."""
        self.focus = EdgeSet(edge_ids)

    def draw(self, int64_t first, int64_t count):
        """Returns ids and offsets: iteration first + k uses ids[offsets[k]:offsets[k + 1]]."""
        all_offsets = np.zeros(count + 1, np.int64)
        cdef int64_t[::1] offsets = all_offsets
        cdef int[::1] ids
        if self.focus is None:
            ids = all_ids = np.empty(count * self.max_edges + 1, np.int32)
            self.fill(first, count, &ids[0], &offsets[0])
        else:
            self.in_focus.clear()
            for k in range(count):
                self.pick_in_focus(first + k, substream(self.key, first + k))
                offsets[k + 1] = self.in_focus.size()
            ids = all_ids = np.empty(offsets[count] + 1, np.int32)
            if offsets[count]:
                memcpy(&ids[0], self.in_focus.data(), offsets[count] * sizeof(int))
        return all_ids[:offsets[count]], all_offsets

    cdef int fill(self, int64_t first, int64_t count, int* ids, int64_t* offsets) except -1:
        cdef uint64_t stream
        for k in range(count):
            stream = substream(self.key, first + k)
            picked = self.pick(first + k, &stream, ids + offsets[k])
            offsets[k + 1] = offsets[k] + self.drop_some(stream, ids + offsets[k], picked)
        return 0

    cdef int pick_in_focus(self, int64_t iteration, uint64_t stream) except -1:
        self.picked.resize(self.max_edges + 1)
        count = self.pick(iteration, &stream, self.picked.data())
        return self.keep_in_focus(stream, count)

    cdef int keep_in_focus(self, uint64_t stream, int count) except -1:
        """Appends to `in_focus` those of `picked` that are in focus and are not dropped."""
        ids = self.picked.data()
        cdef size_t i = 0, run = 0, stop = self.drop_some(stream, ids, count)
        while self.focus.seek(ids, &i, stop, &run):
            after = first_above(ids, i, stop, self.focus.stops[run] - 1)
            self.in_focus.insert(self.in_focus.end(), ids + i, ids + after)
            i = after
        return 0

    cdef inline int drop_some(self, uint64_t stream, int* ids, int count) noexcept:
        """Removes the edges whose links fail, with one draw for each. Returns how many are left."""
        cdef int kept = 0
        if not self.drop:
            return count
        for i in range(count):
            ids[kept] = ids[i]
            kept += next_fraction(&stream) >= self.drop
        return kept


cdef class MatchingSampler(Sampler):
    """Goes through the edges in random order, and keeps those whose ends are both free."""

    cdef const int[:, ::1] edges
    cdef vector[int] order  # the edges, shuffled only as far as they are needed
    cdef vector[int] swaps  # the places that the shuffle changed, which are then put right
    cdef vector[char] taken  # for each node

    def __init__(self, int nodes, edges, int tau, seed, drop):
        super().__init__(seed, drop, min(tau, nodes // 2))
        self.edges = edges
        self.taken.resize(nodes)
        cdef int edge
        for edge in range(self.edges.shape[0]):
            self.order.push_back(edge)

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        cdef int held = 0, seen = 0, total = self.order.size()
        self.swaps.clear()
        while held < self.max_edges and seen < total:
            other = seen + next_below(stream, total - seen)
            edge = self.order[other]
            self.order[other] = self.order[seen]
            self.swaps.push_back(other)
            seen += 1
            if not (self.taken[self.edges[edge, 0]] or self.taken[self.edges[edge, 1]]):
                self.taken[self.edges[edge, 0]] = self.taken[self.edges[edge, 1]] = True
                chosen[held] = edge
                held += 1
        for other in self.swaps:
            self.order[other] = other
        for i in range(held):
            self.taken[self.edges[chosen[i], 0]] = self.taken[self.edges[chosen[i], 1]] = False
        sort(chosen, chosen + held)
        return held


cdef class WeightedSampler(Sampler):
    """Draws τ edges without replacement, with chances in proportion to their weights.

    `sums` is a binary tree, in which entry i is the sum of its children, 2i and 2i + 1. With m
    edges, entry m + e is the weight of edge e, and entry 1 is the total.
    """

    cdef const double[::1] weights
    cdef vector[double] sums

    def __init__(self, weights, int tau, seed, drop):
        super().__init__(seed, drop, tau, True)
        self.weights = weights
        cdef size_t i, edges = self.weights.shape[0]
        self.sums.resize(2 * edges)
        for i in range(edges):
            self.sums[edges + i] = self.weights[i]
        for i in reversed(range(1, edges)):
            self.sums[i] = self.sums[2 * i] + self.sums[2 * i + 1]

    cdef void set_weight(self, int edge, double weight) noexcept:
        # Sums are made anew, never adjusted, so that putting an edge back leaves no trace.
        cdef size_t i = self.weights.shape[0] + edge
        self.sums[i] = weight
        while i > 1:
            i //= 2
            self.sums[i] = self.sums[2 * i] + self.sums[2 * i + 1]

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        cdef size_t i, edges = self.weights.shape[0]
        for held in range(self.max_edges):
            point = next_fraction(stream) * self.sums[1]
            i = 1
            while i < edges:
                i *= 2
                if point >= self.sums[i] and self.sums[i + 1] > 0:
                    point -= self.sums[i]
                    i += 1
            chosen[held] = i - edges
            self.set_weight(chosen[held], 0)
        for held in range(self.max_edges):
            self.set_weight(chosen[held], self.weights[chosen[held]])
        sort(chosen, chosen + self.max_edges)
        return self.max_edges


cdef class NodeSampler(Sampler):
    """A sampler that starts from nodes: node i has the edges incident[starts[i]:starts[i + 1]]."""

    cdef const int[:, ::1] edges
    cdef const int64_t[::1] starts
    cdef const int[::1] incident
    cdef int nodes

    def __init__(self, edges, starts, incident, int max_edges, seed, drop):
        super().__init__(seed, drop, max_edges)
        self.edges = edges
        self.starts = starts
        self.incident = incident
        self.nodes = len(starts) - 1

    cdef inline int degree(self, int node) noexcept:
        return self.starts[node + 1] - self.starts[node]


cdef class NeighbourhoodSampler(NodeSampler):
    """All the edges of one random node."""

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        node = next_below(stream, self.nodes)
        memcpy(chosen, &self.incident[self.starts[node]], self.degree(node) * sizeof(int))
        return self.degree(node)


cdef class PathSampler(NodeSampler):
    """A walk from a random node that never returns to one, until it has τ edges or is stuck."""

    cdef vector[char] visited
    cdef vector[int] open_edges

    cdef inline int across(self, int edge, int node) noexcept:
        """The edge's other node."""
        return self.edges[edge, 0] ^ self.edges[edge, 1] ^ node

    cdef int next_edge(self, uint64_t* stream, int node) except -2:
        """A random edge from the node to one that is not yet visited, or −1."""
        edges = &self.incident[self.starts[node]]
        degree = self.degree(node)
        cdef int i
        # A few blind tries spare a hub the scan of all its edges.
        for i in range(3):
            edge = edges[next_below(stream, degree)]
            if not self.visited[self.across(edge, node)]:
                return edge
        self.open_edges.clear()
        for i in range(degree):
            if not self.visited[self.across(edges[i], node)]:
                self.open_edges.push_back(edges[i])
        if self.open_edges.empty():
            return -1
        return self.open_edges[next_below(stream, self.open_edges.size())]

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        node = next_below(stream, self.nodes)
        cdef int held = 0
        self.visited.resize(self.nodes)
        while held < self.max_edges:
            edge = self.next_edge(stream, node)
            if edge < 0:
                break
            self.visited[node] = True
            node = self.across(edge, node)
            chosen[held] = edge
            held += 1
        for i in range(held):
            self.visited[self.edges[chosen[i], 0]] = self.visited[self.edges[chosen[i], 1]] = False
        sort(chosen, chosen + held)
        return held


cdef class PushSampler(NodeSampler):
    """Push-sum's choices, for the record: entry i is the edge that node i pushed along."""

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        for node in range(self.max_edges):
            choice = push_choice(stream[0], node, self.degree(node))
            chosen[node] = self.incident[self.starts[node] + choice]
        return self.max_edges


cdef class ReplaySampler(Sampler):
    """Samples that are given, in the form that `draw` returns."""

    cdef const int[::1] ids
    cdef const int64_t[::1] offsets

    def __init__(self, ids, offsets, seed, drop):
        sizes = np.diff(offsets)
        max_edges = sizes.max(initial=0)
        super().__init__(seed, drop, max_edges, (sizes == max_edges).all())
        self.ids = ids
        self.offsets = offsets

    cdef int pick(self, int64_t iteration, uint64_t* stream, int* chosen) except -1:
        if iteration + 1 >= self.offsets.shape[0]:
            raise IndexError("the schedule has no such iteration")
        cdef int size = self.offsets[iteration + 1] - self.offsets[iteration]
        if size:
            memcpy(chosen, &self.ids[self.offsets[iteration]], size * sizeof(int))
        return size


@cython.final
cdef class Outages:
    """Which links are down. The iterations are cut into spells of `length`, and a link is down for
    a whole spell with the chance `drop`.

    That depends on the seed, the edge and the spell alone, so both ends of a link know it with no
    message, on any number of ranks.
    """

    cdef uint64_t key
    cdef double drop
    cdef int64_t length, known_spell
    cdef const int[::1] edge_ids
    cdef unsigned char[::1] known  # whether each of `edge_ids` works in `known_spell`

    def __init__(self, uint64_t seed, double drop, int64_t length, edge_ids):
        self.key, self.drop, self.length = substream(seed, 2), drop, length
        self.edge_ids, self.known_spell = edge_ids, -1
        self.known = np.empty(len(edge_ids) + 1, np.uint8)

    cdef inline bint works(self, int64_t spell, int edge_id) noexcept:
        cdef uint64_t stream = substream(substream(self.key, spell), edge_id)
        return next_fraction(&stream) >= self.drop

    cdef const unsigned char* at(self, int64_t iteration) noexcept:
        """A flag for each of `edge_ids`, which says whether it works in this iteration."""
        spell = iteration // self.length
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
        cdef int64_t k, count = 0
        for k in range(offsets.shape[0] - 1):
            for i in range(offsets[k], offsets[k + 1]):
                kept[count] = ids[i]
                count += self.works((first + k) // self.length, ids[i])
            stops[k + 1] = count
        return all_ids[:count], all_offsets


cdef inline const unsigned char* working_links(Outages outages, int64_t iteration) noexcept:
    """The flags of `Outages.at`, or NULL if links never fail."""
    if outages is None:
        return NULL
    return outages.at(iteration)


# Uniform subsets of τ edges, in ascending order.
#
# A large sample is split between the halves of the edge range by a hypergeometric draw, and so on
# down. Each part is then drawn in cache, from a stream of its own, and a rank can skip the parts
# that lie outside its shard. No library function is used, so every machine draws alike.

cdef enum:
    LARGEST_PART = 4096  # the most edges that are drawn without a further split
    SPARSEST_BITMAP = 512  # edges for each one drawn; past this, sorting beats scanning


cdef class UniformSampler(Sampler):
    """Draws τ distinct edges, with the same chance for every such set."""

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
        cdef uint64_t stream, key = self.key
        edges = self.edges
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
        low = self.hypergeometric(stream, half, size - half, count)
        cdef uint64_t part = next_bits(stream)
        self.pick_between(&part, start, half, low, position, sample)
        part = next_bits(stream)
        return self.pick_between(&part, start + half, size - half, count - low, position + low, sample)

    cdef int hypergeometric(
        self, uint64_t* stream, double left, double right, double count
    ) except -1:
        """Draws how many of `count` distinct edges fall in the left of two parts of these sizes.

        It sums the chances outwards from the mode, each relative to the mode's, until they are
        negligible, and then picks a random point in that sum.
        """
        mode = <int>((count + 1) * (left + 1) / (left + right + 2))
        cdef double k = mode, chance = 1, total = 0
        sums = self.running_sums.data()  # from the mode upwards, and then downwards
        cdef int held = 0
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
        cdef int held = 0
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
        cdef int i, last = size // 64, missing = size - count if inverted else count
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
        # The batch is a quarter more than the mean number of bits that are set in a word, plus 3.
        self.read_bitmap(last + 1, start, 3 + 5 * count // (4 * last + 4), chosen)
        return stream

    cdef void read_bitmap(self, int length, int start, int batch, int* chosen) noexcept:
        """Lists and clears the set bits of the first `length` words. Bit 0 is the edge `start`.

        It takes `batch` bits of a word at a time. Few words have more, so the branches can be
        predicted. It may write one entry past the last edge in `chosen`.
        """
        words = self.bitmap.data()
        filled = self.filled_words.data()
        cdef int base, count = 0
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
