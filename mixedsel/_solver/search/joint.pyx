"""Joint moves: a term enters with the parents that it lacks, or two near-copies enter together.

The `Bundles` are ranked by their contrasts. The best are priced with V held and every coefficient free: for
new columns N beside the model's X, with b = NᵀV⁻¹r,

    ΔS = -bᵀ (NᵀV⁻¹N - NᵀV⁻¹X H⁻¹ XᵀV⁻¹N)⁻¹ b
"""

import numpy as np

from libc.string cimport memcpy, memset

from ..linalg.dense cimport buffer, cholesky_skipping, solve_lower
from ..model.fitter cimport collinear_share
from ..model.state cimport ABSENT, FIXED

cdef idx ENOUGH_COLUMNS = 48  # the shortlist takes no further bundle once it has this many
# A pair beats the best single term only if its contrast does. This share of that allows for the rough score.
cdef double LEAST_PAIR_SHARE = 0.6


cdef class Joint:
    def __init__(self, Pricer pricer, bundles, idx max_terms):
        self.pricer, self.rules, self.max_terms = pricer, pricer.rules, max_terms
        self.likelihood, self.covariance = pricer.likelihood, pricer.likelihood.covariance
        self.wide = State(self.rules)
        self.term, self.partner, self.first_contrast, self.first_entry, self.column = bundles[:5]
        factor, lengths = np.asarray(pricer.rows.factor), np.diff(bundles.first_entry)
        sizes = np.diff(bundles.first_contrast)
        own = np.arange(len(lengths)) + np.repeat(
            np.asarray(self.rules.start)[bundles.term] - bundles.first_contrast[:len(sizes)], sizes)
        self.weight = np.divide(bundles.weight * np.repeat(factor[own], lengths), factor[bundles.column],
                                out=np.zeros(len(bundles.column)), where=factor[bundles.column] > 0)
        cdef idx widest = lengths.max()
        self.members, self.slots = np.zeros((2, widest), np.intp)
        self.system, self.loadings = buffer(widest, widest), buffer(0, 0)
        self.right, self.floor = buffer(1, widest)

    cdef bint propose(self, State state) except -1 nogil:
        """Add moves for the state that the pricer has priced. Returns whether that unloaded it."""
        cdef idx j
        self._shortlist(state)
        if self.n_listed == 0:
            return False
        self._load(state)
        for j in range(self.n_listed):
            self._gather(state, self.listed[j])
            self.pricer.moves.add_joint(state, &self.members[0], self.n_members, self._price(state))
        return True

    cdef bint _gather(self, State state, idx bundle) except -1 nogil:
        """List a bundle's absent terms. Returns whether they can enter."""
        cdef idx term = self.term[bundle], partner = self.partner[bundle]
        self.n_members = 0
        if state.role[term] != ABSENT or self.pricer.collinear[term]:
            return False
        if partner >= 0:
            if state.role[partner] != ABSENT:
                return False
            self._add_member(state, partner)
        self._add_member(state, term)
        return state.n_terms + self.n_members <= self.max_terms

    cdef int _add_member(self, State state, idx term) except -1 nogil:
        cdef idx j
        if state.role[term] != ABSENT:
            return 0
        for j in range(self.n_members):
            if self.members[j] == term:
                return 0
        for j in range(self.rules.parent_start[term], self.rules.parent_start[term + 1]):
            self._add_member(state, self.rules.parent[j])
        self.members[self.n_members] = term
        self.n_members += 1
        return 0

    cdef double _contrast_gain(self, idx bundle) except? -1 nogil:
        """The rough gain from the leading term once the bundle's other terms are in."""
        cdef idx contrast, entry, column = self.rules.start[self.term[bundle]]
        cdef double gain = 0, product
        for contrast in range(self.first_contrast[bundle], self.first_contrast[bundle + 1]):
            product = 0
            for entry in range(self.first_entry[contrast], self.first_entry[contrast + 1]):
                product += self.weight[entry] * self.pricer.scan.moments.xr[self.column[entry]]
            if self.pricer.scan.moments.xx[column] > 0:
                entry = self.first_entry[contrast] + contrast - self.first_contrast[bundle]
                gain += product * product / (self.pricer.scan.moments.xx[column]
                                             + self.likelihood.ridge * self.weight[entry] ** 2)
            column += 1
        return gain * self.likelihood.precision()

    cdef double _worth(self, double gain) except? -1 nogil:
        """The gathered terms' rough gain per unit of penalty, given that of the last."""
        cdef idx j, column, term
        cdef double penalty = 0
        for j in range(self.n_members):
            term = self.members[j]
            penalty += self.rules.penalty(term, FIXED)
            for column in range(self.rules.start[term], self.rules.start[term + 1]):
                if j < self.n_members - 1 and self.pricer.scan.moments.xx[column] > 0:
                    gain += self.likelihood.precision() * self.pricer.scan.moments.xr[column] ** 2 / (
                        self.pricer.scan.moments.xx[column] + self.likelihood.ridge)
        return gain / max(penalty, 1e-100)

    cdef int _shortlist(self, State state) except -1 nogil:
        cdef idx bundle, j
        cdef double gain, worth, single = self.pricer.score[0] if self.pricer.n_strong else 0
        self.n_listed = 0
        for bundle in range(self.term.shape[0]):
            if not self._gather(state, bundle):
                continue
            gain = self._contrast_gain(bundle)
            if self.partner[bundle] >= 0 and not (
                    gain > LEAST_PAIR_SHARE * single * self.rules.penalty(self.term[bundle], FIXED)):
                continue
            worth = self._worth(gain)
            if self.n_listed == MOST_PRICED and worth <= self.worth[MOST_PRICED - 1]:
                continue
            j = min(self.n_listed, MOST_PRICED - 1)
            self.n_listed = j + 1
            while j > 0 and self.worth[j - 1] < worth:
                self.listed[j], self.worth[j] = self.listed[j - 1], self.worth[j - 1]
                j -= 1
            self.listed[j], self.worth[j] = bundle, worth
        return self.pricer.rows.spend(16 * self.column.shape[0])

    cdef int _load(self, State state) except -1 nogil:
        """Load the covariance with the shortlist's columns, as many as there is room for."""
        cdef idx j, member, slot, k = state.k
        cdef double* loading
        self.wide.copy_from(state)
        for j in range(self.n_listed):
            if self.wide.k - k >= ENOUGH_COLUMNS:
                self.n_listed = j
                break
            self._gather(state, self.listed[j])
            for member in range(self.n_members):
                self.wide.set_role(self.members[member], FIXED)
        self.covariance.widen(state, self.wide, &self.likelihood.combination[0], None, 0)
        if self.wide.k >= self.loadings.shape[0]:
            with gil:
                self.loadings = buffer(2 * self.wide.k, 2 * self.wide.k)
        for slot in range(k, self.wide.k):
            loading = &self.loadings[slot - k, 0]
            memset(loading, 0, self.loadings.shape[1] * sizeof(double))
            memcpy(loading, &self.covariance.gram[slot, 0], k * sizeof(double))
            loading[0] *= self.rules.intercept
            solve_lower(&self.likelihood.factor[0, 0], self.likelihood.factor.shape[1], k, loading)
        return 0

    cdef double _price(self, State state) except? -1 nogil:
        """The change in the objective when the gathered terms enter."""
        cdef idx size = 0, k = state.k, i, j, t, first, second
        cdef double entry, squares = 0
        for j in range(self.n_members):
            first = self.wide.first_slot(self.members[j])
            for i in range(self.rules.size(self.members[j])):
                self.slots[size] = first + i
                size += 1
        for i in range(size):
            first = self.slots[i]
            for j in range(i + 1):
                second = self.slots[j]
                entry = self.covariance.gram[max(first, second), min(first, second)]
                for t in range(k):
                    entry -= self.loadings[first - k, t] * self.loadings[second - k, t]
                self.system[i, j] = entry + self.likelihood.ridge * (i == j)
            self.right[i] = self.covariance.gram[self.wide.k, first]
            self.floor[i] = collinear_share() * self.covariance.gram[first, first]
        cholesky_skipping(&self.system[0, 0], self.system.shape[1], size, &self.floor[0])
        solve_lower(&self.system[0, 0], self.system.shape[1], size, &self.right[0])
        for i in range(size):
            squares += self.right[i] ** 2
        return self.pricer.block.loss(-squares)
