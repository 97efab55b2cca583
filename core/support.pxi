# Small tools that the other parts share: a clock, rows of numbers, union-find, search, varints,
# which are integers in as few bytes as they need, and numbers of 2 bytes.

cdef extern from * nogil:
    int __builtin_ctzll(uint64_t)
    void __builtin_prefetch(const void*)

cdef enum:
    LOOKAHEAD = 40  # entries to prefetch ahead: a sparse sample misses the cache at each one


cdef clockid_t meter_clock = CLOCK_MONOTONIC


cdef inline double now() noexcept:
    """The meter's clock, in seconds."""
    cdef timespec time
    clock_gettime(meter_clock, &time)
    return time.tv_sec + 1e-9 * time.tv_nsec


def use_cpu_clock():
    """Makes the meter read this thread's CPU time, for benchmarks with more ranks than cores."""
    global meter_clock
    meter_clock = CLOCK_THREAD_CPUTIME_ID


cdef inline int require_indexable(size_t count, str what) except -1:
    """Raises unless a list with two entries for each of `count` things fits 32-bit indices."""
    if count >= 1 << 30:
        raise MemoryError(f"one rank cannot index {count:,} {what}; use a smaller tau")
    return 0


ctypedef fused real:
    float
    double


cdef inline void add_row(real* target, const real* source, size_t width) noexcept:
    cdef size_t d
    for d in range(width):
        target[d] += source[d]


cdef inline void add_multiple(
    double* target, double factor, const double* source, size_t width
) noexcept:
    for d in range(width):
        target[d] += factor * source[d]


cdef inline void copy_row(double* target, const double* source, size_t width) noexcept:
    if width == 1:
        target[0] = source[0]
    else:
        memcpy(target, source, width * sizeof(double))


cdef inline void scale_row(real* row, real factor, size_t width) noexcept:
    cdef size_t d
    for d in range(width):
        row[d] *= factor


cdef inline bint has_exact_reciprocal(double divisor) noexcept:
    """Whether it is a power of two, so that multiplying, which is faster, can replace dividing.

    A rounded reciprocal would leak mass in the same direction at every step.
    """
    cdef int exponent
    return frexp(divisor, &exponent) == 0.5


cdef inline void divide_row(real* row, real divisor, size_t width) noexcept:
    cdef size_t d
    if width > 8 and has_exact_reciprocal(divisor):
        scale_row(row, <real>(1 / divisor), width)
        return
    for d in range(width):
        row[d] /= divisor


cdef inline void divide_sum(real* row, const real* addend, real divisor, size_t width) noexcept:
    """Makes the row (row + addend) / divisor, in one pass. The addend may be NULL."""
    cdef size_t d
    cdef real reciprocal = 1 / divisor
    if addend == NULL:
        divide_row(row, divisor, width)
    elif has_exact_reciprocal(divisor):
        for d in range(width):
            row[d] = (row[d] + addend[d]) * reciprocal
    else:
        for d in range(width):
            row[d] = (row[d] + addend[d]) / divisor


cdef inline int find_root(int* parent, int node) noexcept:
    """The root of a node in a union-find, where a root is any node with a negative entry."""
    while parent[node] >= 0:
        above = parent[node]
        if parent[above] < 0:
            return above
        parent[node] = parent[above]
        node = parent[above]
    return node


cdef inline int step_up(const int* parent, int node) noexcept:
    """A node's parent, or the node itself if it is a root.

    It is written without a branch, since the processor could not predict one on a random sample.
    """
    above = parent[node]
    # `above >> 31` has all its bits set if `above` is negative, and none otherwise.
    return above ^ ((above ^ node) & (above >> 31))


cdef inline int unite(int* parent, int a, int b) noexcept:
    """Merges the sets of a and b under the lower of their roots, and returns the other root.

    It returns −1 if they were in one set already.
    """
    a = find_root(parent, a)
    b = find_root(parent, b)
    if a == b:
        return -1
    parent[max(a, b)] = min(a, b)
    return max(a, b)


cdef inline size_t first_above(const int* ascending, size_t start, size_t stop, int value) noexcept:
    """The first place from `start` on whose entry is above `value`, or else `stop`.

    It searches in doubling strides, so it costs the logarithm of the distance that it moves.
    """
    cdef size_t stride = 1
    while start < stop and ascending[start] <= value:
        if start + stride >= stop or ascending[start + stride] > value:
            stop = min(stop, start + stride)
            return upper_bound(ascending + start, ascending + stop, value) - ascending
        start += stride
        stride *= 2
    return start


cdef inline uint64_t pack(int high, int low) noexcept:
    """Two non-negative numbers as one sort key."""
    return (<uint64_t>high << 32) | <uint32_t>low


cdef inline int high_half(uint64_t key) noexcept:
    return <int>(key >> 32)


cdef inline int low_half(uint64_t key) noexcept:
    return <int><uint32_t>key


# The next three give the address of a view's memory, or NULL if it is empty, as on a rank without
# nodes. Indexing an empty view would fail in a build that checks its bounds.
cdef inline const int* start_of(const int[::1] view) noexcept:
    return &view[0] if view.shape[0] else NULL


cdef inline const int* first_row(const int[:, ::1] view) noexcept:
    return &view[0, 0] if view.shape[0] else NULL


cdef inline double* first_entry(const double[:, ::1] rows) noexcept:
    return <double*>&rows[0, 0] if rows.shape[0] and rows.shape[1] else NULL


