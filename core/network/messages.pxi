# The messages that a plan stands for, as the link model and the forecast need them. The planner then
# runs on all shards at once, in one process, and nothing is sent.
#
# A table of messages has five columns: the iteration, the step, the sender, the receiver and the
# bytes. Below, `start` and `stop` are places in the planned window: place k is iteration first + k.
# components.pxi explains the planner's terms, such as cut end and vertex.


cdef class AllShards(LocalComponents):
    """The local components of every rank, with both ends of each cut edge."""

    cdef const int[::1] owner

    def __init__(self, edges, owner, weights, bint keep_edges):
        super().__init__(-1, len(owner), np.empty(0, np.int32), edges, weights, keep_edges)
        self.owner, self.finds_pairs = owner, False

    # Puts the sample's inner edges in `rows`, and returns their number. Cut edges are listed here
    # and now, since the base class would list only one of their ends.
    cdef int select(self, const int* ids, size_t i, size_t stop) except -1:
        cdef int found = 0
        for edge in ids[i:stop]:
            a, b = self.ends[edge, 0], self.ends[edge, 1]
            if self.owner[a] == self.owner[b]:
                self.rows[found] = edge
                found += 1
            else:
                self.add_cut_end(edge, edge, a, self.owner[b])
                self.add_cut_end(edge, edge, b, self.owner[a])
        return found

    cdef int rank_of(self, int node) noexcept:
        return self.owner[node]


cdef class InnerCourier(Courier):
    """Carries the messages of a join between shards that are all in this process."""

    cdef vector[int64_t] rows
    cdef int64_t rounds

    def take_messages(self):
        """The table of those carried since the last call. They belong to no iteration."""
        return take_table(self.rows)

    # Copies each channel's outbox to the inbox of the opposite channel, and lists that message.
    cdef int deliver(self, NeighbourJoin join) except -1:
        for i in join.active:
            channel = &join.channels[i]
            join.channels[join.channel_of[pack(channel.peer, channel.rank)] - 1].inbox = channel.outbox
            list_row(self.rows, -1, self.rounds, channel.rank, channel.peer, channel.outbox.size())
        self.rounds += 1
        return 0


def tree_messages(
    Routes routes, int64_t first, size_t start, size_t stop, int64_t row_bytes, bint of_duals=False
):
    """The table of messages for these places in a window that begins at iteration `first`.

    They are those of the averaging, or of the dual step. The rows that a rank sends to one peer in
    one step share a message.
    """
    components = routes.components
    pattern = routes.flows if of_duals else routes.sums
    cdef vector[int64_t] rows
    cdef vector[pair[int, uint64_t]] sent  # each row's step, and its sender and receiver
    cdef int64_t step = -1
    cdef size_t i, k
    for k in range(start, min(stop, pattern.stage_stops.size())):
        ends = components.cut.data() + components.starts[k].cut
        sent.clear()
        for i in range(pattern.stage_stops[k - 1] if k else 0, pattern.stage_stops[k]):
            message = pattern.messages[i]
            for transfer in pattern.transfers.data()[message.first:message.first + message.count]:
                if not transfer.incoming:
                    sender = components.vertices[ends[transfer.cut_end].vertex].rank
                    sent.push_back(pair[int, uint64_t](transfer.step, pack(sender, transfer.peer)))
        sort(sent.begin(), sent.end())
        for i in range(sent.size()):
            # A row with the step and ranks of the one before adds to the bytes of that message.
            if i and sent[i] == sent[i - 1]:
                rows[rows.size() - 1] += row_bytes
                continue
            # The table's steps are numbered without gaps, through all of the iterations.
            step += i == 0 or sent[i].first != sent[i - 1].first
            ranks = sent[i].second
            list_row(rows, first + k, step, high_half(ranks), low_half(ranks), row_bytes)
    return take_table(rows)


# Whether the sampled cut edges close a cycle in any iteration of the planned window.
def has_cycle_across_ranks(Routes routes):
    cdef size_t i
    for i in range(routes.components.vertices.size()):
        if routes.components.vertices[i].cyclic:
            return True
    return False


