from ..linalg.dense cimport idx
from ..model.rows cimport Columns, Rows
from .several_factors cimport SeveralFactors


cdef class GroupWhitening:
    # A *position* is a place in `Rows.by_group`, so each row has one for each factor.
    cdef Rows rows
    cdef idx[::1] row  # by position: the row of the design
    cdef idx[:, ::1] cell  # by factor and position, numbered as they first appear; the last entry counts them
    cdef idx[:, ::1] order  # by factor: all the factors, from the smallest cells to the largest
    cdef idx[::1] batch_start, first_batch  # a batch is a run of groups; by factor, its first batch
    cdef idx[::1] width  # by factor: the most columns for `apply`

    cdef idx q
    cdef idx[:, ::1] step_factor  # by factor and step: the effect's own factor, or -1 if the step is void
    cdef double[:, ::1] direction  # η, by step and position; the row after the last is the whitened constant
    cdef double[::1] row_scale, solved  # by position: W^½ with the steps for cells of one row; and V⁻¹r
    cdef double[::1] by_cell, by_level

    cdef double[::1] tile, sums  # a batch's rows, and its cells' products with η
    cdef idx ld
    cdef double[:, ::1] xr, x1, xx  # what `apply` gives, by group of the batch

    cdef int _number_cells(self) except -1
    cdef int _make_batches(self) except -1
    cdef int prepare(self, SeveralFactors covariance, const double* solved) except -1 nogil
    cdef int _add_step(self, idx factor, idx step, idx other, double gamma) except -1 nogil
    cdef const double* constant(self) except NULL nogil
    cdef int apply(self, idx factor, idx batch, Columns columns, idx skip, idx width) except -1 nogil