cdef inline void* address_of(array) except? NULL:
    """The address of a C-contiguous array. It is many times quicker to get than a typed view."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    address = view.buf
    PyBuffer_Release(&view)
    return address


cdef inline int put_varint(vector[uint8_t]& message, uint64_t number) except -1:
    """Appends a number, seven bits to a byte, lowest first. A byte's top bit says more follow."""
    while number >= 128:
        message.push_back(<uint8_t>(number | 128))
        number >>= 7
    message.push_back(number)
    return 0


cdef inline uint64_t take_varint(const uint8_t** cursor) noexcept:
    """Reads a number that `put_varint` wrote, and moves the cursor past it."""
    cdef uint64_t byte = 128, number = 0
    cdef int shift = 0
    while byte & 128:
        byte = cursor[0][0]
        cursor[0] += 1
        number |= (byte & 127) << shift
        shift += 7
    return number


cdef inline bytes as_bytes(vector[uint8_t]& message):
    return PyBytes_FromStringAndSize(<char*>message.data(), message.size())


cdef class EdgeSet:
    """A shard's edges, as runs of consecutive numbers in the whole graph.

    Run i holds the numbers from starts[i] up to stops[i], and adding shifts[i] gives their rows.
    """

    cdef vector[int] starts, stops, shifts

    def __init__(self, const int[::1] ascending):
        cdef int row
        for row in range(ascending.shape[0]):
            if row == 0 or ascending[row] != ascending[row - 1] + 1:
                self.starts.push_back(ascending[row])
                self.stops.push_back(0)
                self.shifts.push_back(row - ascending[row])
            self.stops[self.stops.size() - 1] = ascending[row] + 1

    cdef inline bint seek(self, const int* ids, size_t* i, size_t stop, size_t* run) noexcept:
        """Moves `i` to the next of the ascending `ids` that is in the set, and `run` to its run.

        Returns False if there is none before ids[stop].
        """
        while i[0] < stop:
            run[0] = first_above(self.stops.data(), run[0], self.stops.size(), ids[i[0]])
            if run[0] == self.stops.size():
                break
            if ids[i[0]] >= self.starts[run[0]]:
                return True
            i[0] = first_above(ids, i[0], stop, self.starts[run[0]] - 1)
        return False

    cdef bint meets(self, int start, int stop) noexcept:
        """Whether it has any of the numbers from `start` up to `stop`."""
        run = first_above(self.stops.data(), 0, self.stops.size(), start)
        return run < self.stops.size() and self.starts[run] < stop


def component_roots(int nodes, const int[:, ::1] edges):
    """For each node, the lowest node of its connected component."""
    roots = np.full(nodes, -1, np.int32)
    cdef int[::1] parent = roots
    for edge in range(edges.shape[0]):
        unite(&parent[0], edges[edge, 0], edges[edge, 1])
    for node in range(nodes):
        # A parent has a lower number than its child, so it already points to the root.
        parent[node] = node if parent[node] < 0 else parent[parent[node]]
    return roots


# The formats of a user's arrays. The two short ones travel as they are, and are summed as floats.

cdef enum Format:
    FLOAT64
    FLOAT32
    FLOAT16
    BFLOAT16

FORMATS = ("float64", "float32", "float16", "bfloat16")

cdef union FloatBits:
    float number
    uint32_t bits


# A float16 has a sign bit, 5 bits of exponent and 10 of fraction. A float has 1, 8 and 23. So the
# fractions are 13 places apart, and the exponents' biases, 15 and 127, differ by 112.
# A bfloat16 is the upper half of a float.
cdef inline float from_float16(uint32_t half) noexcept:
    cdef FloatBits value
    value.bits = (half & 0x7FFFu) << 13
    if half & 0x7C00u == 0x7C00u:  # infinity or NaN
        value.bits |= 0x7F800000u
    else:
        value.number *= <float>5192296858534827628530496329220096.0  # 2^112 mends the exponent
    value.bits |= (half & 0x8000u) << 16
    return value.number


cdef inline uint32_t rounded_shift(uint32_t bits, int places) noexcept:
    """bits / 2^places, rounded to the nearest integer, and from a tie to the even one."""
    return (bits + (1u << (places - 1)) - 1u + ((bits >> places) & 1u)) >> places


cdef inline uint16_t to_float16(float number) noexcept:
    cdef FloatBits value
    value.number = number
    cdef uint32_t sign = (value.bits >> 16) & 0x8000u
    value.bits &= 0x7FFFFFFFu
    if value.bits >= 0x47800000u:  # 2^16 and above become infinity, and a NaN stays one
        return sign | (0x7E00u if value.bits > 0x7F800000u else 0x7C00u)
    if value.bits < 0x38800000u:  # below 2^−14, adding a half rounds to the subnormals' spacing
        value.number += <float>0.5
        return sign | (value.bits - 0x3F000000u)
    return sign | rounded_shift(value.bits - (112u << 23), 13)


cdef void widen(float* target, const uint16_t* source, size_t count, Format format) noexcept:
    """Converts numbers of 2 bytes, FLOAT16 or BFLOAT16, to floats."""
    cdef FloatBits value
    if format == FLOAT16:
        for i in range(count):
            target[i] = from_float16(source[i])
    else:
        for i in range(count):
            value.bits = <uint32_t>source[i] << 16
            target[i] = value.number


cdef void narrow(uint16_t* target, const float* source, size_t count, Format format) noexcept:
    """Rounds floats to numbers of 2 bytes, FLOAT16 or BFLOAT16."""
    cdef FloatBits value
    if format == FLOAT16:
        for i in range(count):
            target[i] = to_float16(source[i])
    else:
        for i in range(count):
            value.number = source[i]
            # 0x7FC0 is a NaN. Rounding the bits of a NaN could turn it into a number.
            target[i] = rounded_shift(value.bits, 16) if source[i] == source[i] else 0x7FC0
