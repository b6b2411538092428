"""Among very many columns, those that scored best at the last full sweep. They alone are swept for a while.

A score is about z² / α. If the residual has turned by an angle θ since the full sweep, an unrelated column's
z is cos θ of what it was, plus sin θ of fresh noise. A column that is related to one which has entered can
gain a share of that one's z. The set serves while its best term is out of reach of both.
"""

import numpy as np

from libc.math cimport sqrt

from ..linalg.dense cimport OPERATOR_RESIDUAL
from ..model.rows cimport Extract

cdef idx LEAST_SIZE = 128, MOST_SIZE = 384, COLUMNS_PER_MEMBER = 8
cdef idx LEAST_ROWS = 128  # with fewer, each move turns the residual too far for the set to save time
cdef idx SPARE = 32  # places in the extract, for terms that enter from outside the set
cdef double NOISE = 3  # standard deviations; few columns were near the cut, and all the others need more
cdef double RELATED_SHARE = 0.75  # r / √(1 - r²) at r = 0.6; closer columns are found by local search
cdef double MOST_RISE = 1.1  # of the best z in one move; a set that would need more is not even swept


def is_worth_having(Rows rows, Rules rules):
    return rows.p >= 4 * LEAST_SIZE and rows.n >= LEAST_ROWS and (
        2 * np.count_nonzero(_is_always_swept(rules)) <= LEAST_SIZE)


def _is_always_swept(Rules rules):
    """By column: those of a term that is wide or cheap, whose score its columns' z do not bound."""
    sizes = np.diff(rules.start)
    return np.repeat((sizes > 1) | (np.asarray(rules.price) < 1), sizes)


cdef class WorkingSet:
    def __init__(self, OneFactorProducts products, Rules rules):
        self.products, self.rows, self.rules = products, products.rows, rules
        self.size = min(max(self.rows.p // COLUMNS_PER_MEMBER // 32 * 32, LEAST_SIZE), MOST_SIZE)
        self.always = np.flatnonzero(_is_always_swept(rules))
        self.price = np.maximum(np.repeat(rules.price, np.diff(rules.start)), 1)
        self.rows.extract = Extract(self.rows, self.size + SPARE)
        self.moments, self.residual = Moments(self.size + SPARE, 1), np.zeros(self.rows.n)

    cdef int choose(self, State state, double[::1] bound, double best_score) except -1 nogil:
        """After a full sweep, given a bound on each column's score."""
        cdef idx i
        cdef double length = 0
        self.chosen, self.copied = 4 * state.k <= 3 * self.size, False
        if not self.chosen:
            return 0
        self.best = self.largest = sqrt(self.rules.alpha * best_score)
        for i in range(self.rows.n):
            self.residual[i] = self.products.operator[i, <idx>OPERATOR_RESIDUAL]
            length += self.residual[i] * self.residual[i]
        for i in range(self.rows.n if length > 0 else 0):
            self.residual[i] /= sqrt(length)
        with gil:
            scores = np.asarray(bound)[:self.rows.p] / self.price
            scores[self.always] = scores[np.asarray(state.column)[1:state.k]] = np.inf
            order = np.argpartition(scores, -self.size - 1)
            self.columns = np.sort(order[-self.size:])
            self.cut = sqrt(self.rules.alpha * scores[order[-self.size - 1]])
        return 0

    cdef bint sweep(self) except -1 nogil:
        """Set `moments`, unless the set is clearly out of date. Returns whether they were set."""
        cdef idx i
        cdef double along = 0, length = 0, entry
        for i in range(self.rows.n if self.chosen else 0):
            entry = self.products.operator[i, <idx>OPERATOR_RESIDUAL]
            along, length = along + entry * self.residual[i], length + entry * entry
        cdef double cosine = min(max(along, 0) / sqrt(length), 1) if length > 0 else 0
        self.largest = max(self.largest, self.best)
        self.bar = max(cosine * self.cut + NOISE * sqrt(1 - cosine * cosine), RELATED_SHARE * self.largest)
        if not (cosine > 0 and self.bar <= MOST_RISE * self.best):
            return False
        if not (self.copied and self.rows.extract.add(self.rows, &self.columns[0], self.size)):
            self.rows.extract.clear()
            self.copied = self.rows.extract.add(self.rows, &self.columns[0], self.size)
        self.products.sweep_sheet(&self.rows.extract.sheet, self.moments, False)
        return True

    cdef bint suffices(self, double best_score) except -1 nogil:
        """After `sweep`: whether no column outside the set is likely to beat this score."""
        self.best = sqrt(self.rules.alpha * best_score)
        return self.best >= self.bar
