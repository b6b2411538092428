from ..linalg.dense cimport PANEL_CELL, OfOne, idx
from .rows cimport Columns, Rows


cdef class Moments:
    # By column. With z the random column, a group has a = zᵀV⁻¹z, b = zᵀV⁻¹r and c = zᵀV⁻¹x.
    cdef double[::1] xr, xx  # xᵀV⁻¹r and xᵀV⁻¹x
    # Sums over the groups, by factor and column.
    cdef double[:, ::1] own_xr, own_xx  # of xᵀV⁻¹r and xᵀV⁻¹x within a group
    cdef double[:, ::1] a, aa, bb, bc, cc
    cdef double[:, ::1] table  # all of those, in the order that the vector loops know
    cdef idx n_factors, ld  # the second is the stride from one kind of sum to the next

    cdef double* at(self, idx factor, idx column) except NULL nogil
    cdef int clear(self, idx column, idx stop) except -1 nogil


cdef class Products:
    cdef Rows rows
    cdef Moments moments
    cdef double[::1] one_r, one_one  # by group: 1_iᵀV⁻¹r and 1_iᵀV⁻¹1_i
    cdef idx panel_width
    cdef bint sweeps_to_panel  # whether `sweep` can fill the panel
    # The panel has x_iᵀV⁻¹r, x_iᵀV⁻¹1_i and x_iᵀV⁻¹x_i, for the part x_i of a column x that lies in a group.
    # A cell holds one group's for 8 places, and the groups' cells are adjacent, so a column is one stream.
    cdef double* panel
    cdef idx panel_size
    cdef double[:, ::1] whole_x1, whole_xx  # xᵀV⁻¹1_i and xᵀV⁻¹x_i by group and place, with several factors

    cdef inline double* at(self, idx group, idx place) noexcept nogil:
        return &self.panel[((place >> 3) * self.rows.n_groups + group) * <idx>PANEL_CELL + (place & 7)]

    cdef bint claim_panel(self) except -1 nogil
    cdef int keep(self, idx group, idx place, const double* xr, const double* x1, const double* xx,
                  idx width) except -1 nogil
    cdef OfOne of_one(self, idx group) noexcept nogil
    cdef int prepare(self, const double* combination) except -1 nogil
    cdef int sweep(self, bint to_panel) except -1 nogil
    cdef int measure(self, Columns columns, idx skip) except -1 nogil
    cdef int term_gram(self, double* out, idx ld, idx column, idx count) except -1 nogil
    cdef int link(self, double* out, idx pair) except -1 nogil
