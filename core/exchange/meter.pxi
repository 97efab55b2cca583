# The compiled half of mpigossip.exchange.meter.Meter: everything that is done at each MPI call.
# To charge a call is to add its seconds, messages and bytes to the totals of one phase of the loop.
# Each tuple below names the rows or columns of an array, and the enum after it numbers them.

PHASES = ("schedule", "communicators", "average", "dual", "monitor")
# The entries of `seconds` and the kinds of timeline event are the phases, and then four more.
cdef enum:
    AVERAGE = 2
    DUAL
    MONITOR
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

cdef enum:
    COLLECTIVE_MESSAGES  # the first column of `wire` and `peer_wire`; the audit fills the others


cdef class MeterBase:
    """Writes into the arrays of its subclass, `Meter`, which describes them."""

    cdef int64_t[:, ::1] by_phase, by_peer, wire_by_phase, wire_by_peer
    cdef int64_t[::1] between_nodes  # the messages and the bytes, were each node a machine
    cdef double[::1] times  # the subclass's `seconds`
    cdef double window_began
    cdef public object auditor  # None, or a function that is told the kind of each event
    cdef double[:, ::1] events  # the timeline, with a row for each event: its kind, start and end
    cdef bint has_timeline
    cdef public Py_ssize_t event_count  # including those that found no room
    cdef float[::1] monitor_times  # the seconds of every `monitor_stride`-th call of the monitor
    cdef readonly int64_t monitor_stride

    def __init__(self, counts, peers, wire, peer_wire, node_traffic, seconds, monitor_sample):
        self.by_phase, self.by_peer = counts, peers
        self.wire_by_phase, self.wire_by_peer = wire, peer_wire
        self.between_nodes, self.times = node_traffic, seconds
        self.monitor_times, self.monitor_stride = monitor_sample, 1

    def record_into(self, events):
        """From now on, each call fills a row of `events`, until they run out."""
        self.events, self.event_count, self.has_timeline = events, 0, True

    def start_window(self):
        """Starts the loop's clock."""
        self.window_began = now()
        self.record(WINDOW_START, self.window_began, self.window_began)

    def end_window(self):
        """Stops the loop's clock, and returns the window's seconds."""
        ended = now()
        self.times[<int>WHOLE_LOOP] += ended - self.window_began
        self.record(WINDOW_END, self.window_began, ended)
        return ended - self.window_began

    def charge_collective(self, int phase, double began, int64_t size=0, to=(), int calls=1):
        """Charges the calls made since `began`, in which `size` bytes went to each rank of `to`."""
        seconds = self.charge_since(phase, began)
        if phase == MONITOR and calls:
            self.sample_monitor(self.by_phase[phase, <int>CALLS], seconds)
        self.count_collectives(phase, calls)
        for peer in to if size else ():
            self.count_inside_collective(phase, peer, size)

    def charge_messages(self, int phase, double began, sent, int calls):
        """Charges the calls made since `began`, which sent these (peer, bytes) messages."""
        self.charge_since(phase, began)
        self.by_phase[phase, <int>CALLS] += calls
        for peer, size in sent:
            self.count_message(phase, peer, size)

    cpdef double charge_since(self, int kind, double began) except? -1:
        """Charges the seconds since `began`, a reading of time.perf_counter, and returns them."""
        # Only the difference is used, as Python's clock is not `now` on every system.
        seconds = <double>perf_counter() - began
        ended = now()
        self.charge_time(kind, ended - seconds, ended)
        return seconds

    cdef inline int charge_time(self, int kind, double began, double ended) except -1:
        self.times[kind] += ended - began
        return self.record(kind, began, ended)

    cdef inline void count_message(self, int phase, int peer, size_t size) noexcept:
        self.by_phase[phase, <int>MESSAGES] += 1
        self.by_phase[phase, <int>BYTES] += size
        self.by_peer[peer, <int>PEER_MESSAGES] += 1
        self.by_peer[peer, <int>PEER_BYTES] += size

    cdef inline void count_collectives(self, int phase, int calls) noexcept:
        self.by_phase[phase, <int>CALLS] += calls
        self.by_phase[phase, <int>COLLECTIVES] += calls

    cdef inline void count_inside_collective(self, int phase, int peer, size_t size) noexcept:
        """Counts a message that a collective is taken to send, as MPI does not show its own."""
        self.by_phase[phase, <int>BYTES] += size
        self.by_peer[peer, <int>PEER_COLLECTIVE_BYTES] += size
        self.wire_by_phase[phase, <int>COLLECTIVE_MESSAGES] += 1
        self.wire_by_peer[peer, <int>COLLECTIVE_MESSAGES] += 1

    cdef inline int record(self, int kind, double began, double ended) except -1:
        """Tells the timeline and the audit of an event, if they are on."""
        if self.has_timeline:
            if self.event_count < self.events.shape[0]:
                row = &self.events[self.event_count, 0]
                row[0], row[1], row[2] = kind, began, ended
            self.event_count += 1
        if self.auditor is not None:
            self.auditor(kind)
        return 0

    cdef void sample_monitor(self, int64_t call, double seconds) noexcept:
        """Keeps the seconds of evenly spaced calls of the monitor. `call` numbers this one.

        When `monitor_times` is full, every other entry is dropped, and the stride doubles.
        A call that was undone is overwritten by the next, which has its number.
        """
        room = self.monitor_times.shape[0]
        while call >= room * self.monitor_stride:
            for i in range(room // 2):
                self.monitor_times[i] = self.monitor_times[2 * i]
            self.monitor_stride *= 2
        if call % self.monitor_stride == 0:
            self.monitor_times[call // self.monitor_stride] = seconds
