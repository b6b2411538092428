from .block cimport Block
from .covariance cimport Covariance
from .dense cimport idx
from .likelihood cimport Likelihood
from .rows cimport Columns, Rows


cdef class Scan:
    cdef Rows rows
    cdef Covariance covariance
    cdef Likelihood likelihood
    cdef double[:, ::1] operator  # by row: its weight, then what `write_operator` gives
    cdef double[:, ::1] of_one  # by group: 1ᵀV⁻¹r and 1ᵀV⁻¹1
    cdef idx panel_width
    cdef double[:, ::1] panel  # three rows a group, xᵀV⁻¹r, xᵀV⁻¹1 and xᵀV⁻¹x, for the columns last measured
    cdef bint swept
    cdef bint has_all  # a sweep leaves every column in the panel, in order
    cdef Columns listed, wanted  # the panel's columns otherwise, and those to measure next
    cdef double[:, ::1] moments  # by column, from `add_moments`
    cdef double[:, ::1] tile, product, squares, weighted, gram

    cdef int prepare(self) except -1 nogil
    cdef int _apply(self, idx group, Columns columns, idx skip, idx width, bint to_gram) except -1 nogil
    cdef int _keep(self, idx group, idx place, idx width) except -1 nogil
    cdef int _measure_listed(self) except -1 nogil
    cdef int sweep(self) except -1 nogil
    cdef idx _sweep_at_once(self, idx group, idx column, idx stop) except -1 nogil
    cdef int _sweep_tiles(self, idx group, idx column, idx stop) except -1 nogil
    cdef int fetch(self, Block block, idx column, double beta) except -1 nogil
    cdef int fetch_centred(self, Block block, idx column) except -1 nogil
    cdef idx _place(self, idx column) except -1 nogil
    cdef int term_gram(self, idx column, idx count) except -1 nogil
