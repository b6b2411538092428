"""All that the kernels know of each family: a function for one row, and a line in `family_kernel`."""

from libc.math cimport M_PI, erfc, exp, expm1, log, log1p, sqrt

# The linear predictor is clipped where the mean, its complement or their product would leave the doubles.
cdef double MOST_EXPONENT = 300, MOST_PROBIT = 25, MOST_CLOGLOG = 4


cdef FamilyKernel family_kernel(str name) except *:
    """The kernel that a Python family names as its `kernel`."""
    if name == "gaussian":
        return FamilyKernel(at=NULL, separable=False)
    if name == "logit":
        return FamilyKernel(at=logit, separable=True)
    if name == "probit":
        return FamilyKernel(at=probit, separable=True)
    if name == "cloglog":
        return FamilyKernel(at=cloglog, separable=True)
    if name == "poisson":
        return FamilyKernel(at=poisson, separable=True)
    if name == "gamma":
        return FamilyKernel(at=gamma, separable=False)
    if name == "negative_binomial":
        return FamilyKernel(at=negative_binomial, separable=True)
    raise ValueError(f"The solver has no kernel for the family {name!r}.")


cdef inline double clipped_exp(double eta) noexcept nogil:
    return exp(min(max(eta, -MOST_EXPONENT), MOST_EXPONENT))


cdef inline double divergence(double y, double mean) noexcept nogil:
    return y * log(y / mean) if y > 0 else 0


cdef inline Linearised binomial(double y, double success, double failure, double slope) noexcept nogil:
    cdef double gain = slope / (success * failure)
    return Linearised(success, gain, gain * slope, 2 * (divergence(y, success) + divergence(1 - y, failure)))


cdef Linearised logit(double y, double eta, double _theta) noexcept nogil:
    cdef double tail = clipped_exp(-eta), mean = 1 / (1 + tail)
    return binomial(y, mean, mean * tail, mean * mean * tail)


cdef Linearised probit(double y, double eta, double _theta) noexcept nogil:
    eta = min(max(eta, -MOST_PROBIT), MOST_PROBIT)
    return binomial(y, erfc(-eta / sqrt(2)) / 2, erfc(eta / sqrt(2)) / 2,
                    exp(-eta * eta / 2) / sqrt(2 * M_PI))


cdef Linearised cloglog(double y, double eta, double _theta) noexcept nogil:
    cdef double hazard = clipped_exp(min(eta, MOST_CLOGLOG)), tail = exp(-hazard)
    cdef Linearised row = binomial(y, -expm1(-hazard), tail, hazard * tail)
    row.deviance += 2 * (1 - y) * hazard * max(eta - MOST_CLOGLOG, 0)  # a failure past the clip is not free
    return row


cdef Linearised poisson(double y, double eta, double _theta) noexcept nogil:
    cdef double mean = clipped_exp(eta)
    return Linearised(mean, 1, mean, 2 * (divergence(y, mean) - y + mean))


cdef Linearised gamma(double y, double eta, double _theta) noexcept nogil:
    cdef double mean = clipped_exp(eta)
    return Linearised(mean, 1 / mean, 1, 2 * (y / mean - 1 - log(y / mean)))


cdef Linearised negative_binomial(double y, double eta, double theta) noexcept nogil:
    cdef double mean = clipped_exp(eta), tail = theta / (theta + mean)
    return Linearised(mean, tail, mean * tail,
                      2 * (divergence(y, mean) + (y + theta) * log1p((mean - y) / (y + theta))))
