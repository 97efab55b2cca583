# A user's own memory, cut into the messages of a Gossip.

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
