from ..linalg.dense cimport idx
from ..model.products cimport Products
from ..model.rows cimport Columns
from .several_factors cimport SeveralFactors
from .whitening cimport GroupWhitening


cdef class SeveralFactorsProducts(Products):
    cdef SeveralFactors covariance
    cdef GroupWhitening whitening
    cdef idx slopes  # the mask of the factors by which some term may vary
    cdef bint same_effects  # no slope is optional, so every model has the same Z
    cdef double[::1] swept_ratio  # γ at the last full sweep
    cdef double swept_weight  # the rows' total weight then; 0 before the first
    cdef double[::1] cells  # of the panel
    cdef Columns pair
    cdef double[::1] solved  # V⁻¹r
    cdef double[:, ::1] tile, own
    cdef double[::1] ones

    cdef bint _has_drifted(self) except -1 nogil
    cdef int _sweep_residual(self) except -1 nogil
    cdef int _by_group(self, idx factor, Columns columns, idx skip, idx stop) except -1 nogil
    cdef int _weighted(self, double* tile, Columns columns, idx first, idx count, idx skip,
                       idx width) except -1 nogil
    cdef int _solve(self, Columns columns, idx skip, idx width) except -1 nogil
