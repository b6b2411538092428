"""A bounded Newton method for the variance ratios γ on one support."""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from ..linalg.dense cimport buffer, cholesky, solve_lower, solve_upper

# Bounds on the total variance over the residual variance. Where the fixed and random effects can take up
# every row, the likelihood may have no maximum, and the lower bound holds.
cdef double MOST_RATIO = 1e10, MOST_RATIO_IF_SATURABLE = 1e3
cdef double MOST_VARIANCE = 1e4  # of the linear predictor, where the family fixes the scale
cdef double AT_BOUND = 0.99  # a total above this share of its bound counts as held there
cdef double MOST_SCALE_SHARE = 0.95  # of σ², that one step may take away: the quadratic model fails near zero
cdef double NEAR = 8  # Newton's step is tried once slope² / information, which is 2 z², is below this
cdef double TO_ZERO = 0.1  # a γ goes straight to zero if it is under this share of its scoring step
cdef double LEAST_DAMPING = 1e-10, MOST_DAMPING = 1e6  # Levenberg–Marquardt's, relative to the information
cdef double SHORTEST_STEP = 1e-6  # a step that fails at this length fails from rounding
cdef double STALLED = 1e3  # a failed step still counts as convergence within this multiple of the tolerance
# Near the minimum each step promises a share of the last one's fall. That share is taken to be the first of
# these until it has been seen, and never less than the second.
cdef double USUAL_RATE = 1e-2, FASTEST_RATE = 1e-4
cdef double SHORT_FALL = 1e-3  # after a step that promised less, the last curvature serves once more
# An estimated information can be far off where two variances are nearly confounded. After so many steps at
# a slower rate than this, the true one is worth its cost.
cdef double SLOW_RATE = 0.2
cdef idx MOST_SLOW_STEPS = 4


