"""The Gaussian objective on one support, with β profiled out, and its derivatives in γ.

    f(γ) = Σ log det V_i + n log S,    S = min over β of  Σ r_iᵀ V_i⁻¹ r_i + ridge ‖β‖²

Where the family fixes the scale, S stands in place of n log S.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, log
from libc.string cimport memcpy, memset

from .dense cimport (
    add_curvature, add_rows, buffer, cholesky, padded, row_dots, solve_lower, solve_rows, solve_upper,
)

cdef double HELD = 1e60  # a ridge that leaves β under the rounding error of anything else


cdef class Likelihood:
    def __init__(self, Covariance covariance, bint intercept, double ridge, shrunk):
        cdef idx p = covariance.rows.p
        self.covariance, self.intercept = covariance, intercept
        self.n, self.profiled = covariance.rows.n, covariance.response.profiled
        self.ridge = ridge * self.n * covariance.response.null_weight
        self.n_free = len(shrunk)
        self.column_ridge = np.append(self.ridge * shrunk, np.full(p - self.n_free, HELD))
        self.origin, self.gradient, self.pull, self.slot_ridge = np.zeros((4, p + 2))
        self.combination = np.zeros(2 * p + 24)
        self._allocate()

    cdef int _allocate(self) except -1:
        cdef idx width = self.covariance.gram.shape[0], q = self.covariance.square.shape[0]
        self.factor, self.scores = buffer(width, width), buffer(1, q)
        self.expected, self.observed = buffer(q, q), buffer(q, q)
        self.cross, self.projection = buffer(q, width), buffer(q, width)
        return 0

    cdef int load(self, State state) except -1 nogil:
        cdef idx slot
        self.covariance.load(state)
        for slot in range(1, state.k):
            self.slot_ridge[slot] = self.column_ridge[state.column[slot]]
        memcpy(&self.origin[0], &state.beta[0], state.k * sizeof(double))
        if self.covariance.width >= self.factor.shape[0] or state.q >= self.expected.shape[0]:
            with gil:
                self._allocate()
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
        cdef double size = max(self.squares, self.covariance.large_gram[k, k])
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
        self.squares = max(self.squares, 16 * DBL_EPSILON * size, 1e-30 * self.n)
        self.value = self.covariance.log_det + (self.n * log(self.squares) if self.profiled else self.squares)
        self.noise = 64 * DBL_EPSILON * (fabs(self.value) + self.precision() * size)
        return 0

    cdef int _factor(self) except -1 nogil:
        """Factor H. Where rounding leaves it indefinite, raise its diagonal until it is not."""
        cdef idx i, k = self.covariance.k
        cdef double jitter = 0
        while jitter < 1e3:
            for i in range(k):
                memcpy(&self.factor[i, 0], &self.covariance.gram[i, 0], (i + 1) * sizeof(double))
                self.factor[i, i] += self.slot_ridge[i] + jitter * self.covariance.response.total_weight
                if not self.intercept:
                    self.factor[i, 0] = i == 0
            if cholesky(&self.factor[0, 0], self.factor.shape[1], k):
                return self.covariance.rows.spend(k * k * k / 16)
            jitter = max(100 * jitter, 1e-16)
        with gil:
            raise FloatingPointError("the working cross-products are not finite")

    cdef int differentiate(self, State state, bint curvature) except -1 nogil:
        """Write β and the BLUPs to the state, and set the gradient at the γ last evaluated.

        With g_i = Z_iᵀV_i⁻¹r_i and Q_i = Z_iᵀV_i⁻¹Z_i, the BLUP is Γ g_i and ∂f/∂γ_j = Σ Q_i,jj - g_ij² / σ².
        `curvature` also sets `expected` = Σ Q_i ∘ Q_i and the lower triangle of `observed`, half the second
        derivative of S: Σ g_i g_iᵀ ∘ Q_i - C H⁻¹ Cᵀ with C = Σ diag(g_i) Z_iᵀV_i⁻¹X_i.
        """
        cdef idx k = self.covariance.k, q = self.covariance.q, ld = self.projection.shape[1]
        cdef idx ldq = self.expected.shape[1], group, i, j
        cdef double score
        for j in range(k):
            state.beta[j] = self.origin[j] - self.combination[j]
        for j in range(q):
            self.gradient[j] = self.pull[j] = 0
        if curvature:
            memset(&self.expected[0, 0], 0, q * ldq * sizeof(double))
            memset(&self.observed[0, 0], 0, q * ldq * sizeof(double))
            memset(&self.cross[0, 0], 0, q * ld * sizeof(double))
        for group in range(state.n_groups if q else 0):
            self.covariance.project(group, &self.projection[0, 0], ld)
            row_dots(&self.scores[0, 0], &self.projection[0, 0], ld, &self.combination[0], q, padded(k + 1))
            for j in range(q):
                score = self.scores[0, j]
                state.blup[j, group] = self.covariance.variance_ratio[j] * score
                self.gradient[j] += self.projection[j, k + 1 + j]
                self.pull[j] += score * score
            if curvature:
                add_rows(&self.cross[0, 0], &self.projection[0, 0], ld, &self.scores[0, 0], q, padded(k))
                add_curvature(&self.expected[0, 0], &self.observed[0, 0], ldq, &self.projection[0, k + 1], ld,
                              &self.scores[0, 0], q, padded(q))
        self.leverage = 0
        for j in range(q):
            self.leverage += self.covariance.variance_ratio[j] * self.gradient[j]
            self.gradient[j] -= self.precision() * self.pull[j]
            self.cross[j, 0] *= self.intercept
            memset(&self.cross[j, k], 0, (padded(k) - k) * sizeof(double))
        if curvature:
            solve_rows(&self.factor[0, 0], self.factor.shape[1], k, &self.cross[0, 0], ld, q)
            for j in range(q):
                row_dots(&self.scores[0, 0], &self.cross[0, 0], ld, &self.cross[j, 0], j + 1, padded(k))
                for i in range(j + 1):
                    self.observed[j, i] -= self.scores[0, i]
        return 0
