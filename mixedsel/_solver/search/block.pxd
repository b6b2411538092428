from ..linalg.dense cimport BlockSums, idx
from ..model.likelihood cimport Likelihood

cdef struct Prices:
    double change[3]  # of the objective without its penalty, by role
    double variance_ratio  # γ in the random role


cdef class Block:
    cdef idx n_groups
    cdef double[::1] a, b, c, z1  # by group; the last is zᵀV⁻¹1
    cdef double xx, xr  # the totals A and B
    cdef double n, squares  # n is 0 where the scale is fixed
    cdef BlockSums sums

    cdef int set_scale(self, Likelihood likelihood) except -1 nogil
    cdef int hold_beta(self) except -1 nogil
    cdef int _sum(self, double d_beta, double d_gamma) except -1 nogil
    cdef double precision(self) noexcept nogil
    cdef double loss(self, double d_squares) noexcept nogil
    cdef double log_det(self, double d_gamma) except? -1 nogil
    cdef double change(self, double d_beta, double d_gamma) except? -1 nogil
    cdef double best_change(self, double d_gamma) except? -1 nogil
    cdef double best_variance(self) except -1 nogil
    cdef double take_over(self, Block other, const double* link, double old, double* gamma) except? -1 nogil
    cdef int price_exact(self, Prices* out, double beta, double gamma, bint may_vary) except -1 nogil
    cdef int price_proximal(self, Prices* out, double beta, double gamma, bint may_vary) except -1 nogil
