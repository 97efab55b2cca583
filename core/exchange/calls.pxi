# The MPI calls of the iteration loop, on raw memory: through mpi4py, or straight to the library.

cdef struct Buffer:
    char* data
    size_t size  # in bytes
    int peer


cdef inline int calls_in_step(int sends, int receives) noexcept:
    """One Send or Sendrecv if that will do; otherwise Isends, Recvs and a Waitall."""
    return 1 if sends == 1 and receives <= 1 else sends + receives + (sends > 0)


cdef class BufferView:
    """Memory that mpi4py can use as a buffer. One object is reused, to spare an allocation."""

    cdef char* data
    cdef Py_ssize_t length, itemsize

    cdef inline BufferView at(self, const Buffer* buffer, size_t itemsize):
        self.data, self.length, self.itemsize = buffer.data, buffer.size // itemsize, itemsize
        return self

    def __getbuffer__(self, Py_buffer* view, int flags):
        view.buf = self.data
        view.obj = self
        view.len = self.length * self.itemsize
        view.readonly = False
        view.itemsize = self.itemsize
        view.format = <char*>("d" if self.itemsize == 8 else "f" if self.itemsize == 4 else "B")
        view.ndim = 1
        view.shape = &self.length
        view.strides = &self.itemsize
        view.suboffsets = view.internal = NULL


cdef class Calls:
    """Calls mpi4py's methods, which works with every library. Messages are bytes, with tag 0."""

    cdef object comm, mpi
    cdef BufferView span, second_span

    def __init__(self, comm, mpi):
        self.comm, self.mpi = comm, mpi
        self.span, self.second_span = BufferView(), BufferView()

    cdef int step(self, const Buffer* out, int sends, const Buffer* back, int receives) except -1:
        """Sends and receives all these messages, in the calls that `calls_in_step` counts."""
        cdef int i
        if sends == 1 and receives == 1:
            self.comm.Sendrecv(
                self.span.at(out, 1), out.peer, 0, self.second_span.at(back, 1), back.peer, 0
            )
        elif sends == 1 and receives == 0:
            self.comm.Send(self.span.at(out, 1), out.peer)
        else:
            # Every send is posted before any receive blocks, so no order of peers can deadlock.
            requests = []
            for i in range(sends):
                requests.append(self.comm.Isend(self.span.at(out + i, 1), out[i].peer))
            for i in range(receives):
                self.comm.Recv(self.span.at(back + i, 1), back[i].peer, 0)
            if sends:
                self.mpi.Request.Waitall(requests)
        return 0

    cdef int sum(self, comm, const Buffer* buffer, size_t itemsize) except -1:
        """An allreduce in place of doubles or floats, on `comm`, or on all ranks if it is None."""
        comm = self.comm if comm is None else comm
        comm.Allreduce(self.mpi.IN_PLACE, self.span.at(buffer, itemsize))
        return 0


# A handle is an int in the MPICH family, and a pointer in Open MPI and in the standard ABI.
ctypedef fused Handle:
    uint32_t
    size_t

cdef extern from * nogil:
    """
    template <class... Arguments>
    static inline int call_address(size_t address, Arguments... arguments) {
        return reinterpret_cast<int (*)(Arguments...)>(address)(arguments...);
    }
    """
    int call_address(size_t address, ...)

# The library's functions and constants, as mpigossip.exchange.direct finds them.
cdef struct Symbols:
    size_t MPI_Send, MPI_Isend, MPI_Recv, MPI_Sendrecv, MPI_Waitall, MPI_Allreduce
    size_t MPI_BYTE, MPI_FLOAT, MPI_DOUBLE, MPI_SUM, MPI_IN_PLACE
    size_t handle_size, status_size


cdef inline int direct_step(
    const Symbols* mpi, Handle comm, const Buffer* out, int sends, const Buffer* back, int receives,
    void* request_memory, void* statuses,
) noexcept nogil:
    """As Calls.step. Returns MPI's error code."""
    cdef Handle byte = <Handle>mpi.MPI_BYTE
    cdef Handle* requests = <Handle*>request_memory
    cdef int i, error
    if sends == 1 and receives == 1:
        return call_address(
            mpi.MPI_Sendrecv, out.data, <int>out.size, byte, out.peer, 0,
            back.data, <int>back.size, byte, back.peer, 0, comm, statuses,
        )
    if sends == 1 and receives == 0:
        return call_address(mpi.MPI_Send, out.data, <int>out.size, byte, out.peer, 0, comm)
    for i in range(sends):
        error = call_address(
            mpi.MPI_Isend, out[i].data, <int>out[i].size, byte, out[i].peer, 0, comm, requests + i
        )
        if error:
            return error
    for i in range(receives):
        error = call_address(
            mpi.MPI_Recv, back[i].data, <int>back[i].size, byte, back[i].peer, 0, comm, statuses
        )
        if error:
            return error
    return call_address(mpi.MPI_Waitall, sends, requests, statuses) if sends else 0


cdef inline int direct_sum(
    const Symbols* mpi, Handle comm, const Buffer* buffer, size_t itemsize
) noexcept nogil:
    """As Calls.sum. Returns MPI's error code."""
    cdef bint doubles = itemsize == sizeof(double)
    return call_address(
        mpi.MPI_Allreduce, <void*>mpi.MPI_IN_PLACE, buffer.data,
        <int>(buffer.size // sizeof(double) if doubles else buffer.size // sizeof(float)),
        <Handle>(mpi.MPI_DOUBLE if doubles else mpi.MPI_FLOAT), <Handle>mpi.MPI_SUM, comm,
    )


cdef class DirectCalls(Calls):
    """Calls the library that mpi4py loaded, by address and without the GIL."""

    cdef Symbols symbols
    cdef size_t handle
    cdef vector[size_t] requests
    cdef vector[char] statuses

    def __init__(self, comm, mpi, Symbols symbols):
        super().__init__(comm, mpi)
        self.symbols, self.handle = symbols, comm.handle

    cdef int step(self, const Buffer* out, int sends, const Buffer* back, int receives) except -1:
        cdef int error
        if self.requests.size() <= <size_t>sends:
            self.requests.resize(sends + 1)
            self.statuses.resize((sends + 1) * self.symbols.status_size)
        with nogil:
            if self.symbols.handle_size == sizeof(uint32_t):
                error = direct_step[uint32_t](
                    &self.symbols, <uint32_t>self.handle, out, sends, back, receives,
                    self.requests.data(), self.statuses.data(),
                )
            else:
                error = direct_step[size_t](
                    &self.symbols, self.handle, out, sends, back, receives,
                    self.requests.data(), self.statuses.data(),
                )
        if error:
            raise self.mpi.Exception(error)
        return 0

    cdef int sum(self, comm, const Buffer* buffer, size_t itemsize) except -1:
        cdef size_t handle = self.handle if comm is None else <size_t>comm.handle
        cdef int error
        with nogil:
            if self.symbols.handle_size == sizeof(uint32_t):
                error = direct_sum[uint32_t](&self.symbols, <uint32_t>handle, buffer, itemsize)
            else:
                error = direct_sum[size_t](&self.symbols, handle, buffer, itemsize)
        if error:
            raise self.mpi.Exception(error)
        return 0
