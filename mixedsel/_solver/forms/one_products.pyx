"""The products of candidate columns with V⁻¹, for one grouping factor.

A group's V⁻¹ is UᵀU if it is small, and W - UᵀU if not, where U has `rank` rows.
"""

import numpy as np

from libc.string cimport memcpy, memset

from ..linalg.dense cimport (
    OPERATOR_ONE, OPERATOR_RESIDUAL, OPERATOR_ROOT, OPERATOR_WEIGHT, PANEL_CELL, SCAN_ROWS, GroupScan,
    add_moments, add_squares, buffer, multiply, padded, row_dots, scan_group,
)
from ..model.rows cimport CHUNK, STRIPE, Rows
from ..model.state cimport Rules

cdef double PLUS = 1, MINUS = -1
cdef idx ROWS_FOR_WHOLE_PANEL = 7  # a group; a panel of all columns is then under half the design's size
cdef idx BAND = 256  # columns swept together, so that their moments stay in the first-level cache


cdef class OneFactorProducts(Products):
    """The hot loop: group by group, vectorised across columns."""

    def __init__(self, OneFactor covariance, Rules rules):
        cdef Rows rows = covariance.rows
        cdef bint has_room = rows.p <= 4 * STRIPE and rows.n >= ROWS_FOR_WHOLE_PANEL * rows.n_groups
        super().__init__(rows, 4 * STRIPE if has_room else STRIPE)
        self.covariance, self.operator, self.sweeps_to_panel = covariance, np.zeros((0, 0)), True
        self.tile, self.weighted = buffer(CHUNK, max(STRIPE, rules.widest)), buffer(CHUNK, rules.widest)
        self.squares = buffer(0, max(STRIPE, rules.widest))[0]

    cdef int _make_room(self, idx height) except -1 nogil:
        cdef idx size = <idx>OPERATOR_ROOT + self.covariance.widest_rank
        if size > self.operator.shape[1] or height >= self.operator.shape[0]:
            with gil:
                self.operator = None  # freed before the next is made
                self.operator = np.zeros((height + 1, size))
                self.product = buffer(size, self.tile.shape[1] - 8)
                self.transposed, self.rooted = buffer(size, size), buffer(CHUNK, size)
        return 0

    cdef bint claim_panel(self) except -1 nogil:
        """A fit needs no panel and pricing needs no stack, so they share the memory."""
        cdef bint is_intact = self.covariance.stack_is_lent
        self.panel = self.covariance.lend_stack(self.panel_size)
        return is_intact

    cdef int prepare(self, const double* combination) except -1 nogil:
        cdef idx group
        if self.covariance.stack_is_lent:  # so no model was loaded since the last call
            return 0
        self._make_room(self.rows.n)
        for group in range(self.rows.n_groups):
            self.covariance.whiten_residual(group, combination)
            self._write_operator(group, combination)
        return 0

    cdef int _write_operator(self, idx group, const double* combination) except -1 nogil:
        """Also set the group's `one_r` and `one_one`."""
        cdef idx first = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx rank = self.covariance.rank[group], k = self.covariance.k, count, i, j
        cdef idx ld = self.covariance.added.ld
        cdef bint small = self.covariance.is_small(group)
        cdef const double* factor = self.covariance.factor_of(group)
        cdef const double* left = &self.covariance.left[0]
        cdef const double* right = &self.covariance.right[0]
        cdef double* tile = self.covariance.added.next_rows()
        cdef double* eta = &self.covariance.eta[0]
        cdef double* out
        cdef double sign = 1 if small else -1, total_r = 0, total_one = 0, of_residual, of_one, root, entry
        cdef idx ldr = self.rooted.shape[1]
        cdef const double* rooted = &self.transposed[0, 0] if small else &self.rooted[0, 0]
        for i in range(rank):
            for j in range(rank):
                self.transposed[j, i] = factor[i * rank + j]
        while first < stop:
            count = rank if small else min(CHUNK, stop - first)
            if not small:
                self.covariance._read(tile, ld, first, count)
                self.covariance._weigh(tile, ld, tile, ld, first, count)
                row_dots(eta, tile, ld, combination, count, padded(k + 1))
                multiply(&self.rooted[0, 0], ldr, &tile[k + 1], ld, 1, &self.transposed[0, 0], ldr, count,
                         rank, padded(rank), 0)
            for i in range(count):
                out, root = &self.operator[first + i, 0], self.covariance.root_weight[first + i]
                of_residual, of_one = 0 if small else eta[i], 0 if small else root
                for j in range(rank):
                    entry = rooted[i * ldr + j]
                    of_residual += sign * entry * left[j]
                    of_one += sign * entry * right[j]
                    out[<idx>OPERATOR_ROOT + j] = root * entry
                out[<idx>OPERATOR_WEIGHT] = root * root
                out[<idx>OPERATOR_RESIDUAL], out[<idx>OPERATOR_ONE] = root * of_residual, root * of_one
                total_r, total_one = total_r + root * of_residual, total_one + root * of_one
            first += count
        self.one_r[group], self.one_one[group] = total_r, total_one
        return 0

    cdef int _apply(self, idx group, Columns columns, const Sheet* sheet, idx skip, idx width, double* gram,
                    idx ld_gram) except -1 nogil:
        """Set `product` for some columns, and `squares` to their xᵀV⁻¹x. Any `gram` gains XᵀV⁻¹X.

        The columns are those of the list, or of the sheet if it is None.
        """
        cdef idx ld = self.tile.shape[1], wide = padded(width), rank = self.covariance.rank[group]
        cdef bint small = self.covariance.is_small(group)
        cdef double* rooted = &self.product[<idx>OPERATOR_ROOT, 0]
        memset(&self.squares[0], 0, wide * sizeof(double))
        self._multiply(group, columns, sheet, skip, width, gram, ld_gram)
        add_squares(&self.squares[0], rooted, ld, &PLUS if small else &MINUS, 0, rank, wide)
        if gram:
            multiply(gram, ld_gram, rooted, 1, ld, rooted, ld, width, rank, wide, 1 if small else -1)
        return 0

    cdef int _multiply(self, idx group, Columns columns, const Sheet* sheet, idx skip, idx width,
                       double* gram, idx ld_gram) except -1 nogil:
        """Set `product`, and for a large group add the part in W to `squares` and `gram`."""
        cdef idx first = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx ld = self.tile.shape[1], ldo = self.operator.shape[1], wide = padded(width), count
        cdef idx rank = self.covariance.rank[group]
        cdef bint small = self.covariance.is_small(group), more = False
        cdef double* tile = &self.tile[0, 0]
        cdef idx i, j
        while first < stop or not more:
            count = min(CHUNK, stop - first)
            if count and columns is None:
                self.rows.fill_from(sheet, tile, ld, first, count, skip, width)
            elif count:
                columns.fill(tile, ld, first, count, skip, width)
            multiply(&self.product[<idx>OPERATOR_RESIDUAL, 0], ld,
                     &self.operator[first, <idx>OPERATOR_RESIDUAL], 1, ldo, tile, ld,
                     rank + OPERATOR_ROOT - OPERATOR_RESIDUAL, count, wide, more)
            if not small:
                add_squares(&self.squares[0], tile, ld, &self.operator[first, <idx>OPERATOR_WEIGHT], ldo,
                            count, wide)
            if gram and not small:
                for i in range(count):
                    for j in range(width):
                        self.weighted[i, j] = self.operator[first + i, <idx>OPERATOR_WEIGHT] * self.tile[i, j]
                multiply(gram, ld_gram, &self.weighted[0, 0], 1, self.weighted.shape[1], tile, ld, width,
                         count, wide, 1)
            self.rows.spend(count * wide * (rank + (width if gram else 0)) / 4)
            first, more = first + count, True
        return 0

    cdef int _keep(self, idx group, idx place, idx width) except -1 nogil:
        """Put what `_apply` last gave in the panel."""
        return self.keep(group, place, &self.product[<idx>OPERATOR_RESIDUAL, 0],
                         &self.product[<idx>OPERATOR_ONE, 0], &self.squares[0], width)

    cdef int measure(self, Columns columns, idx skip) except -1 nogil:
        cdef idx group, done, width
        for group in range(self.rows.n_groups):
            done = skip
            while done < columns.count:
                width = min(STRIPE, columns.count - done)
                self._apply(group, columns, NULL, done, width, NULL, 0)
                self._keep(group, done, width)
                done += width
        return 0

    cdef int sweep(self, bint to_panel) except -1 nogil:
        return self.sweep_sheet(&self.rows.design, self.moments, to_panel)

    cdef int sweep_sheet(self, const Sheet* sheet, Moments moments, bint to_panel) except -1 nogil:
        cdef idx column = 0, group, stop, done
        while column < sheet.p:
            stop = min(column + BAND, sheet.p)
            moments.clear(column, stop)
            for group in range(self.rows.n_groups):
                done = self._sweep_at_once(group, sheet, moments, column, stop, to_panel)
                self._sweep_tiles(group, sheet, moments, column + done, stop, to_panel)
            column = stop
        return 0

    cdef idx _sweep_at_once(self, idx group, const Sheet* sheet, Moments moments, idx column, idx stop,
                            bint to_panel) except -1 nogil:
        """Sweep a group that fits one tile, in a single pass. Returns how many columns that covered."""
        cdef idx first = self.rows.group_start[group], count = self.rows.group_start[group + 1] - first
        cdef GroupScan scan
        if not (0 < count <= SCAN_ROWS and self.covariance.reads_rows):
            return 0
        scan.x, scan.ldx, scan.rows = &sheet.x[column], sheet.ld, &sheet.row[first]
        scan.centre, scan.factor = &sheet.centre[column], &sheet.factor[column]
        scan.slope, scan.shift = &sheet.slope[column], &sheet.shift[column]
        scan.operator_rows, scan.ld_operator = &self.operator[first, 0], self.operator.shape[1]
        scan.moments, scan.ld_moments = moments.at(0, column), moments.ld
        scan.panel, scan.of_one = self.at(group, column) if to_panel else NULL, self.of_one(group)
        scan.ld_panel = self.rows.n_groups * <idx>PANEL_CELL
        scan.count, scan.rank, scan.width = count, self.covariance.rank[group], (stop - column) // 32 * 32
        scan.ahead, scan.remaining = max(count, 8), self.rows.n - first
        scan_group(&scan)
        self.rows.spend(count * scan.width * (scan.rank + 8) / 4)
        return scan.width

    cdef int _sweep_tiles(self, idx group, const Sheet* sheet, Moments moments, idx column, idx stop,
                          bint to_panel) except -1 nogil:
        cdef idx width
        while column < stop:
            width = min(STRIPE, stop - column)
            self._apply(group, None, sheet, column, width, NULL, 0)
            add_moments(moments.at(0, column), moments.ld, &self.product[<idx>OPERATOR_RESIDUAL, 0],
                        &self.product[<idx>OPERATOR_ONE, 0], &self.squares[0], self.of_one(group),
                        &sheet.slope[column], &sheet.shift[column], padded(width))
            if to_panel:
                self._keep(group, column, width)
            column += width
        return 0

    cdef int term_gram(self, double* out, idx ld, idx column, idx count) except -1 nogil:
        cdef idx group
        memset(out, 0, count * ld * sizeof(double))
        for group in range(self.rows.n_groups):
            self._apply(group, None, &self.rows.design, column, count, out, ld)
        return 0

    cdef int link(self, double* out, idx pair) except -1 nogil:
        memcpy(out, &self.covariance.links[pair, 0], self.rows.n_groups * sizeof(double))
        return 0
