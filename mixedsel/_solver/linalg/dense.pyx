"""Dense linear algebra: the vector loops of simd.h, and a thin wrapper over SciPy's BLAS and LAPACK.

Fortran sees a row-major lower triangle as an upper one, hence the "U" in every call.
"""

import numpy as np

from libc.math cimport sqrt
from scipy.linalg.cython_blas cimport dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri


cdef extern from "simd.h" nogil:
    int WIDEST
    int simd_lanes
    void simd_multiply(double*, idx, const double*, idx, idx, const double*, idx, idx, idx, idx, double)
    void simd_multiply_from(double*, idx, const double*, idx, idx, const double*, idx, const idx*, idx, idx,
                            idx, double)
    void simd_multiply_into(double*, idx, const idx*, const double*, idx, idx, const double*, idx, idx, idx,
                            idx, double)
    void simd_gather(double*, idx, const double*, idx, const idx*, idx, idx, const idx*, idx,
                     const double*, const double*)
    void simd_add_squares(double*, const double*, idx, const double*, idx, idx, idx)
    void simd_row_dots(double*, const double*, idx, const double*, idx, idx)
    void simd_scale_rows(double*, idx, const double*, idx, const double*, idx, idx)
    void simd_scale_columns(double*, idx, const double*, idx, idx)
    double simd_inverse_factor(double*, double*, idx, idx)
    void simd_add_curvature(double*, double*, idx, const double*, idx, const double*, idx, idx)
    void simd_add_moments(double*, idx, const double*, const double*, const double*, OfOne,
                          const double*, const double*, idx)
    void simd_scan_group(const GroupScan*)
    void simd_bound_scores(double*, const double*, idx, double, double, double, idx)
    void simd_add_rows(double*, idx, const double*, idx, const double*, idx, idx)
    void simd_scatter_rows(double*, idx, const idx*, idx, const double*, idx, const double*, idx, idx, idx)
    void simd_subtract_rows(double*, idx, const idx*, idx, const double*, idx, const double*, idx, idx, idx)
    void simd_add_gram(double*, idx, const double*, idx, idx, idx, double)
    bint simd_cholesky(double*, idx, idx)
    void simd_block_sums(BlockSums*, const double*, const double*, const double*, idx, double, double)

simd_lanes = WIDEST

cdef idx LONG_ROW = 32  # from here a vector loop repays its call
cdef idx OWN_LOOPS_VECTORS = 16  # on rows of fewer vectors, BLAS spends more on packing than on arithmetic


def limit_lanes(int lanes):
    """Use vectors of at most this many doubles, so that tests reach every variant. Returns the limit set."""
    global simd_lanes
    simd_lanes = min(lanes, WIDEST)
    return simd_lanes


