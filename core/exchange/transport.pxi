# The compiled half of the exchange. A `Pattern` says which rows go to which ranks. The `Transport`
# packs those rows into messages, sends them, and meters each call.
#
# A step is the messages that a rank sends and receives at once, and a stage is a series of steps.
# A cut end is one rank's side of a sampled edge between two ranks. `Gossip` is the class that
# averages a user's arrays in a training loop; see training.pxi.

# One row on its way to or from another rank.
cdef struct RowTransfer:
    int step  # the steps of a stage run one after another
    bint incoming
    int peer
    int order  # a key that sorts the rows of a message; both ranks must give the same
    int row
    int cut_end  # which of the iteration's cut ends it crosses
    bint add  # whether what arrives is added to the row, or else replaces it

# The consecutive RowTransfers that share a message.
cdef struct Message:
    int first
    int count

# One allreduce, for all the components that have the same set of ranks.
cdef struct RankGroup:
    int first  # its GroupRows are `count` consecutive ones from here
    int count
    int components  # how many share the allreduce, which has a row for each
    int rank_before  # this rank's neighbours in the set, or −1
    int rank_after

# A row of this rank that takes part in a group's allreduce.
cdef struct GroupRow:
    int component  # its row in the allreduce
    int row


# The order of a stage's transfers: by step, then outgoing before incoming, by peer, and by `order`.
cdef boolean transfer_before(const RowTransfer& a, const RowTransfer& b) noexcept nogil:
    if a.step != b.step:
        return a.step < b.step
    if a.incoming != b.incoming:
        return b.incoming
    return a.peer < b.peer if a.peer != b.peer else a.order < b.order


@cython.final
cdef class Pattern:
    """Point-to-point traffic, in stages. A stage is, as a rule, the traffic of one iteration.

    It has a message for each step, direction and peer, in that order.
    Stage i has the messages from stage_stops[i − 1] to stage_stops[i].
    """

    cdef vector[RowTransfer] transfers
    cdef vector[Message] messages
    cdef vector[int] stage_stops
    cdef size_t staged  # how many transfers are in a stage already

    cdef void clear(self) noexcept:
        self.transfers.clear()
        self.messages.clear()
        self.stage_stops.clear()
        self.staged = 0

    cdef inline int add_send(self, int peer, int order, int row) except -1:
        self.transfers.push_back(RowTransfer(0, False, peer, order, row, 0, False))
        return 0

    cdef inline int add_receive(self, int peer, int order, int row, bint add) except -1:
        self.transfers.push_back(RowTransfer(0, True, peer, order, row, 0, add))
        return 0

    cdef int end_stage(self) except -1:
        """Makes a stage of the transfers added since the last one, and returns its number."""
        cdef size_t i
        p = self.transfers.data()
        sort(p + self.staged, p + self.transfers.size(), transfer_before)
        for i in range(self.staged, self.transfers.size()):
            if (
                i == self.staged
                or p[i].step != p[i - 1].step
                or p[i].incoming != p[i - 1].incoming
                or p[i].peer != p[i - 1].peer
            ):
                self.messages.push_back(Message(i, 0))
            self.messages[self.messages.size() - 1].count += 1
        self.staged = self.transfers.size()
        self.stage_stops.push_back(self.messages.size())
        return self.stage_stops.size() - 1


cdef inline size_t total_size(vector[Buffer]& buffers) noexcept:
    cdef size_t total = 0
    for buffer in buffers:
        total += buffer.size
    return total