cdef class Newton:
    def __init__(self, Likelihood likelihood, double tolerance):
        cdef idx size = likelihood.covariance.most_effects + 1
        self.likelihood, self.tolerance = likelihood, tolerance
        self.step, self.right, self.slope, self.trial = np.zeros((4, size))
        self.free, self.at_zero = np.zeros(size, np.intp), np.zeros(size, np.uint8)
        self.hessian, self.system = buffer(0, 0), buffer(0, 0)

    cdef int restart(self) except -1 nogil:
        """Forget how the last support's fit went."""
        self.last_fall, self.slow_steps = INFINITY, 0
        return 0

    cdef bint polish(self, State state, idx max_steps, double wanted) except -1 nogil:
        """Move the state from the γ last evaluated to a minimum. Returns whether it got there.

        It gives up once the objective clearly cannot fall to `wanted`. Where the gradient is costly, the rate
        of convergence stands in for the one that would only confirm the last step.
        """
        cdef idx steps = 0, j
        cdef double fall, before = 0, enough, rate
        cdef bint settled, to_zero, curvature = True
        self.reserve(state.q)
        self.fall = 0
        while True:
            self.likelihood.differentiate(state, curvature)
            if self.slow_steps >= MOST_SLOW_STEPS:
                self.likelihood.covariance.refine_expected(self.likelihood.sums)
            self._set_bound(state)
            fall, enough, to_zero = self._find_step(state), self.tolerance + self.likelihood.noise, False
            self.slow_steps += fall > max(SLOW_RATE * self.last_fall, enough)
            self.last_fall = fall
            for j in range(state.q):
                to_zero |= self.at_zero[j] != 0 and state.variance_ratio[j] > 0
            settled = fall <= enough and not to_zero
            if settled or steps == max_steps:
                return settled
            if not to_zero and is_out_of_reach(self.likelihood.value - wanted, fall):
                self.fall = fall
                return False
            if not self._search(state):
                return fall <= STALLED * (self.tolerance + self.likelihood.noise)
            steps += 1
            rate = max(fall / before, FASTEST_RATE) if before > 0 else USUAL_RATE
            settled = rate * fall <= enough and not to_zero
            if self.likelihood.covariance.costly_gradient and (settled or steps == max_steps):
                self.likelihood.write_estimates(state)
                return settled
            before = fall
            curvature = not curvature or fall > SHORT_FALL or self.likelihood.covariance.costly_gradient

    cdef int reserve(self, idx q) except -1 nogil:
        if q >= self.hessian.shape[0]:
            with gil:
                self.hessian, self.system = buffer(2 * q, 2 * q), buffer(2 * q, 2 * q)
        return 0

    cdef int _set_bound(self, State state) except -1 nogil:
        """With a profiled scale, a step d leads to γ + d / (1 - inverse_total Σd).

        That is a straight line in the variances σ² and σ²γ with their total held, so σ² = 0 is an ordinary
        bound and not a limit at infinity.
        """
        cdef idx j, spare = <idx>self.likelihood.n - self.likelihood.covariance.n_spanned - state.k
        cdef double total = 0, most
        for j in range(state.q):
            total += state.variance_ratio[j]
        self.unit = self.likelihood.n / self.likelihood.covariance.response.total_weight
        if self.likelihood.profiled:
            most = self.unit * (MOST_RATIO if spare > 0 else MOST_RATIO_IF_SATURABLE)
            total += self.unit
            self.inverse_total = 1 / total
            self.slack = total * min(max(1 - total / most, 0), MOST_SCALE_SHARE)
        else:
            most = MOST_VARIANCE
            self.inverse_total, self.slack = 0, max(most - total, 0)
        state.saturated, self.multiplier = total > AT_BOUND * most, 0
        for j in range(state.q if state.saturated else 0):
            self.multiplier += self.likelihood.gradient[j] * state.variance_ratio[j] / total
        self.multiplier = min(self.multiplier, 0)
        return 0

    cdef double _find_step(self, State state) except? -1 nogil:
        """Set `step`, and return the fall that it promises: Newton's if sound, or else Fisher scoring's."""
        cdef double fall = -1, damping = LEAST_DAMPING
        if self._is_near(state):
            self._set_hessian(state.q, True, damping)
            fall = self._bounded_step(state)
        while fall < -self.likelihood.noise and damping < MOST_DAMPING:
            self._set_hessian(state.q, False, damping)
            fall = self._bounded_step(state)
            damping *= 100
        return fall

    cdef bint _is_near(self, State state) except -1 nogil:
        """Whether each γ is within a few standard errors of its optimum. Further off, scoring is faster."""
        cdef idx j
        cdef double slope
        for j in range(state.q):
            slope = self.likelihood.gradient[j] - self.multiplier
            if slope * slope > NEAR * self.likelihood.sums.expected[j, j] and (
                    slope < 0 or state.variance_ratio[j] > 0):
                return False
        return True

    cdef int _set_hessian(self, idx q, bint exact, double damping) except -1 nogil:
        cdef double precision = self.likelihood.precision()
        cdef double share = self.likelihood.profiled / self.likelihood.n, entry
        cdef double* slope = &self.likelihood.gradient[0]
        cdef double* squares = &self.likelihood.sums.score_squares[0]
        cdef idx i, j
        for i in range(q):
            for j in range(i + 1):
                if exact:
                    entry = (2 * precision * self.likelihood.sums.observed[i, j]
                             - self.likelihood.sums.expected[i, j]
                             - share * precision * precision * squares[i] * squares[j]
                             + self.inverse_total * (slope[i] + slope[j]))
                else:
                    entry = self.likelihood.sums.expected[i, j] - share * (
                        (slope[i] + precision * squares[i]) * (slope[j] + precision * squares[j]))
                self.hessian[i, j] = self.hessian[j, i] = entry
            self.hessian[i, i] += damping * self.likelihood.sums.expected[i, i] + 1e-200
        return 0

    cdef double _bounded_step(self, State state) except? -1 nogil:
        """Minimise the quadratic model, holding at zero each γ that would cross it. -1 if not convex."""
        cdef idx i, j, q = state.q
        cdef double total, fall = 0, rest
        cdef bint crossed = True
        for j in range(q):
            self.at_zero[j] = state.variance_ratio[j] * self.likelihood.sums.expected[j, j] <= TO_ZERO * (
                self.likelihood.gradient[j] - self.multiplier)
            self.step[j] = -state.variance_ratio[j]
        while crossed:
            if not self._solve(state):
                return -1
            total, crossed = 0, False
            for j in range(q):
                total += self.step[j]
            for j in range(q):
                rest = state.variance_ratio[j] * (1 - self.inverse_total * total)
                if not self.at_zero[j] and self.step[j] < -rest:
                    self.at_zero[j] = crossed = True
                    self.step[j] = -state.variance_ratio[j]
        for i in range(q):
            total = self.likelihood.gradient[i]
            for j in range(q):
                total += self.hessian[i, j] * self.step[j] / 2
            fall -= total * self.step[i]
        return fall

    cdef bint _solve(self, State state) except -1 nogil:
        """Solve for the free part of the step, subject to Σ step ≤ slack.

        At the bound on the total variance, the model need be convex only along that bound.
        """
        cdef idx j, last = -1
        cdef double total = 0, outwards
        cdef bint convex = self._solve_along(state.q, -1)
        for j in range(state.q):
            total += self.step[j]
            if not self.at_zero[j] and (last < 0 or self.hessian[j, j] < self.hessian[last, last]):
                last = j
        if convex and total <= self.slack or last < 0:
            return convex
        if not (convex or state.saturated) or not self._solve_along(state.q, last):
            return False
        outwards = self.likelihood.gradient[last]
        for j in range(state.q):
            outwards += self.hessian[last, j] * self.step[j]
        return convex or outwards < 0

    cdef bint _solve_along(self, idx q, idx last) except -1 nogil:
        """Minimise over the free steps. Unless it is -1, step `last` is whatever makes Σ step = slack."""
        cdef idx i, j, size = 0, ld = self.system.shape[1]
        cdef double rest = self.slack
        for j in range(q):
            if self.at_zero[j]:
                rest -= self.step[j]
            else:
                self.step[j], self.free[size] = 0, j
                size += j != last
        if last >= 0:
            self.step[last] = rest
        for i in range(q):
            self.slope[i] = self.likelihood.gradient[i]
            for j in range(q):
                self.slope[i] += self.hessian[i, j] * self.step[j]
        for i in range(size):
            self.right[i] = (self.slope[last] if last >= 0 else 0) - self.slope[self.free[i]]
            for j in range(i + 1):
                self.system[i, j] = self.hessian[self.free[i], self.free[j]]
                if last >= 0:
                    self.system[i, j] += (self.hessian[last, last] - self.hessian[last, self.free[i]]
                                          - self.hessian[last, self.free[j]])
        if not cholesky(&self.system[0, 0], ld, size):
            return False
        solve_lower(&self.system[0, 0], ld, size, &self.right[0])
        solve_upper(&self.system[0, 0], ld, size, &self.right[0])
        for i in range(size):
            self.step[self.free[i]] = self.right[i]
            if last >= 0:
                self.step[last] -= self.right[i]
        return True

    cdef bint _search(self, State state) except -1 nogil:
        """Halve the step until the objective does not rise. Returns whether the state moved."""
        cdef double bound = self.likelihood.value + self.likelihood.noise, length = 1, total = 0, step
        cdef idx j
        for j in range(state.q):
            total += self.step[j]
        while length > SHORTEST_STEP:
            for j in range(state.q):
                if self.at_zero[j]:
                    self.trial[j] = state.variance_ratio[j] * (1 - length)
                else:
                    step = length * self.step[j] / (1 - self.inverse_total * length * total)
                    self.trial[j] = max(state.variance_ratio[j] + step, 0)
            self.likelihood.evaluate(&self.trial[0])
            if self.likelihood.value <= bound:
                memcpy(&state.variance_ratio[0], &self.trial[0], state.q * sizeof(double))
                return True
            length /= 2
        self.likelihood.evaluate(&state.variance_ratio[0])
        return False
