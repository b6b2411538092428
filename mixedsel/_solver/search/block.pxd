from ..linalg.dense cimport BlockSums, idx
from ..model.likelihood cimport Likelihood

cdef struct Prices:  # changes in the objective without its penalty
    double absent, fixed, random  # the last two are without the block's variance, and with it
    double variance_ratio  # γ for `random`


cdef class Block:
    cdef idx n_groups
    cdef double[::1] a, b, c, z1  # by group; the last is zᵀV⁻¹1
    cdef double xx, xr  # the totals A and B
    cdef double n, squares  # n is 0 where the scale is fixed
    cdef BlockSums sums
    cdef double slope_beta, slope_gamma  # the gradient, for the proximal update

    cdef int set_scale(self, Likelihood likelihood) except -1 nogil
    cdef int resize(self, idx n_groups) except -1 nogil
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
    cdef double _bound(self, double d_beta, double d_gamma, double lipschitz, bint* holds) except? -1 nogil
