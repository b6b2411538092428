"""The rows that a fit uses, read in standardised tiles straight from the design matrix."""

import numpy as np

from ..linalg.dense cimport add_squares, buffer, gather, multiply, padded


cdef class Rows(GroupIndex):
    """Some rows of a `Sample`. The design matrix is shared, so a fold costs a few vectors.

    Random columns are scaled to unit mean square. Centring them changes the model, so is done on request.
    """

    def __init__(self, sample, row, bint centred, bint centred_slopes, poll):
        super().__init__(np.array([groups.codes[row] for groups in sample.groups], np.intp),
                         np.array([groups.count for groups in sample.groups], np.intp), poll)
        self.x, self.row, self.p, self.weight = sample.x, row, sample.x.shape[1], sample.weights[row]
        self._standardise(centred, centred_slopes)

    cdef int _standardise(self, bint centred, bint centred_slopes) except -1:
        # Moments are taken about the first row: a large mean costs no digits, and a constant gives zero.
        cdef double[::1] total = buffer(0, self.p)[0], squares = buffer(0, self.p)[0]
        cdef double[:, ::1] tile = buffer(CHUNK, STRIPE)
        cdef idx column = 0, first, count, width
        origin = np.asarray(self.x)[self.row[0]]
        self.centre, self.factor = origin.copy(), np.ones(self.p)
        with nogil:
            while column < self.p:
                width, first = min(STRIPE, self.p - column), 0
                while first < self.n:
                    count = min(CHUNK, self.n - first)
                    self.fill(&tile[0, 0], tile.shape[1], first, count, column, width)
                    multiply(&total[column], 0, &self.weight[first], 0, 1, &tile[0, 0], tile.shape[1],
                             1, count, padded(width), 1)
                    add_squares(&squares[column], &tile[0, 0], tile.shape[1], &self.weight[first], 1, count,
                                padded(width))
                    first += count
                column += width
        gap, square = np.array([total, squares])[:, :self.p] / np.sum(self.weight)
        mean, variance = origin + gap, np.maximum(square - gap * gap, 0)
        size = np.sqrt(variance + mean * mean)
        spread = np.sqrt(variance) if centred else size
        usable = spread > 0
        centre, factor, slope, shift = buffer(3, self.p)[:, :self.p]
        self.centre = np.multiply(mean, centred, out=centre)
        self.factor = np.divide(1, spread, out=factor, where=usable)
        self.slope = np.divide(spread, spread if centred_slopes else size, out=slope, where=usable)
        self.shift = np.divide(centre, size, out=shift, where=usable & (not centred_slopes))
        return 0

    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx column, idx width) except -1 nogil:
        """Read `count` rows of `width` adjacent columns."""
        gather(tile, ld, &self.x[0, column], self.p, &self.row[first], count, self.n - first, NULL, width,
               &self.centre[column], &self.factor[column])
        return self.spend(4 * count * width)


cdef class Columns:
    """A list of scattered columns, laid out for reading tiles."""

    def __init__(self, Rows rows):
        self.rows = rows
        self.column = np.empty(rows.p + 1, np.intp)
        self.centre, self.factor = np.empty((2, rows.p + 1))

    cdef int clear(self) except -1 nogil:
        self.count = 0
        return 0

    cdef int append(self, idx column) except -1 nogil:
        self.column[self.count] = column
        self.centre[self.count], self.factor[self.count] = self.rows.centre[column], self.rows.factor[column]
        self.count += 1
        return 0

    cdef int assign(self, const idx* columns, idx count) except -1 nogil:
        cdef idx j
        self.count = 0
        for j in range(count):
            self.append(columns[j])
        return 0

    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx skip, idx width) except -1 nogil:
        """Read `count` rows of `width` of the listed columns, after the first `skip`."""
        if width > 0:
            gather(tile, ld, &self.rows.x[0, 0], self.rows.p, &self.rows.row[first], count,
                   self.rows.n - first, &self.column[skip], width, &self.centre[skip], &self.factor[skip])
        return self.rows.spend(16 * count * (width + 4))
