"""The blocks of V⁻¹ that pair a group's rows with themselves, when there are several factors.

To have them exactly would take a solve for each group. Instead the group's rows are whitened by one random
effect after another. A *cell* is the rows that the group shares with one level of the effect's factor. With ζ
the effect's column there, as whitened so far, and s the sum of ζᵀζ over all the level's cells, the step is

    x ← x - η ηᵀx,    where (I - η ηᵀ)² = I - ζ ζᵀ γ / (1 + γ s)

This is exact for factors nested in the group's own. Otherwise it takes the effects of other factors as
independent given the data, an error of second order in the share of a level that the group holds.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memset

from ..linalg.dense cimport (
    add_squares, buffer, gather, multiply, padded, scale_rows, scatter_rows, subtract_rows,
)
from ..model.rows cimport STRIPE

cdef double ONE = 1
cdef idx BATCH_ROWS = 24  # small groups are taken together up to so many rows, to fit the first-level cache
# A large group is taken in narrower stripes, so that it fits the second-level cache, but not so narrow that
# most of each line read from the design is wasted.
cdef idx TILE_DOUBLES = 1 << 15, LEAST_WIDTH = 16


cdef class GroupWhitening:
    def __init__(self, Rows rows):
        self.rows, self.row = rows, np.asarray(rows.row)[rows.by_group]
        self._number_cells()
        self._make_batches()
        self.row_scale, self.solved = np.zeros((2, rows.n_factors * rows.n + 1))
        self.by_cell, self.by_level = np.zeros(rows.n), np.zeros(max(rows.n_levels))
        self.xr, self.x1, self.xx = [buffer(BATCH_ROWS, STRIPE) for _ in range(3)]
        self.direction = np.zeros((0, 0))

    cdef int _number_cells(self) except -1:
        cdef Rows rows = self.rows
        cdef idx[::1] latest = np.empty(max(rows.n_levels), np.intp)  # by level: its last cell so far
        cdef idx other, group, level, count, opened, i
        self.cell = np.empty((rows.n_factors, rows.n_factors * rows.n + 1), np.intp)
        with nogil:
            for other in range(rows.n_factors):
                latest[:], count = -1, 0
                for group in range(rows.n_groups):
                    opened = count
                    for i in range(rows.group_start[group], rows.group_start[group + 1]):
                        level = rows.level[other, rows.by_group[i]]
                        if latest[level] < opened:
                            latest[level] = count
                            count += 1
                        self.cell[other, i] = latest[level]
                self.cell[other, rows.n_factors * rows.n] = count
                rows.spend(8 * rows.n_factors * rows.n)
        cells = np.diff(np.asarray(self.cell)[:, ::rows.n]).T
        self.order = np.array([np.lexsort((-np.diag(cells), -counts)) for counts in cells])
        return 0

    cdef int _make_batches(self) except -1:
        cdef Rows rows = self.rows
        cdef idx factor, group, start, tallest, count = 0, doubles = 0
        self.batch_start = np.empty(rows.n_groups + 1, np.intp)
        self.first_batch, self.width = np.zeros((2, rows.n_factors + 1), np.intp)
        for factor in range(rows.n_factors):
            start, tallest = rows.first_group[factor], 1
            for group in range(start + 1, rows.first_group[factor + 1] + 1):
                if group == rows.first_group[factor + 1] or BATCH_ROWS < max(
                        group + 1 - start, rows.group_start[group + 1] - rows.group_start[start]):
                    tallest = max(tallest, rows.group_start[group] - rows.group_start[start])
                    self.batch_start[count], start = start, group
                    count += 1
            self.first_batch[factor + 1] = count
            self.width[factor] = min(max(TILE_DOUBLES // tallest // 8 * 8, LEAST_WIDTH), STRIPE)
            doubles = max(doubles, tallest * self.width[factor])
        self.batch_start[count] = rows.n_groups
        self.tile, self.sums = buffer(1, doubles)
        return 0

    cdef int prepare(self, SeveralFactors covariance, const double* solved) except -1 nogil:
        """Take up V as it stands, and V⁻¹r."""
        cdef idx n = self.rows.n, factor, step, rank, i, j
        self.q = covariance.q
        if self.q >= self.direction.shape[0]:
            with gil:
                self.direction = None  # freed before the next is made
                self.direction = np.zeros((self.q + 1, self.rows.n_factors * n + 1))
                self.step_factor = np.zeros((self.rows.n_factors, self.q + 1), np.intp)
        for i in range(self.rows.n_factors * n):
            self.row_scale[i] = self.direction[self.q, i] = covariance.root_weight[self.rows.by_group[i]]
            self.solved[i] = solved[self.rows.by_group[i]]
        for factor in range(self.rows.n_factors):
            step = 0
            for rank in range(self.rows.n_factors):
                for j in range(self.q):
                    if covariance.random_factor[j] == self.order[factor, rank]:
                        for i in range(factor * n, factor * n + n):
                            self.direction[step, i] = covariance.cholesky.z[
                                self.rows.by_group[i], covariance.cholesky.position[j]]
                        self.step_factor[factor, step] = j  # until the step is made
                        step += 1
            for step in range(self.q):
                j = self.step_factor[factor, step]
                self._add_step(factor, step, covariance.random_factor[j], covariance.variance_ratio[j])
        return 0

    cdef int _add_step(self, idx factor, idx step, idx other, double gamma) except -1 nogil:
        """Turn a row of `direction` from ζ into η, and whiten the later rows."""
        cdef idx n = self.rows.n, first = factor * n, later, i, latest = -1
        cdef const idx* cell = &self.cell[other, first]
        cdef const idx* level = &self.rows.level[other, 0]
        cdef const idx* row = &self.rows.by_group[first]
        cdef double* direction = &self.direction[step, first]
        cdef double* by_cell = &self.by_cell[0]
        cdef double* column
        cdef idx origin = cell[0], n_cells = cell[n] - origin
        cdef double whole, left
        self.step_factor[factor, step] = other if gamma > 0 and n_cells < n else -1
        memset(by_cell, 0, n_cells * sizeof(double))
        memset(&self.by_level[0], 0, self.rows.n_levels[other] * sizeof(double))
        for i in range(n):
            by_cell[cell[i] - origin] += direction[i] * direction[i]
            self.by_level[level[row[i]]] += direction[i] * direction[i]
        for i in range(n):
            if cell[i] > latest:
                latest, whole = cell[i], 1 + gamma * self.by_level[level[row[i]]]
                left = 1 + gamma * max(self.by_level[level[row[i]]] - by_cell[latest - origin], 0)
                by_cell[latest - origin] = sqrt(gamma / (whole + sqrt(left * whole)))
            direction[i] *= by_cell[cell[i] - origin]
        for i in range(n if n_cells == n else 0):  # such steps come first, so they only scale the rows
            self.row_scale[first + i] *= 1 - direction[i] * direction[i]
        for later in range(step + 1, self.q + 1):
            column = &self.direction[later, first]
            memset(by_cell, 0, n_cells * sizeof(double))
            for i in range(n):
                by_cell[cell[i] - origin] += direction[i] * column[i]
            for i in range(n):
                column[i] -= direction[i] * by_cell[cell[i] - origin]
            self.rows.spend(8 * n)
        return 0

    cdef const double* constant(self) except NULL nogil:
        """The whitened column of ones, by position."""
        return &self.direction[self.q, 0]

    cdef int apply(self, idx factor, idx batch, Columns columns, idx skip, idx width) except -1 nogil:
        """Whiten a batch's rows into `tile`, and set `xr`, `x1` and `xx` for its groups.

        The columns are those of the list, or of the design if it is None, after the first `skip`.
        """
        cdef idx start = self.batch_start[batch], stop = self.batch_start[batch + 1], ld = padded(width)
        cdef idx top = self.rows.group_start[start], count = self.rows.group_start[stop] - top
        cdef idx remaining = self.row.shape[0] - top, group, first, size, step, i, j
        cdef double* tile = &self.tile[0]
        cdef const idx* cell
        cdef const double* direction
        self.ld = ld
        if count and columns is None:
            gather(tile, ld, &self.rows.x[0, skip], self.rows.p, &self.row[top], count, remaining, NULL,
                   width, &self.rows.centre[skip], &self.rows.factor[skip])
        elif count:
            gather(tile, ld, &self.rows.x[0, 0], self.rows.p, &self.row[top], count, remaining,
                   &columns.column[skip], width, &columns.centre[skip], &columns.factor[skip])
        for j in range(width, ld):
            for i in range(count):
                tile[i * ld + j] = 0
        for group in range(start, stop):
            first, size = self.rows.group_start[group], self.rows.group_size(group)
            multiply(&self.xr[group - start, 0], 0, &self.solved[first], 0, 1, &tile[(first - top) * ld], ld,
                     1, size, ld, 0)
        scale_rows(tile, ld, tile, ld, &self.row_scale[top], count, ld)
        for step in range(self.q):
            if self.step_factor[factor, step] >= 0:
                cell = &self.cell[self.step_factor[factor, step], top]
                memset(&self.sums[0], 0, (cell[count] - cell[0]) * ld * sizeof(double))
                direction = &self.direction[step, top]
                scatter_rows(&self.sums[0], ld, cell, cell[0], direction, 1, tile, ld, count, ld)
                subtract_rows(tile, ld, cell, cell[0], direction, 1, &self.sums[0], ld, count, ld)
        for group in range(start, stop):
            first, size = self.rows.group_start[group], self.rows.group_size(group)
            multiply(&self.x1[group - start, 0], 0, &self.direction[self.q, first], 0, 1,
                     &tile[(first - top) * ld], ld, 1, size, ld, 0)
            memset(&self.xx[group - start, 0], 0, ld * sizeof(double))
            add_squares(&self.xx[group - start, 0], &tile[(first - top) * ld], ld, &ONE, 0, size, ld)
        return self.rows.spend(count * ld * (self.q + 4))
