# The compiled steps of a `Gossip`, the class that averages a user's arrays in a training loop.
# Each works on the user's own memory, a chunk at a time. There each rank is one node, so the
# numbers of a chunk are that node's row.

# Numbers that are next to each other in memory.
cdef struct Stretch:
    char* data
    size_t count


def extent(owner):
    """The address and the size of an array's memory."""
    cdef Py_buffer view
    PyObject_GetBuffer(owner, &view, PyBUF_STRIDES)
    found = <size_t>view.buf, view.len
    PyBuffer_Release(&view)
    return found


cdef inline bint is_extreme(real number) noexcept:
    """Whether it is not finite, or so large that the sum of two such numbers would not be."""
    return not (number + number) - (number + number) == 0


cdef bint has_extreme(const real* row, size_t count) noexcept:
    cdef int found = 0
    cdef size_t i
    for i in range(count):
        found |= is_extreme(row[i])
    return found


def extremes(const real[::1] row):
    """The indices of the extreme numbers, such as a mask's −inf, or None if there are none."""
    if not (row.shape[0] and has_extreme(&row[0], row.shape[0])):
        return None
    mask = np.empty(row.shape[0], np.uint8)
    cdef uint8_t[::1] flags = mask
    for i in range(row.shape[0]):
        flags[i] = is_extreme(row[i])
    return np.flatnonzero(mask)


def add_step(real[::1] numbers, const real[::1] before, const real[::1] after):
    """Adds the change from `before` to `after`, with no arithmetic where either side stood still."""
    for i in range(numbers.shape[0]):
        if numbers[i] == before[i]:
            numbers[i] = after[i]
        elif after[i] != before[i]:
            numbers[i] = numbers[i] - before[i] + after[i]


@cython.final
cdef class Chunk:
    """The numbers that share a message: stretches of memory in one format, given by address.

    It keeps only `owner` alive, so its user must make sure that the memory still exists.
    """

    cdef vector[Stretch] stretches
    cdef readonly size_t count
    cdef readonly int format
    cdef readonly object owner

    def __init__(self, int format, stretches, owner=None):
        """`format` is an index into FORMATS, and each stretch is (address, count of numbers)."""
        cdef size_t address, count
        self.format, self.owner = format, owner
        for address, count in stretches:
            self.stretches.push_back(Stretch(<char*>address, count))
            self.count += count

    cdef inline size_t itemsize(self) noexcept:
        """The bytes of one number as it is summed. Numbers of 2 bytes are summed as floats."""
        return sizeof(double) if self.format == FLOAT64 else sizeof(float)

    cdef void load(self, char* row) noexcept:
        """Copies the stretches into one row, and turns numbers of 2 bytes into floats."""
        for stretch in self.stretches:
            if self.format >= FLOAT16:
                widen(<float*>row, <uint16_t*>stretch.data, stretch.count, <Format>self.format)
            else:
                memcpy(row, stretch.data, stretch.count * self.itemsize())
            row += stretch.count * self.itemsize()

    cdef void store(self, const char* row) noexcept:
        """The reverse of `load`."""
        for stretch in self.stretches:
            if self.format >= FLOAT16:
                narrow(<uint16_t*>stretch.data, <float*>row, stretch.count, <Format>self.format)
            else:
                memcpy(stretch.data, row, stretch.count * self.itemsize())
            row += stretch.count * self.itemsize()

    def read(self):
        """A copy of the numbers, as float64 if they are that, and otherwise as float32."""
        row = np.empty(self.count, np.float64 if self.format == FLOAT64 else np.float32)
        self.load(<char*><size_t>extent(row)[0])
        return row

    def write(self, numbers):
        kind = np.float64 if self.format == FLOAT64 else np.float32
        row = np.ascontiguousarray(numbers, kind).reshape(self.count)
        self.store(<char*><size_t>extent(row)[0])


