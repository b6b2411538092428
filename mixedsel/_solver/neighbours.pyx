"""Each active column's most correlated columns. They are its likely swaps, and the scan cannot find them:
the residual is orthogonal to the column, so nearly orthogonal to them.
"""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memset

from .dense cimport buffer, gather, multiply, padded
from .rows cimport CHUNK, STRIPE

cdef idx MOST_ROWS = 4096  # enough to rank correlations
cdef double LEAST_CORRELATION = 0.3


cdef class Neighbours:
    def __init__(self, Rows rows):
        self.rows = rows
        self.row = np.asarray(rows.row)[::(rows.n + MOST_ROWS - 1) // MOST_ROWS].copy()
        self.nearest = np.full((rows.p, N_NEIGHBOURS), -1, np.intp)
        self.closeness = np.full((rows.p, N_NEIGHBOURS), LEAST_CORRELATION)
        self.known = np.zeros(rows.p, np.uint8)
        self.tile, self.own, self.sums = buffer(CHUNK, STRIPE), buffer(1, CHUNK), buffer(1, rows.p)

    cdef int find(self, idx column) except -1 nogil:
        cdef idx n = self.row.shape[0], p = self.rows.p, ld = self.tile.shape[1]
        cdef idx first = 0, count, other, width, j
        cdef double closeness
        if self.known[column]:
            return 0
        memset(&self.sums[0, 0], 0, self.sums.shape[1] * sizeof(double))
        while first < n:
            count, other = min(8, n - first), 0
            gather(&self.own[0, 0], 1, &self.rows.x[0, column], p, &self.row[first], count, NULL, 1,
                   &self.rows.centre[column], &self.rows.factor[column])
            while other < p:
                width = min(STRIPE, p - other)
                gather(&self.tile[0, 0], ld, &self.rows.x[0, other], p, &self.row[first], count, NULL, width,
                       &self.rows.centre[other], &self.rows.factor[other])
                multiply(&self.sums[0, other], 0, &self.own[0, 0], 0, 1, &self.tile[0, 0], ld, 1, count,
                         padded(width), 1)
                other += width
            self.rows.spend(4 * count * p)
            first += count
        for other in range(p):
            closeness, j = fabs(self.sums[0, other]) / n, N_NEIGHBOURS - 1
            if other == column or closeness <= self.closeness[column, j]:
                continue
            while j > 0 and self.closeness[column, j - 1] < closeness:
                self.nearest[column, j] = self.nearest[column, j - 1]
                self.closeness[column, j] = self.closeness[column, j - 1]
                j -= 1
            self.nearest[column, j], self.closeness[column, j] = other, closeness
        self.known[column] = True
        return 0
