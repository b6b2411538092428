from ..linalg.dense cimport idx
from ..linalg.grouping cimport GroupIndex

cdef enum:
    CHUNK = 32  # rows of a tile
    STRIPE = 128  # columns of a tile; a tile fits the first-level cache


cdef struct Sheet:  # adjacent columns in memory; the arrays are as in `Rows`
    const double* x
    const idx* row
    const double* centre
    const double* factor
    const double* slope
    const double* shift
    idx ld, p


cdef class Rows(GroupIndex):
    cdef readonly idx p
    cdef readonly idx nobs  # of the data; more than `n` if the rows are surrogates
    cdef const double[:, ::1] x
    cdef const idx[::1] row  # the rows of x in use
    cdef double[::1] weight  # prior weights
    cdef readonly double[::1] centre, factor  # a fixed column is (x - centre) * factor; 0 if constant
    cdef readonly double[::1] slope, shift  # its random column is slope * fixed + shift
    cdef Sheet design
    cdef Extract extract

    cdef int extract_columns(self, const idx* columns, idx count) except -1 nogil
    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx column, idx width) except -1 nogil
    cdef int fill_from(self, const Sheet* sheet, double* tile, idx ld, idx first, idx count, idx column,
                       idx width) except -1 nogil


cdef class Extract:
    cdef Sheet sheet
    cdef idx capacity, version  # the second changes whenever the columns do
    cdef double[:, ::1] values  # standardised
    cdef double[::1] zeros, ones, centre, factor, slope, shift  # by place, as is the next
    cdef idx[::1] column
    cdef idx[::1] place  # by column, where it last stood
    cdef idx[::1] row

    cdef bint has(self, idx column) noexcept nogil
    cdef int clear(self) except -1 nogil
    cdef bint add(self, Rows rows, const idx* columns, idx count) except -1 nogil


cdef class Columns:
    cdef Rows rows
    cdef idx count
    cdef idx[::1] column, place  # the second in the extract
    cdef double[::1] centre, factor
    cdef idx version  # of the extract, when `place` was set
    cdef bint extracted

    cdef int clear(self) except -1 nogil
    cdef int append(self, idx column) except -1 nogil
    cdef int assign(self, const idx* columns, idx count) except -1 nogil
    cdef bint _is_extracted(self) except -1 nogil
    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx skip, idx width) except -1 nogil
