# Takes each node through its steps.
#
# The steps come in the order of their iterations, and not of their times. A node that has none
# left may yet be given one that begins at once, so the clock stops until it is. Meanwhile the
# other nodes' steps pile up. Past a limit the clock goes on, and turns back for that node later.
# That is still exact unless the node then uses a link that others have used since.

cdef enum:
    NONE = -1

cdef enum:  # the columns of the table of messages
    ITERATION, STEP, SENDER, RECEIVER, SIZE


cdef struct Message:
    double size
    int step  # the receiver's
    int next  # of the sender's step, or of the unused ones


cdef struct Step:
    double arrival  # of the latest message so far
    int last_sender, last_cause  # who sent that, and whom that sender had waited for
    int node, first_message
    int next  # of the node, or of the unused ones
    int awaited  # messages for it that have not left their senders
    unsigned int round
    bint computes


cdef struct Node:
    double ready  # when it finished its last step, or sent the last message of this one
    double compute, waited_for
    int64_t last_step, last_iteration  # that it was given
    int step, newest_step
    int unsent  # messages of the step that it is in, and 1 until it has begun that
    int cause  # of its wait in its last step
    bint is_idle


cdef struct Round:
    # An iteration that has messages.
    int64_t iteration, unsent
    double arrival, skipped_seconds


