# The modelled time of a method whose nodes go step by step. In a step, a node sends its messages, and
# waits for those that are sent to it.
#
# The steps are fed in the order of their iterations, and not of their times. A node that has no
# step left is idle. Its next step might begin at once, so the clock waits until that is fed, and
# the other nodes' steps pile up in a backlog. When the backlog passes a limit, the clock goes on
# without the idle node, and turns back for it later.
# The result is still exact, unless that node then uses a link that others have used since.

cdef extern from * nogil:
    void __builtin_prefetch(const void*)

cdef enum:  # the columns of the table of messages
    ITERATION, STEP, SENDER, RECEIVER, SIZE


cdef struct Round:
    # An iteration that has messages or work.
    int64_t iteration, open_steps  # `open_steps` counts its Steps that have not ended
    double arrival, bytes  # the latest arrival of its Steps that have ended, and all that it sends


cdef struct Step:
    # One node's part in a step.
    Message* first_message
    Step* next  # of the same node
    int64_t round  # counted from the first
    double arrival  # of the latest message so far
    int last_sender, last_cause  # who sent that, and whom that sender had waited for
    int node  # NONE once the step has ended
    int awaited  # messages for it that have not left their senders
    bint is_work  # it is one gradient, and has no messages


# A message that its sender has yet to start.
cdef struct Message:
    double size
    Step* awaiting  # the receiver's step, or NULL once it is on its way
    Message* next  # of the same sender and step
    int receiver


cdef struct Node:
    double ready  # when it finished its last step, or sent the last message of this one
    double compute, waited_for  # in seconds: its time to compute, and the others' waits for it
    int64_t last_step  # the `step_count` at which it was last given a step
    int64_t computed_for  # the last round for which it has computed
    Step* step  # its oldest that has not ended, or NULL
    Step* newest_step
    int unsent  # messages of the step that it is in
    int cause  # the node that it waited for in its last step, or NONE
    char has_begun, is_idle


