# The compiled half of mpigossip.exchange.meter.Meter: everything that is done at each MPI call.

PHASES = ("schedule", "communicators", "average", "dual", "monitor")
cdef enum Phase:
    COMMUNICATORS = 1
    AVERAGE
    DUAL

# The entries of `seconds` and the kinds of timeline event: the phases, and then these.
cdef enum:
    MONITOR_PHASE = 4
    WHOLE_LOOP
    ASLEEP
    WINDOW_START
    WINDOW_END

COUNTS = ("calls", "collectives", "messages", "bytes")
cdef enum:
    CALLS
    COLLECTIVES
    MESSAGES
    BYTES

PEER_COUNTS = ("messages", "bytes", "collective_bytes")
cdef enum:
    PEER_MESSAGES
    PEER_BYTES
    PEER_COLLECTIVE_BYTES

WIRE_COUNTS = ("collective_messages", "audited_messages", "audited_bytes")
cdef enum:
    COLLECTIVE_MESSAGES
    AUDITED_MESSAGES
    AUDITED_BYTES

ctypedef int (*ReadVariable)(void* session, void* handle, void* values) noexcept nogil


cdef class LibraryCounters:
    """Open MPI's running totals of the messages and bytes sent to each rank of COMM_WORLD."""

    cdef ReadVariable read_variable
    cdef void* session
    cdef void* message_handle
    cdef void* byte_handle
    cdef const int[::1] world_ranks  # of the job's ranks
    cdef vector[size_t] messages, sizes, earlier_messages, earlier_sizes

    def __init__(
        self, size_t read_variable, size_t session, size_t message_handle, size_t byte_handle,
        size_t world_size, world_ranks,
    ):
        """The first four are the address of MPI_T_pvar_read and its handles."""
        self.read_variable, self.session = <ReadVariable>read_variable, <void*>session
        self.message_handle, self.byte_handle = <void*>message_handle, <void*>byte_handle
        self.world_ranks = world_ranks
        self.messages.resize(world_size)
        self.sizes = self.earlier_messages = self.earlier_sizes = self.messages

    cdef int read(self) except -1:
        self.messages.swap(self.earlier_messages)
        self.sizes.swap(self.earlier_sizes)
        if (
            self.read_variable(self.session, self.message_handle, self.messages.data())
            or self.read_variable(self.session, self.byte_handle, self.sizes.data())
        ):
            raise RuntimeError("Open MPI's monitoring counters could not be read")
        return 0


