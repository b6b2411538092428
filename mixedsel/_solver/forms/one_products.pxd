from ..linalg.dense cimport idx
from ..model.products cimport Moments, Products
from ..model.rows cimport Columns, Sheet
from .one_factor cimport OneFactor


cdef class OneFactorProducts(Products):
    cdef OneFactor covariance
    cdef double[:, ::1] operator  # by row: [W, V⁻¹r, V⁻¹1, Uᵀ]
    cdef double[:, ::1] product  # a group's operator times a tile; its rows are the operator's columns
    cdef double[:, ::1] transposed, rooted  # a group's Fᵀ, and a tile's Z times that
    cdef double[:, ::1] tile, weighted
    cdef double[::1] squares

    cdef int _make_room(self, idx height) except -1 nogil
    cdef int _write_operator(self, idx group, const double* combination) except -1 nogil
    cdef int _apply(self, idx group, Columns columns, const Sheet* sheet, idx skip, idx width, double* gram,
                    idx ld_gram) except -1 nogil
    cdef int _multiply(self, idx group, Columns columns, const Sheet* sheet, idx skip, idx width,
                       double* gram, idx ld_gram) except -1 nogil
    cdef int _keep(self, idx group, idx place, idx width) except -1 nogil
    cdef int sweep_sheet(self, const Sheet* sheet, Moments moments, bint to_panel) except -1 nogil
    cdef idx _sweep_at_once(self, idx group, const Sheet* sheet, Moments moments, idx column, idx stop,
                            bint to_panel) except -1 nogil
    cdef int _sweep_tiles(self, idx group, const Sheet* sheet, Moments moments, idx column, idx stop,
                          bint to_panel) except -1 nogil
