from ..linalg.dense cimport idx
from .families cimport FamilyKernel
from .rows cimport Rows


cdef class WorkingResponse:
    cdef Rows rows
    cdef FamilyKernel family
    cdef bint linear  # the family is Gaussian, so the working model is the model
    cdef const double[::1] y, offset  # indexed by row of the sample
    cdef double[::1] eta  # kept only to estimate theta
    cdef readonly bint profiled  # the scale is estimated
    cdef bint estimates_theta
    cdef readonly double theta
    cdef readonly double unit, weight_unit  # the solver sees y / unit and weights / weight_unit
    cdef double mean, null_eta, null_weight, null_deviance
    cdef double deviance, pearson, total_weight  # sums over the rows since `reset`
    cdef double least_weight  # the smallest working weight since `reset`, without the prior weight

    cdef void reset(self) noexcept nogil
    cdef int linearise(self, idx first, idx count, const double* eta, double* root_weight,
                       double* residual) except -1 nogil
    cdef double update_theta(self, double leverage) except -1 nogil
    cdef double theta_deviance(self) except? -1 nogil
