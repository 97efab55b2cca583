# Messages in flight, which share the links by max-min fairness.
#
# A flow is a message that is still leaving its sender. A pipe is anything with a bandwidth: a link,
# or one direction of a node's access to the network.
#
# Each link has a level: the most that it gives any one flow, which is infinite unless the link is
# full. A flow's rate is the least level on its route. When a flow starts or ends, its links find
# their levels again, and so do the links of each flow whose rate then changes. That ends at the
# max-min rates, as every flow then has a full link on which no other flow is faster.
#
# That takes time for every flow on the link. So at a hub, the flows that share no other link form
# a crowd. They all go at the link's level, and one count of bytes tells how far each has come.
# A hub is a pipe that has at least FLOWS_BEFORE_A_CROWD flows, or a crowd already.

cdef double END_OF_TIME = 1e280  # seconds; this leaves room for the sums of all the nodes' waits
cdef double ROUNDING = 1e-12  # times or rates that differ by a smaller share count as equal
cdef size_t FLOWS_BEFORE_A_CROWD = 8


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
    """A heap of events whose times can be changed. Each owner, a small number, has at most one."""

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
        owner = self.heap[0].owner
        last = self.heap.back()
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
        """Moves a gap up to where the event belongs, and puts it there."""
        while gap and event.time < self.heap[(gap - 1) // 2].time:
            self.put(gap, self.heap[(gap - 1) // 2])
            gap = (gap - 1) // 2
        self.put(gap, event)

    cdef inline void put(self, size_t gap, Event event) noexcept:
        self.heap[gap] = event
        self.position[event.owner] = gap


cdef extern from "<string>" nogil:
    # A string keeps its first three entries inside itself, and so spares a miss of the cache.
    cdef cppclass ShortList "std::u32string":
        int& operator[](size_t)
        size_t size()
        void resize(size_t) except +
        void push_back(int) except +


# What a subclass is told of a message when it has left.
cdef struct Parcel:
    void* tag  # as it was given to `send`
    double latency  # of its route
    int sender


cdef cppclass Pipe:
    # A link, or one direction of a node's access.
    double bandwidth, level, bytes  # `bytes` is all that a link has been given to carry
    double changed  # the latest time at which its flows changed, or its lone message leaves
    Parcel lone  # a message that has the pipe to itself, and so is no flow
    char is_stale, has_crowd  # it is stale if its level must be found again
    int member  # the flow of another pipe's crowd that passes through this pipe, or NONE
    ShortList flows


cdef cppclass Crowd:
    ordered_set[pair[double, int]] members  # for each: the `sent` at which it ends, and its flow
    double sent, since  # the bytes that a member would have sent from the start up to that time
    double most_rate  # the highest level that the other pipes of all the members allow


cdef cppclass Flow:
    double unsent, since  # its bytes that were left at that time; in a crowd, see `members`
    double rate
    Parcel parcel
    char has_left, is_moved  # it is moved if the time at which it ends must be found again
    ShortList pipes  # those of its route that have a limit
    int crowd  # the pipe whose crowd it has joined


cdef class Flows:
    """A clock that goes from event to event, as messages share the links.

    A subclass calls `send` and `wake_at`, and hears of the outcome in `left` and `wake`.
    """

    cdef Router router
    cdef Events events  # their owners are the nodes, then the pipes' crowds, and then the flows
    cdef int nodes, links, first_flow
    cdef readonly double now
    cdef public double deadline  # the clock goes no further
    cdef double latest  # the highest value that `now` has had, since the clock can turn back
    cdef readonly bint out_of_order  # a message was sent on a link whose later use was settled
    cdef vector[Pipe] pipes  # the links, and then each node's access out and in
    cdef bint limits_access
    cdef bint can_recall  # whether the subclass has `recall`
    cdef vector[Flow] flows
    cdef unordered_map[int, Crowd] crowds  # by pipe
    # Numbers of flows: those that are free to be used again, those that have left since the rates
    # were last found, and those whose time of ending must be found again.
    cdef vector[int] unused, ended, moved
    # Numbers of pipes: those whose levels this pass finds, those for the next pass, and those that
    # can slow the message that is being sent.
    cdef vector[int] stale, next_stale, limits
    cdef vector[double] demands  # for each flow of the pipe being shared, what `demand` gives
    cdef unsigned int turns  # of `advance`, which now and then looks for Ctrl-C
    cdef readonly int64_t effort  # the times that a message was looked at on one of its pipes

    def __init__(self, links, Router router):
        self.router, self.events = router, Events()
        self.nodes, self.links = len(links.place_of), len(links.ends)
        self.limits_access = np.isfinite(links.access).any()
        access = links.access.ravel() if self.limits_access else []
        cdef double[::1] rates = np.concatenate((links.bandwidth[router.order], access))
        cdef size_t i
        self.pipes.resize(len(rates))
        for i in range(self.pipes.size()):
            self.pipes[i].bandwidth, self.pipes[i].level = rates[i], INFINITY
            self.pipes[i].member = NONE
        self.first_flow, self.deadline = self.nodes + len(rates), INFINITY

    def link_bytes(self):
        """What each link of the LinkMap has been given to carry."""
        cdef double[::1] carried = np.empty(self.links)
        for link in range(self.links):
            carried[link] = self.pipes[link].bytes
        return self.router.in_given_order(carried)

    cdef int wake(self, int node) except -1:
        """The time that `wake_at` gave for this node has come."""
        raise NotImplementedError

    cdef int left(self, Parcel parcel, double time) except -1:
        """A message has left its sender at this time, and arrives after its latency."""
        raise NotImplementedError

    cdef int recall(self, Parcel parcel) except -1:
        """Takes back a call of `left` whose time is still to come. A later one will follow."""
        raise NotImplementedError

    cdef inline int wake_at(self, int node, double time) except -1:
        return self.events.schedule(node, time)

    cdef int send(self, int sender, int receiver, double size, void* tag) except -1:
        """Starts a message of `size` bytes now. `limits` gets the pipes that can slow it."""
        parcel = Parcel(tag, 0, sender)
        self.router.find(sender, receiver)
        self.limits.clear()
        self.effort += 1 + self.router.route.size()
        for index in self.router.route:
            parcel.latency += self.router.latency[index]
            self.pipes[index].bytes += size
            if size:
                self.pass_through(index)
        if self.limits_access and size:
            self.pass_through(self.links + 2 * sender)
            self.pass_through(self.links + 2 * receiver + 1)
        if self.limits.empty():
            return self.left(parcel, self.now)
        pipe = &self.pipes[self.limits[0]]
        if self.can_recall and self.limits.size() == 1 and is_free(pipe):
            # Most messages have their one link to themselves, and so need no event.
            pipe.lone, pipe.changed = parcel, self.now_on(pipe) + size / pipe.bandwidth
            return self.left(parcel, pipe.changed)
        number = self.start_flow(parcel, size)
        hub = self.crowded_limit()
        if hub != NONE:
            return self.join_crowd(number, hub)
        for index in self.limits:
            self.enter(number, index)
        return self.move(number)

    cdef inline int pass_through(self, int index) except -1:
        """Notes a pipe that limits the new message. A message that had it alone must now share it."""
        pipe = &self.pipes[index]
        if pipe.bandwidth < INFINITY:
            self.limits.push_back(index)
            # A time in the future means that a lone message is still leaving. It becomes a flow.
            if pipe.changed > self.latest * (1 + 2 * ROUNDING):
                unsent, pipe.changed = (pipe.changed - self.latest) * pipe.bandwidth, self.latest
                self.recall(pipe.lone)
                number = self.start_flow(pipe.lone, unsent)
                self.enter(number, index)
                self.move(number)
            if pipe.member != NONE:
                self.leave_crowd(pipe.member)
        return 0

    cdef inline double now_on(self, Pipe* pipe) noexcept:
        """The time, unless the pipe's use has been settled beyond that."""
        self.out_of_order |= pipe.changed > self.now * (1 + 2 * ROUNDING)
        return max(pipe.changed, self.now)

    cdef int start_flow(self, Parcel parcel, double size) except -1:
        """Returns the number of a new flow, which is in no pipe yet."""
        if self.unused.empty():
            self.unused.push_back(self.flows.size())
            self.flows.resize(self.flows.size() + 1)
        number = self.unused.back()
        flow = &self.flows[number]
        self.unused.pop_back()
        flow.parcel, flow.unsent, flow.since, flow.rate = parcel, size, self.now, INFINITY
        flow.has_left, flow.is_moved = False, False
        flow.pipes.resize(0)
        return number

    cdef inline int move(self, int number) except -1:
        """Notes that the time at which a flow ends must be found again."""
        if not self.flows[number].is_moved:
            self.flows[number].is_moved = True
            self.moved.push_back(number)
        return 0

    cdef inline int crowded_limit(self) noexcept:
        """The hub whose crowd the new message can join, or NONE. Its other pipes must be free."""
        cdef int hub = NONE
        for index in self.limits:
            if not is_free(&self.pipes[index]):
                if hub != NONE or not is_crowded(&self.pipes[index]):
                    return NONE
                hub = index
        return hub

    cdef Crowd* crowd_now(self, int hub) except NULL:
        """The pipe's crowd, brought up to this moment."""
        crowd = &self.crowds[hub]
        now = self.now_on(&self.pipes[hub])
        if not self.pipes[hub].has_crowd:
            crowd.sent, crowd.most_rate = 0, INFINITY
        elif now > crowd.since:
            crowd.sent += self.pipes[hub].level * (now - crowd.since)
        crowd.since = now
        return crowd

    cdef int join_crowd(self, int number, int hub) except -1:
        """Makes the new flow a member of the crowd of the pipe `hub`."""
        crowd = self.crowd_now(hub)
        flow = &self.flows[number]
        for index in self.limits:
            if index != hub:
                flow.pipes.push_back(index)
                self.pipes[index].member = number
                crowd.most_rate = min(crowd.most_rate, self.pipes[index].bandwidth)
        flow.crowd, flow.unsent = hub, flow.unsent + crowd.sent
        crowd.members.insert(pair[double, int](flow.unsent, number))
        self.pipes[hub].has_crowd = True
        return self.disturb(hub)

    cdef int leave_crowd(self, int number) except -1:
        """Makes an ordinary flow of a member."""
        flow = &self.flows[number]
        crowd = self.crowd_now(flow.crowd)
        others = flow.pipes
        crowd.members.erase(pair[double, int](flow.unsent, number))
        self.pipes[flow.crowd].has_crowd = not crowd.members.empty()
        flow.unsent, flow.since = max(0.0, flow.unsent - crowd.sent), crowd.since
        flow.pipes.resize(0)
        for i in range(others.size()):
            self.pipes[others[i]].member = NONE
            self.enter(number, others[i])
        self.enter(number, flow.crowd)
        return self.move(number)

    cdef inline int enter(self, int number, int index) except -1:
        """Puts a flow in a pipe."""
        flow = &self.flows[number]
        pipe = &self.pipes[index]
        flow.pipes.push_back(index)
        flow.rate, flow.since = min(flow.rate, pipe.level), max(flow.since, self.now_on(pipe))
        pipe.flows.push_back(number)
        return self.disturb(index)

    cdef inline int disturb(self, int index) except -1:
        """Notes that a pipe's level must be found again."""
        if not self.pipes[index].is_stale:
            self.pipes[index].is_stale = True
            self.next_stale.push_back(index)
        return 0

    cdef inline int disturb_route(self, Flow* flow) except -1:
        for i in range(flow.pipes.size()):
            self.disturb(flow.pipes[i])
        return 0

    cdef int advance(self) except -1:
        """Handles the next event. Returns 0 if there is none."""
        # The rates are found once for all the events of one moment.
        if fabs(self.events.first_time() - self.now) > ROUNDING * self.now:
            self.share_bandwidth()
            if not self.events.first_time() < self.deadline:
                return 0
            self.now = self.events.first_time()
            self.latest = max(self.latest, self.now)
        self.turns += 1
        if self.turns % 4096 == 0:
            PyErr_CheckSignals()
        owner = self.events.pop()
        if owner < self.nodes:
            self.wake(owner)
            return 1
        if owner < self.first_flow:
            # The first member is about to end, which it does as an ordinary flow.
            if self.pipes[owner - self.nodes].has_crowd:
                self.leave_crowd(first_member(&self.crowds[owner - self.nodes]).second)
            return 1
        flow = &self.flows[owner - self.first_flow]
        flow.has_left = True
        self.ended.push_back(owner - self.first_flow)
        self.disturb_route(flow)
        self.left(flow.parcel, self.now)
        return 1

    cdef int share_bandwidth(self) except -1:
        """Finds the levels of the stale pipes until none is left, and then when the flows end."""
        cdef int rounds = 0
        tolerance = ROUNDING
        while self.next_stale.size():
            self.stale.swap(self.next_stale)
            for index in self.stale:
                self.find_level(index, tolerance)
            self.stale.clear()
            rounds += 1
            if rounds % 1024 == 0:  # so that rounding errors cannot go round for ever
                tolerance *= 2
        for number in self.moved:
            flow = &self.flows[number]
            flow.is_moved = False
            self.events.schedule(self.first_flow + number, flow.since + flow.unsent / flow.rate)
        for number in self.ended:
            self.unused.push_back(number)
        self.moved.clear()
        self.ended.clear()
        return 0

    cdef int find_level(self, int index, double tolerance) except -1:
        """Shares one pipe among its flows. A flow whose rate changes makes its other pipes stale."""
        pipe = &self.pipes[index]
        cdef size_t count = 0
        pipe.changed = self.now_on(pipe)
        self.demands.clear()
        for i in range(pipe.flows.size()):
            number = pipe.flows[i]
            if not self.flows[number].has_left:
                pipe.flows[count] = number
                count += 1
                self.demands.push_back(self.demand(&self.flows[number], index))
        pipe.flows.resize(count)
        self.effort += 1 + count
        crowd = self.crowd_now(index) if pipe.has_crowd else NULL
        pipe.level = fair_level(self.demands, crowd.members.size() if crowd else 0, pipe.bandwidth)
        # If another pipe could now hold a member below this level, the crowd is broken up.
        if crowd and pipe.level > crowd.most_rate:
            while pipe.has_crowd:
                self.leave_crowd(first_member(crowd).second)
            return self.find_level(index, tolerance)
        if crowd:
            self.events.schedule(
                self.nodes + index,
                crowd.since + max(0.0, first_member(crowd).first - crowd.sent) / pipe.level,
            )
        for i in range(count):
            self.set_rate(pipe.flows[i], min(pipe.level, self.demands[i]), tolerance)
        pipe.is_stale = False
        return 0

    cdef inline double demand(self, Flow* flow, int index) noexcept:
        """The rate that the flow's other pipes allow it."""
        cdef double least = INFINITY
        # A flow that is clearly below this pipe's level is held to its rate by another pipe.
        if flow.rate < 0.999 * self.pipes[index].level:
            return flow.rate
        for i in range(flow.pipes.size()):
            if flow.pipes[i] != index:
                least = min(least, self.pipes[flow.pipes[i]].level)
        return least

    cdef inline int set_rate(self, int number, double rate, double tolerance) except -1:
        """Counts the bytes sent at a flow's old rate, and gives it the new one, if they differ."""
        flow = &self.flows[number]
        if fabs(rate - flow.rate) <= tolerance * rate:
            return 0
        if flow.since < self.now:
            flow.unsent = max(0.0, flow.unsent - flow.rate * (self.now - flow.since))
            flow.since = self.now
        flow.rate = rate
        self.move(number)
        return self.disturb_route(flow)


cdef inline bint is_free(Pipe* pipe) noexcept:
    return pipe.flows.size() == 0 and not pipe.has_crowd


cdef inline bint is_crowded(Pipe* pipe) noexcept:
    return pipe.has_crowd or pipe.flows.size() >= FLOWS_BEFORE_A_CROWD


cdef inline pair[double, int] first_member(Crowd* crowd) noexcept:
    """The member that will end first, as (the crowd's `sent` at which it ends, its flow)."""
    return cython.operator.dereference(crowd.members.begin())


cdef inline double fair_level(vector[double]& demands, size_t unlimited, double bandwidth) noexcept:
    """The level at which the demands, each cut down to it, add up to the bandwidth.

    `unlimited` counts further flows, which take all that they are given. The level is infinite if
    every demand can be met. Each pass meets the demands below the level, and shares what is spare
    among the rest, until a pass meets no more.
    """
    cdef double level = 0
    cdef size_t before = demands.size() + unlimited + 1
    while True:
        spare, unmet = bandwidth, unlimited
        for demand in demands:
            if demand < level:
                spare -= demand
            else:
                unmet += 1
        if unmet == 0:
            return INFINITY
        if unmet >= before:
            return level
        level, before = spare / unmet, unmet
