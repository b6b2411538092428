"""The solver as Python sees it. The work runs without the GIL."""

import numpy as np

from libc.string cimport memcpy

from .linalg.dense cimport idx, invert
from .model.covariance cimport COSTLY, TOO_LARGE
from .model.state cimport ABSENT, FIXED, Rules, varies
from .search.descent cimport AT_FLOOR, EXHAUSTED, MAX_TERMS, MOVED, SATURATION, SEPARATION, top_lambda

from .problem import Snapshot

cdef double NEW_VARIANCE = 0.1  # where a new slope's γ starts, relative to the residual variance
cdef double SCORE_MARGIN = 2  # a slope may gain this many times its score, which takes the groups as alike

_REASONS = {
    MOVED: None, AT_FLOOR: "lambdas", EXHAUSTED: "exhausted", MAX_TERMS: "max_terms",
    SATURATION: "saturation", SEPARATION: "separation",
}


cdef class Engine:
    """Holds one model on some rows of a problem, and moves it along the path."""

    def __init__(self, problem, subsample, settings, poll, start=None):
        cdef Rules rules = Rules(problem, settings.alpha)
        self.problem, self.settings = problem, settings
        self.rows = Rows(problem.sample, subsample, problem.terms.intercept, settings.centred_slopes, poll)
        self.response = WorkingResponse(self.rows, problem.sample, problem.family)
        self.fitter = Fitter(self.rows, self.response, rules, settings, subsample.products)
        self.state = State(rules)
        if start is not None:
            self.restore(start, start.lam)
            return
        cdef State spare = State(rules)
        with nogil:
            self.fitter.start(self.state, spare)

    def _descent(self):
        """Made on first use, as a model that is fitted as written needs none of its buffers."""
        if self.descent is None:
            self.descent = Descent(self.fitter, self.state, self.problem, self.settings)
        return self.descent

    def advance(self, double floor=0):
        """Make the next move at a λ of at least `floor`. Returns None, or the reason why there is none."""
        cdef Descent descent = self._descent()
        cdef int outcome
        with nogil:
            outcome = descent.advance(floor)
        return _REASONS[outcome]

    @property
    def lam(self):
        """The present λ; infinite until a move has needed a lower one."""
        return np.inf if self.descent is None or self.descent.lam >= top_lambda() else self.descent.lam

    @property
    def threshold(self):
        """The λ below which the entry last considered pays."""
        return 0 if self.descent is None else self.descent.threshold

    @property
    def n_terms(self):
        return self.state.n_terms

    @property
    def theta(self):
        return self.state.theta

    @property
    def penalty(self):
        """The model's penalty per unit of λ."""
        return self.state.penalty

    def restore(self, snapshot, double lam):
        """Go back to a snapshot, at another λ."""
        cdef Descent descent = self._descent()
        self.move_to(snapshot)
        descent.restart(lam)

    def move_to(self, snapshot):
        """Take a snapshot's model as the present one."""
        cdef State state = self.state
        cdef idx k = len(snapshot.column), q = len(snapshot.random_slot), term
        state.copy_from(State(state.rules))
        for term, role in zip(snapshot.term[1:], snapshot.role[1:]):
            state.set_role(term, role)
        state.reserve(q)
        state.k, state.q, state.theta = k, q, snapshot.theta
        np.asarray(state.column)[:k], np.asarray(state.term)[:k] = snapshot.column, snapshot.term
        np.asarray(state.beta)[:k], np.asarray(state.blup)[:q] = snapshot.beta, snapshot.blup
        np.asarray(state.random_slot)[:q] = snapshot.random_slot
        np.asarray(state.random_factor)[:q] = snapshot.random_factor
        np.asarray(state.variance_ratio)[:q] = snapshot.variance_ratio
        self._unload()

    def _unload(self):
        """Note that the likelihood no longer holds the present model."""
        if self.descent is not None:
            self.descent.unload()

    def _copy(self):
        if self.trial is None:
            self.trial = State(self.state.rules)
            self.spare = State(self.state.rules)
        self.trial.copy_from(self.state)
        self._unload()
        return self.trial

    def fit_changed(self, changes):
        """Fit the present model after some (term, role) changes, and stay where it is.

        Terms leave before others enter, and parents enter first. Returns None if a term is collinear, if
        there would be too many crossed random effects, or for a single new slope that the path would pass
        over as not worth its cost.
        """
        changes = list(changes)
        if len(changes) == 1 and self._is_futile(*changes[0]):
            return None
        cdef State trial = self._copy()
        cdef idx term, role, old, effect
        cdef bint admitted = True
        cdef double start = NEW_VARIANCE * min(1 / self.response.null_weight, 1)
        for term, role in changes:
            if trial.role[term] == ABSENT:
                with nogil:
                    admitted = self.fitter.admit(trial, term)
            if not admitted:
                return None
            old = trial.role[term]
            trial.set_role(term, role)
            for effect in range(trial.q):
                if (trial.term[trial.random_slot[effect]] == term
                        and not varies(old, trial.random_factor[effect])):
                    trial.variance_ratio[effect] = start
            if self._burden(trial) == TOO_LARGE:
                return None
        with nogil:
            self.fitter.fit(trial, trial.k)
            self.fitter.try_second_start(trial, self.spare)
        return self._snapshot(trial)

    def _burden(self, State state):
        cdef idx[::1] effects = np.zeros(self.rows.n_factors, np.intp)
        state.count_effects(&effects[0])
        return self.fitter.covariance.burden(&effects[0])

    def _is_futile(self, idx term, idx role):
        """Whether the role has a new slope that makes a costly model and promises little."""
        cdef State changed = self._copy()
        changed.set_role(term, role)
        if changed.q <= self.state.q or self._burden(changed) != COSTLY:
            return False
        cdef idx old = self.state.role[term]
        gained = [varies(role, factor) and not varies(old, factor) for factor in range(self.rows.n_factors)]
        scores = self._score_slopes()[gained, term]
        return not (<Descent>self._descent()).is_worth_its_cost(term, SCORE_MARGIN * scores.max())

    def _score_slopes(self):
        cdef Descent descent = self._descent()
        if self.scored != self.state.key:
            with nogil:
                descent.reload()
                descent.pricer.prepare(self.state)
                descent.pricer.scan.sweep()
            self.slope_scores = np.array([
                [descent.pricer.slope_score(factor, term) for term in range(self.state.rules.n_terms)]
                for factor in range(self.rows.n_factors)])
            self.scored = self.state.key
        return self.slope_scores

    def cross_products(self, terms):
        """[X y]ᵀV⁻¹[X y] and the ridge, at the present V, for the model's terms and some absent ones.

        Returns it with the term of each column of X.
        """
        cdef State wide = self._copy()
        for term in terms:
            wide.set_role(term, FIXED)
        with nogil:
            self.fitter.covariance.load(wide)
            self.fitter.covariance.factorise(&wide.variance_ratio[0])
        lower = np.tril(self.fitter.covariance.gram[:wide.k + 1, :wide.k + 1])
        to_response = np.eye(wide.k + 1)
        to_response[:wide.k, wide.k] = wide.beta[:wide.k]
        products = to_response.T @ (lower + np.tril(lower, -1).T) @ to_response
        products[range(1, wide.k), range(1, wide.k)] += np.take(
            self.fitter.likelihood.column_ridge, wide.column[1:wide.k])
        return products, np.array(wide.term[:wide.k])

    def snapshot(self):
        if self.descent is not None:
            with nogil:
                self.descent.reload()
        return self._snapshot(self.state)

    cdef object _snapshot(self, State state):
        """Of the state that the likelihood holds."""
        cdef idx k = state.k, q = state.q, j
        cdef double[:, ::1] inverse = np.empty((k, k)), blup = np.empty((q, state.rules.most_levels))
        for j in range(k):
            memcpy(&inverse[j, 0], &self.fitter.likelihood.factor[j, 0], k * sizeof(double))
        for j in range(q):
            memcpy(&blup[j, 0], &state.blup[j, 0], state.rules.most_levels * sizeof(double))
        with nogil:
            invert(&inverse[0, 0], k, k)
        term = state.term.base[:k].copy()
        return Snapshot(
            column=state.column.base[:k].copy(), term=term, role=state.role.base[term],
            beta=state.beta.base[:k].copy(), inverse=inverse.base,
            random_slot=state.random_slot.base[:q].copy(), random_factor=state.random_factor.base[:q].copy(),
            variance_ratio=state.variance_ratio.base[:q].copy(), blup=blup.base,
            theta=state.theta, lam=self.lam, loss=state.loss, penalty=state.penalty,
            squares=self.fitter.likelihood.squares - self.fitter.likelihood.shrinkage,
            deviance=self.fitter.penalised_deviance() - self.fitter.likelihood.shrinkage,
            log_det=self.fitter.covariance.log_det, converged=state.converged,
            saturated=state.saturated, separated=self.fitter.is_separated(),
        )
