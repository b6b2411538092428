from ..linalg.dense cimport idx
from ..linalg.grouping cimport GroupIndex

cdef enum:
    CHUNK = 32  # rows of a tile
    STRIPE = 128  # columns of a tile; a tile fits the first-level cache


cdef class Rows(GroupIndex):
    cdef readonly idx p
    cdef const double[:, ::1] x
    cdef const idx[::1] row  # the rows of x in use
    cdef double[::1] weight  # prior weights
    cdef readonly double[::1] centre, factor  # a fixed column is (x - centre) * factor; 0 if constant
    cdef readonly double[::1] slope, shift  # its random column is slope * fixed + shift

    cdef int _standardise(self, bint centred, bint centred_slopes) except -1
    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx column, idx width) except -1 nogil


cdef class Columns:
    cdef Rows rows
    cdef idx count
    cdef idx[::1] column
    cdef double[::1] centre, factor

    cdef int clear(self) except -1 nogil
    cdef int append(self, idx column) except -1 nogil
    cdef int assign(self, const idx* columns, idx count) except -1 nogil
    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx skip, idx width) except -1 nogil
