from ..linalg.dense cimport OfOne, idx
from .covariance cimport Covariance
from .products cimport Products
from .rows cimport Columns
from .state cimport State


cdef class OneFactor(Covariance):
    cdef idx n_small, widest_rank  # of the stacks' `n_spanned` rows, those of small groups come first
    cdef idx[::1] stack_start, rank  # by group
    cdef double[::1] root_gamma  # by random effect
    cdef double[:, ::1] reduced, whitened, factor  # the stacks
    cdef double[:, ::1] small_z  # Zᵀ over the small groups
    cdef double[:, ::1] tile, square, scaled, projection
    cdef double[::1] left, right  # scratch as long as a row of the working matrix
    cdef double[::1] eta, random_part  # scratch as long as a tile is high

    cdef int _lay_out(self, State state) except -1 nogil
    cdef int _allocate(self) except -1
    cdef bint is_small(self, idx group) except -1 nogil
    cdef int _linearise(self, double* tile, idx first, idx count) except -1 nogil
    cdef int _project(self, idx group) except -1 nogil
    cdef double inner(self, idx group, idx effect, idx slot) except? -1 nogil
    cdef int write_operator(self, idx group, const double* combination, double* out, idx ld,
                            OfOne* totals) except -1 nogil


cdef class OneFactorProducts(Products):
    cdef OneFactor covariance
    cdef double[:, ::1] operator  # by row, from `write_operator`
    cdef double[:, ::1] product  # a group's operator times a tile; its rows are the operator's columns
    cdef double[:, ::1] tile, weighted
    cdef double[::1] squares

    cdef int _apply(self, idx group, Columns columns, idx skip, idx width, double* gram,
                    idx ld_gram) except -1 nogil
    cdef int _keep(self, idx group, idx place, idx width) except -1 nogil
    cdef idx _sweep_at_once(self, idx group, idx column, idx stop, bint to_panel) except -1 nogil
    cdef int _sweep_tiles(self, idx group, idx column, idx stop, bint to_panel) except -1 nogil
