from .blocked cimport Interruptible
from .dense cimport idx

cdef enum:
    GRAM_BATCH = 256  # rows handed to BLAS at once: enough to repay the call, few enough to stay in cache


cdef class GramBatch:
    cdef Interruptible task
    cdef double[:, ::1] rows
    cdef double* gram
    cdef idx ld, ld_gram, size, waiting
    cdef double sign

    cdef int resize(self, idx most_at_once, idx width) except -1
    cdef int start(self, double* gram, idx ld, idx size) except -1 nogil
    cdef double* next_rows(self) except NULL nogil
    cdef void take(self, idx count) noexcept nogil
    cdef double* claim(self, idx count) except NULL nogil
    cdef int flush(self) except -1 nogil
