"""Block coordinate descent along the path, one accepted move at a time.

A priced move is only a proposal. It is fitted, and accepted if the penalised objective really falls; for a
GLMM that is the penalised Laplace deviance. So the objective never rises, and the descent cannot cycle.
"""

import numpy as np

from libc.math cimport INFINITY, log

from ..model.covariance cimport COSTLY, QUICK
from ..model.state cimport ABSENT, FIXED, count_slopes, varies, without_slope
from .moves cimport FITTED, PRICED, REFUSED

cdef double LEAST_GAIN = 1e-6  # above the error of a fit, so that equal models do not displace each other
cdef idx MOST_FAILURES = 4  # moves that promise a fall and fail to give it, before the rest are passed over
cdef double NEAR_MISS = 1  # local search fits one move whose price, which holds γ, misses by less than this
cdef double AIC_PRICE = 2  # of a parameter
# Shares of the null deviance below which the fit is perfect: under separation, and to rounding.
cdef double SEPARATED_DEVIANCE = 1e-3, EXACT_FIT = 1e-18


cdef class Descent:
    def __init__(self, Fitter fitter, State state, problem, settings):
        cdef idx n = fitter.rows.nobs, max_terms = settings.max_terms
        cdef bint local_search = settings.local_search
        control, bundles = settings.control, problem.bundles(local_search)
        self.fitter, self.current, self.moves = fitter, state, Moves()
        self.trial, self.best = State(state.rules), State(state.rules)
        self.effects = np.zeros(state.rules.n_factors, np.intp)
        self.pricer = Pricer(fitter.likelihood, state.rules, self.moves, control)
        if local_search:
            self.swaps, self.off_centre = Swaps(self.pricer, problem), OffCentre(self.pricer)
        if len(bundles.term):
            self.joint = Joint(self.pricer, bundles, max_terms)
        self.local_search, self.sorting, self.active_set = local_search, control.sorting, control.active_set
        self.screens_slopes = control.screening and not self.pricer.proximal
        self.max_terms, self.lambda_step, self.lam = max_terms, control.lambda_step, top_lambda()
        # With columns enough to interpolate the rows, the likelihood runs away well before they do.
        self.max_parameters = n - 1 if fitter.rows.p + 3 <= n else 2 * n // 3

    cdef int restart(self, double lam) except -1 nogil:
        """Go on at another λ from `current`, which the caller has replaced."""
        self.lam = min(lam, top_lambda())
        self.pricer.forget_collinear()
        return self.unload()

    cdef int unload(self) except -1 nogil:
        """Note that the likelihood no longer holds `current`."""
        self.loaded = False
        return 0

    cdef int reload(self) except -1 nogil:
        if not self.loaded:
            self.fitter.fit(self.current, self.current.k)
            self.moves.remember(self.current.key, self.current)
        self.loaded = True
        return 0

    cdef int advance(self, double floor) except -1 nogil:
        """Make one move, lowering λ if none pays at the present one, but not below `floor`."""
        self.reload()
        if self.fitter.is_separated():
            if self.fitter.response.deviance < SEPARATED_DEVIANCE * self.fitter.response.null_deviance:
                return SEPARATION
        elif self.fitter.response.profiled and self.fitter.likelihood.squares < EXACT_FIT * (
                self.fitter.response.null_deviance):
            return SATURATION
        self.crowded = False
        self.pricer.prepare(self.current)
        self.pricer.price_active(self.current)
        if self.active_set and self._improve(MOST_FAILURES, 0):
            return MOVED
        self.reload()
        self.pricer.price_absent(self.current)
        if self._improve(MOST_FAILURES, 0):
            return MOVED
        if self.local_search or self.joint is not None:
            self.reload()
        if self.joint is not None and self.joint.propose(self.current):
            self.loaded = False
        if self.local_search:
            self.off_centre.propose(self.current)
            self.swaps.propose(self.current)
            self.loaded = False
        if (self.local_search or self.joint is not None) and self._improve(MOST_FAILURES, 0):
            return MOVED
        if self.local_search and self._improve(1, NEAR_MISS):
            return MOVED
        return self._lower_lambda(floor)

    cdef bint _improve(self, idx trials, double margin) except -1 nogil:
        """Accept a move that pays at the present λ, fitting those priced within `margin` of paying."""
        cdef Move* move = self._most_promising(margin)
        while move != NULL and trials > 0:
            if not self.moves.recall(self.current, move) or self._pays(move):
                self._fit_move(move, True)
                if self._pays(move):
                    self._accept(self.trial)
                    return True
                trials -= move.status != REFUSED
            move = self._most_promising(margin)
        return False

    cdef Move* _most_promising(self, double margin) except? NULL nogil:
        cdef Move* best = NULL
        cdef Move* move
        cdef double least = margin - LEAST_GAIN, net
        cdef idx j
        for j in range(self.moves.count):
            move = &self.moves.items[j]
            net = move.change + self.lam * move.penalty
            if move.status != PRICED or not net < least or (margin > 0 and move.penalty > 0):
                continue
            if move.factor >= 0 and move.other < 0 and move.change > -LEAST_GAIN:
                continue
            if self._is_too_large(move) or self._passes_max_terms(move):
                continue
            if self.sorting:
                best, least = move, net
            elif best == NULL or move.term < best.term:
                best = move
        return best

    cdef int _lower_lambda(self, double floor) except -1 nogil:
        """Lower λ to just under the best gain per unit of penalty, and make that move."""
        cdef Move* move = self._best_entry()
        cdef Move* held = NULL  # its fit is in `best`
        cdef Move* last = NULL  # its fit is in `trial`
        cdef idx trials = 0
        cdef double ratio = INFINITY
        if move != NULL and self.pricer.proximal:
            ratio = worth(move)
        while move != NULL and move != held:
            if self._passes_max_terms(move):
                self.threshold = worth(move)
                return MAX_TERMS if self.threshold > floor else AT_FLOOR
            if move.status == FITTED or not self.moves.recall(self.current, move):
                self._fit_move(move, False)
                if self._pays(move):
                    return self._accept(self.trial)
                last, trials = move, trials + (move.status != REFUSED)
                if is_entry(move) and (held == NULL or worth(move) > worth(held)):
                    held = move
                    self.best.copy_from(self.trial)
            move = held if held != NULL and trials >= MOST_FAILURES else self._best_entry()
        if move == NULL:
            self.threshold = 0
            return SATURATION if self.crowded else EXHAUSTED
        self.threshold = worth(move)
        if self.threshold <= floor:
            return AT_FLOOR
        self.lam = max(self.lambda_step * min(self.threshold, ratio, self.lam), floor)
        self._accept(self.best)
        self.loaded = last == held
        return MOVED

    cdef Move* _best_entry(self) except? NULL nogil:
        cdef Move* best = NULL
        cdef Move* move
        cdef double most = 0
        cdef idx j
        for j in range(self.moves.count):
            move = &self.moves.items[j]
            if is_entry(move) and worth(move) > most and not self._is_too_large(move):
                best, most = move, worth(move)
        return best

    cdef bint _is_too_large(self, Move* move) except -1 nogil:
        cdef idx j, added = self._added(move.term, move.role)
        for j in range(move.n_companions):
            added += self.current.rules.size(self.moves.companions[move.first_companion + j])
        if move.other >= 0:
            added += self._added(move.other, move.other_role)
        cdef bint too_large = added > 0 and self.current.k + self.current.q + added > self.max_parameters
        self.crowded |= too_large
        return too_large or move.factor >= 0 and not self._is_affordable(move)

    cdef idx _added(self, idx term, idx role) except? -1 nogil:
        """The parameters that a term gains with a role."""
        cdef idx old = self.current.role[term]
        return self.current.rules.size(term) * (
            (role != ABSENT) + count_slopes(role) - (old != ABSENT) - count_slopes(old))

    cdef bint _is_affordable(self, Move* move) except -1 nogil:
        """Whether the covariance can hold a move's new slope, and that is worth the time."""
        cdef idx factor
        self.current.count_effects(&self.effects[0])
        cdef idx before = self.effects[move.factor]
        for factor in range(self.current.rules.n_factors):
            self.effects[factor] += self.current.rules.size(move.term) * (
                varies(move.role, factor) - varies(self.current.role[move.term], factor))
            if move.other >= 0:
                self.effects[factor] += self.current.rules.size(move.other) * (
                    varies(move.other_role, factor) - varies(self.current.role[move.other], factor))
        cdef int burden = self.fitter.covariance.burden(&self.effects[0])
        if burden != COSTLY or self.effects[move.factor] <= before:
            return burden == QUICK or burden == COSTLY
        cdef bint alone = move.other < 0 and self.current.role[move.term] != ABSENT
        return self.is_worth_its_cost(
            move.term, -(move.change if alone else self.pricer.variance_change[move.factor, move.term]))

    cdef bint is_worth_its_cost(self, idx term, double gain) except -1 nogil:
        """Whether a slope with this gain may enter a costly model: it must pass both BIC's and AIC's price.

        Late on a path, slopes enter that fit only noise. No tuning keeps them, and each slows all later fits.
        """
        return not self.screens_slopes or gain > max(log(self.fitter.rows.nobs),
                                                     AIC_PRICE * self.current.rules.size(term))

    cdef bint _passes_max_terms(self, Move* move) except -1 nogil:
        return (self.current.n_terms >= self.max_terms and self.current.role[move.term] == ABSENT
                and move.term < self.current.rules.n_fixed
                and (move.other < 0 or move.other_role != ABSENT or move.other >= self.current.rules.n_fixed))

    cdef bint _pays(self, Move* move) noexcept nogil:
        return move.status == FITTED and move.change + self.lam * move.penalty < -LEAST_GAIN

    cdef int _fit_move(self, Move* move, bint must_pay) except -1 nogil:
        """Fit `trial` as the current model after the move, and give the move its outcome.

        If it `must_pay` at the present λ and clearly will not, a costly fit is cut short.
        """
        cdef idx slot, effect, first_new
        cdef bint hasty = must_pay and self.fitter.covariance.costly_gradient
        cdef double wanted = self.current.loss - self.lam * move.penalty if hasty else INFINITY
        self.loaded = False
        self.trial.copy_from(self.current)
        if move.other >= 0:
            self.trial.set_role(move.other, move.other_role)
        if not self._enter_companions(move):
            move.status = REFUSED
            return 0
        first_new = self.trial.k
        self.trial.set_role(move.term, move.role)
        if move.beta:
            self.trial.beta[first_new] = move.beta
        for effect in range(self.trial.q):
            slot = self.trial.random_slot[effect]
            if self.trial.random_factor[effect] != move.factor:
                continue
            if self.trial.term[slot] == move.term:
                self.trial.variance_ratio[effect] = (
                    move.variance_ratio or self.pricer.variance_start[move.factor, self.trial.column[slot]])
            elif slot == 0:
                self.trial.variance_ratio[effect] = max(
                    self.trial.variance_ratio[effect] + move.intercept_gain, 0)
        if not self.fitter.fit_towards(self.trial, first_new, wanted):
            move.status = REFUSED
            if move.other < 0 and move.n_companions == 0:
                self.pricer.note_collinear(move.term)
            return 0
        while drop_idle_slope(self.trial):
            self.fitter.fit(self.trial, self.trial.k)
        self.moves.settle(self.current, move, self.trial)
        if self.trial.key == self.current.key or not -INFINITY < self.trial.loss < INFINITY:
            move.status = REFUSED
        return 0

    cdef bint _enter_companions(self, Move* move) except -1 nogil:
        cdef idx j
        for j in range(move.n_companions):
            if not self.fitter.admit(self.trial, self.moves.companions[move.first_companion + j]):
                return False
        return True

    cdef int _accept(self, State state) except -1 nogil:
        cdef idx slot
        for slot in range(1, self.current.k):
            if state.role[self.current.term[slot]] == ABSENT:
                self.pricer.forget_collinear()
        self.current.copy_from(state)
        self.moves.remember(state.key, state)
        self.loaded = True
        return MOVED


cdef inline bint is_entry(Move* move) noexcept nogil:
    """Whether some lower λ makes the move pay."""
    return move.status != REFUSED and move.penalty > 0 and move.change < -LEAST_GAIN


cdef inline double worth(Move* move) noexcept nogil:
    """The λ below which an entry pays."""
    return -move.change / move.penalty


cdef bint drop_idle_slope(State state) except -1 nogil:
    """Remove an optional slope whose variances are all zero. Returns whether there was one."""
    cdef idx effect, other, term, factor, role
    cdef bint idle
    for effect in range(state.q):
        term, factor = state.term[state.random_slot[effect]], state.random_factor[effect]
        idle = term >= 0 and state.variance_ratio[effect] == 0 and state.rules.is_optional(term, factor)
        for other in range(state.q if idle else 0):
            idle &= (state.term[state.random_slot[other]] != term or state.random_factor[other] != factor
                     or state.variance_ratio[other] == 0)
        if idle:
            role = without_slope(state.role[term], factor)
            state.set_role(term, role if role != FIXED or term < state.rules.n_fixed else <idx>ABSENT)
            return True
    return False
