"""The Gaussian objective on one support, with β profiled out, and its derivatives in γ.

    f(γ) = log det V + n log S,    S = min over β of  rᵀV⁻¹r + ridge ‖β‖²

Where the family fixes the scale, S stands in place of n log S.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, log
from libc.string cimport memcpy, memset

from ..linalg.dense cimport buffer, cholesky, solve_lower, solve_upper

cdef double HELD = 1e60  # a ridge that leaves β under the rounding error of anything else
# Rounding errors, as shares of the numbers that were summed: that of S, and that of the objective.
cdef double SQUARES_NOISE = 16 * DBL_EPSILON, VALUE_NOISE = 64 * DBL_EPSILON
cdef double LEAST_SCALE = 1e-30  # keeps log S finite when the fit is exact
cdef double FIRST_JITTER = 1e-16, MOST_JITTER = 1e3  # shares of H's diagonal; only NaN outlasts the second


cdef class Likelihood:
    def __init__(self, Covariance covariance, bint intercept, double ridge, shrunk):
        cdef idx p = covariance.rows.p
        self.covariance, self.intercept = covariance, intercept
        self.n, self.profiled = covariance.rows.nobs, covariance.response.profiled
        self.ridge = ridge * self.n * covariance.response.null_weight
        self.n_free = len(shrunk)
        self.column_ridge = np.append(self.ridge * shrunk, np.full(p - self.n_free, HELD))
        self.origin, self.slot_ridge = np.zeros((2, p + 2))
        self.gradient = np.zeros(covariance.most_effects + 1)
        self.combination = np.zeros(p + covariance.most_effects + 24)
        self.factor, self.sums = buffer(0, 0), VarianceSums(covariance.most_effects)

    cdef int load(self, State state) except -1 nogil:
        cdef idx slot
        self.covariance.rows.extract_columns(&state.column[1], state.k - 1)
        self.covariance.load(state)
        for slot in range(1, state.k):
            self.slot_ridge[slot] = self.column_ridge[state.column[slot]]
        memcpy(&self.origin[0], &state.beta[0], state.k * sizeof(double))
        if state.k >= self.factor.shape[0]:
            with gil:
                self.factor = buffer(state.k + state.k // 4 + 8, state.k + state.k // 4 + 8)
        return 0

    cdef double precision(self) noexcept nogil:
        """1 / σ²: the slope of the objective in S."""
        return self.n / self.squares if self.profiled else 1

    cdef int evaluate(self, const double* variance_ratio) except -1 nogil:
        """Solve for β by generalised least squares, and set `value`."""
        cdef idx j, k = self.covariance.k, ld = self.factor.shape[1]
        cdef double* step = &self.combination[0]
        self.covariance.factorise(variance_ratio)
        self._factor()
        self.squares = self.covariance.gram[k, k]
        cdef double size = max(self.squares, self.covariance.rounding_scale(k))
        memset(step, 0, self.covariance.width * sizeof(double))
        step[0] = -self.covariance.gram[k, 0] if self.intercept else 0
        for j in range(1, k):
            step[j] = self.slot_ridge[j] * self.origin[j] - self.covariance.gram[k, j]
            self.squares += self.slot_ridge[j] * self.origin[j] * self.origin[j]
        solve_lower(&self.factor[0, 0], ld, k, step)
        for j in range(k):
            self.squares -= step[j] * step[j]
        solve_upper(&self.factor[0, 0], ld, k, step)
        step[k], self.shrinkage = 1, 0
        for j in range(1, k):
            self.shrinkage += self.slot_ridge[j] * (self.origin[j] - step[j]) * (self.origin[j] - step[j])
        self.squares = max(self.squares, SQUARES_NOISE * size, LEAST_SCALE * self.n)
        self.value = self.covariance.log_det + (self.n * log(self.squares) if self.profiled else self.squares)
        self.noise = VALUE_NOISE * (fabs(self.value) + self.precision() * size)
        return 0

    cdef int _factor(self) except -1 nogil:
        """Factor H. Where rounding leaves it indefinite, raise its diagonal until it is not."""
        cdef idx i, k = self.covariance.k
        cdef double jitter = 0
        while jitter < MOST_JITTER:
            for i in range(k):
                memcpy(&self.factor[i, 0], &self.covariance.gram[i, 0], (i + 1) * sizeof(double))
                self.factor[i, i] += self.slot_ridge[i] + jitter * self.covariance.response.total_weight
                if not self.intercept:
                    self.factor[i, 0] = i == 0
            if cholesky(&self.factor[0, 0], self.factor.shape[1], k):
                return self.covariance.rows.spend(k * k * k / 16)
            jitter = max(100 * jitter, FIRST_JITTER)
        with gil:
            raise FloatingPointError("the working cross-products are not finite")

    cdef int _write_beta(self, State state) except -1 nogil:
        cdef idx j
        for j in range(self.covariance.k):
            state.beta[j] = self.origin[j] - self.combination[j]
        return 0

    cdef int write_estimates(self, State state) except -1 nogil:
        """Write β and the BLUPs at the γ last evaluated, and spare a costly gradient."""
        self._write_beta(state)
        return self.covariance.write_blups(state, &self.combination[0])

    cdef int differentiate(self, State state, bint curvature) except -1 nogil:
        """Write β and the BLUPs to the state, and set the gradient at the γ last evaluated.

        ∂f/∂γ_j = tr Z_jᵀV⁻¹Z_j - ‖g_j‖² / σ². `curvature` also sets the rest of `sums`, with β profiled out
        of `observed`, which is then half the second derivative of S.
        """
        cdef idx k = self.covariance.k, q = self.covariance.q, j
        self._write_beta(state)
        self.sums.clear(q, self.covariance.width, curvature)
        self.covariance.differentiate(self.sums, state, &self.combination[0], curvature)
        self.leverage = 0
        for j in range(q):
            self.leverage += self.covariance.variance_ratio[j] * self.sums.trace[j]
            self.gradient[j] = self.sums.trace[j] - self.precision() * self.sums.score_squares[j]
        if curvature:
            self.sums.profile(&self.factor[0, 0], self.factor.shape[1], k, q, self.intercept)
        return 0
