from .blocked cimport Interruptible
from .dense cimport idx


cdef class Submatrix:
    cdef Interruptible task
    cdef const idx* places  # increasing; the caller sets it
    cdef double[:, ::1] strip, expanded

    # Both take a of q rows. Its columns first:stop go with those `places`, and the others are not used.
    cdef bint _is_crowded(self, idx q, idx first, idx stop) except -1 nogil
    cdef int subtract_gram(self, double* matrix, idx ld, const double* a, idx lda, idx q, idx first,
                           idx stop) except -1 nogil
    cdef int premultiply(self, double* out, const double* a, idx lda, idx q, idx first, idx stop,
                         const double* matrix, idx ld) except -1 nogil
