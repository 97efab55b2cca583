# Asynchronous dual gossip with a machine for each node, as methods/asynchronous.py has it for ranks.
#
# In a turn, a node takes what has arrived, and writes to each neighbour that it knows to have
# taken its last message. Edge e has two arcs: 2e carries the flow from the edge's first node, which
# owns it, and 2e + 1 carries the other node's offer. An arc's tail is the node that it leaves, and
# arc ^ 1 is its reverse.
#
# An edge's flow is its dual weight y: all that it has moved from its second node to its first.
# It is not a `Flow` of flows.pxi. An offer is the second node's value without that edge's flow.

# An entry of a node's inbox: minus the time at which it arrives, so that the earliest is on top, and
# its arc. A receipt, which says that the neighbour has taken a message, has ~arc instead.
ctypedef pair[double, int] Letter


@cython.final
cdef class DualTurns(Flows):
    """Runs the method on the link model's clock. An update is an offer that reaches its owner."""

    # Each edge's flow as its owner knows it. Values made from any such flows have the exact mean.
    cdef readonly object flows_owned
    cdef readonly int64_t updates, messages  # that were taken, or lost on arrival
    cdef public int64_t most_updates
    cdef readonly double last_arrival
    cdef readonly bint has_latency  # whether the route of any edge has some latency
    cdef double[:, ::1] x  # a row for each node
    cdef double[:, ::1] known, carried  # for each arc: the flow as its tail knows it, and its message
    cdef const int[::1] tails  # of each arc
    cdef const double[::1] compute, steps  # each node's seconds for a turn, and each edge's damping
    cdef vector[priority_queue[Letter]] inboxes
    cdef vector[double] next_turn  # of each node, at the earliest
    cdef vector[double] receipt_delay  # of each arc
    cdef vector[char] is_under_way  # for each arc: whether it has a message that is not yet taken
    cdef double size, drop
    cdef object random
    cdef const double[::1] draws
    cdef Py_ssize_t draws_left

    def __init__(self, links, Router router, edges, initial, double size, double drop, random):
        """`size` is the bytes of one message, and `drop` the chance that it is lost."""
        super().__init__(links, router)
        cdef int arc
        known = np.zeros((edges.size, initial.shape[1]))
        self.x, self.known, self.carried = initial.copy(), known, np.empty_like(known)
        self.flows_owned, self.tails = known[::2], np.ascontiguousarray(edges, np.int32).ravel()
        self.steps = 1 / (1.0 + np.bincount(edges.ravel())[edges[:, 1]])
        self.compute = np.ascontiguousarray(links.compute, float)
        self.size, self.drop, self.random = size, drop, random
        self.most_updates = 2**62
        self.inboxes.resize(self.nodes)
        self.next_turn = links.compute
        self.is_under_way.resize(edges.size)
        self.receipt_delay.resize(edges.size)
        for arc in range(edges.size):
            self.router.find(self.tails[arc ^ 1], self.tails[arc])
            for link in self.router.route:
                self.receipt_delay[arc] += self.router.latency[link]
            # Each arc starts with a receipt, so that its tail may write at once.
            self.post(self.tails[arc], 0, ~arc)
        self.slow_down_instant_edges()

    cdef int slow_down_instant_edges(self) except -1:
        """Delays the receipts of edges with no latency by the shortest round trip of any other.

        Otherwise such an edge could trade messages for ever while no time passes.
        """
        delays = np.array(self.receipt_delay)
        round_trips = delays.reshape(-1, 2).sum(axis=1).repeat(2)
        self.has_latency = round_trips.any()
        if self.has_latency:
            self.receipt_delay = np.where(round_trips, delays, round_trips[round_trips > 0].min())
        return 0

    def run_until(self, int64_t updates):
        while self.updates < updates and self.advance():
            pass

    def link_bytes(self):
        """The bytes that each link has carried, without the messages that have not been taken."""
        cdef int arc
        cdef double[::1] pending = np.zeros(self.links)
        for arc in range(self.tails.shape[0]):
            if self.is_under_way[arc]:
                self.router.find(self.tails[arc], self.tails[arc ^ 1])
                for link in self.router.route:
                    pending[link] += self.size
        return Flows.link_bytes(self) - self.router.in_given_order(pending)

    cdef int post(self, int node, double time, int arc) except -1:
        """Puts a letter in a node's inbox, to arrive at this time."""
        self.inboxes[node].push(Letter(-time, arc))
        return self.wake_at(node, max(-self.inboxes[node].top().first, self.next_turn[node]))

    cdef int left(self, Parcel parcel, double time) except -1:
        cdef int arc = <size_t>parcel.tag
        return self.post(self.tails[arc ^ 1], time + parcel.latency, arc)

    cdef int wake(self, int node) except -1:
        """One turn of the node."""
        cdef priority_queue[Letter]* inbox = &self.inboxes[node]
        cdef vector[int] ready
        self.next_turn[node] = self.now + self.compute[node]
        while inbox.size() and -inbox.top().first <= self.now * (1 + 2 * ROUNDING):
            if self.updates == self.most_updates:
                return 0
            arc = inbox.top().second
            if arc < 0:
                ready.push_back(~arc)
            else:
                self.last_arrival = max(self.last_arrival, -inbox.top().first)
                self.take(node, arc)
            inbox.pop()
        for arc in ready:
            self.write(node, arc)
        if inbox.size():
            self.wake_at(node, max(-inbox.top().first, self.next_turn[node]))
        return 0

    cdef int write(self, int node, int arc) except -1:
        """Sends the flow along an even arc, or the offer along an odd one."""
        for d in range(self.x.shape[1]):
            self.carried[arc, d] = self.known[arc, d] + (self.x[node, d] if arc & 1 else 0)
        self.is_under_way[arc] = True
        return self.send(node, self.tails[arc ^ 1], self.size, <void*><size_t>arc)

    cdef int take(self, int node, int arc) except -1:
        """Reads a message: the owner steps towards an offer, and the other end adopts a flow."""
        x = &self.x[node, 0]
        flow = &self.known[arc ^ 1, 0]
        got = &self.carried[arc, 0]
        self.messages += 1
        self.updates += arc & 1
        self.is_under_way[arc] = False
        self.post(self.tails[arc], self.now + self.receipt_delay[arc], ~arc)
        if self.drop and self.draw() < self.drop:
            return 0
        if arc & 1:
            for d in range(self.x.shape[1]):
                total = flow[d] + self.steps[arc // 2] * (got[d] - flow[d] - x[d])
                x[d] += total - flow[d]  # as it was rounded, or x would drift from the flows
                flow[d] = total
        else:
            for d in range(self.x.shape[1]):
                x[d] -= got[d] - flow[d]
                flow[d] = got[d]
        return 0

    cdef double draw(self) except -1:
        """A random number in [0, 1). They are made in batches."""
        if self.draws_left == 0:
            self.draws, self.draws_left = self.random.random(4096), 4096
        self.draws_left -= 1
        return self.draws[self.draws_left]
