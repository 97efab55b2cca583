# Counts the MPI calls that a table of messages between ranks stands for.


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
        """The columns are the iteration, the step, the sender, the receiver and the bytes."""
        cdef Py_ssize_t i, row, first = 0, rows = table.shape[0]
        cdef int64_t pieces, calls = 0, messages = 0
        for row in range(rows):
            pieces = 1
            if table[row, 4] >= self.piece_bytes:
                if table[row, 2] // self.ranks_per_host != table[row, 3] // self.ranks_per_host:
                    # A trade's last piece must be short, even if it is then empty.
                    pieces += (table[row, 4] - (not is_trade)) // self.piece_bytes
            messages += pieces
            self.loads[table[row, 2]].sends += pieces
            self.loads[table[row, 3]].receives += pieces
            self.loads[table[row, 3]].received_bytes += table[row, 4]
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
