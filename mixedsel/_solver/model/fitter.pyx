"""Fits one support: by maximum likelihood for a Gaussian response, and by PQL for the others."""

import numpy as np

from libc.math cimport INFINITY, fabs, log

from ..forms.one_factor cimport OneFactor
from ..forms.several_factors cimport SeveralFactors
from ..forms.summed cimport SummedFactor
from ..linalg.dense cimport buffer, cholesky_skipping
from .newton cimport is_out_of_reach
from .rows cimport Extract
from .state cimport ABSENT, FIXED, Rules

cdef double GRAM_NOISE = 1e-14  # the rounding error of a pivot, over `Covariance.rounding_scale`
cdef double MOST_CANCELLATION = 1e3  # if the step in β cuts S by more, S is computed again about the new β
cdef double BETTER_MAXIMUM = 1e-6  # a second start must win by more than the two fits' own error
# A second start is made if it raises the intercept's variance this many times; nearer, it finds nothing new.
cdef double FAR_START = 4
cdef double LEAST_SPREAD_SHARE = 1e-8  # of a column's mean square; it bounds the second start's variances
# PQL reads the model's columns at every step. So many are copied out of a design too large for the cache.
cdef idx EXTRACTED = 32, CACHED_DESIGN = 1 << 18

# Safeguards of PQL, which has no objective that must fall.
cdef double CEILING_TIMES_NULL = 2, CEILING_PER_WEIGHT = 10  # no sound fit has a deviance above their sum
cdef double MOST_RISE = 1.01  # of the penalised deviance in one step, before that step is halved
cdef double RISE_WITH_THETA = 3  # a step in θ rescales the deviance, so is allowed this much more
cdef double SMALL_THETA = 10  # below it θ competes with the variances, and can oscillate with them
cdef double LEAST_RELAXATION = 0.1, MOST_RELAXATION = 1.5  # Aitken's rule is trusted only this far
cdef double LEAST_VARIANCE_KEPT = 0.01  # in the prior, so that a variance that falls to zero leaves it finite
cdef idx START_HALVINGS = 8, STEP_HALVINGS = 40  # then a start is the null model, and a step is rounding
cdef double CERTAIN = 1e-6  # a weight or an information this far below the null model's shows separation


