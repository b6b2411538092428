"""A Gram matrix summed from rows that arrive a few at a time."""

from .dense cimport add_gram, buffer


cdef class GramBatch:
    """Write rows at `next_rows`, `take` them, and then `flush`. The matrix gains sign × their products."""

    def __init__(self, Interruptible task, double sign):
        self.task, self.sign = task, sign

    cdef int resize(self, idx most_at_once, idx width) except -1:
        self.rows = buffer(GRAM_BATCH + most_at_once, width)
        self.ld = self.rows.shape[1]
        return 0

    cdef int start(self, double* gram, idx ld, idx size) except -1 nogil:
        self.gram, self.ld_gram, self.size, self.waiting = gram, ld, size, 0
        return 0

    cdef double* next_rows(self) except NULL nogil:
        if self.waiting >= GRAM_BATCH:
            self.flush()
        return &self.rows[self.waiting, 0]

    cdef void take(self, idx count) noexcept nogil:
        self.waiting += count

    cdef double* claim(self, idx count) except NULL nogil:
        """Take rows that are about to be written."""
        cdef double* rows = self.next_rows()
        self.take(count)
        return rows

    cdef int flush(self) except -1 nogil:
        cdef idx count = self.waiting
        self.waiting = 0
        add_gram(self.gram, self.ld_gram, &self.rows[0, 0], self.ld, count, self.size, self.sign)
        return self.task.spend(count * self.size * self.size / 8)