cdef class MeterBase:
    """Writes into the arrays of its subclass, which describes them."""

    cdef int64_t[:, ::1] by_phase, by_peer, wire_by_phase, wire_by_peer
    cdef int64_t[::1] between_nodes
    cdef double[::1] times
    cdef double window_began
    cdef bint observed  # by an audit or a timeline
    cdef LibraryCounters counters
    cdef double[:, ::1] events  # a row for each: its kind, its start and its end
    cdef bint has_timeline
    cdef public Py_ssize_t event_count  # including those that found no room
    # The seconds of every `monitor_stride`-th call of the monitor.
    cdef float[::1] monitor_times
    cdef readonly int64_t monitor_stride

    def __init__(self, counts, peers, wire, peer_wire, node_traffic, seconds, monitor_sample):
        self.by_phase, self.by_peer = counts, peers
        self.wire_by_phase, self.wire_by_peer = wire, peer_wire
        self.between_nodes, self.times = node_traffic, seconds
        self.monitor_times, self.monitor_stride = monitor_sample, 1

    @property
    def audited(self):
        return self.counters is not None

    def audit_with(self, LibraryCounters counters not None):
        """From now on, what the library counts during a call is charged to that call's phase."""
        counters.read()
        self.counters, self.observed = counters, True

    def record_into(self, events):
        """From now on, each call fills a row of `events`, until they run out."""
        self.events, self.event_count = events, 0
        self.has_timeline = self.observed = True

    def start_window(self):
        """Starts the loop's clock. What was sent since the last window is not the loop's."""
        if self.counters is not None:
            self.counters.read()
        self.window_began = now()
        self.record(WINDOW_START, self.window_began, self.window_began)

    def end_window(self):
        """Stops the loop's clock, and returns the window's seconds."""
        cdef double ended = now()
        self.times[<int>WHOLE_LOOP] += ended - self.window_began
        self.record(WINDOW_END, self.window_began, ended)
        return ended - self.window_began

    def charge_collective(self, int phase, double began, int64_t size=0, to=(), int calls=1):
        """Charges the calls made since `began`, in which `size` bytes went to each of `to`.

        `began` is a reading of time.perf_counter.
        """
        cdef double seconds = self.charge_since(phase, began)
        if phase == MONITOR_PHASE and calls:
            self.sample_monitor(self.by_phase[phase, <int>CALLS], seconds)
        self.by_phase[phase, <int>CALLS] += calls
        self.by_phase[phase, <int>COLLECTIVES] += calls
        for peer in to if size else ():
            self.count_inside_collective(phase, peer, size)

    def charge_messages(self, int phase, double began, sent, int calls):
        """Charges the calls made since `began`, which sent these (peer, bytes) messages."""
        self.charge_since(phase, began)
        self.by_phase[phase, <int>CALLS] += calls
        for peer, size in sent:
            self.count_message(phase, peer, size)

    def charge_sleep(self, double began):
        """Charges the time since `began`, a reading of time.perf_counter, as slept."""
        self.charge_since(ASLEEP, began)

    cdef double charge_since(self, int kind, double began) except? -1:
        # Only the difference is used, as Python's clock is not `now` on every system.
        cdef double seconds = <double>perf_counter() - began, ended = now()
        self.charge_time(kind, ended - seconds, ended)
        return seconds

    cdef inline int charge_time(self, int kind, double began, double ended) except -1:
        self.times[kind] += ended - began
        if self.observed:
            self.record(kind, began, ended)
            if self.counters is not None and kind != ASLEEP:
                self.audit(kind)
        return 0

    cdef inline void count_message(self, int phase, int peer, size_t size) noexcept:
        self.by_phase[phase, <int>MESSAGES] += 1
        self.by_phase[phase, <int>BYTES] += size
        self.by_peer[peer, <int>PEER_MESSAGES] += 1
        self.by_peer[peer, <int>PEER_BYTES] += size

    cdef inline void count_inside_collective(self, int phase, int peer, size_t size) noexcept:
        self.by_phase[phase, <int>BYTES] += size
        self.by_peer[peer, <int>PEER_COLLECTIVE_BYTES] += size
        self.wire_by_phase[phase, <int>COLLECTIVE_MESSAGES] += 1
        self.wire_by_peer[peer, <int>COLLECTIVE_MESSAGES] += 1

    cdef void record(self, int kind, double began, double ended) noexcept:
        if self.has_timeline:
            if self.event_count < self.events.shape[0]:
                self.events[self.event_count, 0] = kind
                self.events[self.event_count, 1] = began
                self.events[self.event_count, 2] = ended
            self.event_count += 1

    cdef int audit(self, int phase) except -1:
        cdef LibraryCounters counters = self.counters
        cdef int64_t messages, size
        cdef int peer, entry
        counters.read()
        for peer in range(counters.world_ranks.shape[0]):
            entry = counters.world_ranks[peer]
            messages = counters.messages[entry] - counters.earlier_messages[entry]
            if messages:
                size = counters.sizes[entry] - counters.earlier_sizes[entry]
                self.wire_by_phase[phase, <int>AUDITED_MESSAGES] += messages
                self.wire_by_phase[phase, <int>AUDITED_BYTES] += size
                self.wire_by_peer[peer, <int>AUDITED_MESSAGES] += messages
                self.wire_by_peer[peer, <int>AUDITED_BYTES] += size
        return 0

    cdef void sample_monitor(self, int64_t call, double seconds) noexcept:
        """A full sample drops every other entry. An undone call is overwritten by the next."""
        cdef Py_ssize_t i, room = self.monitor_times.shape[0]
        while call >= room * self.monitor_stride:
            for i in range(room // 2):
                self.monitor_times[i] = self.monitor_times[2 * i]
            self.monitor_stride *= 2
        if call % self.monitor_stride == 0:
            self.monitor_times[call // self.monitor_stride] = seconds
