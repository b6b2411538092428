"""Prices every change of one term's role. Absent terms are ranked by a cheap score, and the best priced."""

import numpy as np

from libc.math cimport log
from libc.string cimport memset

from ..linalg.dense cimport bound_scores, buffer, cholesky_skipping, padded, solve_lower
from ..model.state cimport ABSENT, FIXED, RANDOM

cdef double ALIASED_IN_TERM = 1e-10  # looser than the fitter's test, so that rounding promises no gain


cdef class Pricer:
    def __init__(self, Likelihood likelihood, Rules rules, Moves moves, control):
        self.likelihood, self.rules, self.moves = likelihood, rules, moves
        self.rows = likelihood.covariance.rows
        self.scan, self.block = Scan(likelihood, rules.widest), Block(self.rows.n_groups)
        self.proximal = control.update == "proximal"
        self.screen = min(control.screen_size, rules.n_terms) if control.screening else rules.n_terms
        self.strong, self.columns = np.zeros((2, self.rows.p + 1), np.intp)
        self.collinear = np.zeros(rules.n_terms + 1, np.uint8)
        self.score, self.joint_change, self.variance_change = np.zeros((3, rules.n_terms + 1))
        self.variance_start, self.bound = np.zeros((2, padded(self.rows.p) + 1))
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

    cdef int _price(self, Prices* out, idx column, double beta, double gamma, bint may_vary) except -1 nogil:
        self.scan.fetch(self.block, column, beta)
        if self.proximal and column < self.likelihood.n_free:
            self.block.price_proximal(out, beta, gamma, may_vary)
        else:
            self.block.price_exact(out, beta, gamma, may_vary)
        self.variance_start[column] = out.variance_ratio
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
        """For several columns the variances are priced one at a time: a guide, which a fit then settles."""
        cdef idx term = state.term[first], slot, j, effect
        cdef int role = state.role[term], other = RANDOM if role == FIXED else FIXED
        cdef double varying = 0, leaving = 0, squares = 0
        cdef bint may_vary = self.rules.most[term] == RANDOM
        cdef Prices prices
        for slot in range(first, stop):
            effect = state.effect_of(slot) if role == RANDOM else -1
            self._price(&prices, state.column[slot], state.beta[slot],
                        state.variance_ratio[effect] if effect >= 0 else 0, may_vary)
            varying += prices.change[other] if role == RANDOM else min(prices.change[other], 0)
            leaving += prices.change[<int>ABSENT]
            for j in range(first, slot):
                squares += 2 * state.beta[slot] * state.beta[j] * self.likelihood.covariance.gram[slot, j]
        self.variance_change[term] = varying
        if may_vary:
            self.moves.add(state, term, other, -1, ABSENT, varying)
        if state.may_leave(term):
            self.moves.add(state, term, ABSENT, -1, ABSENT, leaving + self.likelihood.precision() * squares)
        return 0

    cdef int price_absent(self, State state) except -1 nogil:
        cdef idx term, j, column, count = 0
        cdef double score, floor = -1
        self.n_strong = 0
        self.scan.sweep()
        bound_scores(&self.bound[0], &self.scan.moments.table[0, 0], self.scan.moments.table.shape[1],
                     self.likelihood.precision(), self.likelihood.ridge, self.rules.alpha,
                     padded(self.rows.p))
        for term in range(self.rules.n_terms):
            column = self.rules.start[term]
            if self.bound[column] < floor * self.rules.price[term] and self.rules.size(term) == 1:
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
        for j in range(self.n_strong):
            for column in range(self.rules.start[self.strong[j]], self.rules.start[self.strong[j] + 1]):
                self.columns[count] = column
                count += 1
        self.scan.expect(&self.columns[0], count)
        for j in range(self.n_strong):
            self.price_absent_term(state, self.strong[j])
        return 0

    cdef int price_absent_term(self, State state, idx term) except -1 nogil:
        cdef idx column, first = self.rules.start[term], stop = self.rules.start[term + 1]
        cdef double varying = 0, fixed = self.joint_change[term]
        cdef Prices prices
        for column in range(first, stop):
            self._price(&prices, column, 0, 0, self.rules.most[term] == RANDOM)
            varying += min(prices.change[<int>RANDOM] - prices.change[<int>FIXED], 0)
            if stop == first + 1:
                fixed = prices.change[<int>FIXED]
        self.variance_change[term] = varying
        self.moves.add(state, term, FIXED, -1, ABSENT, fixed)
        if varying < 0:
            self.moves.add(state, term, RANDOM, -1, ABSENT, fixed + varying)
        return 0

    cdef double _score(self, idx term) except? -1 nogil:
        """An absent term's rough gain per unit of penalty."""
        cdef idx column, first = self.rules.start[term], stop = self.rules.start[term + 1]
        cdef double fixed = 0, varying = 0, d_beta, xx
        for column in range(first, stop):
            xx = self.scan.moments.xx[column] + self.likelihood.ridge
            d_beta = self.scan.moments.xr[column] / xx if xx > 0 else 0
            fixed = self.likelihood.precision() * d_beta * self.scan.moments.xr[column]
            if self.rules.most[term] == RANDOM:
                varying += self._variance_score(column, d_beta)
        if stop > first + 1:
            self.joint_change[term] = self._joint_change(term)
            fixed = -self.joint_change[term]
        return max(fixed / self.rules.alpha, fixed + varying) / max(self.rules.price[term], 1e-100)

    cdef double _variance_score(self, idx column, double d_beta) except -1 nogil:
        """The gain from a variance if the groups were alike: m (t - 1 - log t), with t = Σ e² / (σ² Σ a)."""
        cdef double a = self.scan.moments.a[column]
        cdef double e = self.scan.moments.bb[column] - d_beta * (
            2 * self.scan.moments.bc[column] - d_beta * self.scan.moments.cc[column])
        if not self.likelihood.precision() * e > a > 0:
            return 0
        cdef double t = self.likelihood.precision() * e / a
        return max(a * a / self.scan.moments.aa[column] * (t - 1 - log(t)), 0)

    cdef double _joint_change(self, idx term) except? -1 nogil:
        """The price of a term's fixed effects together: by least squares, or along the gradient."""
        cdef idx first = self.rules.start[term], size = self.rules.start[term + 1] - first, i, j
        cdef double length = 0, curve = 0
        cdef double* slope = &self.slope[0]
        self.scan.products.term_gram(&self.gram[0, 0], self.gram.shape[1], first, size)
        for i in range(size):
            self.gram[i, i] += self.likelihood.ridge
            slope[i], self.floor[i] = self.scan.moments.xr[first + i], ALIASED_IN_TERM * self.gram[i, i]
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
