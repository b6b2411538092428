"""The products of candidate columns with V⁻¹, for several grouping factors."""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy, memset

from ..linalg.dense cimport add_moments, buffer, multiply, padded, scale_rows, scatter_rows
from ..model.rows cimport CHUNK, STRIPE
from ..model.state cimport FIXED, Rules

cdef idx SOLVED_AT_ONCE = 32  # columns: they take a row of memory for each effect and level
cdef idx LEAST_PANEL = 32  # the panel has five rows for a group of any factor, so it is kept narrow
# A sweep's xᵀV⁻¹x only ranks columns for the shortlist, so it is kept until γ or W has moved by this share.
cdef double MOST_DRIFT = 0.1


cdef inline bint is_far(double now, double then) noexcept nogil:
    return fabs(now - then) > MOST_DRIFT * then


cdef class SeveralFactorsProducts(Products):
    """Products with V⁻¹r, and with V⁻¹x for a measured column, are exact.

    Those of a group's rows with themselves come from `GroupWhitening`. Their sum over a factor's groups
    ignores what the other groups share, so a sweep takes for xᵀV⁻¹x the least of the factors' sums.
    """

    def __init__(self, SeveralFactors covariance, Rules rules):
        super().__init__(covariance.rows, LEAST_PANEL)
        cdef idx widest = max(STRIPE, rules.widest)
        self.covariance, self.pair = covariance, Columns(self.rows)
        self.whitening = GroupWhitening(self.rows)
        self.slopes = np.bitwise_or.reduce(np.asarray(rules.most) - FIXED)
        self.same_effects = np.array_equal(rules.most, np.maximum(rules.least, FIXED))
        self.swept_ratio = np.zeros(covariance.most_effects)
        self.whole_xx, self.whole_x1 = np.empty((2, self.rows.n_groups, self.panel_width + 8))
        self.cells = np.empty(self.panel_size + 1)
        self.panel = &self.cells[0]
        self.tile, self.own, self.ones = buffer(CHUNK, widest), buffer(CHUNK, widest), np.ones(CHUNK)
        self.solved = np.zeros(self.rows.n)

    cdef bint claim_panel(self) except -1 nogil:
        return True

    cdef int prepare(self, const double* combination) except -1 nogil:
        cdef idx group, i
        self.covariance.solve_residual(&self.solved[0], combination)
        self.whitening.prepare(self.covariance, &self.solved[0])
        cdef const double* constant = self.whitening.constant()
        for group in range(self.rows.n_groups):
            self.one_r[group] = self.one_one[group] = 0
            for i in range(self.rows.group_start[group], self.rows.group_start[group + 1]):
                self.one_r[group] += self.whitening.solved[i]
                self.one_one[group] += constant[i] * constant[i]
        return self.rows.spend(8 * self.rows.n * self.rows.n_factors)

    cdef int sweep(self, bint to_panel) except -1 nogil:
        cdef idx factor, column
        if self.same_effects and not self._has_drifted():
            return self._sweep_residual()
        self.swept_weight = 0  # in case the work is interrupted
        self.moments.clear(0, self.rows.p)
        for factor in range(self.rows.n_factors):
            self._by_group(factor, None, 0, self.rows.p)
        for column in range(self.rows.p):
            self.moments.xx[column] = self.moments.own_xx[0, column]
            for factor in range(1, self.rows.n_factors):
                self.moments.xx[column] = min(self.moments.xx[column], self.moments.own_xx[factor, column])
        memcpy(&self.swept_ratio[0], &self.covariance.variance_ratio[0], self.covariance.q * sizeof(double))
        self.swept_weight = self.covariance.response.total_weight
        return 0

    cdef bint _has_drifted(self) except -1 nogil:
        cdef idx j
        for j in range(self.covariance.q):
            if is_far(self.covariance.variance_ratio[j], self.swept_ratio[j]):
                return True
        return is_far(self.covariance.response.total_weight, self.swept_weight)

    cdef int _sweep_residual(self) except -1 nogil:
        """Set xᵀV⁻¹r alone, in one pass over the design."""
        cdef idx ld = self.tile.shape[1], first = 0, count, column, width
        while first < self.rows.n:
            count, column = min(CHUNK, self.rows.n - first), 0
            while column < self.rows.p:
                width = min(STRIPE, self.rows.p - column)
                self.rows.fill(&self.tile[0, 0], ld, first, count, column, width)
                multiply(&self.moments.xr[column], 0, &self.solved[first], 0, 1, &self.tile[0, 0], ld, 1,
                         count, padded(width), first > 0)
                column += width
            first += count
        return 0

    cdef int measure(self, Columns columns, idx skip) except -1 nogil:
        cdef idx factor
        for factor in range(self.rows.n_factors):
            if factor == 0 or self.slopes >> factor & 1:  # a fixed effect alone is priced by the first
                self._by_group(factor, columns, skip, columns.count)
        while skip < columns.count:
            self._solve(columns, skip, min(SOLVED_AT_ONCE, columns.count - skip))
            skip += SOLVED_AT_ONCE
        return 0

    cdef int _by_group(self, idx factor, Columns columns, idx skip, idx stop) except -1 nogil:
        """For one factor's groups, put listed columns in the panel, or add the design's to the moments."""
        cdef idx width, batch, start, i
        while skip < stop:
            width = min(self.whitening.width[factor], stop - skip)
            for batch in range(self.whitening.first_batch[factor], self.whitening.first_batch[factor + 1]):
                self.whitening.apply(factor, batch, columns, skip, width)
                start = self.whitening.batch_start[batch]
                for i in range(self.whitening.batch_start[batch + 1] - start):
                    if columns is None:
                        add_moments(self.moments.at(factor, skip), self.moments.ld, &self.whitening.xr[i, 0],
                                    &self.whitening.x1[i, 0], &self.whitening.xx[i, 0],
                                    self.of_one(start + i), &self.rows.slope[skip], &self.rows.shift[skip],
                                    padded(width))
                    else:
                        self.keep(start + i, skip, &self.whitening.xr[i, 0], &self.whitening.x1[i, 0],
                                  &self.whitening.xx[i, 0], width)
            skip += width
        return 0

    cdef int _weighted(self, double* tile, Columns columns, idx first, idx count, idx skip,
                       idx width) except -1 nogil:
        """Read W^½ times listed columns, or the design's if there is no list, with zero padding."""
        cdef idx i, ld = self.tile.shape[1]
        if columns is None:
            self.rows.fill(tile, ld, first, count, skip, width)
        else:
            columns.fill(tile, ld, first, count, skip, width)
        for i in range(count):
            memset(&tile[i * ld + width], 0, (padded(width) - width) * sizeof(double))
        scale_rows(tile, ld, tile, ld, &self.covariance.root_weight[first], count, padded(width))
        return 0

    cdef int _solve(self, Columns columns, idx skip, idx width) except -1 nogil:
        """Put in the panel each group's part of xᵀV⁻¹x and 1ᵀV⁻¹x, from V⁻¹x = W (x - Z u)."""
        cdef idx wide = padded(width), ld = self.tile.shape[1], ldp = self.whole_xx.shape[1]
        cdef idx first = 0, count, factor, group, i, j
        cdef double* tile = &self.tile[0, 0]
        cdef double* work = self.covariance.cleared_work(wide)
        while first < self.rows.n:
            count = min(CHUNK, self.rows.n - first)
            self._weighted(tile, columns, first, count, skip, width)
            self.covariance.cholesky.add_to_effects(work, tile, ld, first, count, wide)
            first += count
        self.covariance.cholesky.forward(work, wide)
        self.covariance.cholesky.backward(work, wide)
        for group in range(self.rows.n_groups):
            memset(&self.whole_xx[group, skip], 0, wide * sizeof(double))
            memset(&self.whole_x1[group, skip], 0, wide * sizeof(double))
        first = 0
        while first < self.rows.n:
            count = min(CHUNK, self.rows.n - first)
            self._weighted(tile, columns, first, count, skip, width)
            for i in range(count):
                memcpy(&self.own[i, 0], &self.tile[i, 0], wide * sizeof(double))
            self.covariance.cholesky.take_from_rows(tile, ld, first, count, work, wide)
            for i in range(count):
                for j in range(wide):
                    self.own[i, j] *= self.tile[i, j]
            for factor in range(self.rows.n_factors):
                group = self.rows.first_group[factor]
                scatter_rows(&self.whole_xx[group, skip], ldp, &self.rows.level[factor, first], 0,
                             &self.ones[0], 1, &self.own[0, 0], ld, count, wide)
                scatter_rows(&self.whole_x1[group, skip], ldp, &self.rows.level[factor, first], 0,
                             &self.covariance.root_weight[first], 1, tile, ld, count, wide)
            first += count
        return 0

    cdef int term_gram(self, double* out, idx ld, idx column, idx width) except -1 nogil:
        cdef idx wide = padded(width), ldt = self.tile.shape[1], first = 0, count
        cdef double* tile = &self.tile[0, 0]
        cdef double* work = self.covariance.cleared_work(wide)
        memset(out, 0, width * ld * sizeof(double))
        while first < self.rows.n:
            count = min(CHUNK, self.rows.n - first)
            self._weighted(tile, None, first, count, column, width)
            self.covariance.cholesky.add_to_effects(work, tile, ldt, first, count, wide)
            multiply(out, ld, tile, 1, ldt, tile, ldt, width, count, wide, 1)
            first += count
            self.rows.spend(count * width * width / 4)
        self.covariance.cholesky.forward(work, wide)
        first = 0
        while first < self.covariance.cholesky.size:
            count = min(CHUNK, self.covariance.cholesky.size - first)
            multiply(out, ld, &work[first * wide], 1, wide, &work[first * wide], wide, width, count, wide, -1)
            first += count
            self.rows.spend(count * width * width / 4)
        return 0

    cdef int link(self, double* out, idx pair) except -1 nogil:
        cdef idx effect = self.covariance.pairs[pair, 0], slot = self.covariance.pairs[pair, 1]
        cdef idx factor = self.covariance.random_factor[effect], own = self.covariance.random_column[effect]
        cdef idx other = self.covariance.columns.column[slot - 1], batch, group, i
        cdef const double* constant = self.whitening.constant()
        cdef const double* row
        self.pair.assign(&own, 1)
        self.pair.append(other)
        for batch in range(self.whitening.first_batch[factor], self.whitening.first_batch[factor + 1]):
            self.whitening.apply(factor, batch, self.pair, 0, 2)
            row = &self.whitening.tile[0]
            for group in range(self.whitening.batch_start[batch], self.whitening.batch_start[batch + 1]):
                out[0] = 0
                for i in range(self.rows.group_start[group], self.rows.group_start[group + 1]):
                    out[0] += ((self.rows.slope[own] * row[0] + self.rows.shift[own] * constant[i])
                               * (self.rows.slope[other] * row[1] + self.rows.shift[other] * constant[i]))
                    row += self.whitening.ld
                out += 1
        return 0
