"""Local search for the random slope of a column whose mean is far from zero, such as an age or a year.

That slope is nearly a random intercept, so a price that holds the intercept's variance misses most of its
gain. There are two ways to move both, and the likelihood can have a maximum along each. The prices are
approximate; a fit settles them.
"""

from libc.math cimport fabs, log1p

from ..model.state cimport ABSENT, FIXED, RANDOM
from .moves cimport Move

cdef double LEAST_SHIFT = 0.5  # mean over root mean square; below it the ordinary price is close enough
cdef double LEAST_CENTRED_GAIN = 1  # a centred slope that gains less cannot repay a larger intercept variance


cdef class OffCentre:
    def __init__(self, Pricer pricer):
        self.pricer, self.block = pricer, pricer.block

    cdef int propose(self, State state) except -1 nogil:
        cdef idx slot, term, effect = state.effect_of(0)
        for slot in range(1, state.k if effect >= 0 else 0):
            term = state.term[slot]
            if (state.role[term] == FIXED and state.rules.most[term] == RANDOM and state.rules.size(term) == 1
                    and fabs(self.pricer.rows.shift[state.column[slot]]) > LEAST_SHIFT):
                self.pricer.scan.fetch(self.block, state.column[slot], state.beta[slot])
                self._propose_taking_over(state, slot, state.variance_ratio[effect])
                self._propose_centred(state, slot)
        return 0

    cdef int _propose_taking_over(self, State state, idx slot, double intercept) except -1 nogil:
        """The slope takes variance from the intercept: a scoring step in the two together."""
        cdef double precision = self.block.precision(), score = 0, own = 0, shared = 0, other = 0
        cdef idx group
        cdef Move* move
        for group in range(state.n_groups):
            score += precision * self.block.b[group] ** 2 - self.block.a[group]
            own += self.block.a[group] ** 2
            shared += self.block.z1[group] ** 2
            other += self.pricer.scan.products.one_one[group] ** 2
        cdef double curve = own - shared * shared / other
        if not (score > 0 and curve > 0 and intercept > 0):
            return 0
        cdef double step = min(score / curve, intercept * other / shared)
        cdef double change = step * (curve * step / 2 - score)
        move = self.pricer.moves.add(state, state.term[slot], RANDOM, -1, ABSENT, change)
        move.variance_ratio, move.intercept_gain = step, -step * shared / other
        return 0

    cdef int _propose_centred(self, State state, idx slot) except -1 nogil:
        """The slope varies about the column's mean, and the intercept's variance grows to let it."""
        cdef idx group, column = state.column[slot]
        cdef double slope = self.pricer.rows.slope[column], shift = self.pricer.rows.shift[column], ones
        cdef Move* move
        self.pricer.scan.fetch_centred(self.block, column)
        cdef double gamma = self.block.best_variance(), change = self.block.change(0, gamma)
        cdef double grown = gamma * (shift / slope) ** 2
        if not change < -LEAST_CENTRED_GAIN:
            return 0
        for group in range(state.n_groups):
            ones = self.pricer.scan.products.one_one[group]
            change += log1p(grown * ones) - grown * ones / (1 + grown * ones)
        move = self.pricer.moves.add(state, state.term[slot], RANDOM, -1, ABSENT, change)
        move.variance_ratio, move.intercept_gain = gamma / (slope * slope), grown
        return 0
