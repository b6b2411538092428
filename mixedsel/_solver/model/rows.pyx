"""The rows that a fit uses, read in standardised tiles straight from the design matrix."""

import numpy as np

from ..linalg.blocked cimport Interruptible
from ..linalg.dense cimport add_squares, buffer, gather, multiply, padded

cdef idx BAND = 8 * STRIPE  # columns read side by side: long runs of memory, with sums that stay in cache


def measure_columns(const double[:, ::1] x, const idx[::1] row, const double[::1] weight, poll):
    """Each column's weighted mean and variance in some rows.

    Moments are taken about the first row: a large mean costs no digits, and a constant gives zero.
    """
    cdef idx n = row.shape[0], p = x.shape[1], column = 0, first, count, width
    cdef double[::1] total = buffer(0, p)[0], squares = buffer(0, p)[0], ones = np.ones(BAND)
    cdef double[:, ::1] tile = buffer(CHUNK, min(BAND, p))
    cdef Interruptible task = Interruptible()
    task.poll = poll
    with nogil:
        while column < p:
            width, first = min(BAND, p - column), 0
            while first < n:
                count = min(CHUNK * STRIPE // max(width, STRIPE), n - first)
                gather(&tile[0, 0], tile.shape[1], &x[0, column], p, &row[first], count, n - first, NULL,
                       width, &x[row[0], column], &ones[0])
                multiply(&total[column], 0, &weight[first], 0, 1, &tile[0, 0], tile.shape[1], 1, count,
                         padded(width), 1)
                add_squares(&squares[column], &tile[0, 0], tile.shape[1], &weight[first], 1, count,
                            padded(width))
                task.spend(4 * count * width)
                first += count
            column += width
    gap, square = np.array([total, squares])[:, :p] / np.sum(weight)
    return np.asarray(x)[row[0]] + gap, np.maximum(square - gap * gap, 0)


cdef void point(Sheet* sheet, const double[:, ::1] x, const idx[::1] row, const double[::1] centre,
                const double[::1] factor, const double[::1] slope, const double[::1] shift):
    sheet.x, sheet.ld, sheet.row = &x[0, 0], x.shape[1], &row[0]
    sheet.centre, sheet.factor, sheet.slope, sheet.shift = &centre[0], &factor[0], &slope[0], &shift[0]


cdef class Rows(GroupIndex):
    """A `Subsample`'s rows. The design matrix is shared, so a fold costs a few vectors.

    Random columns are scaled to unit mean square. Centring them changes the model, so is done on request.
    """

    def __init__(self, sample, subsample, bint centred, bint centred_slopes, poll):
        row, mean, variance = subsample.rows, subsample.mean, subsample.variance
        super().__init__(np.array([groups.codes[row] for groups in sample.groups], np.intp),
                         np.array([groups.count for groups in sample.groups], np.intp), poll)
        self.x, self.row, self.p, self.weight = sample.x, row, sample.x.shape[1], sample.weights[row]
        self.nobs = sample.nobs_of(row)
        size = np.sqrt(variance + mean * mean)
        spread = np.sqrt(variance) if centred else size
        usable = spread > 0
        centre, factor, slope, shift = buffer(3, self.p)[:, :self.p]
        self.centre = np.multiply(mean, centred, out=centre)
        self.factor = np.divide(1, spread, out=factor, where=usable)
        self.slope = np.divide(spread, spread if centred_slopes else size, out=slope, where=usable)
        self.shift = np.divide(centre, size, out=shift, where=usable & (not centred_slopes))
        if self.p:
            point(&self.design, self.x, self.row, self.centre, self.factor, self.slope, self.shift)
        self.design.p = self.p

    cdef int extract_columns(self, const idx* columns, idx count) except -1 nogil:
        """If there is an extract, and it can hold these columns, see that it does."""
        if not (self.extract is None or count > self.extract.capacity
                or self.extract.add(self, columns, count)):
            self.extract.clear()
            self.extract.add(self, columns, count)
        return 0

    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx column, idx width) except -1 nogil:
        """Read `count` rows of `width` adjacent columns."""
        return self.fill_from(&self.design, tile, ld, first, count, column, width)

    cdef int fill_from(self, const Sheet* sheet, double* tile, idx ld, idx first, idx count, idx column,
                       idx width) except -1 nogil:
        gather(tile, ld, &sheet.x[column], sheet.ld, &sheet.row[first], count, self.n - first, NULL, width,
               &sheet.centre[column], &sheet.factor[column])
        return self.spend(4 * count * width)


