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


cdef class ChunkAveraging:
    cdef Averaging averaging
    cdef vector[char] scratch

    def __init__(self, Averaging averaging):
        self.averaging = averaging

    def apply(self, list chunks, int start, int stop, bint swap_pairs=False):
        """Collective among partners. Runs these places of the planned window on each chunk."""
        cdef Transport transport = self.averaging.transport
        cdef Chunk chunk
        cdef int k
        transport.swaps_pairs = swap_pairs
        for k in range(start, stop):
            if self.averaging.takes_part(k):
                for chunk in chunks:
                    transport.use_itemsize(chunk.itemsize())
                    transport.wire_format = <Format>chunk.format
                    self.apply_to(chunk, k)
        transport.use_itemsize(sizeof(double))
        transport.wire_format, transport.swaps_pairs = FLOAT64, False

    cdef int apply_to(self, Chunk chunk, int k) except -1:
        cdef LocalComponents components = self.averaging.components
        cdef double divisor = components.roots[components.starts[k].root].mass
        cdef char* row = chunk.stretches[0].data
        cdef bint packed = chunk.stretches.size() > 1 or chunk.format >= FLOAT16
        cdef int exponent
        if packed:
            if self.scratch.size() < chunk.count * chunk.itemsize():
                self.scratch.resize(chunk.count * chunk.itemsize())
            row = self.scratch.data()
            chunk.load(row)
        if chunk.format >= FLOAT16 and self.averaging.routes.rank_sets is not None:
            divisor = 1  # the transport takes the mean before it rounds
        elif chunk.format >= FLOAT16:
            # Partial sums travel short, so they are scaled, by a power of two, not to overflow.
            frexp(divisor - 1, &exponent)
            scale_row(<float*>row, <float>(1.0 / (1 << exponent)), chunk.count)
            divisor /= 1 << exponent
        self.averaging.exchange(k, row, chunk.count)
        cdef const char* addend = self.averaging.transport.take_addend(row)
        if chunk.format == FLOAT64:
            divide_sum(<double*>row, <const double*>addend, divisor, chunk.count)
        elif addend or divisor != 1:
            divide_sum(<float*>row, <const float*>addend, <float>divisor, chunk.count)
        if packed:
            chunk.store(row)
        return 0