cdef class ImaginedSlots:
    """Predicts which sub-communicators the ranks would make, and which they would keep.

    It imitates `Communicators` in exchange/interface.py, for all the ranks at once.
    """

    cdef vector[int] free  # how many slots each rank has left
    cdef int slots
    cdef unordered_set[uint64_t] cached

    def __init__(self, int ranks, int slots):
        self.slots = slots
        self.free.assign(ranks, slots)

    def allreduces(self, GroupRoutes routes, int64_t first, int start, int stop, int64_t row_bytes):
        """Lists the allreduces of the places from `start` to `stop`, in three arrays.

        The first is a table of those that make communicators, and the second a table of those that
        sum the components. The third is the list of ranks that both refer to.

        The two tables have these columns: the iteration, where the allreduce's ranks begin in the
        list, their number, its bytes, and the MPI calls that each rank makes for it.
        """
        sets = routes.rank_sets
        cdef vector[int64_t] created, sums
        cdef int k, calls
        for k in range(start, min(stop, <int>routes.group_starts.size() - 1)):
            for i in range(routes.group_starts[k], routes.group_starts[k + 1]):
                number = routes.group_sets[i]
                count = sets.size(number)
                # The set of all the ranks needs no new communicator. Making one takes four MPI
                # calls, and an allreduce with a bit for each slot.
                if count < self.free.size() and not self.cached.count(sets.digests[number]):
                    calls = 4 if self.keep(sets, number) else 5  # the fifth frees it
                    list_row(created, first + k, sets.starts[number], count, self.slots // 8, calls)
                size = routes.groups[i].components * row_bytes
                list_row(sums, first + k, sets.starts[number], count, size, 1)
        members = <int[:sets.ranks.size()]>sets.ranks.data() if sums.size() else []
        return take_table(created), take_table(sums), np.array(members, np.int32)

    cdef bint keep(self, RankSets sets, int number) except -1:
        """Caches a set if all its ranks have a slot left, and returns whether it did."""
        for rank in sets.members(number)[:sets.size(number)]:
            if not self.free[rank]:
                return False
        for rank in sets.members(number)[:sets.size(number)]:
            self.free[rank] -= 1
        self.cached.insert(sets.digests[number])
        return True


# What one rank does in a step.
cdef struct StepLoad:
    int sends
    int receives
    size_t received_bytes


cdef class CallCounter:
    """Counts the MPI calls and the messages that a table of messages between ranks stands for.

    Between hosts, a message goes in pieces of `piece_bytes`, as exchange/library.py has it.
    """

    cdef vector[StepLoad] loads  # of each rank, in the step that is being counted
    cdef int64_t ranks_per_host, piece_bytes

    def __init__(self, int ranks, ranks_per_host, piece_bytes):
        self.loads.resize(ranks)
        self.ranks_per_host, self.piece_bytes = ranks_per_host, piece_bytes

    def count(self, const int64_t[:, :] table, bint is_trade):
        """Returns the number of MPI calls and that of messages, each summed over the ranks.

        `is_trade` says that the messages go by `Exchange.trade`, and not by the transport.
        """
        rows = table.shape[0]
        cdef Py_ssize_t first = 0
        cdef int64_t pieces, calls = 0, messages = 0
        for row in range(rows):
            sender, receiver, size = table[row, 2], table[row, 3], table[row, 4]
            pieces = 1
            if size >= self.piece_bytes:
                if sender // self.ranks_per_host != receiver // self.ranks_per_host:
                    # The transport rounds the number of pieces up. A trade's last piece must be
                    # short, so an exact multiple of `piece_bytes` gets one more, which is empty.
                    pieces += (size - (not is_trade)) // self.piece_bytes
            messages += pieces
            self.loads[sender].sends += pieces
            self.loads[receiver].receives += pieces
            self.loads[receiver].received_bytes += size
            # At the last row of a step, count the calls of each rank that took part in it.
            if row + 1 == rows or table[row + 1, 1] != table[row, 1]:
                for i in range(first, row + 1):
                    calls += self.take(table[i, 2], is_trade) + self.take(table[i, 3], is_trade)
                first = row + 1
        return calls, messages

    cdef inline int take(self, int rank, bint is_trade) noexcept:
        """A rank's calls in this step the first time that it is asked, and then 0."""
        load = self.loads[rank]
        self.loads[rank] = StepLoad(0, 0, 0)
        if is_trade:
            return calls_in_trade(load.sends, load.receives)
        return calls_in_step(load.sends, load.receives, load.received_bytes)


cdef inline int list_row(
    vector[int64_t]& rows, int64_t a, int64_t b, int64_t c, int64_t d, int64_t e
) except -1:
    cdef int64_t[5] row = [a, b, c, d, e]
    rows.insert(rows.end(), &row[0], &row[0] + 5)
    return 0


cdef take_table(vector[int64_t]& rows):
    """Moves the rows that `list_row` has appended into an array."""
    table = np.empty((rows.size() // 5, 5), np.int64)
    cdef int64_t[::1] flat = table.ravel()
    if rows.size():
        memcpy(&flat[0], rows.data(), rows.size() * sizeof(int64_t))
    rows.clear()
    return table
