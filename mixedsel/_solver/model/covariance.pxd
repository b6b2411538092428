from ..linalg.dense cimport idx
from .response cimport WorkingResponse
from .rows cimport Columns, Rows
from .state cimport State

cdef enum:  # what a set of random effects asks of the machine
    QUICK, COSTLY, TOO_LARGE


cdef class VarianceSums:
    # For random effect j, Z_j has a column for each level, and g_j = Z_jᵀV⁻¹r.
    cdef double[::1] trace  # of Z_jᵀV⁻¹Z_j
    cdef double[::1] score_squares  # ‖g_j‖²
    cdef double[:, ::1] expected  # ‖Z_iᵀV⁻¹Z_j‖², the expected information
    cdef double[:, ::1] observed  # g_iᵀZ_iᵀV⁻¹Z_j g_j, lower triangle
    cdef double[:, ::1] cross  # g_jᵀZ_jᵀV⁻¹X
    cdef double[::1] scratch

    cdef int clear(self, idx q, idx width, bint curvature) except -1 nogil
    cdef int profile(self, const double* factor, idx ld, idx k, idx q, bint intercept) except -1 nogil


cdef class Covariance:
    cdef Rows rows
    cdef WorkingResponse response
    cdef Columns columns
    cdef idx k, q, width  # a row of the working matrix is [X (k) | residual | Z (q)], padded to `width`
    cdef idx most_effects
    cdef bint reads_rows  # and not their sums
    cdef bint costly_gradient  # it takes far longer than the BLUPs alone, which `write_blups` then gives
    cdef idx n_spanned  # at least the rank of Z: the rows that the random effects could fit exactly
    cdef idx[::1] random_slot, random_factor  # by random effect, as are the next three
    cdef double[::1] slope, shift  # its column of Z is slope * x + shift
    cdef double[::1] variance_ratio
    cdef double[::1] root_weight, residual  # by row
    cdef double[::1] eta, random_part  # scratch as long as a tile is high
    cdef double[:, ::1] gram  # [X r]ᵀ V⁻¹ [X r], lower triangle
    cdef double[:, ::1] plain_gram  # the part of [X r]ᵀ W [X r] from which `gram` is got by subtraction
    cdef idx[:, ::1] pairs  # those last given to `widen`
    cdef double log_det  # of V, without the weights

    cdef int _take_columns(self, State state) except -1 nogil
    cdef int _read(self, double* tile, idx ld, idx first, idx count) except -1 nogil
    cdef int _linearise_about_blups(self, idx first, idx count) except -1 nogil
    cdef int _weigh(self, double* out, idx ld_out, double* tile, idx ld, idx first, idx count) except -1 nogil
    cdef double rounding_scale(self, idx slot) except? -1 nogil
    cdef int burden(self, const idx* count) except -1 nogil
    cdef int load(self, State state) except -1 nogil
    cdef int factorise(self, const double* variance_ratio) except -1 nogil
    cdef int differentiate(self, VarianceSums sums, State state, const double* combination,
                           bint curvature) except -1 nogil
    cdef int widen(self, State state, State wide, const double* combination, idx[:, ::1] pairs,
                   idx n_pairs) except -1 nogil
    cdef int refine_expected(self, VarianceSums sums) except -1 nogil
    cdef int write_blups(self, State state, const double* combination) except -1 nogil
