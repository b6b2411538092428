"""The response under its family: working weights, working residuals and the deviance."""

import numpy as np

from libc.math cimport exp, fabs, lgamma, log, log1p, sqrt

from scipy import special

from .families cimport Linearised, family_kernel

# The score sees y moved this share of the way to its mean. That keeps every estimate finite under
# separation, and unlike a small ridge it does not bias nearly collinear columns.
cdef double SHARE_TO_MEAN = 1e-8
cdef double LEAST_WEIGHT = 1e-10  # relative to the null model's; it keeps the working residuals finite
cdef double LEAST_THETA = 1e-4, MOST_THETA = 1e6  # at the upper bound the family is Poisson to six digits
cdef double SERIES_FROM = 12  # from here the asymptotic series of the polygamma functions give 12 digits


cdef inline (double, double) polygammas(double x) noexcept nogil:
    """The digamma and trigamma functions, by recurrence and then their asymptotic series."""
    cdef double first = 0, second = 0, s
    while x < SERIES_FROM:
        first -= 1 / x
        second += 1 / (x * x)
        x += 1
    s = 1 / (x * x)
    first += log(x) - 0.5 / x - s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s / 240)))
    second += (1 + 0.5 / x + s * (1.0 / 6 - s * (1.0 / 30 - s * (1.0 / 42 - s / 30)))) / x
    return first, second


cdef class WorkingResponse:
    """Linearises the response about a linear predictor; for the Gaussian family that is exact."""

    def __init__(self, Rows rows, sample, family):
        self.rows, self.y, self.offset = rows, sample.y, sample.offset
        self.family = family_kernel(family.kernel)
        self.linear = self.family.at == NULL
        self.profiled, self.estimates_theta = family.estimates_scale, family.estimates_theta
        self.theta = family.theta or 1
        self.eta = np.zeros(rows.n if self.estimates_theta else 0)
        y, offset, weights = sample.y[rows.row], sample.offset[rows.row], np.asarray(rows.weight)
        self.unit = self.weight_unit = self.null_weight = 1
        if self.linear:
            self._start_gaussian(y - offset, weights)
        else:
            self._start_generalised(y, offset, weights, family)

    def _start_gaussian(self, y, weights):
        mean = np.average(y, weights=weights)
        self.unit = np.sqrt(np.average((y - mean) ** 2, weights=weights)) or 1
        self.weight_unit = weights.sum() / self.rows.nobs
        self.null_eta, self.null_deviance = mean / self.unit, self.rows.nobs

    def _start_generalised(self, y, offset, weights, family):
        self.mean = np.average(y, weights=weights)
        if not family.has_trials:
            self.mean = self.mean or 1e-6
            self.null_eta = np.log(self.mean * weights.sum()) - special.logsumexp(offset, b=weights)
        else:
            self.mean = min(max(self.mean, 1e-12), 1 - 1e-12)
            self.null_eta = family.link.eta(self.mean) - np.average(offset, weights=weights)
        eta = self.null_eta + offset
        mean = np.maximum(family.mean(eta), 1e-100)
        self.null_weight = np.mean(weights * family.mean_slope(eta) ** 2 / family.variance(mean, self.theta))
        self.null_deviance = weights @ family.unit_deviance(y, mean, self.theta)

    cdef void reset(self) noexcept nogil:
        self.deviance = self.pearson = self.total_weight = 0
        self.least_weight = 1

    cdef int linearise(self, idx first, idx count, const double* eta, double* root_weight,
                       double* residual) except -1 nogil:
        """Give the rows' working weights and residuals at `eta`, which leaves the offset out."""
        cdef idx i, row
        cdef double y, weight, deviance = 0, pearson = 0, total = 0
        cdef Linearised here
        for i in range(count):
            row = self.rows.row[first + i]
            y, weight = self.y[row], self.rows.weight[first + i] / self.weight_unit
            if self.linear:
                residual[i] = (y - self.offset[row]) / self.unit - eta[i]
            else:
                here = self.family.at(y, eta[i] + self.offset[row], self.theta)
                if self.family.separable:
                    y += SHARE_TO_MEAN * (self.mean - y)
                    here.weight = max(here.weight, LEAST_WEIGHT * min(self.mean, 1))
                self.least_weight = min(self.least_weight, here.weight)
                residual[i] = here.gain * (y - here.mean) / here.weight
                deviance += weight * here.deviance
                weight *= here.weight
                if self.estimates_theta:
                    self.eta[first + i] = eta[i] + self.offset[row]
            root_weight[i] = sqrt(weight)
            pearson += weight * residual[i] * residual[i]
            total += weight
        self.deviance += pearson if self.linear else deviance
        self.pearson += pearson
        self.total_weight += total
        return 0

    cdef double update_theta(self, double leverage) except -1 nogil:
        """Take a Newton step in log θ on the Laplace deviance, and return the fall that it promises.

        `leverage` is the random effects' degrees of freedom. Shared out by working weight, it gives the
        slope of the log determinant, without which θ would come out too large.
        """
        cdef double theta = self.theta, score = 0, curve = 0, share = 0, total = 0
        cdef double y, mean, weight, both, first, second, base_first, base_second, slope, step
        cdef idx i
        base_first, base_second = polygammas(theta)
        for i in range(self.rows.n):
            y, weight, mean = self.y[self.rows.row[i]], self.rows.weight[i], exp(min(self.eta[i], 300))
            both = theta + mean
            first, second = polygammas(y + theta)
            score += weight * (first - base_first - log1p(mean / theta) + (mean - y) / both)
            curve += weight * (second - base_second + mean / (theta * both) - (mean - y) / (both * both))
            share += weight * (mean / both) * (mean / both)
            total += weight * mean / both
        slope = -2 * theta * score + leverage * share / total
        curve = max(-2 * theta * (score + theta * curve), fabs(slope), 1e-300)
        self.theta = min(max(theta * exp(-slope / curve), LEAST_THETA), MOST_THETA)
        step = log(self.theta / theta)
        return fabs(slope * step) / 2

    cdef double theta_deviance(self) except? -1 nogil:
        """The part of -2 log-likelihood that depends on an estimated θ and not on the mean."""
        cdef double total = 0, theta = self.theta, base = lgamma(theta), y
        cdef idx i
        for i in range(self.rows.n if self.estimates_theta else 0):
            y = self.y[self.rows.row[i]]
            if y > 0:
                total += self.rows.weight[i] * (
                    lgamma(y + theta) - base - theta * log1p(y / theta) - y * log(y + theta))
        return -2 * total
