from ..linalg.dense cimport idx
from .covariance cimport Covariance, VarianceSums
from .state cimport State


cdef class Likelihood:
    cdef Covariance covariance
    cdef bint intercept, profiled
    cdef double n, ridge  # S gains ridge ‖β‖²
    cdef idx n_free  # the columns whose β is not held at zero
    cdef double[::1] column_ridge, slot_ridge  # `ridge`; zero for a spared β, and vast for one held at zero
    cdef double[::1] origin  # the β that was loaded
    cdef double[::1] combination  # [origin - β, 1, 0]: it turns a row of the working matrix into its residual
    cdef double[:, ::1] factor  # Cholesky factor of H = XᵀV⁻¹X + ridge I
    cdef double squares, shrinkage, value, noise  # S, its ridge part, the objective, its rounding error
    cdef double[::1] gradient  # in γ
    cdef VarianceSums sums
    cdef double leverage  # the random effects' degrees of freedom

    cdef int load(self, State state) except -1 nogil
    cdef int evaluate(self, const double* variance_ratio) except -1 nogil
    cdef int _factor(self) except -1 nogil
    cdef int _write_beta(self, State state) except -1 nogil
    cdef int write_estimates(self, State state) except -1 nogil
    cdef int differentiate(self, State state, bint curvature) except -1 nogil
    cdef double precision(self) noexcept nogil