cdef class ChunkStep:
    """A subclass gives one iteration of a method that keeps no state, on this rank's one row."""

    cdef Transport transport
    cdef vector[char] scratch
    cdef Format narrowest  # the least precise format in which the numbers may travel
    cdef int place  # of the running iteration, in its window
    cdef int64_t iteration, position  # the position counts the iterations that these chunks have had
    cdef readonly bint cyclic  # whether what an iteration does depends on `position`

    def __init__(self, Transport transport):
        self.transport, self.narrowest = transport, BFLOAT16

    def apply(
        self, list chunks, int64_t first, int64_t start, int64_t stop, int64_t position,
        bint swap_pairs,
    ):
        """Runs the iterations from `start` up to `stop`, of the window that begins at `first`.

        The ranks that exchange rows in them must all call it. `position` is that of iteration
        `start`. With `swap_pairs`, a component of two ranks trades rows in place of an allreduce.
        """
        transport = self.transport
        cdef Chunk chunk
        transport.swaps_pairs = swap_pairs
        for k in range(start, stop):
            self.place, self.iteration, self.position = k - first, k, position + k - start
            if self.takes_part():
                for chunk in chunks:
                    transport.itemsize = chunk.itemsize()
                    transport.wire_format = <Format>min(chunk.format, <int>self.narrowest)
                    self.apply_to(chunk)
        transport.itemsize = sizeof(double)
        transport.wire_format, transport.swaps_pairs = FLOAT64, False

    cdef int apply_to(self, Chunk chunk) except -1:
        """Steps a chunk in place if it is one stretch of floats or doubles, and else a copy."""
        row = chunk.stretches[0].data
        cdef bint packed = chunk.stretches.size() > 1 or chunk.format >= FLOAT16
        if packed:
            if self.scratch.size() < chunk.count * chunk.itemsize():
                self.scratch.resize(chunk.count * chunk.itemsize())
            row = self.scratch.data()
            chunk.load(row)
        self.step(row, chunk.count, chunk.format == FLOAT64)
        if packed:
            chunk.store(row)
        return 0

    cdef bint takes_part(self) noexcept:
        return self.transport.ranks > 1

    cdef int step(self, char* row, size_t count, bint doubles) except -1:
        raise NotImplementedError


cdef class ChunkAveraging(ChunkStep):
    """The row takes the mean of its component."""

    cdef Averaging averaging

    def __init__(self, Averaging averaging):
        super().__init__(averaging.transport)
        self.averaging = averaging
        if averaging.components.weighted:
            self.narrowest = FLOAT32  # two bytes cannot hold a small share

    cdef bint takes_part(self) noexcept:
        return self.averaging.takes_part(self.place)

    cdef int step(self, char* row, size_t count, bint doubles) except -1:
        if doubles:
            return average_row(self.averaging, self.place, <double*>row, count)
        return average_row(self.averaging, self.place, <float*>row, count)


cdef class ChunkMixing(ChunkStep):
    """The ranks' rows are multiplied by the mixing matrix W."""

    cdef Mixing mixing

    def __init__(self, Mixing mixing):
        super().__init__(mixing.halo.transport)
        self.mixing = mixing

    cdef int step(self, char* row, size_t count, bint doubles) except -1:
        if doubles:
            return mix_row(self.mixing, self.iteration, <double*>row, count)
        return mix_row(self.mixing, self.iteration, <float*>row, count)


cdef class ChunkShifting(ChunkStep):
    """The row takes its mean with that of rank − hop, modulo the number of ranks.

    Each iteration uses the next of `hops`, in a cycle.
    """

    cdef vector[int] hops

    def __init__(self, Transport transport, hops):
        super().__init__(transport)
        self.hops, self.cyclic = hops, True

    cdef int step(self, char* row, size_t count, bint doubles) except -1:
        rank = self.transport.rank
        ranks = self.transport.ranks
        hop = self.hops[self.position % self.hops.size()]
        theirs = self.transport.shift(
            row, count * self.transport.itemsize, (rank + hop) % ranks, (rank + ranks - hop) % ranks
        )
        if doubles:
            finish_mean(<double*>row, <double*>theirs, <double>2, count)
        else:
            finish_mean(<float*>row, <float*>theirs, <float>2, count)
        return 0


cdef class ChunkAllreduce(ChunkStep):
    """The row takes the mean over all ranks."""

    cdef int step(self, char* row, size_t count, bint doubles) except -1:
        if doubles:
            return mean_over_all(self.transport, <double*>row, count)
        return mean_over_all(self.transport, <float*>row, count)


