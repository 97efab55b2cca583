# The messages that a plan stands for. The planner then runs on all shards at once, in one process.

cdef struct Sending:
    int step
    int sender
    int receiver


cdef boolean sending_before(const Sending& a, const Sending& b) noexcept nogil:
    if a.step != b.step:
        return a.step < b.step
    return a.sender < b.sender if a.sender != b.sender else a.receiver < b.receiver


cdef class AllShards(LocalComponents):
    """The local components of every rank, with both ends of each cut edge."""

    cdef const int[::1] owner

    def __init__(self, edges, owner, weights, bint keep_edges):
        super().__init__(-1, len(owner), np.empty(0, np.int32), edges, weights, keep_edges)
        self.owner, self.finds_pairs = owner, False

    cdef int select(self, const int* ids, size_t i, size_t stop) except -1:
        cdef int edge, a, b, found = 0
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

    def __init__(self):
        pass

    cdef int deliver(self, NeighbourJoin join) except -1:
        cdef Channel* channel
        cdef int i
        for i in join.active:
            channel = &join.channels[i]
            join.channels[join.channel_of[pack(channel.peer, channel.rank)] - 1].inbox = channel.outbox
        return 0


def tree_messages(TreeRoutes routes, int64_t first, int64_t row_bytes):
    """The table of links/messages.py for the window that was last planned on AllShards.

    The rows that a rank sends to one peer in one step share a message.
    """
    cdef LocalComponents components = routes.components
    cdef Pattern pattern = routes.sums
    all_rows = np.empty((pattern.transfers.size() // 2, 5), np.int64)
    cdef int64_t[:, ::1] rows = all_rows
    cdef vector[Sending] sendings
    cdef RowTransfer* transfer
    cdef CutEnd* ends
    cdef int64_t step = -1, count = 0
    cdef size_t i, k
    cdef int j
    for k in range(pattern.stage_stops.size()):
        ends = components.cut.data() + components.starts[k].cut
        sendings.clear()
        for i in range(pattern.stage_stops[k - 1] if k else 0, pattern.stage_stops[k]):
            for j in range(pattern.messages[i].count):
                transfer = &pattern.transfers[pattern.messages[i].first + j]
                if not transfer.incoming:
                    sendings.push_back(Sending(
                        transfer.step,
                        components.vertices[ends[transfer.cut_end].vertex].rank,
                        transfer.peer,
                    ))
        sort(sendings.begin(), sendings.end(), sending_before)
        for i in range(sendings.size()):
            if i and not sending_before(sendings[i - 1], sendings[i]):
                rows[count - 1, 4] += row_bytes
                continue
            step += i == 0 or sendings[i].step != sendings[i - 1].step
            rows[count, 0], rows[count, 1], rows[count, 4] = first + k, step, row_bytes
            rows[count, 2], rows[count, 3] = sendings[i].sender, sendings[i].receiver
            count += 1
    return all_rows[:count]