cdef class Extract:
    """A copy of some much-read columns, side by side. In the design, each costs a cache line a row."""

    def __init__(self, Rows rows, idx capacity):
        self.capacity, self.values, self.row = capacity, buffer(rows.n, capacity), np.arange(rows.n)
        self.zeros, self.centre, self.factor, self.slope, self.shift = buffer(4, capacity)
        self.ones, self.column = np.ones(capacity), np.zeros(capacity + 1, np.intp)
        self.place = np.zeros(rows.p, np.intp)
        point(&self.sheet, self.values, self.row, self.zeros, self.ones, self.slope, self.shift)

    cdef bint has(self, idx column) noexcept nogil:
        return self.place[column] < self.sheet.p and self.column[self.place[column]] == column

    cdef int clear(self) except -1 nogil:
        self.sheet.p, self.version = 0, self.version + 1
        return 0

    cdef bint add(self, Rows rows, const idx* columns, idx count) except -1 nogil:
        """Copy in those of some distinct columns that are missing. Returns whether there was room."""
        cdef idx known = self.sheet.p, stop = known, first = 0, column, j
        for j in range(count):
            if not self.has(columns[j]):
                if stop == self.capacity:
                    return False
                column = self.column[stop] = columns[j]
                self.place[column] = stop
                self.centre[stop], self.factor[stop] = rows.centre[column], rows.factor[column]
                self.slope[stop], self.shift[stop] = rows.slope[column], rows.shift[column]
                stop += 1
        while first < rows.n and stop > known:
            count = min(CHUNK, rows.n - first)
            gather(&self.values[first, known], self.sheet.ld, &rows.x[0, 0], rows.p, &rows.row[first], count,
                   rows.n - first, &self.column[known], stop - known, &self.centre[known],
                   &self.factor[known])
            rows.spend(16 * count * (stop - known + 4))
            first += count
        self.sheet.p, self.version = stop, self.version + (stop > known)
        return True


cdef class Columns:
    """A list of scattered columns, laid out for reading tiles."""

    def __init__(self, Rows rows):
        self.rows = rows
        self.column, self.place = np.empty((2, rows.p + 1), np.intp)
        self.centre, self.factor = np.empty((2, rows.p + 1))

    cdef int clear(self) except -1 nogil:
        self.count, self.version = 0, -1
        return 0

    cdef int append(self, idx column) except -1 nogil:
        self.column[self.count], self.version = column, -1
        self.centre[self.count], self.factor[self.count] = self.rows.centre[column], self.rows.factor[column]
        self.count += 1
        return 0

    cdef int assign(self, const idx* columns, idx count) except -1 nogil:
        cdef idx j
        self.clear()
        for j in range(count):
            self.append(columns[j])
        return 0

    cdef bint _is_extracted(self) except -1 nogil:
        """Whether the extract has all the columns. They read the same from there as from the design."""
        cdef idx j
        if self.rows.extract is not None and self.version != self.rows.extract.version:
            self.version, self.extracted = self.rows.extract.version, True
            for j in range(self.count):
                self.extracted &= self.rows.extract.has(self.column[j])
                self.place[j] = self.rows.extract.place[self.column[j]]
        return self.rows.extract is not None and self.extracted

    cdef int fill(self, double* tile, idx ld, idx first, idx count, idx skip, idx width) except -1 nogil:
        """Read `count` rows of `width` of the listed columns, after the first `skip`."""
        if width > 0 and self._is_extracted():
            pick(tile, ld, &self.rows.extract.values[first, 0], self.rows.extract.sheet.ld, count,
                 &self.place[skip], width)
        elif width > 0:
            gather(tile, ld, &self.rows.x[0, 0], self.rows.p, &self.rows.row[first], count,
                   self.rows.n - first, &self.column[skip], width, &self.centre[skip], &self.factor[skip])
        return self.rows.spend(16 * count * (width + 4))


cdef inline void pick(double* out, idx ld, const double* x, idx ldx, idx n_rows, const idx* columns,
                      idx count) noexcept nogil:
    cdef idx i, j
    for i in range(n_rows):
        for j in range(count):
            out[i * ld + j] = x[i * ldx + columns[j]]
