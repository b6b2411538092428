cdef struct Linearised:  # one row, at its linear predictor and with a prior weight of one
    double mean
    double gain  # (dμ/dη) / variance: the score is gain (y - μ)
    double weight  # (dμ/dη)² / variance
    double deviance


ctypedef Linearised (*Lineariser)(double y, double eta, double theta) noexcept nogil


cdef struct FamilyKernel:
    Lineariser at  # NULL for a linear model, which needs no linearisation
    bint separable  # the mean can reach the edge of the response's range, where the estimates are infinite


cdef FamilyKernel family_kernel(str name) except *
