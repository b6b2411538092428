"""Decides which columns' products with V⁻¹ are computed and kept, and hands them out one column at a time."""

import numpy as np

from ..forms.one_products cimport OneFactorProducts
from ..forms.several_products cimport SeveralFactorsProducts
from ..forms.summed cimport SummedProducts
from ..linalg.dense cimport PANEL_CELL, PANEL_X1, PANEL_XR, PANEL_XX
from ..model.rows cimport STRIPE
from ..model.state cimport Rules

# Keeping every column's products pays only if a fair share will be priced: the model's and a shortlist.
cdef idx COLUMNS_PER_PRICED = 8, USUAL_SHORTLIST = 32
cdef idx MOST_MEASURED = 4 * STRIPE  # at once; a longer list would push its own start out of the cache


cdef class Scan:
    def __init__(self, Likelihood likelihood, Rules rules):
        self.likelihood, self.rows = likelihood, likelihood.covariance.rows
        form = SeveralFactorsProducts if self.rows.n_factors > 1 else (
            OneFactorProducts if likelihood.covariance.reads_rows else SummedProducts)
        self.products = form(likelihood.covariance, rules)
        self.moments = self.products.moments
        self.listed, self.wanted = Columns(self.rows), Columns(self.rows)
        self.place = np.zeros(self.rows.p, np.intp)

    cdef int prepare(self) except -1 nogil:
        """Take up the model that the likelihood holds."""
        cdef idx priced = self.likelihood.covariance.k + USUAL_SHORTLIST
        self.products.prepare(&self.likelihood.combination[0])
        self.has_all = self.products.sweeps_to_panel and self.rows.p <= min(
            self.products.panel_width, COLUMNS_PER_PRICED * priced)
        self.swept = False
        self.listed.clear()
        return self.wanted.clear()

    cdef int sweep(self) except -1 nogil:
        """Set the `moments` of every column, unless that is done."""
        if self.has_all and not self.products.claim_panel():
            self.swept = False
        if not self.swept:
            self.products.sweep(self.has_all)
        self.swept = True
        return 0

    cdef int expect(self, const idx* columns, idx count) except -1 nogil:
        """Say which columns will be fetched next, so that one pass over the rows can serve them all."""
        return self.wanted.assign(columns, count)

    cdef int fetch(self, Block block, idx factor, idx column, double beta) except -1 nogil:
        """Set a block to a column whose coefficient is `beta`, and to its slope on a factor."""
        cdef idx place = self._place(column), first = self.rows.first_group[factor], group, i
        cdef double slope = self.rows.slope[column], shift = self.rows.shift[column], xr, x1, xx, z1
        cdef double total_xx = self.likelihood.column_ridge[column], total_xr = -total_xx * beta
        cdef const double* cell = self.products.at(first, place)
        block.resize(self.rows.n_levels[factor])
        for i in range(block.n_groups):
            group = first + i
            xr, x1, xx = cell[<idx>PANEL_XR], cell[<idx>PANEL_X1], cell[<idx>PANEL_XX]
            block.z1[i] = z1 = slope * x1 + shift * self.products.one_one[group]
            block.a[i] = max(slope * (slope * xx + shift * x1) + shift * z1, 0)
            block.b[i] = slope * xr + shift * self.products.one_r[group]
            if self.rows.n_factors > 1:
                x1, xx = self.products.whole_x1[group, place], self.products.whole_xx[group, place]
            block.c[i] = slope * xx + shift * x1
            total_xr, total_xx, cell = total_xr + xr, total_xx + xx, cell + <idx>PANEL_CELL
        block.xr, block.xx = total_xr, total_xx
        block.set_scale(self.likelihood)
        return self.rows.spend(100 * block.n_groups)

    cdef int fetch_centred(self, Block block, idx factor, idx column) except -1 nogil:
        """Set a block to a random slope on the centred column, with β held."""
        cdef idx place = self._place(column), first = self.rows.first_group[factor], i
        block.resize(self.rows.n_levels[factor])
        for i in range(block.n_groups):
            block.a[i] = max(self.products.at(first + i, place)[<idx>PANEL_XX], 0)
            block.b[i] = self.products.at(first + i, place)[<idx>PANEL_XR]
        return block.hold_beta()

    cdef bint _is_listed(self, idx column) except -1 nogil:
        return self.place[column] < self.listed.count and self.listed.column[self.place[column]] == column

    cdef idx _place(self, idx column) except -1 nogil:
        """A column's place in the panel. A missing one is measured, along with those wanted after it."""
        cdef idx first = 0, missing = 1, known, stop, j
        if self.has_all:
            self.sweep()
            return column
        if not self.products.claim_panel():
            self.listed.clear()
        if self._is_listed(column):
            return self.place[column]
        while first < self.wanted.count and self.wanted.column[first] != column:
            first += 1
        stop = min(self.wanted.count, first + min(self.products.panel_width, MOST_MEASURED))
        for j in range(first + 1, stop):
            missing += not self._is_listed(self.wanted.column[j])
        if self.listed.count + missing > self.products.panel_width:
            self.listed.clear()
        known = self.place[column] = self.listed.count
        self.listed.append(column)
        for j in range(first + 1, stop):
            if not self._is_listed(self.wanted.column[j]):
                self.place[self.wanted.column[j]] = self.listed.count
                self.listed.append(self.wanted.column[j])
        self.products.measure(self.listed, known)
        return known