@cython.final
cdef class Transport:
    """Moves rows of an array between ranks. All sizes are in bytes."""

    cdef MeterBase meter
    cdef size_t itemsize  # of the numbers that are added: doubles, or in a Gossip also floats
    cdef Format wire_format  # in a Gossip, floats may travel as numbers of 2 bytes
    cdef bint swaps_pairs  # in a Gossip, two ranks trade their rows in place of an allreduce

    # These are set by `connect`, and so not on a single rank.
    cdef Calls calls
    cdef object communicators
    cdef dict cached_communicators
    cdef int rank, ranks
    cdef bytes everyone  # all the ranks, as int32
    cdef RankGroup all_ranks
    cdef vector[size_t] longest_to  # for each rank: a longer message to or from it is cut in pieces
    cdef size_t largest_message  # in a collective

    # The working space of one step.
    cdef vector[Buffer] outgoing, incoming
    cdef vector[char] scratch  # for rows that are packed, or that arrive to be added
    cdef vector[uint16_t] halves  # the messages as numbers of 2 bytes
    cdef vector[Buffer] wide_incoming  # where those go as floats

    # The last row to arrive for a sum is not added at once, so that its user can add and divide
    # in one pass over the memory. `addend` is that row, and `unfinished` the sum, or NULL.
    cdef char* unfinished
    cdef const char* addend

    def __init__(self, MeterBase meter not None):
        self.meter, self.itemsize = meter, sizeof(double)

    def connect(self, world, symbols, communicators, longest_to):
        """Prepares for a job of several ranks. Without `symbols`, the calls go through mpi4py."""
        self.calls = Calls(world) if symbols is None else DirectCalls(world, symbols)
        self.communicators, self.cached_communicators = communicators, communicators.cached
        self.rank, self.ranks = rank, ranks = world.rank, world.size
        self.longest_to, self.largest_message = longest_to, longest_to[rank]
        self.everyone = np.arange(ranks, dtype=np.int32).tobytes()
        self.all_ranks = RankGroup(0, 1, 1, rank - 1, rank + 1 if rank + 1 < ranks else -1)

    cdef inline void count_node_messages(self, int64_t messages, size_t bytes_each) noexcept:
        """Books what this rank's nodes would send if each were a machine of its own."""
        self.meter.between_nodes[0] += messages
        self.meter.between_nodes[1] += messages * bytes_each

    cdef inline int64_t node_bytes(self) noexcept:
        return self.meter.between_nodes[1]

    cdef inline void add(self, char* target, const char* source, size_t size) noexcept:
        if self.itemsize == sizeof(double):
            add_row(<double*>target, <const double*>source, size // sizeof(double))
        else:
            add_row(<float*>target, <const float*>source, size // sizeof(float))

    cdef inline const char* take_addend(self, const void* row) noexcept:
        """What the caller must still add to this row to complete its sum, or NULL."""
        if row != self.unfinished:
            return NULL
        self.unfinished = NULL
        return self.addend

    cdef inline void finish_adding(self, size_t row_size) noexcept:
        """Completes the sum whose last row is still to be added, if there is one."""
        if self.unfinished != NULL:
            self.add(self.unfinished, self.addend, row_size)
            self.unfinished = NULL

    cdef inline char* room(self, size_t size) except? NULL:
        """Scratch memory of at least `size` bytes, which the next call may move or reuse."""
        if self.scratch.size() < size:
            self.scratch.resize(size)
        return self.scratch.data()

    cdef int run_stage(
        self, Pattern pattern, int stage, int phase, size_t row_size, void* source, void* target,
        bint leave_addend=False, void* received_by_end=NULL,
    ) except -1:
        """Sends rows of `source`, and adds or copies what arrives into rows of `target`.

        With `leave_addend`, `take_addend` or `finish_adding` must follow. `received_by_end` gets a
        copy of each row that arrives, in the row of its cut end.
        """
        messages = pattern.messages.data()
        first = messages + (pattern.stage_stops[stage - 1] if stage else 0)
        end = messages + pattern.stage_stops[stage]
        transfers = pattern.transfers.data()
        while first < end and row_size:
            stop = first + 1
            while stop < end and transfers[stop.first].step == transfers[first.first].step:
                stop += 1
            self.finish_adding(row_size)
            self.pack(transfers, first, stop - first, row_size, <char*>source, <char*>target)
            first += self.outgoing.size()  # a step's incoming messages follow its outgoing ones
            self.run_step(phase)
            self.unpack(
                transfers, first, stop - first, row_size, <char*>target, <char*>received_by_end
            )
            first = stop
        if not leave_addend:
            self.finish_adding(row_size)
        return 0

    cdef int pack(
        self, RowTransfer* transfers, Message* messages, int count, size_t row_size,
        char* source, char* target,
    ) except -1:
        """Fills `outgoing` and `incoming` for one step. A message of one row needs no copy."""
        rows = messages[count - 1].first + messages[count - 1].count - messages.first
        cdef int i
        free = self.room(rows * row_size)
        self.outgoing.clear()
        self.incoming.clear()
        for message in messages[:count]:
            transfer = transfers + message.first
            buffer = Buffer(free, message.count * row_size, transfer.peer)
            if message.count == 1 and not (transfer.incoming and transfer.add):
                buffer.data = (target if transfer.incoming else source) + transfer.row * row_size
            else:
                free += buffer.size
                for i in range(0 if transfer.incoming else message.count):
                    memcpy(buffer.data + i * row_size, source + transfer[i].row * row_size, row_size)
            (&self.incoming if transfer.incoming else &self.outgoing).push_back(buffer)
        return 0

    cdef void unpack(
        self, RowTransfer* transfers, Message* messages, int count, size_t row_size,
        char* target, char* received_by_end,
    ) noexcept:
        """Takes the rows out of the step's incoming messages."""
        for i in range(count):
            arrived = self.incoming[i].data
            for transfer in (transfers + messages[i].first)[:messages[i].count]:
                row = target + transfer.row * row_size
                self.finish_adding(row_size)
                if transfer.add:
                    self.unfinished, self.addend = row, arrived
                elif arrived != row:
                    memcpy(row, arrived, row_size)
                if received_by_end != NULL:
                    memcpy(received_by_end + transfer.cut_end * row_size, arrived, row_size)
                arrived += row_size

    cdef inline int cut_into_pieces(self, vector[Buffer]& buffers) except -1:
        """Shortens each message that is too long for its peer, and appends the rest as another.

        MPI keeps the order of the messages between two ranks, so the pieces need no numbers.
        """
        cdef size_t i = 0
        while i < buffers.size():
            whole = buffers[i]
            longest = self.longest_to[whole.peer]
            if whole.size > longest:
                buffers[i].size = longest
                buffers.push_back(Buffer(whole.data + longest, whole.size - longest, whole.peer))
            i += 1
        return 0

    cdef inline int run_step(self, int phase) except -1:
        """Runs the step in `outgoing` and `incoming`, which have one message a peer at most."""
        if self.wire_format >= FLOAT16:
            return self.send_and_receive_halves()
        return self.send_and_receive(phase)

    cdef int send_and_receive(self, int phase) except -1:
        """The step's MPI calls, metered."""
        self.cut_into_pieces(self.outgoing)
        self.cut_into_pieces(self.incoming)
        cdef int sends = self.outgoing.size(), receives = self.incoming.size()
        received = total_size(self.incoming)
        calls = calls_in_step(sends, receives, received)
        nothing = &self.calls.nothing
        began = now()
        if receives_in_turn(sends, received):
            for buffer in self.incoming:
                self.calls.send_receive(nothing, &buffer)
        elif calls == 1:
            self.calls.send_receive(
                self.outgoing.data() if sends else nothing,
                self.incoming.data() if receives else nothing,
            )
        else:
            self.calls.post_and_wait(self.outgoing, self.incoming)
        self.meter.charge_time(phase, began, now())
        self.meter.by_phase[phase, <int>CALLS] += calls
        for buffer in self.outgoing:
            self.meter.count_message(phase, buffer.peer, buffer.size)
        return 0

    cdef int send_and_receive_halves(self) except -1:
        """As `send_and_receive`, for floats that travel as numbers of 2 bytes.

        The sender keeps the rounded numbers too, so that both ranks go on with the same.
        """
        count = (total_size(self.outgoing) + total_size(self.incoming)) // 4
        cdef size_t i
        self.halves.resize(max(count, self.halves.size()))
        cdef uint16_t* free = self.halves.data()
        for i in range(self.outgoing.size()):
            wide = self.outgoing[i]
            narrow(free, <float*>wide.data, wide.size // 4, self.wire_format)
            widen(<float*>wide.data, free, wide.size // 4, self.wire_format)
            free = move_to_halves(&self.outgoing[i], free)
        self.wide_incoming = self.incoming
        for i in range(self.incoming.size()):
            free = move_to_halves(&self.incoming[i], free)
        self.send_and_receive(AVERAGE)
        for i in range(self.wide_incoming.size()):
            wide = self.wide_incoming[i]
            widen(<float*>wide.data, <uint16_t*>self.incoming[i].data, wide.size // 4, self.wire_format)
            self.incoming[i] = wide
        return 0

    cdef int average_halves(self, bytes ranks, float* row, size_t width) except -1:
        """The mean over `ranks` of a row that travels as numbers of 2 bytes, which MPI cannot sum.

        Each rank collects one slice of the row, takes its mean, and sends that to the others.
        """
        members = <const int*><const char*>ranks
        count = len(ranks) // sizeof(int)
        share = (width + count - 1) // count
        cdef size_t own = upper_bound(members, members + count, self.rank) - members - 1
        cdef float* mine = row + min(own * share, width)
        own_length = min(share, <size_t>(row + width - mine))
        cdef float* arrived = <float*>self.room(count * share * sizeof(float))
        # In the first pass the slices go to their collectors, and in the second the means return.
        for returning in range(2):
            self.outgoing.clear()
            self.incoming.clear()
            for i in range(count):
                length = min(share, width - min(i * share, width))
                theirs = Buffer(<char*>(row + i * share), length * sizeof(float), members[i])
                ours = Buffer(
                    <char*>(mine if returning else arrived + i * share),
                    own_length * sizeof(float), members[i],
                )
                if i != own and length:
                    (&self.incoming if returning else &self.outgoing).push_back(theirs)
                if i != own and own_length:
                    (&self.outgoing if returning else &self.incoming).push_back(ours)
            self.send_and_receive_halves()
            if not returning:
                for i in range(count):
                    if i != own:
                        add_row(mine, arrived + i * share, own_length)
                divide_row(mine, <float>count, own_length)
        return 0

    cdef int sum_group(
        self, bytes ranks, RankGroup* group, GroupRow* members, size_t row_size, char* rows
    ) except -1:
        """Replaces each of the group's rows by the sum over its component.

        The first two cases are a Gossip's, whose rank has one row.
        """
        size = group.components * row_size
        if self.wire_format >= FLOAT16:
            return self.average_halves(ranks, <float*>rows, row_size // sizeof(float))
        if self.swaps_pairs and len(ranks) == 2 * sizeof(int):
            # In a set of two ranks, one of this rank's neighbours is the peer, and the other is −1.
            peer = max(group.rank_before, group.rank_after)
            self.unfinished, self.addend = rows, self.shift(rows, row_size, peer, peer)
            return 0
        if group.count == 1:
            return self.allreduce(ranks, group, rows + members.row * row_size, size)
        sums = self.room(size)
        memset(sums, 0, size)
        for member in members[:group.count]:
            self.add(sums + member.component * row_size, rows + member.row * row_size, row_size)
        self.allreduce(ranks, group, sums, size)
        for member in members[:group.count]:
            memcpy(rows + member.row * row_size, sums + member.component * row_size, row_size)
        return 0

    cdef char* shift(self, char* row, size_t size, int to, int source) except NULL:
        """Sends a row to the rank `to`, and returns the row that comes from the rank `source`."""
        theirs = self.room(size)
        self.outgoing.assign(1, Buffer(row, size, to))
        self.incoming.assign(1, Buffer(theirs, size, source))
        self.run_step(AVERAGE)
        return theirs

    cdef int sum_over_all(self, void* data, size_t size) except -1:
        return self.allreduce(self.everyone, &self.all_ranks, <char*>data, size)

    cdef int allreduce(self, bytes ranks, RankGroup* group, char* data, size_t size) except -1:
        """Sums `size` bytes in place over `ranks`, which are ascending int32."""
        cdef bint is_cached = True
        comm = None
        if len(ranks) < len(self.everyone):
            comm = self.cached_communicators.get(ranks)
            if comm is None:
                comm = self.communicators.open(ranks)
                is_cached = ranks in self.cached_communicators
        while size:
            part = Buffer(data, min(size, self.largest_message), -1)
            data, size = data + part.size, size - part.size
            began = now()
            self.calls.sum(comm, &part, self.itemsize == sizeof(double))
            self.meter.charge_time(AVERAGE, began, now())
            self.meter.count_collectives(AVERAGE, 1)
            # No allreduce among k ranks moves less than 2(k − 1) buffers: along a chain and back.
            if group.rank_before >= 0:
                self.meter.count_inside_collective(AVERAGE, group.rank_before, part.size)
            if group.rank_after >= 0:
                self.meter.count_inside_collective(AVERAGE, group.rank_after, part.size)
        if not is_cached:
            self.communicators.release(comm)
        return 0


cdef inline uint16_t* move_to_halves(Buffer* buffer, uint16_t* free) noexcept:
    """Points a buffer of floats to as many halves at `free`, and returns the end of those."""
    buffer.data, buffer.size = <char*>free, buffer.size // 2
    return free + buffer.size // 2
