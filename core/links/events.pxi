# A heap of events, in which an event's time can be changed.

cdef double END_OF_TIME = 1e280  # seconds; this leaves room for the sums of all the nodes' waits


cdef inline double require_in_range(double time) except -1:
    if not time < END_OF_TIME:
        raise InputError(
            "the modelled time overflows; check the units of the latencies, the rates and the "
            "times to compute"
        )
    return time


cdef struct Event:
    double time
    int owner


@cython.final
cdef class Events:
    """Each owner, which is a small number, has at most one event."""

    cdef vector[Event] heap
    cdef vector[int] position  # of each owner's event in the heap, or −1

    cdef inline double first_time(self) noexcept:
        return self.heap[0].time if self.heap.size() else INFINITY

    cdef int schedule(self, int owner, double time) except -1:
        require_in_range(time)
        if <size_t>owner >= self.position.size():
            self.position.resize(2 * owner + 1, -1)
        if self.position[owner] < 0:
            self.heap.push_back(Event(time, owner))
            self.rise(self.heap.size() - 1, Event(time, owner))
        else:
            self.rise(self.sink(self.position[owner]), Event(time, owner))
        return 0

    cdef int pop(self) noexcept:
        """Removes the first event, and returns its owner."""
        cdef int owner = self.heap[0].owner
        cdef Event last = self.heap.back()
        self.heap.pop_back()
        if self.heap.size():
            self.rise(self.sink(0), last)
        self.position[owner] = -1
        return owner

    cdef inline size_t sink(self, size_t gap) noexcept:
        """Moves a gap down to a leaf, which needs no branch that depends on the times."""
        cdef size_t child = 2 * gap + 1, size = self.heap.size()
        while child < size:
            if child + 1 < size:
                child += self.heap[child + 1].time < self.heap[child].time
            self.put(gap, self.heap[child])
            gap, child = child, 2 * child + 1
        return gap

    cdef inline void rise(self, size_t gap, Event event) noexcept:
        while gap and event.time < self.heap[(gap - 1) // 2].time:
            self.put(gap, self.heap[(gap - 1) // 2])
            gap = (gap - 1) // 2
        self.put(gap, event)

    cdef inline void put(self, size_t gap, Event event) noexcept:
        self.heap[gap] = event
        self.position[event.owner] = gap
