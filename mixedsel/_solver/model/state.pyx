"""A model inside the solver: the role of each term, and the parameters on standardised columns."""

import numpy as np

from libc.string cimport memcpy, memset


cdef class Rules:
    """What each term may do, and what it pays."""

    def __init__(self, problem, double alpha):
        terms = problem.terms
        sizes = np.diff(terms.start)
        self.n_terms, self.widest, self.start = len(sizes), sizes.max(initial=1), terms.start
        self.n_fixed = terms.n_fixed
        counts = np.zeros(self.n_terms + 1, np.intp)
        for term, parents in terms.parents.items():
            counts[term + 1] = len(parents)
        self.parent_start = counts.cumsum()
        self.parent = np.array([j for term in sorted(terms.parents) for j in terms.parents[term]], np.intp)
        self.least, self.most = problem.least_role, problem.most_role
        self.price, self.alpha, self.intercept = problem.penalty_factor * sizes, alpha, terms.intercept
        self.n_levels = np.array([groups.count for groups in problem.sample.groups], np.intp)
        self.random_intercept = np.array([part.intercept for part in terms.random], np.uint8)
        self.n_factors, self.most_levels = len(terms.random), max(self.n_levels)
        self.most_effects = self.n_factors * (self.start[self.n_terms] + 1)

    cdef idx size(self, idx term) except -1 nogil:
        return self.start[term + 1] - self.start[term]

    cdef bint is_optional(self, idx term, idx factor) except -1 nogil:
        """Whether the term may have a slope on the factor, and may also go without."""
        return varies(self.most[term], factor) and not varies(self.least[term], factor)

    cdef double penalty(self, idx term, idx role) except -1 nogil:
        """The term's penalty per unit of λ. What a term is forced to have is free."""
        cdef idx least = self.least[term]
        cdef idx slopes = count_slopes(FIXED + (slopes_of(role) & ~slopes_of(least)))
        return self.price[term] * (self.alpha * (least < FIXED <= role and term < self.n_fixed)
                                   + (1 - self.alpha) * slopes)


