"""What the search may ask of V⁻¹: its products with candidate columns, in total and group by group."""

import numpy as np

from libc.string cimport memset

from ..linalg.dense cimport (
    MOMENT_A, MOMENT_AA, MOMENT_BB, MOMENT_BC, MOMENT_CC, MOMENT_XR, MOMENT_XX, N_MOMENTS, PANEL_X1,
    PANEL_XR, PANEL_XX, buffer, padded,
)
from .rows cimport STRIPE

# The panel may take 4 MB, or a sixteenth of the design's memory.
cdef idx PANEL_DOUBLES = 1 << 19, DESIGN_PER_PANEL = 16
cdef idx WIDEST_PANEL = 8 * STRIPE  # wider than any list of columns that one move prices


cdef class Moments:
    def __init__(self, idx p, idx n_factors):
        self.table = buffer(N_MOMENTS * n_factors - 1, p)
        self.n_factors, self.ld = n_factors, n_factors * self.table.shape[1]
        sums = np.asarray(self.table).reshape(N_MOMENTS, n_factors, -1)
        self.own_xr, self.own_xx = sums[MOMENT_XR], sums[MOMENT_XX]
        self.a, self.aa = sums[MOMENT_A], sums[MOMENT_AA]
        self.bb, self.bc, self.cc = sums[MOMENT_BB], sums[MOMENT_BC], sums[MOMENT_CC]
        self.xr, self.xx = self.own_xr[0], self.own_xx[0]
        if n_factors > 1:
            self.xx = np.zeros(p)

    cdef double* at(self, idx factor, idx column) except NULL nogil:
        return &self.table[factor, column]

    cdef int clear(self, idx column, idx stop) except -1 nogil:
        cdef idx j
        for j in range(self.table.shape[0]):
            memset(&self.table[j, column], 0, padded(stop - column) * sizeof(double))
        return 0


cdef class Products:
    """Each form of the covariance has its own subclass."""

    def __init__(self, Rows rows, idx least_width):
        cdef idx m = rows.n_groups, budget = max(PANEL_DOUBLES, rows.n * rows.p // DESIGN_PER_PANEL)
        self.rows, self.moments = rows, Moments(rows.p, rows.n_factors)
        # Each refill is a pass over the design, so even past the budget the panel holds a whole shortlist.
        self.panel_width = min(max(budget // (3 * m) // 8 * 8, least_width), padded(rows.p), WIDEST_PANEL)
        self.panel_size = 3 * m * padded(self.panel_width)
        self.one_r, self.one_one = np.zeros((2, m))

    cdef bint claim_panel(self) except -1 nogil:
        """Set `panel`, before any use of it. Returns whether it still holds what was last put there."""
        raise NotImplementedError

    cdef int keep(self, idx group, idx place, const double* xr, const double* x1, const double* xx,
                  idx width) except -1 nogil:
        """Put a group's products in the panel, from this place on."""
        cdef double* cell
        cdef idx j
        for j in range(width):
            cell = self.at(group, place + j)
            cell[<idx>PANEL_XR], cell[<idx>PANEL_X1], cell[<idx>PANEL_XX] = xr[j], x1[j], xx[j]
        return 0

    cdef OfOne of_one(self, idx group) noexcept nogil:
        return OfOne(self.one_r[group], self.one_one[group])

    cdef int prepare(self, const double* combination) except -1 nogil:
        """Take up the covariance as it stands, and the residual r = [X r] combination."""
        raise NotImplementedError

    cdef int sweep(self, bint to_panel) except -1 nogil:
        """Set the `moments` of every column. `to_panel` also puts the columns in the panel, in order."""
        raise NotImplementedError

    cdef int measure(self, Columns columns, idx skip) except -1 nogil:
        """Put the listed columns, after the first `skip`, in those places of the panel."""
        raise NotImplementedError

    cdef int term_gram(self, double* out, idx ld, idx column, idx count) except -1 nogil:
        """Write XᵀV⁻¹X for some adjacent columns."""
        raise NotImplementedError

    cdef int link(self, double* out, idx pair) except -1 nogil:
        """For a pair given to `widen`, write each group's z_effectᵀV⁻¹z, with z the slot's random column."""
        raise NotImplementedError
