# The compiled half of the exchange: it packs rows into messages, sends them and meters each call.

# One row on its way to or from another rank.
cdef struct RowTransfer:
    int step  # the steps of a stage run one after another
    bint incoming
    int peer
    int order  # within its message; both sides must give the same
    int row
    int cut_end  # its row in `received_by_end`, which `play` can fill with what arrives
    bint add  # to the row, rather than over it

cdef struct Message:
    int first  # of its RowTransfers
    int count

# One allreduce, for all the components that have the same set of ranks.
cdef struct RankGroup:
    int first  # of its GroupRows
    int count
    int components
    int rank_before  # this rank's neighbours in the set, or −1
    int rank_after

# A row of this rank that takes part in a group's allreduce.
cdef struct GroupRow:
    int group
    int component  # its row in the allreduce
    int row


cdef boolean transfer_before(const RowTransfer& a, const RowTransfer& b) noexcept nogil:
    if a.step != b.step:
        return a.step < b.step
    if a.incoming != b.incoming:
        return b.incoming
    return a.peer < b.peer if a.peer != b.peer else a.order < b.order


@cython.final
cdef class Pattern:
    """Point-to-point traffic, in stages. A stage has a message for each step, direction and peer.

    The row transfers of a stage are sorted in that order, so those of a message are consecutive.
    Stage i has the messages from stage_stops[i − 1] to stage_stops[i].
    """

    cdef vector[RowTransfer] transfers
    cdef vector[Message] messages
    cdef vector[int] stage_stops
    cdef size_t filed  # transfers that are in a stage already

    cdef void clear(self) noexcept:
        self.transfers.clear()
        self.messages.clear()
        self.stage_stops.clear()
        self.filed = 0

    cdef inline int add_send(self, int peer, int order, int row) except -1:
        self.transfers.push_back(RowTransfer(0, False, peer, order, row, 0, False))
        return 0

    cdef inline int add_receive(self, int peer, int order, int row, bint add) except -1:
        self.transfers.push_back(RowTransfer(0, True, peer, order, row, 0, add))
        return 0

    cdef int end_stage(self) except -1:
        """Makes a stage of the transfers added since the last one, and returns its number."""
        cdef size_t i
        cdef RowTransfer* p = self.transfers.data()
        sort(p + self.filed, p + self.transfers.size(), transfer_before)
        for i in range(self.filed, self.transfers.size()):
            if (
                i == self.filed
                or p[i].step != p[i - 1].step
                or p[i].incoming != p[i - 1].incoming
                or p[i].peer != p[i - 1].peer
            ):
                self.messages.push_back(Message(i, 0))
            self.messages[self.messages.size() - 1].count += 1
        self.filed = self.transfers.size()
        self.stage_stops.push_back(self.messages.size())
        return self.stage_stops.size() - 1