cdef class State:
    """Starts as the intercepts alone."""

    def __init__(self, Rules rules):
        cdef idx slots = rules.start[rules.n_terms] + 2, factor
        self.rules, self.k = rules, 1
        self.role = np.zeros(rules.n_terms + 1, np.intp)
        self.column, self.term = np.empty((2, slots), np.intp)
        self.random_slot, self.random_factor = np.empty((2, rules.most_effects + 1), np.intp)
        self.beta, self.variance_ratio = np.empty(slots), np.empty(rules.most_effects + 1)
        self.column[0] = self.term[0] = -1
        self.beta[0] = 0
        self.blup = np.zeros((rules.n_factors + 1, rules.most_levels))
        for factor in range(rules.n_factors):
            if rules.random_intercept[factor]:
                self.add_random(0, factor)

    cdef int copy_from(self, State other) except -1 nogil:
        self.reserve(other.q)
        self.k, self.q, self.n_terms, self.key = other.k, other.q, other.n_terms, other.key
        self.theta, self.loss, self.penalty = other.theta, other.loss, other.penalty
        self.converged, self.saturated = other.converged, other.saturated
        memcpy(&self.role[0], &other.role[0], self.rules.n_terms * sizeof(idx))
        memcpy(&self.column[0], &other.column[0], self.k * sizeof(idx))
        memcpy(&self.term[0], &other.term[0], self.k * sizeof(idx))
        memcpy(&self.beta[0], &other.beta[0], self.k * sizeof(double))
        memcpy(&self.random_slot[0], &other.random_slot[0], self.q * sizeof(idx))
        memcpy(&self.random_factor[0], &other.random_factor[0], self.q * sizeof(idx))
        memcpy(&self.variance_ratio[0], &other.variance_ratio[0], self.q * sizeof(double))
        memcpy(&self.blup[0, 0], &other.blup[0, 0], self.q * self.rules.most_levels * sizeof(double))
        return 0

    cdef int reserve(self, idx q) except -1 nogil:
        if q > self.blup.shape[0]:
            with gil:
                spare = np.zeros((q + q // 4 + 1 - self.blup.shape[0], self.blup.shape[1]))
                self.blup = np.concatenate([self.blup, spare])
        return 0

    cdef int set_role(self, idx term, idx role) except -1 nogil:
        """Change a term's role. New parameters are zero."""
        cdef idx old = self.role[term], column, slot, factor
        if old == ABSENT and role != ABSENT:
            for column in range(self.rules.start[term], self.rules.start[term + 1]):
                self.add_slot(column, term)
        for slot in range(1, self.k):
            for factor in range(self.rules.n_factors if self.term[slot] == term else 0):
                if varies(role, factor) and not varies(old, factor):
                    self.add_random(slot, factor)
                elif varies(old, factor) and not varies(role, factor):
                    self.remove_random(self.effect_of(slot, factor))
        for slot in range(self.k - 1, 0, -1):
            if self.term[slot] == term and role == ABSENT:
                self.remove_slot(slot)
        self.role[term] = role
        self.n_terms += ((role != ABSENT) - (old != ABSENT)) * (term < self.rules.n_fixed)
        self.key ^= role_key(term, old) ^ role_key(term, role)
        self.penalty = 0
        for slot in range(1, self.k):
            if self.term[slot] != self.term[slot - 1]:
                self.penalty += self.rules.penalty(self.term[slot], self.role[self.term[slot]])
        return 0

    cdef int add_slot(self, idx column, idx term) except -1 nogil:
        self.column[self.k], self.term[self.k], self.beta[self.k] = column, term, 0
        self.k += 1
        return 0

    cdef int remove_slot(self, idx slot) except -1 nogil:
        cdef idx j
        for j in range(self.q - 1, -1, -1):
            if self.random_slot[j] == slot:
                self.remove_random(j)
        self.k -= 1
        for j in range(slot, self.k):
            self.column[j], self.term[j] = self.column[j + 1], self.term[j + 1]
            self.beta[j] = self.beta[j + 1]
        for j in range(self.q):
            self.random_slot[j] -= self.random_slot[j] > slot
        return 0

    cdef int add_random(self, idx slot, idx factor) except -1 nogil:
        self.reserve(self.q + 1)
        self.random_slot[self.q], self.random_factor[self.q], self.variance_ratio[self.q] = slot, factor, 0
        memset(&self.blup[self.q, 0], 0, self.rules.most_levels * sizeof(double))
        self.q += 1
        return 0

    cdef int remove_random(self, idx effect) except -1 nogil:
        self.q -= 1
        if effect < self.q:
            self.random_slot[effect] = self.random_slot[self.q]
            self.random_factor[effect] = self.random_factor[self.q]
            self.variance_ratio[effect] = self.variance_ratio[self.q]
            memcpy(&self.blup[effect, 0], &self.blup[self.q, 0], self.rules.most_levels * sizeof(double))
        return 0

    cdef idx first_slot(self, idx term) except -2 nogil:
        cdef idx slot
        for slot in range(1, self.k):
            if self.term[slot] == term:
                return slot
        return -1

    cdef idx effect_of(self, idx slot, idx factor) except -2 nogil:
        """The random effect of a factor on a slot, or -1."""
        cdef idx effect
        for effect in range(self.q):
            if self.random_slot[effect] == slot and self.random_factor[effect] == factor:
                return effect
        return -1

    cdef idx n_levels(self, idx effect) except -1 nogil:
        return self.rules.n_levels[self.random_factor[effect]]

    cdef int count_effects(self, idx* by_factor) except -1 nogil:
        cdef idx effect
        memset(by_factor, 0, self.rules.n_factors * sizeof(idx))
        for effect in range(self.q):
            by_factor[self.random_factor[effect]] += 1
        return 0

    cdef bint may_enter(self, idx term, idx leaving) except -1 nogil:
        """Whether all of a term's parents are in the model, once `leaving` has left."""
        cdef idx j
        for j in range(self.rules.parent_start[term], self.rules.parent_start[term + 1]):
            if self.role[self.rules.parent[j]] == ABSENT or self.rules.parent[j] == leaving:
                return False
        return True

    cdef bint may_leave(self, idx term) except -1 nogil:
        cdef idx slot
        for slot in range(1, self.k if self.rules.parent.shape[0] else 0):
            if self.is_parent(term, self.term[slot]):
                return False
        return self.rules.least[term] == ABSENT

    cdef bint is_parent(self, idx parent, idx term) except -1 nogil:
        cdef idx j
        for j in range(self.rules.parent_start[term], self.rules.parent_start[term + 1]):
            if self.rules.parent[j] == parent:
                return True
        return False
