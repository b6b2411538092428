from .dense cimport idx
from .response cimport Response
from .rows cimport Columns, Rows
from .state cimport State


cdef class Covariance:
    cdef Rows rows
    cdef Response response
    cdef Columns columns
    cdef idx k, q, width  # a row of the working matrix is [X (k) | residual | Z (q)], padded to `width`
    cdef idx n_small, n_stacked, widest_rank  # rows of the stacks: small groups first
    cdef idx[::1] stack_start, rank  # by group
    cdef idx[::1] random_slot
    cdef double[::1] slope, shift, root_gamma, variance_ratio  # by random effect
    cdef double[::1] root_weight, residual  # by row
    cdef double[:, ::1] base, white, factor  # the stacks
    cdef double[:, ::1] small_z  # Zᵀ over the small groups
    cdef double[:, ::1] large_gram  # [X r]ᵀ W [X r] over the large groups
    cdef double[:, ::1] gram  # [X r]ᵀ V⁻¹ [X r], lower triangle
    cdef double[:, ::1] tile, square, scaled, vectors, eta
    cdef double log_det

    cdef int _lay_out(self, State state) except -1 nogil
    cdef int _allocate(self) except -1
    cdef bint is_small(self, idx group) except -1 nogil
    cdef int load(self, State state) except -1 nogil
    cdef int _read(self, double* tile, idx first, idx count) except -1 nogil
    cdef int _linearise(self, double* tile, idx first, idx count) except -1 nogil
    cdef int _weigh(self, double* tile, idx first, idx count) except -1 nogil
    cdef int factorise(self, const double* variance_ratio) except -1 nogil
    cdef int project(self, idx group, double* out, idx ld) except -1 nogil
    cdef double inner(self, idx group, idx effect, idx slot) except? -1 nogil
    cdef int write_operator(self, idx group, const double* combination, double* out, idx ld,
                            double* totals) except -1 nogil
