# Prices a plan. The planner runs on all shards at once, and its traffic moves a clock for each
# rank in place of a network.

# More than this is sent by rendezvous: it waits for the receiver, and holds up the sender.
cdef double EAGER_BYTES = 32768
# The share of a receiver's own data that its reply queues behind, as fitted on the test cluster.
cdef double REPLY_DELAY = 0.65
# Making a sub-communicator takes about as long as this many small allreduces on its ranks.
cdef int ALLREDUCES_TO_CREATE = 3


cdef class Forecast(Courier):
    """Adds to `clock`, which has each rank's seconds, and to `counts`.

    Those are as a meter's, with a last column for the fewest messages inside collectives.
    """

    cdef const int[::1] host
    cdef double[2] latency, bandwidth  # within a host, then between hosts
    cdef double row_bytes
    cdef double slow_allreduce  # the rounds that it takes for each doubling of its ranks
    cdef int ranks, slots
    cdef double[::1] clock
    cdef int64_t[:, ::1] counts
    cdef readonly bint met_cycles  # whose dual steps depend on the values, so are not counted

    cdef LocalComponents components
    cdef vector[int] sends, receives, held, last_partner
    cdef vector[Sending] sendings
    cdef vector[double] link_free, finish
    cdef vector[double] outgoing  # each rank's bytes in the step that is being priced
    cdef unordered_set[uint64_t] cached

    def __init__(self, host, latency, bandwidth, slow_allreduce, row_bytes, int slots, clock, counts):
        self.slow_allreduce = slow_allreduce
        self.host, self.latency, self.bandwidth = host, latency, bandwidth
        self.row_bytes, self.slots, self.clock, self.counts = row_bytes, slots, clock, counts
        self.ranks = len(clock)
        self.sends.resize(self.ranks)
        self.receives.resize(self.ranks)
        self.held.resize(self.ranks)
        self.finish.resize(self.ranks)
        self.link_free.resize(self.ranks)
        self.outgoing.resize(self.ranks)
        self.last_partner.assign(self.ranks, -1)

    def follow(self, Routes routes):
        """Prices the iterations of the window that was planned last."""
        cdef size_t i, k
        self.components = routes.components
        for k in range(self.components.starts.size() - 1):
            if self.components.starts[k].cut < self.components.starts[k + 1].cut:
                self.price_sums(routes, k)
                if self.components.keep_edges:
                    self.play(routes.flows, k, DUAL)
        if self.components.keep_edges:
            for i in range(self.components.vertices.size()):
                self.met_cycles |= self.components.vertices[i].cyclic

    def follow_one(self, Routes routes, int k, double row_bytes):
        """Prices one averaging of rows of this size, in the k-th iteration of that window."""
        self.components, self.row_bytes = routes.components, row_bytes
        if self.components.starts[k].cut < self.components.starts[k + 1].cut:
            self.price_sums(routes, k)

    cdef int price_sums(self, Routes routes, int k) except -1:
        """Does to the clocks and counts what `Routes.sum_components` does on all ranks."""
        if isinstance(routes, TreeRoutes):
            return self.play((<TreeRoutes>routes).sums, k, AVERAGE)
        cdef GroupRoutes sums = routes
        cdef int i
        for i in range(sums.group_starts[k], sums.group_starts[k + 1]):
            self.sum_group(sums.rank_sets, sums.group_sets[i], sums.groups[i].components)
        return 0

    def exchange(self, const int64_t[:, :] messages, double row_bytes):
        """Prices one step, with a message for each (sender, receiver, rows)."""
        cdef Py_ssize_t i
        for i in range(messages.shape[0]):
            self.outgoing[messages[i, 0]] = messages[i, 2] * row_bytes
        for i in range(messages.shape[0]):
            self.send(messages[i, 0], messages[i, 1], messages[i, 2] * row_bytes, AVERAGE)
        for i in range(messages.shape[0]):
            self.end_step(messages[i, 0], AVERAGE)
            self.end_step(messages[i, 1], AVERAGE)

    def scatter(self, int phase, list messages):
        """Prices rank 0's sending each other rank its message, by the exchange's `trade`."""
        cdef int rank
        for rank in range(1, self.ranks):
            self.send(0, rank, len(messages[rank]), phase)
        for rank in range(self.ranks):
            self.end_trade(rank, phase)

    cdef int deliver(self, NeighbourJoin join) except -1:
        cdef Channel* channel
        cdef int i
        for i in join.active:
            channel = &join.channels[i]
            self.send(channel.rank, channel.peer, channel.outbox.size(), COMMUNICATORS)
            join.channels[join.channel_of[pack(channel.peer, channel.rank)] - 1].inbox = channel.outbox
        for i in join.active:
            self.end_trade(join.channels[i].rank, COMMUNICATORS)
        return 0

    cdef int play(self, Pattern pattern, int k, Phase phase) except -1:
        """Prices a stage that holds the transfers of all ranks, each with its cut end's index."""
        cdef CutEnd* ends = &self.components.cut[self.components.starts[k].cut]
        cdef RowTransfer* row
        cdef size_t first = 0, stop
        cdef int i, j, sender
        self.sendings.clear()
        for i in range(pattern.stage_stops[k - 1] if k else 0, pattern.stage_stops[k]):
            for j in range(pattern.messages[i].count):
                row = &pattern.transfers[pattern.messages[i].first + j]
                if not row.incoming:
                    sender = self.components.vertices[ends[row.cut_end].vertex].rank
                    self.sendings.push_back(Sending(row.step, sender, row.peer))
        sort(self.sendings.begin(), self.sendings.end(), sending_before)
        for stop in range(1, self.sendings.size() + 1):
            if stop == self.sendings.size() or self.sendings[stop].step != self.sendings[first].step:
                self.run_step(&self.sendings[first], stop - first, phase)
                first = stop
        return 0

    cdef void run_step(self, Sending* sendings, int count, Phase phase) noexcept:
        cdef int i, rows = 0
        for i in range(count):
            self.outgoing[sendings[i].sender] += self.row_bytes
        for i in range(count):
            rows += 1
            if i + 1 == count or sending_before(sendings[i], sendings[i + 1]):
                self.send(sendings[i].sender, sendings[i].receiver, rows * self.row_bytes, phase)
                rows = 0
        for i in range(count):
            self.end_step(sendings[i].sender, phase)
            self.end_step(sendings[i].receiver, phase)

    cdef inline void send(self, int sender, int receiver, double size, int phase) noexcept:
        self.carry(sender, receiver, size)
        self.sends[sender] += 1
        self.receives[receiver] += 1
        self.counts[phase, MESSAGES] += 1
        self.counts[phase, BYTES] += <int64_t>size

    cdef void carry(self, int sender, int receiver, double size) noexcept:
        """Times one message. The clocks move only when their ranks `wait`."""
        cdef bint far = self.host[sender] != self.host[receiver], eager = size <= EAGER_BYTES
        cdef double leaves = self.clock[sender]
        if not eager:
            leaves = max(leaves, self.clock[receiver])
            if far and self.outgoing[receiver] > EAGER_BYTES:
                leaves += self.reply_delay(sender, receiver)
        # What a host sends to other hosts queues for its one link.
        if far:
            leaves = max(leaves, self.link_free[self.host[sender]])
        leaves += size / self.bandwidth[far]
        if far:
            self.link_free[self.host[sender]] = leaves
        if not eager:
            self.finish[sender] = max(self.finish[sender], leaves)
        self.finish[receiver] = max(self.finish[receiver], leaves + self.latency[far])

    cdef double reply_delay(self, int sender, int receiver) noexcept:
        """The side that is there first starts its data first. Only steady partners are in step."""
        cdef double lead = self.clock[sender] - self.clock[receiver]
        cdef bint steady = self.last_partner[sender] in (receiver, -1)
        self.last_partner[sender] = receiver
        if lead < -self.latency[1] or (steady and lead <= 2 * self.latency[1]):
            return 0
        return REPLY_DELAY * self.outgoing[receiver] / self.bandwidth[1]

    cdef inline void wait(self, int rank) noexcept:
        self.clock[rank] = max(self.clock[rank], self.finish[rank])

    cdef inline void end_step(self, int rank, Phase phase) noexcept:
        self.counts[<int>phase, CALLS] += calls_in_step(self.sends[rank], self.receives[rank])
        self.outgoing[rank] = 0
        self.sends[rank] = self.receives[rank] = 0
        self.wait(rank)

    cdef inline void end_trade(self, int rank, int phase) noexcept:
        self.counts[phase, CALLS] += calls_in_trade(self.sends[rank], self.receives[rank])
        self.sends[rank] = self.receives[rank] = 0
        self.wait(rank)

    cdef int sum_group(self, RankSets sets, int number, int rows) except -1:
        cdef int* ranks = sets.members(number)
        cdef int i, count = sets.size(number)
        cdef double size = rows * self.row_bytes
        cdef bint room = True
        if count < self.ranks and not self.cached.count(sets.digests[number]):
            for i in range(ALLREDUCES_TO_CREATE):
                self.time_allreduce(ranks, count, self.slots // 8)
            for i in range(count):
                room &= self.held[ranks[i]] < self.slots
            self.charge_collective(COMMUNICATORS, count, 4 if room else 5, self.slots // 8, 2)
            if room:
                self.cached.insert(sets.digests[number])
                for i in range(count):
                    self.held[ranks[i]] += 1
        self.time_allreduce(ranks, count, size)
        self.charge_collective(AVERAGE, count, 1, size, 2)
        return 0

    cpdef void charge_collective(
        self, int phase, int ranks, int calls, double size, int passes
    ) noexcept:
        """A broadcast passes along the ranks once, and an allreduce twice."""
        cdef int64_t messages = passes * (ranks - 1)
        self.counts[phase, CALLS] += ranks * calls
        self.counts[phase, COLLECTIVES] += ranks * calls
        self.counts[phase, BYTES] += messages * <int64_t>size
        self.counts[phase, self.counts.shape[1] - 1] += messages

    def time_world_allreduce(self, double size):
        cdef int[::1] everyone = np.arange(self.ranks, dtype=np.int32)
        self.time_allreduce(&everyone[0], self.ranks, size)

    cdef void time_allreduce(self, const int* ranks, int count, double size) noexcept:
        """Recursive doubling. Ranks beyond a power of two are folded in first, and told last."""
        cdef int i, a, b, doubling, doublings = 0
        while 2 << doublings <= count:
            doublings += 1
        cdef int power = 1 << doublings, spare = count - power
        # A long vector is halved at each doubling and gathered again, which moves this much.
        cdef double share = min(size, size * 2 * (1 - 1.0 / power) / doublings)
        for i in range(spare):
            self.pass_on(ranks[2 * i], ranks[2 * i + 1], size)
        for doubling in range(doublings):
            for i in range(power):
                if not (i >> doubling) & 1:
                    a, b = i, i | (1 << doubling)
                    a, b = ranks[a + min(a + 1, spare)], ranks[b + min(b + 1, spare)]
                    self.carry(a, b, share)
                    self.carry(b, a, share)
                    self.wait(a)
                    self.wait(b)
        for i in range(spare):
            self.pass_on(ranks[2 * i + 1], ranks[2 * i], size)
        cdef double more = self.slow_allreduce * doublings - (doublings + 2 * (spare > 0))
        if more > 0 and count > 2 and self.host[ranks[0]] != self.host[ranks[count - 1]]:
            for i in range(count):
                self.clock[ranks[i]] += more * self.latency[1]

    cdef inline void pass_on(self, int sender, int receiver, double size) noexcept:
        self.carry(sender, receiver, size)
        self.wait(sender)
        self.wait(receiver)
