"""Local search: swaps, and single moves priced again with the other coefficients free to adjust.

For an absent column x with c = XᵀV⁻¹x, h = H⁻¹c, s = xᵀV⁻¹x - cᵀh and b = xᵀV⁻¹r, and an active column j:

    add x:          ΔS = -b² / s
    drop j:         ΔS = β_j² / H⁻¹_jj
    swap j for x:   ΔS = β_j² / H⁻¹_jj - (b + h_j β_j / H⁻¹_jj)² / (s + h_j² / H⁻¹_jj)

A variance passes from one column to another by a rank-one update of the other's block.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy

from ..linalg.dense cimport buffer, cholesky, invert, multiply, padded, solve_lower
from ..model.state cimport ABSENT, FIXED, varies, with_slope, without_slope
from .moves cimport PRICED, Move
from .neighbours cimport N_NEIGHBOURS

# Places on the shortlist, and those that go by score. More would make its pass dearer than the move's fit.
cdef idx SHORTLIST = 48, BY_SCORE = 12
cdef idx LIKELY_NEXT = 6  # absent terms whose neighbours are found early, in a pass that is due anyway
cdef double LEAST_LEFT = 1e-9  # of xᵀV⁻¹x; it comes from an explicit inverse, so less is rounding
cdef double PROMISING = 0.5  # a swap is offered if it loses under this share of what a plain drop loses


cdef class Swaps:
    def __init__(self, Pricer pricer, problem):
        self.pricer, self.rules, self.moves, self.block = pricer, pricer.rules, pricer.moves, pricer.block
        self.likelihood, self.covariance = pricer.likelihood, pricer.likelihood.covariance
        self.removed, self.neighbours = Block(self.rules.most_levels), Neighbours(pricer.rows, problem)
        self.wide = State(self.rules)
        self.transfers = np.empty((N_NEIGHBOURS * self.rules.most_effects, 2), np.intp)
        self.term_of = np.repeat(np.arange(self.rules.n_terms), np.diff(self.rules.start))
        self.listed, self.priced = np.zeros((2, self.rules.n_terms), np.intp)
        self.left, self.link = np.zeros(SHORTLIST), np.zeros(self.rules.most_levels)
        self.inverse, self.scratch = buffer(0, 0), buffer(self.rules.widest + 1, self.rules.widest)

    cdef int propose(self, State state) except -1 nogil:
        """Add moves for the state that the likelihood holds and the pricer has priced. Unloads it."""
        cdef idx slot = 1, size, transfer
        self._shortlist(state)
        self._list_transfers(state)
        self._regress(state)
        self._propose_entries(state)
        while slot < state.k:
            size = 1
            while slot + size < state.k and state.term[slot + size] == state.term[slot]:
                size += 1
            if state.may_leave(state.term[slot]):
                self._propose_whole_term(state, slot, size)
                if size == 1:
                    self._propose_swaps(state, slot)
            slot += size
        for transfer in range(self.n_transfers):
            self._propose_transfer(state, transfer)
        return 0

    cdef int _shortlist(self, State state) except -1 nogil:
        """The best-scoring absent columns, then the neighbours of active ones, closest first."""
        cdef idx j, slot, term
        self.wide.copy_from(state)
        self.round += 1
        for j in range(self.pricer.n_strong):
            self.priced[self.pricer.strong[j]] = self.round
            if j < BY_SCORE or self.pricer.n_strong <= BY_SCORE + N_NEIGHBOURS * (state.k - 1) <= SHORTLIST:
                self._list(state, self.pricer.strong[j])
        for slot in range(1, state.k):
            if self.rules.size(state.term[slot]) <= SHORTLIST:  # no one column can stand in for a wider term
                self.neighbours.ask(state.column[slot])
        for j in range(min(self.pricer.n_strong, LIKELY_NEXT) if self.neighbours.n_waiting else 0):
            if self.rules.size(self.pricer.strong[j]) == 1:
                self.neighbours.ask(self.rules.start[self.pricer.strong[j]])
        self.neighbours.find()
        term = self._closest_unlisted(state)
        while term >= 0 and self.wide.k - state.k < SHORTLIST:
            self._list(state, term)
            term = self._closest_unlisted(state)
        self.pricer.scan.expect(&self.wide.column[1], self.wide.k - 1)
        for slot in range(state.k, self.wide.k):
            if self.priced[self.wide.term[slot]] != self.round:
                self.pricer.price_absent_term(state, self.wide.term[slot])
        return 0

    cdef idx _closest_unlisted(self, State state) except -2 nogil:
        cdef idx slot, j, column, term, best = -1
        cdef double closest = 0
        for slot in range(1, state.k):
            column = state.column[slot]
            for j in range(N_NEIGHBOURS):
                if self.neighbours.nearest[column, j] < 0 or self.neighbours.closeness[column, j] <= closest:
                    break
                term = self.term_of[self.neighbours.nearest[column, j]]
                if state.role[term] == ABSENT and self.listed[term] != self.round:
                    best, closest = term, self.neighbours.closeness[column, j]
        return best

    cdef int _list(self, State state, idx term) except -1 nogil:
        self.listed[term] = self.round
        if self.rules.size(term) == 1 and state.may_enter(term, -1):
            self.wide.add_slot(self.rules.start[term], term)
        return 0

    cdef int _regress(self, State state) except -1 nogil:
        """Set `inverse`, `loadings` and `left`, and load the covariance with the shortlist."""
        cdef idx k = state.k, i, j
        cdef double explained
        if k >= self.inverse.shape[0]:
            with gil:
                self.inverse, self.loadings = buffer(2 * k, 2 * k), buffer(SHORTLIST, 2 * k)
        cdef idx ld = self.inverse.shape[1]
        for i in range(k):
            memcpy(&self.inverse[i, 0], &self.likelihood.factor[i, 0], (i + 1) * sizeof(double))
        invert(&self.inverse[0, 0], ld, k)
        self.inverse[0, 0] *= self.rules.intercept
        self.covariance.widen(state, self.wide, &self.likelihood.combination[0], self.transfers,
                              self.n_transfers)
        multiply(&self.loadings[0, 0], ld, &self.covariance.gram[k, 0], self.covariance.gram.shape[1], 1,
                 &self.inverse[0, 0], ld, self.wide.k - k, k, padded(k), 0)
        for i in range(k, self.wide.k):
            explained = 0
            for j in range(k):
                explained += self.loadings[i - k, j] * self.covariance.gram[i, j]
            self.left[i - k] = self.covariance.gram[i, i] + self.likelihood.ridge - explained
            if not self.left[i - k] > LEAST_LEFT * self.covariance.gram[i, i]:
                self.left[i - k] = INFINITY  # collinear: it gains nothing
        return 0

    cdef double _entry(self, State state, idx slot) except? -1 nogil:
        """The price of adding a shortlisted column's fixed effect."""
        return self.block.loss(-self.covariance.gram[self.wide.k, slot] ** 2 / self.left[slot - state.k])

    cdef int _propose_entries(self, State state) except -1 nogil:
        cdef idx slot, term, j
        cdef double change, varying
        cdef Move* move
        for slot in range(state.k, self.wide.k):
            term = self.wide.term[slot]
            change = self._entry(state, slot)
            for j in range(self.moves.count):
                move = &self.moves.items[j]
                if move.term == term and move.status == PRICED and move.n_companions == 0:
                    varying = self.pricer.variance_change[move.factor, term] if move.factor >= 0 else 0
                    move.change = min(move.change, change + varying)
        return 0

    cdef int _propose_whole_term(self, State state, idx first, idx size) except -1 nogil:
        """Drop a term; and if it or the best absent term has several columns, swap the two."""
        cdef idx term = state.term[first], ld = self.scratch.shape[1], i, j, rival
        cdef double squares = 0
        for i in range(size):
            self.scratch[size, i] = state.beta[first + i]
            for j in range(i + 1):
                self.scratch[i, j] = self.inverse[first + i, first + j]
        if not cholesky(&self.scratch[0, 0], ld, size):
            return 0
        solve_lower(&self.scratch[0, 0], ld, size, &self.scratch[size, 0])
        for i in range(size):
            squares += self.scratch[size, i] ** 2
        cdef double change = self.block.loss(squares) + self.pricer.slopes_loss(state, term, -1)
        self.moves.add(state, term, ABSENT, -1, ABSENT, change)
        for j in range(min(self.pricer.n_strong, BY_SCORE)):
            rival = self.pricer.strong[j]
            if self.rules.size(rival) > 1 and state.may_enter(rival, term):
                self.moves.add(state, rival, FIXED, term, ABSENT, change + self.pricer.joint_change[rival])
        for j in range(state.k, self.wide.k if size > 1 else 0):
            if state.may_enter(self.wide.term[j], term):
                self.moves.add(state, self.wide.term[j], FIXED, term, ABSENT, change + self._entry(state, j))
        return 0

    cdef double _swap_squares(self, State state, idx slot, idx rival, double* beta) except? -1 nogil:
        """ΔS for swapping the fixed effects of two slots. `beta` gets the rival's coefficient."""
        cdef double loading = self.loadings[rival - state.k, slot], pivot = self.inverse[slot, slot]
        cdef double b = self.covariance.gram[self.wide.k, rival] + loading * state.beta[slot] / pivot
        beta[0] = b / (self.left[rival - state.k] + loading * loading / pivot)
        return state.beta[slot] ** 2 / pivot - b * beta[0]

    cdef int _propose_swaps(self, State state, idx slot) except -1 nogil:
        """Swap a column for a rival, where that is not far from paying."""
        cdef idx term = state.term[slot], rival, other, factor
        cdef double beta, change, gain, loss = self.pricer.slopes_loss(state, term, -1)
        cdef double alone = self.block.loss(state.beta[slot] ** 2 / self.inverse[slot, slot])
        for rival in range(state.k, self.wide.k):
            other = self.wide.term[rival]
            change = self.block.loss(self._swap_squares(state, slot, rival, &beta))
            factor = self.pricer.best_factor(other)
            gain = self.pricer.variance_change[factor, other]
            if change + gain < PROMISING * alone and state.may_enter(other, term):
                self.moves.add(state, other, FIXED, term, ABSENT, change + loss).beta = beta
                if gain < 0:
                    self.moves.add(state, other, with_slope(FIXED, factor), term, ABSENT,
                                   change + loss + gain).beta = beta
        return 0

    cdef int _list_transfers(self, State state) except -1 nogil:
        cdef idx effect, slot, factor, column, other, rival, j
        self.n_transfers = 0
        for effect in range(state.q):
            slot, factor = state.random_slot[effect], state.random_factor[effect]
            if slot == 0 or not self._may_trade(state.term[slot], factor):
                continue
            for j in range(N_NEIGHBOURS):
                column = self.neighbours.nearest[state.column[slot], j]
                other = self.term_of[column] if column >= 0 else state.term[slot]
                rival = self.wide.first_slot(other)
                if rival >= 0 and not varies(state.role[other], factor) and self._may_trade(other, factor):
                    self.transfers[self.n_transfers, 0], self.transfers[self.n_transfers, 1] = effect, rival
                    self.n_transfers += 1
        return 0

    cdef bint _may_trade(self, idx term, idx factor) except -1 nogil:
        return self.rules.is_optional(term, factor) and self.rules.size(term) == 1

    cdef int _propose_transfer(self, State state, idx transfer) except -1 nogil:
        """Pass a column's variance to a neighbour, with or without its fixed effect."""
        cdef idx effect = self.transfers[transfer, 0], rival = self.transfers[transfer, 1]
        cdef idx slot = state.random_slot[effect], factor = state.random_factor[effect]
        cdef idx term = state.term[slot], other = self.wide.term[rival]
        cdef idx gaining = with_slope(state.role[other], factor)
        cdef idx losing = without_slope(state.role[term], factor)
        cdef double gamma, beta
        cdef double change = self._price_transfer(state, transfer, &gamma)
        cdef double leaving = change + self.pricer.slopes_loss(state, term, factor)
        cdef Move* move
        if not gamma > 0:
            return 0
        if rival < state.k:
            self.moves.add(state, other, gaining, term, losing, change).variance_ratio = gamma
            if state.may_leave(term):
                self.moves.add(state, other, gaining, term, ABSENT, leaving + self.block.loss(
                    state.beta[slot] ** 2 / self.inverse[slot, slot])).variance_ratio = gamma
            return 0
        move = self.moves.add(state, other, gaining, term, losing, change + self._entry(state, rival))
        move.variance_ratio = gamma
        if state.may_leave(term) and state.may_enter(other, term):
            leaving += self.block.loss(self._swap_squares(state, slot, rival, &beta))
            move = self.moves.add(state, other, gaining, term, ABSENT, leaving)
            move.beta, move.variance_ratio = beta, gamma
        return 0

    cdef double _price_transfer(self, State state, idx transfer, double* gamma) except? -1 nogil:
        """The price, at the present β, of removing one variance and giving a rival slot the best `gamma`."""
        cdef idx effect = self.transfers[transfer, 0], factor = state.random_factor[effect]
        self.pricer.scan.fetch(self.removed, factor, state.column[state.random_slot[effect]], 0)
        self.pricer.scan.fetch(self.block, factor, self.wide.column[self.transfers[transfer, 1]], 0)
        self.pricer.scan.products.link(&self.link[0], transfer)
        return self.block.take_over(self.removed, &self.link[0], state.variance_ratio[effect], gamma)