@cython.final
cdef class Steps(Flows):
    """The clock of a stepwise run. It is fed the steps in order, and `finish` gives the time."""

    cdef vector[Node] states
    # These are in the order in which they were fed, from the oldest that is unfinished.
    cdef deque[Round] rounds
    cdef deque[Step] steps
    cdef deque[Message] messages
    cdef int idle_nodes
    cdef int64_t step_count, round_count
    cdef size_t most_backlog  # of steps and messages
    cdef bint per_gradient
    cdef double last_arrival, skipped_seconds, bytes
    cdef readonly int64_t message_count  # without the empty ones
    cdef vector[double] history  # rows of an iteration that is over, its end, and the bytes so far

    def __init__(self, links, Router router, size_t most_backlog, bint per_gradient):
        """With `per_gradient`, a node computes only when `work` lists it.

        Otherwise it computes once before each iteration in which it takes part.
        """
        super().__init__(links, router)
        self.per_gradient = per_gradient
        cdef double compute
        for compute in links.compute:
            self.states.push_back(Node(0, compute, 0, NONE, NONE, NULL, NULL, 0, NONE, 0, 1))
        self.idle_nodes, self.most_backlog, self.can_recall = self.nodes, most_backlog, True

    def feed(self, const int64_t[:, :] table, double scale=1):
        """Takes a table of messages, whose sizes are multiplied by `scale`."""
        rows = table.shape[0]
        cdef Py_ssize_t first = 0
        for row in range(rows):
            self.open_round(table[row, ITERATION])
            self.add(table[row, SENDER], table[row, RECEIVER], scale * table[row, SIZE])
            if (
                row + 1 == rows
                or table[row + 1, STEP] != table[row, STEP]
                or table[row + 1, ITERATION] != table[row, ITERATION]
            ):
                self.close_step(row + 1 - first)
                first = row + 1

    def work(self, int64_t iteration, const int64_t[::1] nodes):
        """Each of these nodes computes, as often as it is listed."""
        self.open_round(iteration)
        for node in nodes:
            self.step_of(node).is_work = True
            self.step_count += 1
        self.close_step(len(nodes))

    def hold(self, int64_t iteration, double seconds, double bytes):
        """All the nodes wait for the last of them, and then spend so long on sending `bytes`."""
        cdef int last = 0
        self.open_round(iteration)
        for node in range(self.nodes):
            self.step_of(node)
        self.step_count += 1
        while self.advance():
            pass
        for node in range(self.nodes):
            if self.states[node].ready > self.states[last].ready:
                last = node
        start = self.states[last].ready
        for node in range(self.nodes):
            self.states[last].waited_for += start - self.states[node].ready
            self.states[node].ready = start + seconds
        round = &self.rounds.back()
        round.arrival, round.bytes = start + seconds, round.bytes + bytes
        self.close_rounds(1)

    def skip(self, int64_t iteration, double seconds, double bytes):
        """Adds an iteration's seconds and bytes without following its messages.

        It must be like the rounds that are still open, and is counted as if it had come before
        them. So it takes the oldest one's number, and each of them takes that of the next.
        """
        for i in reversed(range(<Py_ssize_t>self.rounds.size())):
            iteration, self.rounds[i].iteration = self.rounds[i].iteration, iteration
        self.skipped_seconds += seconds
        self.publish(iteration, bytes)

    def finish(self):
        """Returns the time at which the last message arrives, or the last work ends.

        That is infinite if the clock reached its `deadline` first.
        """
        while self.advance():
            pass
        self.close_rounds(0)
        return self.last_arrival + self.skipped_seconds if self.rounds.empty() else INFINITY

    def take_history(self):
        """The rows of `history` since the last call."""
        rows = np.array(self.history).reshape(-1, 3)
        self.history.clear()
        return rows

    def waited_for(self):
        """For each node, the seconds for which others have waited for it."""
        return np.array([self.states[node].waited_for for node in range(self.nodes)])

    cdef inline int open_round(self, int64_t iteration) except -1:
        if self.rounds.empty() or self.rounds.back().iteration != iteration:
            self.rounds.push_back(Round(iteration, 0, 0, 0))
            self.round_count += 1
        return 0

    cdef int add(self, int64_t sender, int64_t receiver, double size) except -1:
        """Adds a message to the step that is being fed. One from a node to itself is left out."""
        if not (0 <= sender < self.nodes and 0 <= receiver < self.nodes and size >= 0):
            raise ValueError(f"node {sender} cannot send {size} bytes to node {receiver}")
        if sender == receiver:
            return 0
        round = &self.rounds.back()
        round.bytes += size
        self.message_count += size > 0
        sending = self.step_of(sender)
        receiving = self.step_of(receiver)
        self.messages.push_back(Message(size, receiving, sending.first_message, receiver))
        sending.first_message = &self.messages.back()
        receiving.awaited += 1
        return 0

    cdef inline Step* step_of(self, int node) except NULL:
        """The node's part in the step that is being fed."""
        state = &self.states[node]
        if state.last_step == self.step_count:
            return state.newest_step
        self.steps.push_back(Step(NULL, NULL, self.round_count - 1, 0, NONE, NONE, node, 0, False))
        round = &self.rounds.back()
        round.open_steps += 1
        step = &self.steps.back()
        if state.step == NULL:
            state.step = step
        else:
            state.newest_step.next = step
        state.newest_step, state.last_step = step, self.step_count
        if state.is_idle:
            state.is_idle = False
            self.idle_nodes -= 1
            self.wake_at(node, state.ready)
        return step

    cdef int close_step(self, size_t messages) except -1:
        """Ends the step that is being fed, and runs the clock as far as it may go."""
        self.step_count += 1
        self.most_backlog = max(self.most_backlog, 32 * messages)
        while self.idle_nodes == 0 and self.advance():
            pass
        while self.trim_backlog() > self.most_backlog and self.advance():
            pass
        return self.close_rounds(1)

    cdef size_t trim_backlog(self) noexcept:
        """Forgets the oldest steps and messages if they are done with, and counts the rest."""
        while not self.messages.empty() and self.messages.front().awaiting == NULL:
            self.messages.pop_front()
        while not self.steps.empty() and self.steps.front().node == NONE:
            self.steps.pop_front()
        return self.messages.size() + self.steps.size()

    cdef int close_rounds(self, size_t still_open) except -1:
        """Moves the rounds that are over into the history, except the last `still_open`."""
        while self.rounds.size() > still_open and self.rounds.front().open_steps == 0:
            self.last_arrival = max(self.last_arrival, self.rounds.front().arrival)
            self.publish(self.rounds.front().iteration, self.rounds.front().bytes)
            self.rounds.pop_front()
        return 0

    cdef int publish(self, int64_t iteration, double bytes) except -1:
        """Appends the row of an iteration that is over to `history`."""
        self.bytes += bytes
        self.history.push_back(iteration)
        self.history.push_back(require_in_range(self.last_arrival + self.skipped_seconds))
        self.history.push_back(self.bytes)
        return 0

    cdef int wake(self, int node) except -1:
        """Ends the node's step, and has it compute, or begin its next one."""
        state = &self.states[node]
        self.prefetch()
        if state.has_begun:
            if state.unsent or state.step.awaited:  # a message has been recalled
                return 0
            self.end_step(state)
        if state.step == NULL:
            state.is_idle = True
            self.idle_nodes += 1
            return 0
        if state.step.is_work:
            state.ready += state.compute
            state.step.arrival, state.has_begun = state.ready, True
            return self.wake_at(node, state.ready)
        if state.compute and not self.per_gradient and state.step.round != state.computed_for:
            state.computed_for, state.ready = state.step.round, state.ready + state.compute
            return self.wake_at(node, state.ready)
        message = state.step.first_message
        while message != NULL:
            __builtin_prefetch(&message.awaiting.arrival)
            __builtin_prefetch(&self.states[message.receiver])
            message = message.next
        message = state.step.first_message
        while message != NULL:
            state.unsent += 1
            self.send(node, message.receiver, message.size, message.awaiting)
            message.awaiting = NULL
            message = message.next
        state.has_begun = True
        return self.wake_when_done(node)

    cdef inline void prefetch(self) noexcept:
        """Prefetches what the nodes at the top of the heap will need, and most for the first."""
        cdef size_t i
        for i in range(min(7, self.events.heap.size())):
            node = self.events.heap[i].owner
            if node < self.nodes:
                fetch(&self.states[node], sizeof(Node))
                step = self.states[node].step if i < 3 else NULL
                if step != NULL and step.next != NULL:
                    fetch(step.next, sizeof(Step))
                    if i == 0:
                        link = self.router.starts[self.router.place_of[node]]
                        fetch(&self.pipes[link], 4 * sizeof(Pipe))
                        fetch(&self.router.heads[link], 1)
                        fetch(&self.router.latency[link], 1)
                        fetch(step.next.first_message - 3, 4 * sizeof(Message))

    cdef int left(self, Parcel parcel, double time) except -1:
        sender = &self.states[parcel.sender]
        step = <Step*>parcel.tag
        if time + parcel.latency > step.arrival:
            step.arrival = time + parcel.latency
            step.last_sender, step.last_cause = parcel.sender, sender.cause
        step.awaited -= 1
        sender.unsent -= 1
        sender.ready = max(sender.ready, time)
        if step.awaited == 0:
            self.wake_when_done(step.node)
        return self.wake_when_done(parcel.sender)

    cdef int recall(self, Parcel parcel) except -1:
        # The times that `left` noted can stay, as sharing a link can only make the message later.
        (<Step*>parcel.tag).awaited += 1
        self.states[parcel.sender].unsent += 1
        return 0

    cdef inline int wake_when_done(self, int node) except -1:
        """Schedules the end of a node's step, once all messages from it and to it have left."""
        state = &self.states[node]
        if state.has_begun and state.unsent == 0 and state.step.awaited == 0:
            self.wake_at(node, max(state.ready, state.step.arrival))
        return 0

    cdef inline void end_step(self, Node* state) noexcept:
        """Moves a node on to its next step, and charges its wait to the node that caused it."""
        step = state.step
        round = &self.rounds[step.round - (self.round_count - self.rounds.size())]
        round.arrival = max(round.arrival, step.arrival)
        round.open_steps -= 1
        if not step.is_work:
            state.cause = NONE
        if step.arrival > state.ready:
            state.cause = self.cause_of(step, step.arrival - state.ready)
            if state.cause != step.node:
                self.states[state.cause].waited_for += step.arrival - state.ready
            state.ready = step.arrival
        state.step, state.has_begun, step.node = step.next, False, NONE

    cdef inline int cause_of(self, Step* step, double wait) noexcept:
        """The node to blame for a wait: as a rule, the sender of the last message to arrive.

        If that sender had itself waited for a node that computes for longer, by over half of this
        wait, then the blame goes to that node.
        """
        if step.last_cause != NONE:
            if self.states[step.last_cause].compute - self.states[step.last_sender].compute > wait / 2:
                return step.last_cause
        return step.last_sender


cdef inline void fetch(const void* start, size_t size) noexcept:
    """Asks the processor to bring these bytes into its cache."""
    for line in range(size // 64 + 1):
        __builtin_prefetch(<char*>start + 64 * line)
