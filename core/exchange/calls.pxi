# The MPI calls of the iteration loop, on raw memory. Messages are bytes, with the tag 0.
#
# A step is the messages that a rank sends and receives at once. Its receives are posted first, so
# that the handshakes of long messages run side by side, and no order of peers can deadlock.

# The memory of one message, and the rank that it goes to or comes from.
cdef struct Buffer:
    char* data
    size_t size  # in bytes
    int peer

cdef enum:
    SHORT_BYTES = 32768  # no network keeps a message this short waiting long for its receiver


cdef inline bint receives_in_turn(int sends, size_t received_bytes) noexcept:
    """Whether a step only receives a little, so that it can take each message in one call."""
    return sends == 0 and received_bytes <= SHORT_BYTES


cdef inline int calls_in_step(int sends, int receives, size_t received_bytes) noexcept:
    """How many MPI calls a step makes.

    That is one for each message if it receives in turn, or else one Sendrecv if that will do.
    Otherwise it is an Irecv or Isend for each message, and a Waitall.
    """
    if receives_in_turn(sends, received_bytes):
        return receives
    return 1 if sends <= 1 and receives <= 1 else sends + receives + 1


cpdef int calls_in_trade(int sends, int receives) noexcept:
    """The MPI calls of `Exchange.trade`: Isends, a Probe and a Recv per arrival, and a Waitall."""
    return sends + 2 * receives + (sends > 0)


cdef inline memory_of(const Buffer* buffer):
    return PyMemoryView_FromMemory(buffer.data, buffer.size, PyBUF_WRITE)


cdef class Calls:
    """Makes the MPI calls through mpi4py's methods, which works with every MPI library."""

    cdef object comm, mpi
    cdef Buffer nothing  # the unused half of a Sendrecv

    def __init__(self, world):
        self.comm, self.mpi = world.comm, world.mpi
        self.nothing = Buffer("", 0, self.mpi.PROC_NULL)

    cdef int send_receive(self, const Buffer* out, const Buffer* back) except -1:
        self.comm.Sendrecv(memory_of(out), out.peer, 0, memory_of(back), back.peer, 0)
        return 0

    cdef int post_and_wait(self, vector[Buffer]& sends, vector[Buffer]& receives) except -1:
        requests = [self.comm.Irecv(memory_of(&back), back.peer, 0) for back in receives]
        requests += [self.comm.Isend(memory_of(&out), out.peer) for out in sends]
        self.mpi.Request.Waitall(requests)
        return 0

    cdef int sum(self, comm, const Buffer* buffer, bint doubles) except -1:
        """An allreduce in place of doubles or floats, on `comm`, or on all ranks if it is None."""
        comm = self.comm if comm is None else comm
        comm.Allreduce(self.mpi.IN_PLACE, memory_of(buffer).cast("d" if doubles else "f"))
        return 0


# `call_address` calls the C function at an address. It takes the types of the parameters from the
# arguments, so each argument must be cast to just the type that the function expects.
cdef extern from * nogil:
    """
    template <class... Arguments>
    static inline int call_address(size_t address, Arguments... arguments) {
        return reinterpret_cast<int (*)(Arguments...)>(address)(arguments...);
    }
    """
    int call_address(size_t address, ...)

# The library's functions and constants, as mpigossip.exchange.library finds them.
cdef struct Symbols:
    size_t Sendrecv, Irecv, Isend, Waitall, Allreduce
    size_t BYTE, FLOAT, DOUBLE, SUM, IN_PLACE
    size_t status_size
    bint int_handles

# A handle is an int in the MPICH family, and a pointer in Open MPI and in the standard ABI. So the
# three functions below are compiled for both. Each returns MPI's error code.
ctypedef fused Handle:
    uint32_t
    size_t


cdef inline int call_sendrecv(
    const Symbols* mpi, Handle comm, const Buffer* out, const Buffer* back, void* status
) noexcept nogil:
    return call_address(
        mpi.Sendrecv, out.data, <int>out.size, <Handle>mpi.BYTE, out.peer, 0,
        back.data, <int>back.size, <Handle>mpi.BYTE, back.peer, 0, comm, status,
    )


cdef inline int call_post_and_wait(
    const Symbols* mpi, Handle comm, vector[Buffer]& sends, vector[Buffer]& receives,
    void* requests, void* statuses,
) noexcept nogil:
    cdef int i, error, first_send = receives.size(), count = first_send + sends.size()
    cdef Buffer* buffer
    for i in range(count):
        buffer = &receives[i] if i < first_send else &sends[i - first_send]
        error = call_address(
            mpi.Irecv if i < first_send else mpi.Isend,
            buffer.data, <int>buffer.size, <Handle>mpi.BYTE, buffer.peer, 0, comm,
            <Handle*>requests + i,
        )
        if error:
            return error
    return call_address(mpi.Waitall, count, requests, statuses)


cdef inline int call_allreduce(
    const Symbols* mpi, Handle comm, const Buffer* buffer, bint doubles
) noexcept nogil:
    return call_address(
        mpi.Allreduce, mpi.IN_PLACE, buffer.data, <int>(buffer.size // (8 if doubles else 4)),
        <Handle>(mpi.DOUBLE if doubles else mpi.FLOAT), <Handle>mpi.SUM, comm,
    )


cdef class DirectCalls(Calls):
    """Calls the library that mpi4py loaded, by address and without the GIL."""

    cdef Symbols symbols
    cdef size_t handle  # of `comm`
    cdef vector[size_t] requests
    cdef vector[char] statuses

    def __init__(self, world, Symbols symbols):
        super().__init__(world)
        self.symbols, self.handle = symbols, world.comm.handle
        self.statuses.resize(symbols.status_size)

    cdef inline int check(self, int error) except -1:
        if error:
            raise self.mpi.Exception(error)
        return 0

    cdef int send_receive(self, const Buffer* out, const Buffer* back) except -1:
        cdef int error
        status = self.statuses.data()
        with nogil:
            if self.symbols.int_handles:
                error = call_sendrecv[uint32_t](&self.symbols, self.handle, out, back, status)
            else:
                error = call_sendrecv[size_t](&self.symbols, self.handle, out, back, status)
        return self.check(error)

    cdef int post_and_wait(self, vector[Buffer]& sends, vector[Buffer]& receives) except -1:
        cdef int error
        self.requests.resize(sends.size() + receives.size())
        self.statuses.resize(self.requests.size() * self.symbols.status_size)
        requests, statuses = self.requests.data(), self.statuses.data()
        with nogil:
            if self.symbols.int_handles:
                error = call_post_and_wait[uint32_t](
                    &self.symbols, self.handle, sends, receives, requests, statuses
                )
            else:
                error = call_post_and_wait[size_t](
                    &self.symbols, self.handle, sends, receives, requests, statuses
                )
        return self.check(error)

    cdef int sum(self, comm, const Buffer* buffer, bint doubles) except -1:
        handle = self.handle if comm is None else <size_t>comm.handle
        cdef int error
        with nogil:
            if self.symbols.int_handles:
                error = call_allreduce[uint32_t](&self.symbols, handle, buffer, doubles)
            else:
                error = call_allreduce[size_t](&self.symbols, handle, buffer, doubles)
        return self.check(error)
