"""The hot loop: products of candidate columns with V⁻¹, group by group, vectorised across columns."""

import numpy as np

from libc.string cimport memcpy, memset

from .dense cimport SCAN_ROWS, GroupScan, add_moments, add_squares, buffer, multiply, padded, scan_group
from .rows cimport CHUNK, STRIPE

cdef double PLUS = 1, MINUS = -1
cdef idx BAND = 256  # columns swept together, so that their moments stay in the first-level cache


cdef class Scan:
    def __init__(self, Likelihood likelihood, idx widest_term):
        self.likelihood, self.covariance = likelihood, likelihood.covariance
        self.rows = self.covariance.rows
        self.listed, self.wanted = Columns(self.rows), Columns(self.rows)
        cdef idx p = self.rows.p, m = self.rows.n_groups
        cdef idx budget = max(1 << 19, self.rows.n * p // 16)  # doubles
        # Each refill is a pass over the design, so even past the budget the panel holds a whole shortlist.
        self.panel_width = min(max(budget // (3 * m) // 8 * 8, STRIPE), padded(p), 8 * STRIPE)
        self.panel = np.empty((3 * m, self.panel_width + 8))
        self.of_one, self.moments = np.zeros((m, 2)), buffer(7, p)
        self.tile = buffer(CHUNK, max(STRIPE, widest_term))
        self.squares = buffer(0, max(STRIPE, widest_term))
        self.weighted, self.gram = buffer(CHUNK, widest_term), buffer(widest_term, widest_term)
        self.operator = np.zeros((0, 0))

    cdef int prepare(self) except -1 nogil:
        """Take up the model that the likelihood holds."""
        cdef idx group, i, rank = self.covariance.widest_rank
        if rank + 3 > self.operator.shape[1]:
            with gil:
                self.operator = None  # freed before its successor is made
                self.operator = np.zeros((self.rows.n + 1, rank + 3))
                self.product = buffer(rank + 2, self.tile.shape[1] - 8)
        for i in range(self.rows.n):
            self.operator[i, 0] = self.covariance.root_weight[i] * self.covariance.root_weight[i]
        for group in range(self.rows.n_groups):
            self.covariance.write_operator(
                group, &self.likelihood.combination[0], &self.operator[self.rows.group_start[group], 1],
                self.operator.shape[1], &self.of_one[group, 0])
        # Keeping every column's numbers pays only if a fair share of the columns will be priced.
        self.has_all = self.rows.p <= min(self.panel_width, 8 * (self.covariance.k + 32))
        self.swept, self.listed.count, self.wanted.count = False, 0, 0
        return 0

    cdef int _apply(self, idx group, Columns columns, idx skip, idx width, bint to_gram) except -1 nogil:
        """Set `product` to the group's operator times some columns, and `squares` to their xᵀV⁻¹x.

        The columns are those of the list, or of the design if it is None. `to_gram` adds XᵀV⁻¹X to `gram`.
        """
        cdef idx first = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx ld = self.tile.shape[1], ldo = self.operator.shape[1], wide = padded(width), count, i, j
        cdef idx rank = self.covariance.rank[group]
        cdef bint small = self.covariance.is_small(group), more = False
        cdef double* squares = &self.squares[0, 0]
        memset(squares, 0, wide * sizeof(double))
        while first < stop or not more:
            count = min(CHUNK, stop - first)
            if count and columns is None:
                self.rows.fill(&self.tile[0, 0], ld, first, count, skip, width)
            elif count:
                columns.fill(&self.tile[0, 0], ld, first, count, skip, width)
            multiply(&self.product[0, 0], ld, &self.operator[first, 1], 1, ldo, &self.tile[0, 0], ld,
                     rank + 2, count, wide, more)
            if not small:
                add_squares(squares, &self.tile[0, 0], ld, &self.operator[first, 0], ldo, count, wide)
            if to_gram and not small:
                for i in range(count):
                    for j in range(width):
                        self.weighted[i, j] = self.operator[first + i, 0] * self.tile[i, j]
                multiply(&self.gram[0, 0], self.gram.shape[1], &self.weighted[0, 0], 1,
                         self.weighted.shape[1], &self.tile[0, 0], ld, width, count, wide, 1)
            self.rows.spend(count * wide * (rank + to_gram * width) / 4)
            first, more = first + count, True
        add_squares(squares, &self.product[2, 0], ld, &PLUS if small else &MINUS, 0, rank, wide)
        if to_gram:
            multiply(&self.gram[0, 0], self.gram.shape[1], &self.product[2, 0], 1, ld,
                     &self.product[2, 0], ld, width, rank, wide, 1 if small else -1)
        return 0

    cdef int _keep(self, idx group, idx place, idx width) except -1 nogil:
        """Put what `_apply` last gave in the panel."""
        memcpy(&self.panel[3 * group, place], &self.product[0, 0], width * sizeof(double))
        memcpy(&self.panel[3 * group + 1, place], &self.product[1, 0], width * sizeof(double))
        memcpy(&self.panel[3 * group + 2, place], &self.squares[0, 0], width * sizeof(double))
        return 0

    cdef int _measure_listed(self) except -1 nogil:
        cdef idx group, done, width
        for group in range(self.rows.n_groups):
            done = 0
            while done < self.listed.count:
                width = min(STRIPE, self.listed.count - done)
                self._apply(group, self.listed, done, width, False)
                self._keep(group, done, width)
                done += width
        return 0

    cdef int sweep(self) except -1 nogil:
        """Set the `moments` of every column, unless that is done."""
        cdef idx column = 0, group, stop, j
        if self.swept:
            return 0
        while column < self.rows.p:
            stop = min(column + BAND, self.rows.p)
            for j in range(7):
                memset(&self.moments[j, column], 0, padded(stop - column) * sizeof(double))
            for group in range(self.rows.n_groups):
                self._sweep_tiles(group, column + self._sweep_at_once(group, column, stop), stop)
            column = stop
        self.swept = True
        return 0

    cdef idx _sweep_at_once(self, idx group, idx column, idx stop) except -1 nogil:
        """Sweep a group that fits one tile, in a single pass. Returns how many columns that covered."""
        cdef idx first = self.rows.group_start[group], count = self.rows.group_start[group + 1] - first
        cdef GroupScan scan
        if not 0 < count <= SCAN_ROWS:
            return 0
        scan.x, scan.ldx, scan.rows = &self.rows.x[0, column], self.rows.p, &self.rows.row[first]
        scan.centre, scan.factor = &self.rows.centre[column], &self.rows.factor[column]
        scan.slope, scan.shift = &self.rows.slope[column], &self.rows.shift[column]
        scan.operator_rows, scan.ld_operator = &self.operator[first, 0], self.operator.shape[1]
        scan.moments, scan.ld_moments = &self.moments[0, column], self.moments.shape[1]
        scan.panel = &self.panel[3 * group, column] if self.has_all else NULL
        scan.ld_panel, scan.of_one = self.panel.shape[1], &self.of_one[group, 0]
        scan.count, scan.rank, scan.width = count, self.covariance.rank[group], (stop - column) // 32 * 32
        scan.ahead, scan.remaining = max(count, 8), self.rows.n - first
        scan_group(&scan)
        self.rows.spend(count * scan.width * (scan.rank + 8) / 4)
        return scan.width

    cdef int _sweep_tiles(self, idx group, idx column, idx stop) except -1 nogil:
        cdef idx width
        while column < stop:
            width = min(STRIPE, stop - column)
            self._apply(group, None, column, width, False)
            add_moments(&self.moments[0, column], self.moments.shape[1], &self.product[0, 0],
                        &self.product[1, 0], &self.squares[0, 0], &self.of_one[group, 0],
                        &self.rows.slope[column], &self.rows.shift[column], padded(width))
            if self.has_all:
                self._keep(group, column, width)
            column += width
        return 0

    cdef int fetch(self, Block block, idx column, double beta) except -1 nogil:
        """Set a block to a column whose coefficient is `beta`."""
        cdef idx place = self._place(column), group
        cdef double slope = self.rows.slope[column], shift = self.rows.shift[column], xr, x1, xx, c, z1
        cdef double total_xx = self.likelihood.column_ridge[column], total_xr = -total_xx * beta
        for group in range(self.rows.n_groups):
            xr, x1 = self.panel[3 * group, place], self.panel[3 * group + 1, place]
            xx = self.panel[3 * group + 2, place]
            c, z1 = slope * xx + shift * x1, slope * x1 + shift * self.of_one[group, 1]
            block.by_group[0, group] = max(slope * c + shift * z1, 0)
            block.by_group[1, group] = slope * xr + shift * self.of_one[group, 0]
            block.by_group[2, group], block.by_group[3, group] = c, z1
            total_xr += xr
            total_xx += xx
        block.xr, block.xx = total_xr, total_xx
        block.n, block.squares = self.likelihood.n * self.likelihood.profiled, self.likelihood.squares
        return self.rows.spend(100 * self.rows.n_groups)

    cdef int fetch_centred(self, Block block, idx column) except -1 nogil:
        """Set a block to a random slope on the centred column, with β held."""
        cdef idx place = self._place(column), group
        for group in range(self.rows.n_groups):
            block.by_group[0, group] = max(self.panel[3 * group + 2, place], 0)
            block.by_group[1, group], block.by_group[2, group] = self.panel[3 * group, place], 0
        block.xr, block.xx = 0, 1
        return 0

    cdef idx _place(self, idx column) except -1 nogil:
        """A column's place in the panel. A missing one is measured, along with those wanted after it."""
        cdef idx j
        if self.has_all:
            self.sweep()
            return column
        for j in range(self.listed.count):
            if self.listed.column[j] == column:
                return j
        self.listed.assign(&column, 1)
        for j in range(self.wanted.count):
            if self.wanted.column[j] == column:
                self.listed.assign(&self.wanted.column[j],
                                   min(self.wanted.count - j, self.panel_width, 4 * STRIPE))
                break
        self._measure_listed()
        return 0

    cdef int term_gram(self, idx column, idx count) except -1 nogil:
        """Set `gram` to XᵀV⁻¹X for some adjacent columns."""
        cdef idx group
        memset(&self.gram[0, 0], 0, count * self.gram.shape[1] * sizeof(double))
        for group in range(self.rows.n_groups):
            self._apply(group, None, column, count, True)
        return 0