@cython.final
cdef class Steps(Flows):
    cdef vector[Node] states
    cdef vector[Step] steps
    cdef vector[Message] messages
    cdef int unused_step, unused_message, idle_nodes
    cdef int64_t step_count, backlog, most_backlog
    cdef deque[Round] rounds  # those that are not final
    cdef unsigned int first_round
    cdef double last_arrival, skipped_seconds
    cdef vector[int64_t] final_iterations
    cdef vector[double] final_seconds

    def __init__(self, links, Router router, int64_t most_backlog):
        super().__init__(links, router)
        cdef double compute
        for compute in links.compute:
            self.states.push_back(Node(0, compute, 0, NONE, NONE, NONE, NONE, 1, NONE, True))
        self.unused_step = self.unused_message = NONE
        self.idle_nodes, self.most_backlog = self.nodes, most_backlog

    def feed(self, const int64_t[:, :] table):
        cdef Py_ssize_t row, first = 0, rows = table.shape[0]
        for row in range(rows):
            self.add(table[row, ITERATION], table[row, SENDER], table[row, RECEIVER], table[row, SIZE])
            if (
                row + 1 == rows
                or table[row + 1, STEP] != table[row, STEP]
                or table[row + 1, ITERATION] != table[row, ITERATION]
            ):
                self.close_step(row + 1 - first)
                first = row + 1

    def feed_step(self, int64_t iteration, const int64_t[:] senders, const int64_t[:] receivers, double size):
        cdef Py_ssize_t i
        for i in range(senders.shape[0]):
            self.add(iteration, senders[i], receivers[i], size)
        self.close_step(senders.shape[0])

    def skip(self, int64_t iteration, double seconds):
        """Counts an iteration that only puts off all that follows it."""
        self.rounds.push_back(Round(iteration, 0, 0, seconds))

    def finish(self):
        """Returns the time at which the last message arrives."""
        while self.advance():
            pass
        self.close_rounds(0)
        return self.last_arrival + self.skipped_seconds

    def take_times(self):
        self.close_rounds(1)
        times = np.array(self.final_iterations, np.int64), np.array(self.final_seconds, float)
        self.final_iterations.clear()
        self.final_seconds.clear()
        return times

    def waited_for(self):
        return np.array([self.states[node].waited_for for node in range(self.nodes)])

    cdef int add(self, int64_t iteration, int64_t sender, int64_t receiver, double size) except -1:
        if not (0 <= sender < self.nodes and 0 <= receiver < self.nodes and size >= 0):
            raise ValueError(f"node {sender} cannot send {size} bytes to node {receiver}")
        if sender == receiver:
            return 0
        if self.rounds.empty() or self.rounds.back().iteration != iteration:
            self.rounds.push_back(Round(iteration, 0, 0, 0))
        self.rounds[self.rounds.size() - 1].unsent += 1
        self.backlog += 1
        if self.unused_message == NONE:
            self.unused_message = self.messages.size()
            self.messages.push_back(Message(0, NONE, NONE))
        cdef int number = self.unused_message
        cdef int sending = self.step_of(sender, iteration)
        cdef int receiving = self.step_of(receiver, iteration)
        self.unused_message = self.messages[number].next
        self.messages[number] = Message(size, receiving, self.steps[sending].first_message)
        self.steps[sending].first_message = number
        self.steps[receiving].awaited += 1
        return 0

    cdef inline int step_of(self, int node, int64_t iteration) except -1:
        """The node's part in the step that is being fed."""
        cdef Node* state = &self.states[node]
        if state.last_step == self.step_count:
            return state.newest_step
        cdef Step step = Step(0, NONE, NONE, node, NONE, NONE, 0, 0, state.last_iteration != iteration)
        step.round = self.first_round + self.rounds.size() - 1
        if self.unused_step == NONE:
            self.unused_step = self.steps.size()
            self.steps.push_back(step)
        cdef int number = self.unused_step
        self.unused_step = self.steps[number].next
        self.steps[number] = step
        if state.step == NONE:
            state.step = number
        else:
            self.steps[state.newest_step].next = number
        state.newest_step, state.last_step, state.last_iteration = number, self.step_count, iteration
        if state.is_idle:
            state.is_idle = False
            self.idle_nodes -= 1
            self.prepare(node)
        return number

    cdef int close_step(self, int64_t messages) except -1:
        self.step_count += 1
        self.most_backlog = max(self.most_backlog, 16 * messages)
        while (self.idle_nodes == 0 or self.backlog > self.most_backlog) and self.advance():
            pass
        self.close_rounds(1)
        return 0

    cdef int close_rounds(self, size_t still_open) except -1:
        cdef Round* first
        while self.rounds.size() > still_open and self.rounds.front().unsent == 0:
            first = &self.rounds.front()
            self.last_arrival = max(self.last_arrival, first.arrival)
            self.skipped_seconds += first.skipped_seconds
            self.final_iterations.push_back(first.iteration)
            self.final_seconds.push_back(self.last_arrival + self.skipped_seconds)
            self.rounds.pop_front()
            self.first_round += 1
        return 0

    cdef inline int prepare(self, int node) except -1:
        """Has a node that is between steps compute, if it must, and then wake."""
        cdef Node* state = &self.states[node]
        if state.step != NONE and self.steps[state.step].computes:
            self.steps[state.step].computes = False
            state.ready += state.compute
        return self.wake_at(node, state.ready)

    cdef int wake(self, int node) except -1:
        cdef Node* state = &self.states[node]
        cdef Message* message
        if state.step == NONE:
            state.is_idle = True
            self.idle_nodes += 1
            return 0
        if self.steps[state.step].computes and state.compute:
            return self.prepare(node)
        cdef int following, number = self.steps[state.step].first_message
        while number != NONE:
            message = &self.messages[number]
            state.unsent += 1
            self.send(node, self.steps[message.step].node, message.size, message.step)
            following, message.next = message.next, self.unused_message
            self.unused_message, number = number, following
        state.unsent -= 1
        return self.end_if_done(node)

    cdef int left(self, int sender, int tag, double arrival) except -1:
        cdef Node* state = &self.states[sender]
        cdef Step* step = &self.steps[tag]
        cdef Round* round = &self.rounds[<unsigned int>(step.round - self.first_round)]
        round.arrival = max(round.arrival, arrival)
        round.unsent -= 1
        self.backlog -= 1
        if arrival > step.arrival:
            step.arrival, step.last_sender, step.last_cause = arrival, sender, state.cause
        step.awaited -= 1
        state.unsent -= 1
        state.ready = max(state.ready, self.now)
        if step.awaited == 0:
            self.end_if_done(step.node)
        return self.end_if_done(sender)

    cdef inline int end_if_done(self, int node) except -1:
        cdef Node* state = &self.states[node]
        if state.unsent or self.steps[state.step].awaited:
            return 0
        cdef Step* step = &self.steps[state.step]
        cdef int number = state.step
        state.cause = NONE
        if step.arrival > state.ready:
            state.cause = self.cause_of(step, step.arrival - state.ready)
            if state.cause != node:
                self.states[state.cause].waited_for += step.arrival - state.ready
            state.ready = step.arrival
        state.step, state.unsent = step.next, 1
        step.next, self.unused_step = self.unused_step, number
        return self.prepare(node)

    cdef inline int cause_of(self, Step* step, double wait) noexcept:
        """The last sender, or the straggler that held it up, if that explains half of the wait."""
        if step.last_cause != NONE:
            if self.states[step.last_cause].compute - self.states[step.last_sender].compute > wait / 2:
                return step.last_cause
        return step.last_sender
