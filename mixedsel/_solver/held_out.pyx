"""The loops that score a path's models on held-out rows."""

import numpy as np

from .engine cimport Engine
from .linalg.dense cimport gather, idx
from .model.state cimport State


cdef class Predictor:
    """Predicts some rows of a sample from an engine's present model. A column is read only once."""

    cdef Engine engine
    cdef const double[:, ::1] x
    cdef const idx[::1] rows
    cdef const idx[:, ::1] level
    cdef object offset
    cdef dict columns

    def __init__(self, Engine engine, sample, rows):
        self.engine, self.x, self.rows, self.offset = engine, sample.x, rows, sample.offset[rows]
        self.level = np.array([groups.codes[rows] for groups in sample.groups], np.intp)
        self.columns = {-1: np.ones(len(rows))}

    cdef double[::1] _column(self, idx column):
        cdef double[::1] values
        cdef idx n = self.rows.shape[0]
        if column not in self.columns:
            self.columns[column] = values = np.empty(n)
            with nogil:
                gather(&values[0], 1, &self.x[0, 0], self.x.shape[1], &self.rows[0], n, n, &column, 1,
                       &self.engine.rows.centre[column], &self.engine.rows.factor[column])
        return self.columns[column]

    def __call__(self):
        """The linear predictor with the BLUPs and without.

        A group that is new, or has no training rows, gets no BLUP of its own factor.
        """
        cdef State state = self.engine.state
        cdef idx n = self.rows.shape[0], i, j, column
        cdef double[:, ::1] eta = np.zeros((2, n))
        cdef double[::1] values
        cdef const idx* level
        cdef double beta, slope, shift
        for j in range(state.k):
            values, beta = self._column(state.column[j]), state.beta[j]
            for i in range(n):
                eta[1, i] += beta * values[i]
        eta[0] = eta[1]
        for j in range(state.q):
            column, level = state.column[state.random_slot[j]], &self.level[state.random_factor[j], 0]
            values = self._column(column)
            slope = self.engine.rows.slope[column] if column >= 0 else 1
            shift = self.engine.rows.shift[column] if column >= 0 else 0
            for i in range(n):
                if level[i] >= 0:
                    eta[0, i] += state.blup[j, level[i]] * (slope * values[i] + shift)
        return self.engine.response.unit * eta.base + self.offset


def set_worst_apart(const double[::1] deviance, const double[::1] weights, double most_weight,
                    const idx[::1] part, idx n_parts, idx count):
    """Find the `count` rows whose deviance is largest under weights of at most `most_weight`.

    Returns each part's weighted sum without them; their weighted deviances; those under the capped weights;
    and their parts.
    """
    count = min(count, deviance.shape[0])
    cdef double[::1] sums = np.zeros(n_parts), worst = np.zeros(count), severity = np.full(count, -np.inf)
    cdef idx[::1] worst_part = np.zeros(count, np.intp)
    cdef double value, capped
    cdef idx i, j
    for i in range(deviance.shape[0]):
        value = deviance[i] if not deviance[i] > 1e140 else 1e140
        capped, j = value * min(weights[i], most_weight), 0
        if not capped > severity[0]:
            sums[part[i]] += value * weights[i]
            continue
        sums[worst_part[0]] += worst[0]
        while j + 1 < count and severity[j + 1] < capped:
            worst[j], severity[j], worst_part[j] = worst[j + 1], severity[j + 1], worst_part[j + 1]
            j += 1
        worst[j], severity[j], worst_part[j] = value * weights[i], capped, part[i]
    return sums.base, worst.base, severity.base, worst_part.base
