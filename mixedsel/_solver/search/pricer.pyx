"""Prices every change of one term's role. Absent terms are ranked by a cheap score, and the best priced."""

import numpy as np

from libc.math cimport log
from libc.string cimport memset

from ..linalg.dense cimport bound_scores, buffer, cholesky_skipping, padded, solve_lower
from ..model.state cimport ABSENT, FIXED, varies, with_slope, without_slope

from .working_set import is_worth_having

cdef double ALIASED_IN_TERM = 1e-10  # looser than the fitter's test, so that rounding promises no gain


cdef class Pricer:
    def __init__(self, Likelihood likelihood, Rules rules, Moves moves, control):
        self.likelihood, self.rules, self.moves = likelihood, rules, moves
        self.rows = likelihood.covariance.rows
        self.scan, self.block = Scan(likelihood, rules), Block(rules.most_levels)
        self.proximal = control.update == "proximal"
        self.screen = min(control.screen_size, rules.n_terms) if control.screening else rules.n_terms
        self.moments = self.scan.moments
        if (control.screening and self.rows.n_factors == 1 and likelihood.covariance.reads_rows
                and is_worth_having(self.rows, rules)):
            self.working = WorkingSet(self.scan.products, rules)
        self.strong, self.columns = np.zeros((2, self.rows.p + 1), np.intp)
        self.collinear = np.zeros(rules.n_terms + 1, np.uint8)
        self.score, self.joint_change = np.zeros((2, rules.n_terms + 1))
        self.variance_change = np.zeros((rules.n_factors, rules.n_terms + 1))
        self.variance_start = np.zeros((rules.n_factors, self.rows.p + 1))
        self.bound = np.full(padded(self.rows.p) + 1, np.inf)
        self.gram = buffer(rules.widest, rules.widest)
        self.slope, self.floor = buffer(1, rules.widest)

    cdef int prepare(self, State state) except -1 nogil:
        """Start on the state that the likelihood holds."""
        self.moves.clear()
        self.block.set_scale(self.likelihood)
        return self.scan.prepare()

    cdef int note_collinear(self, idx term) except -1 nogil:
        self.collinear[term] = True
        return 0

    cdef int forget_collinear(self) except -1 nogil:
        memset(&self.collinear[0], 0, self.rules.n_terms)
        return 0

    cdef int _price(self, Prices* out, idx factor, idx column, double beta, double gamma,
                    bint may_vary) except -1 nogil:
        self.scan.fetch(self.block, factor, column, beta)
        if self.proximal and column < self.likelihood.n_free:
            self.block.price_proximal(out, beta, gamma, may_vary)
        else:
            self.block.price_exact(out, beta, gamma, may_vary)
        self.variance_start[factor, column] = out.variance_ratio
        return 0

    cdef int price_active(self, State state) except -1 nogil:
        cdef idx first = 1, stop
        self.scan.expect(&state.column[1], state.k - 1)
        while first < state.k:
            stop = first + 1
            while stop < state.k and state.term[stop] == state.term[first]:
                stop += 1
            if self.rules.least[state.term[first]] != self.rules.most[state.term[first]]:
                self._price_active_term(state, first, stop)
            first = stop
        return 0

    cdef int _price_active_term(self, State state, idx first, idx stop) except -1 nogil:
        """Offer to add or remove each optional slope, and to drop the term."""
        cdef idx term = state.term[first], role = state.role[term], leading = -1, factor, slot, j
        cdef double leaving = 0, squares = 0, change
        for factor in range(self.rules.n_factors):
            if not self.rules.is_optional(term, factor):
                continue
            change = self._price_slope(state, first, stop, factor)
            self.moves.add(state, term, without_slope(role, factor) if varies(role, factor)
                           else with_slope(role, factor), -1, ABSENT, self.variance_change[factor, term])
            if leading < 0 or varies(role, factor) and not varies(role, leading):
                leading, leaving = factor, change
        if not state.may_leave(term):
            return 0
        if leading < 0:
            leaving = self._price_slope(state, first, stop, 0)
        for slot in range(first, stop):
            for j in range(first, slot):
                squares += 2 * state.beta[slot] * state.beta[j] * self.likelihood.covariance.gram[slot, j]
        leaving += self.slopes_loss(state, term, leading)
        self.moves.add(state, term, ABSENT, -1, ABSENT, leaving + self.likelihood.precision() * squares)
        return 0

    cdef double _price_slope(self, State state, idx first, idx stop, idx factor) except? -1 nogil:
        """Set a term's `variance_change`, and return the price of dropping its β along with this slope.

        For several columns the variances are priced one at a time: a guide, which a fit then settles.
        """
        cdef idx term = state.term[first], slot, effect
        cdef bint held = varies(state.role[term], factor)
        cdef double varying = 0, leaving = 0
        cdef Prices prices
        for slot in range(first, stop):
            effect = state.effect_of(slot, factor) if held else -1
            self._price(&prices, factor, state.column[slot], state.beta[slot],
                        state.variance_ratio[effect] if effect >= 0 else 0,
                        self.rules.is_optional(term, factor))
            varying += prices.fixed if held else min(prices.random, 0)
            leaving += prices.absent
        self.variance_change[factor, term] = varying
        return leaving

    cdef double slopes_loss(self, State state, idx term, idx kept) except? -1 nogil:
        """The price of removing an optional term's slopes, but for that on the factor `kept`."""
        cdef double total = 0
        cdef idx factor
        for factor in range(self.rules.n_factors):
            if factor != kept and varies(state.role[term], factor):
                total += self.variance_change[factor, term]
        return total

    cdef idx best_factor(self, idx term) except -1 nogil:
        """The factor on which a slope of an absent, priced term gains most."""
        cdef idx factor, best = 0
        for factor in range(1, self.rules.n_factors):
            if self.variance_change[factor, term] < self.variance_change[best, term]:
                best = factor
        return best

    cdef int price_absent(self, State state) except -1 nogil:
        cdef idx j, column, count = 0
        cdef double best
        if not (self.working is not None and self.working.sweep()
                and self.working.suffices(self._rank(state, True))):
            self.scan.sweep()
            best = self._rank(state, False)
            if self.working is not None:
                self.working.choose(state, self.bound, best)
        for j in range(self.n_strong):
            for column in range(self.rules.start[self.strong[j]], self.rules.start[self.strong[j] + 1]):
                self.columns[count] = column
                count += 1
        self.scan.expect(&self.columns[0], count)
        for j in range(self.n_strong):
            self.price_absent_term(state, self.strong[j])
        return 0

    cdef double _rank(self, State state, bint narrow) except? -1 nogil:
        """Set `strong` from the last sweep, of the working set or of all columns. Returns the best score."""
        cdef idx width = self.rows.extract.sheet.p if narrow else self.rows.p, term, j, column
        cdef double score, floor = -1
        if narrow != self.narrow:
            with gil:
                self.narrow, self.moments = narrow, self.working.moments if narrow else self.scan.moments
        self.n_strong = 0
        if self.rules.n_factors == 1:  # with more, scoring every term costs little beside the sweep
            bound_scores(&self.bound[0], self.moments.at(0, 0), self.moments.ld, self.likelihood.precision(),
                         self.likelihood.ridge, self.rules.alpha, padded(width))
        for term in range(self.rules.n_terms):
            column = self.rules.start[term]
            if narrow and not self.rows.extract.has(column):
                continue
            if self.bound[self._place(column) if narrow else column] < floor * self.rules.price[term] and (
                    self.rules.start[term + 1] == column + 1):
                continue
            if state.role[term] != ABSENT or self.collinear[term] or not state.may_enter(term, -1):
                continue
            score = self._score(term)
            if score <= floor:
                continue
            j = min(self.n_strong, self.screen - 1)
            self.n_strong = j + 1
            while j > 0 and self.score[j - 1] < score:
                self.strong[j], self.score[j] = self.strong[j - 1], self.score[j - 1]
                j -= 1
            self.strong[j], self.score[j] = term, score
            self.rows.spend(self.n_strong - j)
            if self.n_strong == self.screen:
                floor = self.score[self.screen - 1]
        return max(self.score[0], 0) if self.n_strong else 0

    cdef idx _place(self, idx column) noexcept nogil:
        """Where a column stands in `moments`."""
        return self.rows.extract.place[column] if self.narrow else column

    cdef int price_absent_term(self, State state, idx term) except -1 nogil:
        """Offer the term as fixed, and with each slope that gains."""
        cdef idx first = self.rules.start[term], stop = self.rules.start[term + 1], column, factor
        cdef double varying, fixed = self.joint_change[term]
        cdef bint may_vary
        cdef Prices prices
        for factor in range(self.rules.n_factors):
            varying, may_vary = 0, varies(self.rules.most[term], factor)
            for column in range(first, stop if may_vary or factor == 0 else first):
                self._price(&prices, factor, column, 0, 0, may_vary)
                varying += min(prices.random - prices.fixed, 0)
                if stop == first + 1:
                    fixed = prices.fixed
            self.variance_change[factor, term] = varying
            if factor == 0:
                self.moves.add(state, term, FIXED, -1, ABSENT, fixed)
            if varying < 0:
                self.moves.add(state, term, with_slope(FIXED, factor), -1, ABSENT, fixed + varying)
        return 0

    cdef double _score(self, idx term) except? -1 nogil:
        """An absent term's rough gain per unit of penalty, with its best slope or with none."""
        cdef idx first = self.rules.start[term], stop = self.rules.start[term + 1], factor
        cdef idx place = self._place(first)
        cdef double xr = self.moments.xr[place], xx = self.moments.xx[place] + self.likelihood.ridge
        cdef double fixed = self.likelihood.precision() * (xr / xx) * xr if xx > 0 else 0, best = 0
        for factor in range(self.rules.n_factors):
            if varies(self.rules.most[term], factor):
                best = max(best, self.slope_score(factor, term))
        if stop > first + 1:
            self.joint_change[term] = self._joint_change(term)
            fixed = -self.joint_change[term]
        return max(fixed / self.rules.alpha, fixed + best) / max(self.rules.price[term], 1e-100)

    cdef double slope_score(self, idx factor, idx term) except -1 nogil:
        """The rough gain from a term's slope on a factor, after a sweep."""
        cdef idx column
        cdef double total = 0
        for column in range(self.rules.start[term], self.rules.start[term + 1]):
            total += self._variance_score(factor, self._place(column))
        return total

    cdef double _variance_score(self, idx factor, idx place) except -1 nogil:
        """The gain from a variance if the groups were alike: m (t - 1 - log t), with t = Σ e² / (σ² Σ a)."""
        cdef double xx = self.moments.own_xx[factor, place] + self.likelihood.ridge
        cdef double d_beta = self.moments.xr[place] / xx if xx > 0 else 0
        cdef double a = self.moments.a[factor, place]
        cdef double e = self.moments.bb[factor, place] - d_beta * (
            2 * self.moments.bc[factor, place] - d_beta * self.moments.cc[factor, place])
        if not self.likelihood.precision() * e > a > 0:
            return 0
        cdef double t = self.likelihood.precision() * e / a
        return max(a * a / self.moments.aa[factor, place] * (t - 1 - log(t)), 0)

    cdef double _joint_change(self, idx term) except? -1 nogil:
        """The price of a term's fixed effects together: by least squares, or along the gradient."""
        cdef idx first = self.rules.start[term], size = self.rules.start[term + 1] - first, i, j
        cdef double length = 0, curve = 0
        cdef double* slope = &self.slope[0]
        self.scan.products.term_gram(&self.gram[0, 0], self.gram.shape[1], first, size)
        for i in range(size):
            self.gram[i, i] += self.likelihood.ridge
            slope[i] = self.moments.xr[self._place(first + i)]
            self.floor[i] = ALIASED_IN_TERM * self.gram[i, i]
        if self.proximal:
            for i in range(size):
                length += slope[i] * slope[i]
                for j in range(size):
                    curve += slope[i] * self.gram[i, j] * slope[j]
            return -self.likelihood.precision() * length * length / curve if curve > 0 else 0
        cholesky_skipping(&self.gram[0, 0], self.gram.shape[1], size, &self.floor[0])
        solve_lower(&self.gram[0, 0], self.gram.shape[1], size, slope)
        for i in range(size):
            length += slope[i] * slope[i]
        return self.block.loss(-length)