@cython.final
cdef class Transport:
    """Moves rows of an array between ranks. A row is `width` items of `itemsize` bytes."""

    cdef MeterBase meter
    cdef Calls calls  # None on a single rank
    cdef object communicators
    cdef dict cached_communicators
    cdef bytes everyone
    cdef RankGroup all_ranks
    cdef size_t largest_message, itemsize
    # One step's working space: the packed rows, where each message is, and its MPI buffers.
    cdef vector[char] scratch
    cdef vector[char*] places
    cdef vector[Buffer] outgoing, incoming
    cdef Format wire_format  # rows of floats may travel as 2-byte numbers, which are kept here:
    cdef vector[uint16_t] halves
    cdef vector[Buffer] wide_incoming
    cdef int rank
    cdef bint swaps_pairs  # two ranks trade their rows, in place of an allreduce
    # The last row of a sum to arrive is not yet added, so that one pass can add and divide.
    cdef char* unfinished
    cdef const char* addend

    def __init__(self, MeterBase meter not None, size_t largest_message):
        self.meter, self.largest_message = meter, largest_message
        self.use_itemsize(sizeof(double))

    def connect(self, comm, mpi, communicators):
        symbols = communicators.symbols
        self.calls = Calls(comm, mpi) if symbols is None else DirectCalls(comm, mpi, symbols)
        self.communicators, self.cached_communicators = communicators, communicators.cached
        rank, ranks = comm.rank, comm.size
        self.rank = rank
        self.everyone = np.arange(ranks, dtype=np.int32).tobytes()
        self.all_ranks = RankGroup(0, 1, 1, rank - 1, rank + 1 if rank + 1 < ranks else -1)

    cdef inline void count_node_messages(self, int64_t messages, size_t bytes_each) noexcept:
        """Books what this rank's nodes would send if each were a machine of its own."""
        self.meter.between_nodes[0] += messages
        self.meter.between_nodes[1] += messages * bytes_each

    cdef inline int64_t node_bytes(self) noexcept:
        return self.meter.between_nodes[1]

    cdef int sum_over_all(self, double* row, size_t width) except -1:
        """Collective. Replaces the row by its sum over all ranks."""
        if self.everyone is None:
            return 0
        return self.allreduce(self.everyone, &self.all_ranks, <char*>row, width * sizeof(double))

    cdef int copy_rows(self, Pattern pattern, size_t row_size, void* source, void* target) except -1:
        """Plays a pattern of one stage that adds nothing, on rows of any type."""
        cdef size_t itemsize = self.itemsize
        self.use_itemsize(1)
        self.play(pattern, 0, AVERAGE, row_size, source, target)
        self.use_itemsize(itemsize)
        return 0

    cdef inline void use_itemsize(self, size_t itemsize) noexcept:
        self.itemsize = itemsize

    cdef inline void add(self, char* target, const char* source, size_t width) noexcept:
        if self.itemsize == sizeof(double):
            add_row(<double*>target, <const double*>source, width)
        else:
            add_row(<float*>target, <const float*>source, width)

    cdef inline const char* take_addend(self, const void* row) noexcept:
        """What the caller must still add to a row after summing components, or NULL."""
        if row != self.unfinished:
            return NULL
        self.unfinished = NULL
        return self.addend

    cdef inline void finish_adding(self, size_t width) noexcept:
        if self.unfinished != NULL:
            self.add(self.unfinished, self.addend, width)
            self.unfinished = NULL

    cdef inline char* room(self, size_t size) except? NULL:
        if self.scratch.size() < size:
            self.scratch.resize(size)
        return self.scratch.data()

    cdef int play(
        self, Pattern pattern, int stage, Phase phase, size_t width,
        void* source, void* target, double* received_by_end=NULL,
    ) except -1:
        """Sends rows of `source`, and adds or copies what arrives into rows of `target`."""
        self.play_but_last_add(pattern, stage, phase, width, source, target, received_by_end)
        self.finish_adding(width)
        return 0

    cdef int play_but_last_add(
        self, Pattern pattern, int stage, Phase phase, size_t width,
        void* source, void* target, double* received_by_end,
    ) except -1:
        cdef Message* messages = pattern.messages.data()
        cdef Message* first = messages + (pattern.stage_stops[stage - 1] if stage else 0)
        cdef Message* end = messages + pattern.stage_stops[stage]
        cdef RowTransfer* transfers = pattern.transfers.data()
        cdef Message* last
        while first < end:
            last = first + 1
            while last < end and transfers[last.first].step == transfers[first.first].step:
                last += 1
            self.finish_adding(width)
            self.pack(transfers, first, last - first, width, <char*>source, <char*>target)
            if self.wire_format >= FLOAT16:
                self.send_and_receive_halves()
            else:
                self.send_and_receive(phase)
            self.unpack(transfers, first, last - first, width, <char*>target, received_by_end)
            first = last
        return 0

    cdef int pack(
        self, RowTransfer* transfers, Message* messages, int count, size_t width,
        char* source, char* target,
    ) except -1:
        """Lays out one step's buffers. A message of a single row needs no copy."""
        cdef size_t size, done, row_size = width * self.itemsize
        cdef int i, j, rows = messages[count - 1].first + messages[count - 1].count
        cdef char* free = self.room((rows - messages[0].first) * row_size)
        cdef char* place
        cdef RowTransfer* transfer
        cdef vector[Buffer]* buffers
        self.places.clear()
        self.outgoing.clear()
        self.incoming.clear()
        for i in range(count):
            transfer = transfers + messages[i].first
            size = messages[i].count * row_size
            if messages[i].count == 1 and not (transfer.incoming and transfer.add):
                place = (target if transfer.incoming else source) + transfer.row * row_size
            else:
                place = free
                free += size
                if not transfer.incoming:
                    for j in range(messages[i].count):
                        memcpy(place + j * row_size, source + transfer[j].row * row_size, row_size)
            self.places.push_back(place)
            buffers = &self.incoming if transfer.incoming else &self.outgoing
            done = 0
            while done < size:
                buffers.push_back(
                    Buffer(place + done, min(size - done, self.largest_message), transfer.peer)
                )
                done += self.largest_message
        return 0

    cdef int send_and_receive(self, Phase phase) except -1:
        cdef int i, sends = self.outgoing.size(), receives = self.incoming.size()
        cdef double began = now()
        self.calls.step(self.outgoing.data(), sends, self.incoming.data(), receives)
        self.meter.charge_time(phase, began, now())
        self.meter.by_phase[<int>phase, <int>CALLS] += calls_in_step(sends, receives)
        for i in range(sends):
            self.meter.count_message(phase, self.outgoing[i].peer, self.outgoing[i].size)
        return 0

    cdef int send_and_receive_halves(self) except -1:
        """The sender keeps the rounded numbers too, so that both sides go on with the same."""
        cdef size_t i, total = 0
        cdef Buffer* buffer
        self.wide_incoming = self.incoming
        for i in range(self.outgoing.size()):
            total += self.outgoing[i].size // sizeof(float)
        for i in range(self.incoming.size()):
            total += self.incoming[i].size // sizeof(float)
        self.halves.resize(max(total, self.halves.size()))
        cdef uint16_t* free = self.halves.data()
        for i in range(self.outgoing.size() + self.incoming.size()):
            sent = i < self.outgoing.size()
            buffer = &self.outgoing[i] if sent else &self.incoming[i - self.outgoing.size()]
            total = buffer.size // sizeof(float)
            if sent:
                narrow(free, <float*>buffer.data, total, self.wire_format)
                widen(<float*>buffer.data, free, total, self.wire_format)
            buffer.data, buffer.size = <char*>free, total * sizeof(uint16_t)
            free += total
        self.send_and_receive(AVERAGE)
        for i in range(self.incoming.size()):
            buffer = &self.wide_incoming[i]
            total = buffer.size // sizeof(float)
            widen(<float*>buffer.data, <uint16_t*>self.incoming[i].data, total, self.wire_format)
        return 0

    cdef int average_halves(self, bytes ranks, float* row, size_t width) except -1:
        """In stretches, so that no rank's slice is longer than the largest message."""
        cdef size_t done = 0, most = self.largest_message // sizeof(uint16_t)
        most *= len(ranks) // sizeof(int)
        while done < width:
            self.average_stretch_of_halves(ranks, row + done, min(width - done, most))
            done += most
        return 0

    cdef int average_stretch_of_halves(self, bytes ranks, float* row, size_t width) except -1:
        """MPI cannot sum these. Each rank takes the mean of one slice, and sends it to the rest."""
        cdef const int* members = <const int*><const char*>ranks
        cdef size_t i, count = len(ranks) // sizeof(int), share = (width + count - 1) // count
        cdef size_t own = upper_bound(members, members + count, self.rank) - members - 1
        cdef float* mine = row + min(own * share, width)
        cdef size_t length, own_length = min(share, <size_t>(row + width - mine))
        cdef float* arrived = <float*>self.room(count * share * sizeof(float))
        cdef Buffer theirs, ours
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

    cdef void unpack(
        self, RowTransfer* transfers, Message* messages, int count, size_t width,
        char* target, double* received_by_end,
    ) noexcept:
        cdef size_t row_size = width * self.itemsize
        cdef int i, j
        cdef RowTransfer* transfer
        cdef char* arrived
        for i in range(count):
            transfer = transfers + messages[i].first
            if not transfer.incoming:
                continue
            for j in range(messages[i].count):
                arrived = self.places[i] + j * row_size
                self.finish_adding(width)
                if transfer[j].add:
                    self.unfinished, self.addend = target + transfer[j].row * row_size, arrived
                elif messages[i].count > 1:
                    memcpy(target + transfer[j].row * row_size, arrived, row_size)
                if received_by_end != NULL:
                    memcpy(received_by_end + transfer[j].cut_end * width, arrived, row_size)

    cdef int sum_group(
        self, bytes ranks, RankGroup* group, GroupRow* members, size_t width, void* rows
    ) except -1:
        """Replaces each of the group's rows by the sum over its component."""
        cdef size_t row_size = width * self.itemsize, size = group.components * row_size
        cdef char* values = <char*>rows
        cdef GroupRow* member
        cdef int i
        if self.wire_format >= FLOAT16:
            return self.average_halves(ranks, <float*>rows, width)
        if self.swaps_pairs and len(ranks) == 2 * sizeof(int):
            return self.swap_and_add(max(group.rank_before, group.rank_after), values, width)
        if group.count == 1:
            return self.allreduce(ranks, group, values + members.row * row_size, size)
        cdef char* sums = self.room(size)
        memset(sums, 0, size)
        for i in range(group.count):
            member = members + i
            self.add(sums + member.component * row_size, values + member.row * row_size, width)
        self.allreduce(ranks, group, sums, size)
        for i in range(group.count):
            member = members + i
            memcpy(values + member.row * row_size, sums + member.component * row_size, row_size)
        return 0

    cdef int swap_and_add(self, int peer, char* row, size_t width) except -1:
        cdef char* theirs = self.room(width * self.itemsize)
        self.outgoing.assign(1, Buffer(row, width * self.itemsize, peer))
        self.incoming.assign(1, Buffer(theirs, width * self.itemsize, peer))
        self.send_and_receive(AVERAGE)
        self.unfinished, self.addend = row, theirs
        return 0

    cdef int allreduce(self, bytes ranks, RankGroup* group, char* data, size_t size) except -1:
        """Sums `size` bytes in place over `ranks`, which are ascending int32."""
        cdef bint missed = False
        comm = None
        if len(ranks) < len(self.everyone):
            comm = self.cached_communicators.get(ranks)
            missed = comm is None
            if missed:
                comm = self.communicators.open(ranks)
        cdef Buffer part
        cdef size_t done = 0
        cdef double began
        while done < size:
            part = Buffer(data + done, min(size - done, self.largest_message), -1)
            done += part.size
            began = now()
            self.calls.sum(comm, &part, self.itemsize)
            self.meter.charge_time(AVERAGE, began, now())
            self.meter.by_phase[<int>AVERAGE, <int>CALLS] += 1
            self.meter.by_phase[<int>AVERAGE, <int>COLLECTIVES] += 1
            # No allreduce among k ranks moves less than 2(k − 1) buffers: along a chain and back.
            if group.rank_before >= 0:
                self.meter.count_inside_collective(AVERAGE, group.rank_before, part.size)
            if group.rank_after >= 0:
                self.meter.count_inside_collective(AVERAGE, group.rank_after, part.size)
        if missed:
            self.communicators.release()
        return 0
