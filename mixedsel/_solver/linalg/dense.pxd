# Matrices are row-major, and `ld` is the stride of a row. A `width` is a multiple of 8: see `padded`.

ctypedef Py_ssize_t idx


cdef extern from "simd_types.h":
    enum: SCAN_ROWS

    enum:  # the rows of a table of moments: see `add_moments`
        MOMENT_XR, MOMENT_XX, MOMENT_A, MOMENT_AA, MOMENT_BB, MOMENT_BC, MOMENT_CC, N_MOMENTS

    enum:  # the columns of a group's operator: W, V⁻¹r, V⁻¹1, and from the last on Uᵀ
        OPERATOR_WEIGHT, OPERATOR_RESIDUAL, OPERATOR_ONE, OPERATOR_ROOT

    enum:  # where a cell of the panel has xᵀV⁻¹r, xᵀV⁻¹1 and xᵀV⁻¹x, and its length
        PANEL_XR, PANEL_X1, PANEL_XX, PANEL_CELL

    ctypedef struct OfOne:
        double r, one  # a group's 1ᵀV⁻¹r and 1ᵀV⁻¹1

    ctypedef struct BlockSums:  # over the groups, with d = 1 / (1 + d_gamma a) and e = b - d_beta c
        double bb, bc, cc  # d b², d b c, d c²
        double a, aa  # d a, d² a²
        double ee, eea  # d² e², d³ e² a

    ctypedef struct GroupScan:
        const double* x  # this and the next four start at the first column to scan
        const double* centre
        const double* factor
        const double* slope
        const double* shift
        const double* operator_rows  # xᵀV⁻¹x is ‖Ux‖² if `rank` is `count`, and otherwise xᵀWx - ‖Ux‖²
        const idx* rows  # the group's `count` rows of x; with those of later groups there are `remaining`
        double* moments
        double* panel  # unless it is NULL, the group's first cell; the next is `ld_panel` further on
        OfOne of_one
        idx ldx, ld_operator, ld_moments, ld_panel, count, rank, remaining
        idx width  # a multiple of 32
        idx ahead  # the rows this much further on are prefetched


cdef inline idx padded(idx count) noexcept nogil:
    return (count + 7) // 8 * 8


cdef object buffer(idx rows, idx columns)

# out (rows × width) = A B, where A[i, t] = a[i * a_row + t * a_column]. A sign of ±1 adds or subtracts it.
cdef void multiply(double* out, idx ld, const double* a, idx a_row, idx a_column, const double* b, idx ldb,
                   idx rows, idx inner, idx width, double sign) noexcept nogil
# The same, with the listed rows of b; and with those of out.
cdef void multiply_from(double* out, idx ld, const double* a, idx a_row, idx a_column, const double* b,
                        idx ldb, const idx* index, idx rows, idx inner, idx width,
                        double sign) noexcept nogil
cdef void multiply_into(double* out, idx ld, const idx* index, const double* a, idx a_row, idx a_column,
                        const double* b, idx ldb, idx rows, idx inner, idx width, double sign) noexcept nogil
# out[i, j] = (x[rows[i], columns[j]] - centre[j]) * factor[j]; NULL columns are 0, 1, 2, ...
# `rows` has `remaining` entries, and those after the first `n_rows` are prefetched.
cdef void gather(double* out, idx ld, const double* x, idx ldx, const idx* rows, idx n_rows, idx remaining,
                 const idx* columns, idx count, const double* centre, const double* factor) noexcept nogil
# out[j] += Σ weight[i * step] a[i, j]²
cdef void add_squares(double* out, const double* a, idx ld, const double* weight, idx step, idx rows,
                      idx width) noexcept nogil
# out = a v
cdef void row_dots(double* out, const double* a, idx ld, const double* v, idx rows, idx width) noexcept nogil
# out = diag(factor) a; out may be a
cdef void scale_rows(double* out, idx ld, const double* a, idx lda, const double* factor, idx rows,
                     idx width) noexcept nogil
# out += diag(factor) a
cdef void add_rows(double* out, idx ld, const double* a, idx lda, const double* factor, idx rows,
                   idx width) noexcept nogil
# out += Sᵀa, and out -= S a. A row of S has `each` entries `factor`, in the columns `index` - origin.
cdef void scatter_rows(double* out, idx ld, const idx* index, idx origin, const double* factor, idx each,
                       const double* a, idx lda, idx rows, idx width) noexcept nogil
cdef void subtract_rows(double* out, idx ld, const idx* index, idx origin, const double* factor, idx each,
                        const double* a, idx lda, idx rows, idx width) noexcept nogil
# a = a diag(factor)
cdef void scale_columns(double* a, idx ld, const double* factor, idx rows, idx width) noexcept nogil
# out = L⁻¹ for L Lᵀ = I + a, with a positive semi-definite. Returns log det (I + a), and destroys a.
cdef double inverse_factor(double* out, double* a, idx ld, idx size) noexcept nogil
# expected[i, j] += a[i, j]², observed[i, j] += v[i] v[j] a[i, j]
cdef void add_curvature(double* expected, double* observed, idx ld, const double* a, idx lda, const double* v,
                        idx rows, idx width) noexcept nogil
# With z = slope x + shift 1, a = z·z, b = z·r and c = z·x: the rows of out gain x·r, x·x, a, a², b², bc, c².
cdef void add_moments(double* out, idx ld, const double* xr, const double* x1, const double* xx,
                      OfOne of_one, const double* slope, const double* shift, idx width) noexcept nogil
# The same, straight from the design matrix and in one pass, for a group of at most SCAN_ROWS rows.
cdef void scan_group(const GroupScan* scan) noexcept nogil
# out = an upper bound on `Pricer._score` times the price, for a term of each single column
cdef void bound_scores(double* out, const double* moments, idx ld, double precision, double ridge,
                       double alpha, idx width) noexcept nogil
cdef void block_sums(BlockSums* out, const double* a, const double* b, const double* c, idx width,
                     double d_gamma, double d_beta) noexcept nogil

# The rest use the lower triangle of a symmetric matrix, and may overwrite the rest of its padded rows.

# out += sign aᵀa
cdef void add_gram(double* out, idx ld, const double* a, idx lda, idx rows, idx size,
                   double sign) noexcept nogil
# a = L for L Lᵀ = a. Returns whether a is positive definite.
cdef bint cholesky(double* a, idx ld, idx size) noexcept nogil
# The same, but a column whose pivot is at most floor[j] gets a zero diagonal and no part in the rest.
cdef void cholesky_skipping(double* a, idx ld, idx size, const double* floor) noexcept nogil
# v = L⁻¹ v, and v = L⁻ᵀ v; an entry is zero where the diagonal is
cdef void solve_lower(const double* factor, idx ld, idx size, double* v) noexcept nogil
cdef void solve_upper(const double* factor, idx ld, idx size, double* v) noexcept nogil
# Each row v of b becomes L⁻¹ v.
cdef void solve_rows(const double* factor, idx ld, idx size, double* b, idx ldb, idx rows) noexcept nogil
# factor = (L Lᵀ)⁻¹, in both triangles
cdef void invert(double* factor, idx ld, idx size) noexcept nogil
