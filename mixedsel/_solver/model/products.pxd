from ..linalg.dense cimport OfOne, idx
from .rows cimport Columns, Rows


cdef class Moments:
    # By column. With z the random column, a group has a = zᵀV⁻¹z, b = zᵀV⁻¹r and c = zᵀV⁻¹x.
    cdef double[::1] xr, xx  # xᵀV⁻¹r and xᵀV⁻¹x
    cdef double[::1] a, aa, bb, bc, cc  # sums over the groups
    cdef double[:, ::1] table  # all of them, in the order that the vector loops know

    cdef int clear(self, idx column, idx stop) except -1 nogil


cdef class Products:
    cdef Rows rows
    cdef Moments moments
    cdef double[::1] one_r, one_one  # by group: 1ᵀV⁻¹r and 1ᵀV⁻¹1
    cdef idx panel_width
    cdef double[:, ::1] xr, x1, xx  # the panel, by group and place: xᵀV⁻¹r, xᵀV⁻¹1 and xᵀV⁻¹x

    cdef OfOne of_one(self, idx group) noexcept nogil
    cdef int prepare(self, const double* combination) except -1 nogil
    cdef int sweep(self, bint to_panel) except -1 nogil
    cdef int measure(self, Columns columns) except -1 nogil
    cdef int term_gram(self, double* out, idx ld, idx column, idx count) except -1 nogil
    cdef int link(self, double* out, idx effect, idx slot) except -1 nogil
