"""Decides which columns' products with V⁻¹ are computed and kept, and hands them out one column at a time."""

from ..model.rows cimport STRIPE

# Keeping every column's products pays only if a fair share will be priced: the model's and a shortlist.
cdef idx COLUMNS_PER_PRICED = 8, USUAL_SHORTLIST = 32
cdef idx MOST_MEASURED = 4 * STRIPE  # at once; a longer list would push its own start out of the cache


cdef class Scan:
    def __init__(self, Likelihood likelihood, idx widest_term):
        self.likelihood, self.rows = likelihood, likelihood.covariance.rows
        self.products = likelihood.covariance.products(widest_term)
        self.moments = self.products.moments
        self.listed, self.wanted = Columns(self.rows), Columns(self.rows)

    cdef int prepare(self) except -1 nogil:
        """Take up the model that the likelihood holds."""
        cdef idx priced = self.likelihood.covariance.k + USUAL_SHORTLIST
        self.products.prepare(&self.likelihood.combination[0])
        self.has_all = self.rows.p <= min(self.products.panel_width, COLUMNS_PER_PRICED * priced)
        self.swept = False
        self.listed.clear()
        return self.wanted.clear()

    cdef int sweep(self) except -1 nogil:
        """Set the `moments` of every column, unless that is done."""
        if not self.swept:
            self.products.sweep(self.has_all)
        self.swept = True
        return 0

    cdef int expect(self, const idx* columns, idx count) except -1 nogil:
        """Say which columns will be fetched next, so that one pass over the rows can serve them all."""
        return self.wanted.assign(columns, count)

    cdef int fetch(self, Block block, idx column, double beta) except -1 nogil:
        """Set a block to a column whose coefficient is `beta`."""
        cdef idx place = self._place(column), group
        cdef double slope = self.rows.slope[column], shift = self.rows.shift[column], xr, x1, xx, c, z1
        cdef double total_xx = self.likelihood.column_ridge[column], total_xr = -total_xx * beta
        for group in range(self.rows.n_groups):
            xr, x1 = self.products.xr[group, place], self.products.x1[group, place]
            xx = self.products.xx[group, place]
            c, z1 = slope * xx + shift * x1, slope * x1 + shift * self.products.one_one[group]
            block.a[group] = max(slope * c + shift * z1, 0)
            block.b[group] = slope * xr + shift * self.products.one_r[group]
            block.c[group], block.z1[group] = c, z1
            total_xr += xr
            total_xx += xx
        block.xr, block.xx = total_xr, total_xx
        block.set_scale(self.likelihood)
        return self.rows.spend(100 * self.rows.n_groups)

    cdef int fetch_centred(self, Block block, idx column) except -1 nogil:
        """Set a block to a random slope on the centred column, with β held."""
        cdef idx place = self._place(column), group
        for group in range(self.rows.n_groups):
            block.a[group] = max(self.products.xx[group, place], 0)
            block.b[group] = self.products.xr[group, place]
        return block.hold_beta()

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
                                   min(self.wanted.count - j, self.products.panel_width, MOST_MEASURED))
                break
        self.products.measure(self.listed)
        return 0
