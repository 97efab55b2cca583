# Counts the MPI calls that a table of messages between ranks stands for.


cdef class CallCounter:
    cdef vector[int] sends, receives  # of each rank, in the step that is being counted

    def __init__(self, int ranks):
        self.sends.resize(ranks)
        self.receives.resize(ranks)

    def count(self, const int64_t[:, :] table, bint is_trade):
        """The columns are those of links/messages.py."""
        cdef Py_ssize_t i, row, first = 0, rows = table.shape[0]
        cdef int64_t calls = 0
        for row in range(rows):
            self.sends[table[row, 2]] += 1
            self.receives[table[row, 3]] += 1
            if row + 1 == rows or table[row + 1, 1] != table[row, 1]:
                for i in range(first, row + 1):
                    calls += self.take(table[i, 2], is_trade) + self.take(table[i, 3], is_trade)
                first = row + 1
        return calls

    cdef inline int take(self, int rank, bint is_trade) noexcept:
        cdef int sends = self.sends[rank], receives = self.receives[rank]
        self.sends[rank] = self.receives[rank] = 0
        return calls_in_trade(sends, receives) if is_trade else calls_in_step(sends, receives)
