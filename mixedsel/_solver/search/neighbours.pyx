"""Each active column's most correlated columns. They are its likely swaps, and the scan cannot find them:
the residual is orthogonal to the column, so nearly orthogonal to them. Nothing here sees the response, so
folds can share them.
"""

import numpy as np

from libc.math cimport fabs

from ..linalg.dense cimport buffer, gather, multiply, padded
from ..model.rows cimport CHUNK, STRIPE

from ..model.rows import measure_columns

cdef idx BATCH = 8  # columns served by one pass over the design: as many as the product keeps in registers
cdef idx MOST_ROWS = 4096  # enough to rank correlations
cdef double LEAST_CORRELATION = 0.3  # a column less correlated is found by its score, if it matters


def _scales(problem, poll):
    """The design and rows to compare, and the columns' centres and factors there."""
    (x, rows), centred = problem.compared, problem.terms.intercept
    rows = rows[::(len(rows) + MOST_ROWS - 1) // MOST_ROWS].copy()
    mean, variance = measure_columns(x, rows, np.ones(len(rows)), poll)
    spread = np.sqrt(variance + (not centred) * mean * mean)
    return x, rows, centred * mean, 1 / np.where(spread > 0, spread, np.inf)


cdef class Neighbours:
    def __init__(self, Rows rows, problem):
        self.rows, self.shared = rows, problem.neighbours
        if "scales" not in self.shared:
            self.shared["scales"] = _scales(problem, rows.poll)
        self.x, self.row, self.centre, self.factor = self.shared["scales"]
        self.nearest = np.full((rows.p, N_NEIGHBOURS), -1, np.intp)
        self.closeness = np.empty((rows.p, N_NEIGHBOURS))
        self.known = np.zeros(rows.p, np.uint8)
        self.tile, self.own = buffer(CHUNK, STRIPE), buffer(CHUNK, BATCH)
        self.sums, self.waiting = np.empty((BATCH, padded(rows.p))), np.zeros(BATCH, np.intp)
        self.own_centre, self.own_factor = np.zeros((2, BATCH))

    cdef int ask(self, idx column) except -1 nogil:
        """Queue a column. One pass over the design serves a batch, so the answer comes with `find`."""
        cdef idx place = self.n_waiting
        if self.known[column]:
            return 0
        self.known[column] = True
        with gil:
            if column in self.shared:
                self.nearest.base[column], self.closeness.base[column] = self.shared[column]
                return 0
        self.waiting[place], self.n_waiting = column, place + 1
        self.own_centre[place], self.own_factor[place] = self.centre[column], self.factor[column]
        return self.find() if self.n_waiting == BATCH else 0

    cdef int find(self) except -1 nogil:
        cdef idx n = self.row.shape[0], p = self.rows.p, size = self.n_waiting, other = 0
        cdef idx first, count, width, j
        while size and other < p:
            first, width = 0, min(STRIPE, p - other)
            while first < n:
                count = min(CHUNK, n - first)
                gather(&self.own[0, 0], self.own.shape[1], &self.x[0, 0], p, &self.row[first], count,
                       n - first, &self.waiting[0], size, &self.own_centre[0], &self.own_factor[0])
                gather(&self.tile[0, 0], self.tile.shape[1], &self.x[0, other], p, &self.row[first],
                       count, n - first, NULL, width, &self.centre[other], &self.factor[other])
                multiply(&self.sums[0, other], self.sums.shape[1], &self.own[0, 0], 1, self.own.shape[1],
                         &self.tile[0, 0], self.tile.shape[1], size, count, padded(width), first > 0)
                first += count
            self.rows.spend(4 * n * width)
            other += width
        for j in range(size):
            self._rank(self.waiting[j], &self.sums[j, 0])
        self.n_waiting = 0
        return 0

    cdef int _rank(self, idx column, const double* sums) except -1 nogil:
        cdef idx other, j
        cdef double closeness, share = 1.0 / self.row.shape[0], least = LEAST_CORRELATION
        for j in range(N_NEIGHBOURS):
            self.nearest[column, j], self.closeness[column, j] = -1, least
        for other in range(self.rows.p):
            closeness, j = fabs(sums[other]) * share, N_NEIGHBOURS - 1
            if closeness <= least or other == column:
                continue
            while j > 0 and self.closeness[column, j - 1] < closeness:
                self.nearest[column, j] = self.nearest[column, j - 1]
                self.closeness[column, j] = self.closeness[column, j - 1]
                j -= 1
            self.nearest[column, j], self.closeness[column, j] = other, closeness
            least = self.closeness[column, N_NEIGHBOURS - 1]
        with gil:
            self.shared[column] = tuple(self.nearest[column]), tuple(self.closeness[column])
        return 0
