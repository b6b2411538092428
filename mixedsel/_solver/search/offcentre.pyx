"""Local search for the random slope of a column whose mean is far from zero, such as an age or a year.

That slope is nearly a random intercept, so a price that holds the intercept's variance misses most of its
gain. There are two ways to move both, and the likelihood can have a maximum along each. The prices are
approximate; a fit settles them.
"""

from libc.math cimport fabs, log1p

from ..model.state cimport ABSENT, varies, with_slope

cdef double LEAST_SHIFT = 0.5  # mean over root mean square; below it the ordinary price is close enough
cdef double LEAST_CENTRED_GAIN = 1  # a centred slope that gains less cannot repay a larger intercept variance


cdef class OffCentre:
    def __init__(self, Pricer pricer):
        self.pricer, self.block = pricer, pricer.block

    cdef int propose(self, State state) except -1 nogil:
        cdef idx factor, slot, term, effect
        for factor in range(state.rules.n_factors):
            effect = state.effect_of(0, factor)
            for slot in range(1, state.k if effect >= 0 else 0):
                term = state.term[slot]
                if (state.rules.is_optional(term, factor) and not varies(state.role[term], factor)
                        and state.rules.size(term) == 1
                        and fabs(self.pricer.rows.shift[state.column[slot]]) > LEAST_SHIFT):
                    self.pricer.scan.fetch(self.block, factor, state.column[slot], state.beta[slot])
                    self._propose_taking_over(state, factor, slot, state.variance_ratio[effect])
                    self._propose_centred(state, factor, slot)
        return 0

    cdef Move* _offer(self, State state, idx factor, idx slot, double change) except NULL nogil:
        cdef idx term = state.term[slot]
        return self.pricer.moves.add(state, term, with_slope(state.role[term], factor), -1, ABSENT, change)

    cdef int _propose_taking_over(self, State state, idx factor, idx slot, double intercept) except -1 nogil:
        """The slope takes variance from the intercept: a scoring step in the two together."""
        cdef double precision = self.block.precision(), score = 0, own = 0, shared = 0, other = 0
        cdef idx first = self.pricer.rows.first_group[factor], group
        cdef Move* move
        for group in range(self.block.n_groups):
            score += precision * self.block.b[group] ** 2 - self.block.a[group]
            own += self.block.a[group] ** 2
            shared += self.block.z1[group] ** 2
            other += self.pricer.scan.products.one_one[first + group] ** 2
        cdef double curve = own - shared * shared / other
        if not (score > 0 and curve > 0 and intercept > 0):
            return 0
        cdef double step = min(score / curve, intercept * other / shared)
        cdef double change = step * (curve * step / 2 - score)
        move = self._offer(state, factor, slot, change)
        move.variance_ratio, move.intercept_gain = step, -step * shared / other
        return 0

    cdef int _propose_centred(self, State state, idx factor, idx slot) except -1 nogil:
        """The slope varies about the column's mean, and the intercept's variance grows to let it."""
        cdef idx first = self.pricer.rows.first_group[factor], group, column = state.column[slot]
        cdef double slope = self.pricer.rows.slope[column], shift = self.pricer.rows.shift[column], ones
        cdef Move* move
        self.pricer.scan.fetch_centred(self.block, factor, column)
        cdef double gamma = self.block.best_variance(), change = self.block.change(0, gamma)
        cdef double grown = gamma * (shift / slope) ** 2
        if not change < -LEAST_CENTRED_GAIN:
            return 0
        for group in range(self.block.n_groups):
            ones = self.pricer.scan.products.one_one[first + group]
            change += log1p(grown * ones) - grown * ones / (1 + grown * ones)
        move = self._offer(state, factor, slot, change)
        move.variance_ratio, move.intercept_gain = gamma / (slope * slope), grown
        return 0
