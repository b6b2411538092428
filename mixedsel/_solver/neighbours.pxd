from .dense cimport idx
from .rows cimport Rows

cdef enum:
    N_NEIGHBOURS = 3


cdef class Neighbours:
    cdef Rows rows
    cdef idx[:, ::1] nearest  # by column; -1 where there is none
    cdef double[:, ::1] closeness  # their absolute correlations, falling
    cdef unsigned char[::1] known
    cdef idx[::1] row
    cdef double[:, ::1] tile, own, sums

    cdef int find(self, idx column) except -1 nogil