cdef void weigh_row(real* row, double share, size_t count) noexcept:
    """Multiplies the row by `share`.

    It does so in double precision, since a rounded share would bias every step the same way.
    """
    cdef size_t i
    for i in range(count):
        row[i] = <real>(share * row[i])


cdef double scale_down(real* row, double addends, size_t count) noexcept:
    """Shrinks the row so that a sum of `addends` such rows cannot overflow. Returns the factor.

    The factor is a power of two, so the scaling is exact.
    """
    cdef int exponent
    frexp(addends - 1, &exponent)
    scale_row(row, <real>(1.0 / (1 << exponent)), count)
    return 1.0 / (1 << exponent)


cdef void finish_mean(real* row, const real* addend, real divisor, size_t count) noexcept:
    """Makes the row (row + addend) / divisor. The addend may be NULL."""
    cdef size_t i
    if addend and divisor == 2:  # halved first, so that the largest numbers do not overflow
        for i in range(count):
            row[i] = row[i] * <real>0.5 + addend[i] * <real>0.5
    elif addend or divisor != 1:
        divide_sum(row, addend, divisor, count)


cdef int average_row(Averaging averaging, int k, real* row, size_t count) except -1:
    """Gives the row its component's mean. It is scaled down first if the sum could overflow."""
    cdef LocalComponents components = averaging.components
    cdef Transport transport = averaging.transport
    cdef double factor, divisor = components.roots[components.starts[k].root].mass
    cdef bint by_tree = averaging.routes.rank_sets is None
    cdef bint short_numbers = transport.wire_format >= FLOAT16
    # Two ranks that swap their rows need no scaling, as `finish_mean` halves before it adds.
    cdef bint swapped = divisor == 2 and (by_tree or transport.swaps_pairs)
    # Each branch leaves in `divisor` what the row must still be divided by after the exchange.
    if components.weighted:
        weigh_row(row, components.weights[0] / divisor, count)
        divisor = 1
    elif transport.wire_format == FLOAT16 and not by_tree:
        divisor = 1  # the transport sums in float32, and takes the mean before it rounds
    elif short_numbers or not swapped:
        factor = scale_down(row, divisor, count)
        divisor = factor if short_numbers and not by_tree else factor * divisor
    averaging.exchange(k, row, count)
    finish_mean(row, <const real*>transport.take_addend(row), <real>divisor, count)
    return 0


cdef int mean_over_all(Transport transport, real* row, size_t count) except -1:
    """Collective. Gives the row its mean over all ranks, with the scaling of `average_row`."""
    cdef double ranks = transport.ranks
    cdef double divisor = 1 if transport.wire_format == FLOAT16 else scale_down(row, ranks, count)
    if transport.wire_format >= FLOAT16:
        transport.average_halves(transport.everyone, <float*>row, count)
    else:
        divisor *= ranks
        transport.sum_over_all(row, count * sizeof(real))
    finish_mean(row, <const real*>NULL, <real>divisor, count)
    return 0


cdef int mix_row(Mixing mixing, int64_t iteration, real* row, size_t count) except -1:
    """Adds (W − I)x to the row. Equal numbers add nothing, so a −inf that all share stays."""
    cdef size_t i, size = count * sizeof(real)
    if mixing.own_ghosts.size() * sizeof(double) < mixing.ghosts * size:
        mixing.own_ghosts.resize(mixing.ghosts * size // sizeof(double) + 1)
    cdef real* ghosts = <real*>mixing.own_ghosts.data()
    cdef real* theirs
    cdef real* change = NULL  # it is summed in the place of the first neighbour's row
    cdef real weight, term
    cdef int edge, far
    mixing.fetch(iteration, row, ghosts, size)
    for edge in range(mixing.ends.shape[0]):
        if mixing.up and not mixing.up[edge]:
            continue
        # `far` is the side of the edge, 0 or 1, that the neighbour is on.
        far = mixing.ends[edge, 1] < 0
        theirs = ghosts + (-1 - mixing.ends[edge, far]) * count
        weight = <real>mixing.weights[edge, 1 - far]
        for i in range(count):
            term = weight * (theirs[i] - row[i])
            theirs[i] = 0 if theirs[i] == row[i] else term
        if change:
            add_row(change, theirs, count)
        else:
            change = theirs
    if change:
        add_row(row, change, count)
    return 0