cdef class Fitter:
    def __init__(self, Rows rows, WorkingResponse response, Rules rules, settings, products):
        control, shrunk = settings.control, np.ones(rules.n_terms)
        shrunk[list(settings.unshrunk)] = 0
        self.rows, self.response = rows, response
        if products is not None:
            self.covariance = SummedFactor(rows, response, products)
        else:
            self.covariance = (OneFactor if rows.n_factors == 1 else SeveralFactors)(rows, response)
        if not response.linear and rows.p >= 2 * EXTRACTED and rows.n * rows.p > CACHED_DESIGN:
            rows.extract = Extract(rows, EXTRACTED)
        self.likelihood = Likelihood(self.covariance, rules.intercept, settings.ridge,
                                     np.repeat(shrunk, np.diff(rules.start))[:rules.start[rules.n_fixed]])
        self.tolerance, self.max_iter, self.max_pql_iter = control.tol, control.max_iter, control.max_pql_iter
        self.ceiling = CEILING_TIMES_NULL * response.null_deviance + CEILING_PER_WEIGHT * np.sum(rows.weight)
        self.newton = Newton(self.likelihood, self.tolerance)
        self.previous, self.last_step = State(rules), State(rules)
        self.gram, self.floor, self.slots = buffer(0, 0), np.zeros(rows.p + 1), np.zeros(rows.p + 1, np.intp)

    cdef int start(self, State state, State spare) except -1 nogil:
        """Fit the smallest model that the rules allow."""
        cdef idx term, j
        for term in range(state.rules.n_terms):
            if state.rules.least[term] != ABSENT:
                state.set_role(term, state.rules.least[term])
        state.beta[0] = self.response.null_eta if state.rules.intercept else 0
        state.theta = self.response.theta
        for j in range(state.q):
            state.variance_ratio[j] = min(1 / self.response.null_weight, 1) / state.q
        self.fit(state, 1)
        return self.try_second_start(state, spare)

    cdef int try_second_start(self, State state, State spare) except -1 nogil:
        """Move a fitted state to the maximum that `_second_start` leads to, if that is the higher."""
        if self._second_start(state, spare):
            self.fit(spare, spare.k)
            if spare.converged and spare.loss < state.loss - BETTER_MAXIMUM:
                state.copy_from(spare)
            self.fit(state, state.k)
        return 0

    cdef bint admit(self, State state, idx term) except -1 nogil:
        """Add a term's columns with coefficients of zero. Returns False if they are collinear."""
        cdef idx first_new = state.k
        state.set_role(term, FIXED)
        self._linearise(state)
        return self._clear_aliases(state, first_new)

    cdef bint _second_start(self, State state, State start) except -1 nogil:
        """Make a second start, where slopes on columns far from zero vary about the columns' means.

        The likelihood can have another maximum there. Returns False if there is no such column.
        """
        cdef idx factor, j, column, intercept
        cdef double gamma = min(1 / self.response.null_weight, 1), total
        cdef bint far = False
        start.copy_from(state)
        for factor in range(state.rules.n_factors):
            intercept, total = state.effect_of(0, factor), gamma
            for j in range(state.q if intercept >= 0 else 0):
                column = state.column[state.random_slot[j]]
                if column >= 0 and state.random_factor[j] == factor:
                    start.variance_ratio[j] = gamma / max(self.rows.slope[column] ** 2, LEAST_SPREAD_SHARE)
                    total += start.variance_ratio[j] - gamma
                    start.variance_ratio[intercept] = total
            far |= total > FAR_START * gamma
        return far

    cdef bint fit(self, State state, idx first_new) except -1 nogil:
        """Fit the state, starting from its parameters, and leave the likelihood loaded with it.

        The slots from `first_new` on are checked for collinearity. Returns False if they cannot enter.
        """
        return self.fit_towards(state, first_new, INFINITY)

    cdef bint fit_towards(self, State state, idx first_new, double wanted) except -1 nogil:
        """As `fit`, but a state whose loss will clearly stay above `wanted` gets only an estimate of it."""
        self._linearise(state)
        if first_new < state.k and not self._clear_aliases(state, first_new):
            return False
        self.newton.restart()
        if not self.response.linear:
            self._iterate(state, wanted)
            return True
        state.converged = self.newton.polish(state, self.max_iter, wanted)
        if self._has_cancelled():
            self._linearise(state)  # β moved so far that S lost digits
            state.converged = self.newton.polish(state, self.max_iter, wanted)
        state.loss = self.likelihood.value - self.newton.fall
        return True

    cdef bint _has_cancelled(self) except -1 nogil:
        """Whether S is a small difference, as after a good step or one along nearly collinear columns."""
        cdef idx k = self.covariance.k, j
        cdef double terms = 0
        for j in range(k):
            terms += self.likelihood.combination[j] ** 2 * self.covariance.gram[j, j]
        return max(self.covariance.gram[k, k], terms / MOST_CANCELLATION) > (
            MOST_CANCELLATION * self.likelihood.squares)

    cdef int _linearise(self, State state) except -1 nogil:
        """Load the state. A start that fits far worse than the null model is first drawn towards that."""
        cdef idx halvings = 0
        self.response.theta = state.theta
        self.likelihood.load(state)
        while not (self.response.linear or self.response.deviance <= self.ceiling
                   or halvings == START_HALVINGS):
            halvings += 1
            self._shrink(state, 0.5 * (halvings < START_HALVINGS))
            self.likelihood.load(state)
        return self.likelihood.evaluate(&state.variance_ratio[0])

    cdef int _shrink(self, State state, double share) except -1 nogil:
        cdef idx i, j
        for j in range(state.k):
            state.beta[j] *= share
        state.beta[0] += (1 - share) * self.response.null_eta * state.rules.intercept
        for j in range(state.q):
            for i in range(state.n_levels(j)):
                state.blup[j, i] *= share
        return 0

    cdef bint _clear_aliases(self, State state, idx first_new) except -1 nogil:
        """Remove new columns that are aliased with columns which cannot leave before them.

        Any other alias, or the loss of all its columns, keeps an optional term out.
        """
        cdef idx aliased = self._count_aliased(state, first_new, False), j
        if aliased == 0:
            return True
        if state.rules.least[state.term[first_new]] == ABSENT and (
                aliased == state.k - first_new or aliased != self._count_aliased(state, first_new, True)):
            return False
        for j in range(self.n_slots - 1, -1, -1):
            if self.slots[j] >= first_new and self.gram[j, j] == 0:
                state.remove_slot(self.slots[j])
        self._linearise(state)
        return True

    cdef idx _count_aliased(self, State state, idx first_new, bint lasting_only) except -1 nogil:
        cdef idx size = 0, aliased = 0, slot, i, j
        if state.k >= self.gram.shape[0]:
            with gil:
                self.gram = buffer(2 * state.k, 2 * state.k)
        for slot in range(not state.rules.intercept, state.k):
            if state.term[slot] >= state.rules.n_fixed:
                continue
            if (not lasting_only or slot == 0 or slot >= first_new
                    or state.rules.least[state.term[slot]] != ABSENT
                    or state.is_parent(state.term[slot], state.term[first_new])):
                self.slots[size] = slot
                size += 1
        self.n_slots = size
        for i in range(size):
            slot = self.slots[i]
            for j in range(i + 1):
                self.gram[i, j] = self.covariance.gram[slot, self.slots[j]]
            self.floor[i] = (collinear_share() * self.gram[i, i]
                             + GRAM_NOISE * self.covariance.rounding_scale(slot))
        cholesky_skipping(&self.gram[0, 0], self.gram.shape[1], size, &self.floor[0])
        for i in range(size):
            aliased += self.slots[i] >= first_new and self.gram[i, i] == 0
        return aliased

    cdef int _iterate(self, State state, double wanted) except -1 nogil:
        """PQL: alternate a step on the working Gaussian model with a new linearisation."""
        cdef double relaxation = 1, moved, bound, loss = INFINITY, before
        cdef idx iteration = 0, halvings
        while True:
            self.previous.copy_from(state)
            state.converged = self.newton.polish(state, 1, INFINITY)
            moved = self._relax(state, &relaxation, iteration == 0)
            if self.response.estimates_theta:
                moved += self.response.update_theta(self.likelihood.leverage)
            state.converged &= moved <= self.tolerance + self.likelihood.noise
            iteration += 1
            if state.converged or iteration == self.max_pql_iter:
                break
            if wanted < INFINITY and not self.response.estimates_theta:
                before, loss = loss, self._laplace_deviance()
                if is_out_of_reach(loss - wanted, moved + fabs(loss - before)):
                    break
            state.theta = self.response.theta
            bound = 1 + MOST_RISE * (self.response.deviance + self._prior(state))
            bound *= RISE_WITH_THETA if self.response.estimates_theta else 1
            bound = min(bound, max(self.ceiling, MOST_RISE * self.response.deviance))
            self._blend(state, relaxation)
            self.likelihood.load(state)
            halvings = 0
            while not self.response.deviance <= bound and halvings < STEP_HALVINGS:
                self._blend(state, 0.5)
                self.likelihood.load(state)
                halvings += 1
                relaxation = 1
            self.likelihood.evaluate(&state.variance_ratio[0])
        self.response.theta = state.theta
        state.loss = self._laplace_deviance()
        return 0

    cdef double _laplace_deviance(self) except? -1 nogil:
        """Up to a constant."""
        return self.covariance.log_det + self.response.theta_deviance() + (
            self.likelihood.n * log(self.penalised_deviance()) if self.response.profiled
            else self.penalised_deviance())

    cdef double _relax(self, State state, double* relaxation, bint first) except -1 nogil:
        """Return the squared length of the last step in (β, u), in standard errors, and update `relaxation`.

        Aitken's rule shortens steps that oscillate and lengthens those that creep.
        """
        cdef double moved = 0, along = 0, apart = 0, step, gap, weight
        cdef idx i, j
        self.last_step.reserve(state.q)
        for j in range(state.k):
            step = 0
            for i in range(j, state.k):
                step += self.likelihood.factor[i, j] * (state.beta[i] - self.previous.beta[i])
            gap = 0 if first else step - self.last_step.beta[j]
            moved, along, apart = moved + step * step, along + (step - gap) * gap, apart + gap * gap
            self.last_step.beta[j] = step
        for j in range(state.q):
            weight = self.response.total_weight / state.n_levels(j)
            for i in range(state.n_levels(j)):
                step = state.blup[j, i] - self.previous.blup[j, i]
                gap = step - self.last_step.blup[j, i]
                moved += weight * step * step
                along += weight * (step - gap) * gap
                apart += weight * gap * gap
                self.last_step.blup[j, i] = step
        if not first and apart > 0:
            relaxation[0] = min(max(-relaxation[0] * along / apart, LEAST_RELAXATION), MOST_RELAXATION)
        return moved * self.likelihood.precision()

    cdef int _blend(self, State state, double share) except -1 nogil:
        """Keep this share of the step from `previous`. Variances are never extrapolated."""
        cdef idx i, j
        cdef double back = max(1 - share, 0)
        if state.theta < SMALL_THETA:
            state.theta = self.response.theta = state.theta + back * (self.previous.theta - state.theta)
        for j in range(state.k):
            state.beta[j] += (share - 1) * (state.beta[j] - self.previous.beta[j])
        for j in range(state.q):
            state.variance_ratio[j] += back * (self.previous.variance_ratio[j] - state.variance_ratio[j])
            for i in range(state.n_levels(j)):
                state.blup[j, i] += (share - 1) * (state.blup[j, i] - self.previous.blup[j, i])
        return 0

    cdef double _prior(self, State state) except -1 nogil:
        """uᵀΓ⁻¹u + ridge ‖β‖² before the step, at the γ after it: a sound step adds less to the deviance."""
        cdef double total = 0, ratio
        cdef idx i, j
        for j in range(1, state.k):
            total += self.likelihood.slot_ridge[j] * self.previous.beta[j] * self.previous.beta[j]
        for j in range(state.q):
            ratio = max(state.variance_ratio[j], LEAST_VARIANCE_KEPT * self.previous.variance_ratio[j])
            for i in range(state.n_levels(j) if ratio > 0 else 0):
                total += self.previous.blup[j, i] * self.previous.blup[j, i] / ratio
        return total

    cdef double penalised_deviance(self) noexcept nogil:
        """The deviance plus uᵀΓ⁻¹u and the ridge, at their minimum: S for a Gaussian response."""
        if self.response.linear:
            return self.likelihood.squares
        return max(self.response.deviance - self.response.pearson + self.likelihood.squares, 1e-100)

    cdef bint is_separated(self) except -1 nogil:
        """Whether some rows are fitted with certainty, and they alone inform some direction of β."""
        cdef idx j
        cdef double null_information = self.likelihood.n * self.response.null_weight
        if not self.response.linear and self.response.least_weight < CERTAIN * min(self.response.mean, 1):
            for j in range(not self.likelihood.intercept, self.covariance.k):
                if self.likelihood.factor[j, j] ** 2 < CERTAIN * null_information:
                    return True
        return False
