from ..linalg.dense cimport idx
from ..model.rows cimport Rows

cdef enum:
    N_NEIGHBOURS = 3  # a column's two sides in a chain of correlated columns, and one more


cdef class Neighbours:
    cdef Rows rows
    cdef const double[:, ::1] x
    cdef dict shared  # by column, its rows of the next two: all paths on a problem fill it in
    cdef idx[:, ::1] nearest  # by column; -1 where there is none, or none was asked for
    cdef double[:, ::1] closeness  # their absolute correlations, falling
    cdef unsigned char[::1] known
    cdef const idx[::1] row
    cdef double[::1] centre, factor
    cdef idx n_waiting
    cdef idx[::1] waiting
    cdef double[::1] own_centre, own_factor  # along `waiting`
    cdef double[:, ::1] tile, own, sums

    cdef int ask(self, idx column) except -1 nogil
    cdef int find(self) except -1 nogil
    cdef int _rank(self, idx column, const double* sums) except -1 nogil
