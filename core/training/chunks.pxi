# Gossip on a user's own memory, where this rank is one node.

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
    """The places of the numbers that no sum can carry, such as a mask's −inf. None if none."""
    cdef Py_ssize_t i
    if not (row.shape[0] and has_extreme(&row[0], row.shape[0])):
        return None
    mask = np.empty(row.shape[0], np.uint8)
    cdef uint8_t[::1] flags = mask
    for i in range(row.shape[0]):
        flags[i] = is_extreme(row[i])
    return np.flatnonzero(mask)


def add_step(real[::1] numbers, const real[::1] before, const real[::1] after):
    """Adds the change from `before` to `after`, with no arithmetic where either side stood still."""
    cdef Py_ssize_t i
    for i in range(numbers.shape[0]):
        if numbers[i] == before[i]:
            numbers[i] = after[i]
        elif after[i] != before[i]:
            numbers[i] = numbers[i] - before[i] + after[i]


cdef void weigh_row(real* row, double share, size_t count) noexcept:
    """In double precision, since a rounded share would bias every step in the same direction."""
    cdef size_t i
    for i in range(count):
        row[i] = <real>(share * row[i])


cdef void finish_mean(real* row, const real* addend, real divisor, size_t count) noexcept:
    cdef size_t i
    if addend and divisor == 2:  # halved first, so that the largest numbers do not overflow
        for i in range(count):
            row[i] = row[i] * <real>0.5 + addend[i] * <real>0.5
    elif addend or divisor != 1:
        divide_sum(row, addend, divisor, count)


@cython.final
cdef class Chunk:
    """The numbers that share a message: stretches of memory in one format, given by address.

    Whoever uses it must know that the memory is alive. It keeps only `owner` so.
    """

    cdef vector[Stretch] stretches
    cdef readonly size_t count
    cdef readonly int format
    cdef readonly object owner

    def __init__(self, int format, stretches, owner=None):
        cdef size_t address, count
        self.format, self.owner = format, owner
        for address, count in stretches:
            self.stretches.push_back(Stretch(<char*>address, count))
            self.count += count

    cdef inline size_t itemsize(self) noexcept:
        """Of the numbers as they are summed."""
        return sizeof(double) if self.format == FLOAT64 else sizeof(float)

    cdef void load(self, char* row) noexcept:
        for stretch in self.stretches:
            if self.format >= FLOAT16:
                widen(<float*>row, <uint16_t*>stretch.data, stretch.count, <Format>self.format)
            else:
                memcpy(row, stretch.data, stretch.count * self.itemsize())
            row += stretch.count * self.itemsize()

    cdef void store(self, const char* row) noexcept:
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


def sum_chunk(Transport transport, Chunk chunk):
    """Collective. The sum over all ranks, as `Chunk.read` gives it. It travels in its own format."""
    total = chunk.read()
    if transport.everyone is None:
        return total
    cdef char* row = <char*><size_t>extent(total)[0]
    transport.use_itemsize(chunk.itemsize())
    transport.wire_format = <Format>chunk.format
    if chunk.format >= FLOAT16:
        transport.average_halves(transport.everyone, <float*>row, chunk.count)
        total *= len(transport.everyone) // sizeof(int)
    else:
        transport.allreduce(transport.everyone, &transport.all_ranks, row, total.nbytes)
    transport.use_itemsize(sizeof(double))
    transport.wire_format = FLOAT64
    return total


cdef class ChunkAveraging:
    cdef Averaging averaging
    cdef vector[char] scratch

    def __init__(self, Averaging averaging):
        self.averaging = averaging

    def apply(self, list chunks, int start, int stop, bint swap_pairs=False):
        """Collective among partners. Runs these places of the planned window on each chunk."""
        cdef Transport transport = self.averaging.transport
        cdef bint weighted = self.averaging.components.weighted
        cdef Chunk chunk
        cdef int k
        transport.swaps_pairs = swap_pairs
        for k in range(start, stop):
            if self.averaging.takes_part(k):
                for chunk in chunks:
                    transport.use_itemsize(chunk.itemsize())
                    transport.wire_format = <Format>chunk.format
                    if weighted and chunk.format >= FLOAT16:
                        transport.wire_format = FLOAT32  # two bytes cannot hold a small share
                    self.apply_to(chunk, k)
        transport.use_itemsize(sizeof(double))
        transport.wire_format, transport.swaps_pairs = FLOAT64, False

    cdef int apply_to(self, Chunk chunk, int k) except -1:
        cdef char* row = chunk.stretches[0].data
        cdef bint packed = chunk.stretches.size() > 1 or chunk.format >= FLOAT16
        if packed:
            if self.scratch.size() < chunk.count * chunk.itemsize():
                self.scratch.resize(chunk.count * chunk.itemsize())
            row = self.scratch.data()
            chunk.load(row)
        if chunk.format == FLOAT64:
            average_row(self.averaging, k, <double*>row, chunk.count)
        else:
            average_row(self.averaging, k, <float*>row, chunk.count)
        if packed:
            chunk.store(row)
        return 0


cdef int average_row(Averaging averaging, int k, real* row, size_t count) except -1:
    """Collective. Gives this rank's one row the mean of its component in the k-th iteration."""
    cdef LocalComponents components = averaging.components
    cdef Transport transport = averaging.transport
    cdef double divisor = components.roots[components.starts[k].root].mass
    cdef bint by_tree = averaging.routes.rank_sets is None
    cdef bint short_numbers = transport.wire_format >= FLOAT16
    cdef bint swapped = divisor == 2 and (by_tree or transport.swaps_pairs)
    cdef int exponent
    if components.weighted:
        weigh_row(row, components.weights[0] / divisor, count)
        divisor = 1
    elif transport.wire_format == FLOAT16 and not by_tree:
        divisor = 1  # the transport sums in float32, and takes the mean before it rounds
    elif short_numbers or not swapped:
        # Scaling by a power of two is exact, and keeps the partial sums from overflowing.
        frexp(divisor - 1, &exponent)
        scale_row(row, <real>(1.0 / (1 << exponent)), count)
        divisor = (1.0 if short_numbers and not by_tree else divisor) / (1 << exponent)
    averaging.exchange(k, row, count)
    finish_mean(row, <const real*>transport.take_addend(row), <real>divisor, count)
    return 0