cdef object buffer(idx rows, idx columns):
    """Zeros with a spare row and at least 8 spare columns.

    A row is an odd number of whole cache lines, so that rows do not compete for the same cache sets.
    """
    cdef idx ld = (padded(columns) + 8) | 8, size = (rows + 1) * ld
    cdef double[::1] flat = np.zeros(size + 8)
    cdef idx skip = (8 - <size_t>&flat[0] // 8 % 8) % 8
    return flat.base[skip:skip + size].reshape(rows + 1, ld)


cdef void multiply(double* out, idx ld, const double* a, idx a_row, idx a_column, const double* b, idx ldb,
                   idx rows, idx inner, idx width, double sign) noexcept nogil:
    simd_multiply(out, ld, a, a_row, a_column, b, ldb, rows, inner, width, sign)


cdef void multiply_from(double* out, idx ld, const double* a, idx a_row, idx a_column, const double* b,
                        idx ldb, const idx* index, idx rows, idx inner, idx width,
                        double sign) noexcept nogil:
    simd_multiply_from(out, ld, a, a_row, a_column, b, ldb, index, rows, inner, width, sign)


cdef void multiply_into(double* out, idx ld, const idx* index, const double* a, idx a_row, idx a_column,
                        const double* b, idx ldb, idx rows, idx inner, idx width, double sign) noexcept nogil:
    simd_multiply_into(out, ld, index, a, a_row, a_column, b, ldb, rows, inner, width, sign)


cdef void gather(double* out, idx ld, const double* x, idx ldx, const idx* rows, idx n_rows, idx remaining,
                 const idx* columns, idx count, const double* centre, const double* factor) noexcept nogil:
    simd_gather(out, ld, x, ldx, rows, n_rows, remaining, columns, count, centre, factor)


cdef void add_squares(double* out, const double* a, idx ld, const double* weight, idx step, idx rows,
                      idx width) noexcept nogil:
    simd_add_squares(out, a, ld, weight, step, rows, width)


cdef void row_dots(double* out, const double* a, idx ld, const double* v, idx rows, idx width) noexcept nogil:
    simd_row_dots(out, a, ld, v, rows, width)


cdef void scale_rows(double* out, idx ld, const double* a, idx lda, const double* factor, idx rows,
                     idx width) noexcept nogil:
    simd_scale_rows(out, ld, a, lda, factor, rows, width)


cdef void scale_columns(double* a, idx ld, const double* factor, idx rows, idx width) noexcept nogil:
    simd_scale_columns(a, ld, factor, rows, width)


cdef double inverse_factor(double* out, double* a, idx ld, idx size) noexcept nogil:
    return simd_inverse_factor(out, a, ld, size)


cdef void add_curvature(double* expected, double* observed, idx ld, const double* a, idx lda, const double* v,
                        idx rows, idx width) noexcept nogil:
    simd_add_curvature(expected, observed, ld, a, lda, v, rows, width)


cdef void add_moments(double* out, idx ld, const double* xr, const double* x1, const double* xx,
                      OfOne of_one, const double* slope, const double* shift, idx width) noexcept nogil:
    simd_add_moments(out, ld, xr, x1, xx, of_one, slope, shift, width)


cdef void scan_group(const GroupScan* scan) noexcept nogil:
    simd_scan_group(scan)


cdef void bound_scores(double* out, const double* moments, idx ld, double precision, double ridge,
                       double alpha, idx width) noexcept nogil:
    simd_bound_scores(out, moments, ld, precision, ridge, alpha, width)


cdef void add_rows(double* out, idx ld, const double* a, idx lda, const double* factor, idx rows,
                   idx width) noexcept nogil:
    simd_add_rows(out, ld, a, lda, factor, rows, width)


cdef void scatter_rows(double* out, idx ld, const idx* index, idx origin, const double* factor, idx each,
                       const double* a, idx lda, idx rows, idx width) noexcept nogil:
    simd_scatter_rows(out, ld, index, origin, factor, each, a, lda, rows, width)


cdef void subtract_rows(double* out, idx ld, const idx* index, idx origin, const double* factor, idx each,
                        const double* a, idx lda, idx rows, idx width) noexcept nogil:
    simd_subtract_rows(out, ld, index, origin, factor, each, a, lda, rows, width)


cdef void block_sums(BlockSums* out, const double* a, const double* b, const double* c, idx width,
                     double d_gamma, double d_beta) noexcept nogil:
    simd_block_sums(out, a, b, c, width, d_gamma, d_beta)


cdef inline bint is_for_own_loops(idx size) noexcept nogil:
    return size <= OWN_LOOPS_VECTORS * simd_lanes


cdef void add_gram(double* out, idx ld, const double* a, idx lda, idx rows, idx size,
                   double sign) noexcept nogil:
    cdef int n = size, k = rows, stride = lda, out_stride = ld
    cdef double one = 1
    if is_for_own_loops(size):
        simd_add_gram(out, ld, a, lda, rows, size, sign)
    elif rows > 0:
        dsyrk("U", "N", &n, &k, &sign, <double*>a, &stride, &one, out, &out_stride)


cdef bint cholesky(double* a, idx ld, idx size) noexcept nogil:
    cdef int n = size, stride = ld, info = 0
    if is_for_own_loops(size):
        return simd_cholesky(a, ld, size)
    dpotrf("U", &n, a, &stride, &info)
    return info == 0


cdef void cholesky_skipping(double* a, idx ld, idx size, const double* floor) noexcept nogil:
    cdef idx i, j
    cdef double pivot
    for i in range(size):
        solve_lower(a, ld, i, &a[i * ld])
        pivot = a[i * ld + i]
        for j in range(i):
            pivot -= a[i * ld + j] * a[i * ld + j]
        a[i * ld + i] = sqrt(pivot) if pivot > floor[i] else 0


cdef void solve_lower(const double* factor, idx ld, idx size, double* v) noexcept nogil:
    cdef idx i, j
    cdef double rest, whole_vectors
    for i in range(size):
        rest = v[i]
        if i >= LONG_ROW:
            simd_row_dots(&whole_vectors, &factor[i * ld], ld, v, 1, i // 8 * 8)
            rest -= whole_vectors
        for j in range(i // 8 * 8 if i >= LONG_ROW else 0, i):
            rest -= factor[i * ld + j] * v[j]
        v[i] = rest / factor[i * ld + i] if factor[i * ld + i] > 0 else 0


cdef void solve_upper(const double* factor, idx ld, idx size, double* v) noexcept nogil:
    cdef idx i, j
    cdef double solved
    for i in range(size - 1, -1, -1):
        solved = v[i] / factor[i * ld + i] if factor[i * ld + i] > 0 else 0
        v[i] = solved
        for j in range(i):
            v[j] -= factor[i * ld + j] * solved


cdef void solve_rows(const double* factor, idx ld, idx size, double* b, idx ldb, idx rows) noexcept nogil:
    cdef int m = size, n = rows, stride = ld, b_stride = ldb
    cdef double one = 1
    if rows > 0 and size > 0:
        dtrsm("L", "U", "T", "N", &m, &n, &one, <double*>factor, &stride, b, &b_stride)


cdef void invert(double* factor, idx ld, idx size) noexcept nogil:
    cdef int n = size, stride = ld, info = 0
    cdef idx i, j
    if size > 0:
        dpotri("U", &n, factor, &stride, &info)
    for i in range(size):
        for j in range(i):
            factor[j * ld + i] = factor[i * ld + j]
