"""The Cholesky factor and the inverse of a large matrix, in pieces short enough to stop between."""

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dlauum, dtrtri

from .dense cimport cholesky

cdef double WORK_BETWEEN_POLLS = 2e7  # multiply-adds: some milliseconds
cdef idx STRIP = 256  # rows for one call of BLAS: near its peak speed, and under a tenth of a second
# The inverse takes an eighth of the columns at a time, within these bounds: LAPACK is slow on the diagonal.
cdef idx LEAST_BLOCK = 24, MOST_BLOCK = 192


cdef class Interruptible:
    """Work that runs without the GIL, and calls `poll` now and then."""

    cdef int spend(self, double work) except -1 nogil:
        """Count work done, and now and then let Ctrl-C or another thread stop it."""
        self.work += work
        if self.work > WORK_BETWEEN_POLLS:
            self.work = 0
            with gil:
                PyErr_CheckSignals()
                self.poll()
        return 0


cdef void product(double* out, int ld, char* a_form, const double* a, int lda, char* b_form, const double* b,
                  int ldb, int rows, int inner, int columns, double sign, double keep) noexcept nogil:
    """out = keep out + sign A B, where a form of "T" transposes what is stored."""
    if rows > 0 and columns > 0:
        dgemm(b_form, a_form, &columns, &rows, &inner, &sign, <double*>b, &ldb, <double*>a, &lda, &keep, out,
              &ld)


cdef bint cholesky_blocked(double* a, idx ld, idx size, Interruptible task) except -1 nogil:
    cdef int stride = ld, width, count
    cdef idx left = 0, right, top
    cdef double one = 1, minus = -1
    while left < size:
        width = min(STRIP, size - left)
        top = right = left + width
        if not cholesky(&a[left * ld + left], ld, width):
            return False
        while top < size:
            count = min(STRIP, size - top)
            dtrsm("L", "U", "T", "N", &width, &count, &one, &a[left * ld + left], &stride,
                  &a[top * ld + left], &stride)
            product(&a[top * ld + right], ld, "N", &a[top * ld + left], ld, "T", &a[right * ld + left], ld,
                    count, width, top - right, -1, 1)
            dsyrk("U", "T", &count, &width, &minus, &a[top * ld + left], &stride, &one, &a[top * ld + top],
                  &stride)
            top += count
            task.spend(<double>count * width * (top - left) / 8)
        left = right
    return True


cdef int solve_blocked(const double* factor, idx ld, idx size, double* b, idx ldb, idx width, bint transposed,
                       Interruptible task) except -1 nogil:
    cdef int stride = ld, b_stride = ldb, columns = width, count
    cdef idx n_strips = (size + STRIP - 1) // STRIP, strip, top
    cdef double one = 1
    for strip in range(n_strips):
        top = STRIP * (n_strips - 1 - strip if transposed else strip)
        count = min(STRIP, size - top)
        if top and not transposed:
            product(&b[top * ldb], ldb, "N", &factor[top * ld], ld, "N", b, ldb, count, top, width, -1, 1)
        dtrsm("R", "U", <char*>"T" if transposed else <char*>"N", "N", &columns, &count, &one,
              <double*>&factor[top * ld + top], &stride, &b[top * ldb], &b_stride)
        if transposed:
            product(b, ldb, "T", &factor[top * ld], ld, "N", &b[top * ldb], ldb, top, count, width, -1, 1)
        task.spend(<double>count * width * (top + count) / 4)
    return 0


cdef idx inverse_scratch(idx size) noexcept nogil:
    return (size + MOST_BLOCK) * MOST_BLOCK


cdef int invert_blocked(double* out, double* excess, const double* factor, idx ld, idx size, double* scratch,
                        Interruptible task) except -1 nogil:
    """Takahashi's recurrence. For a block j of columns and the later ones b, with C = L_bj L_jj⁻¹,

        Σ_bj = -Σ_bb C,    Σ_jj = L_jj⁻ᵀ L_jj⁻¹ - Cᵀ Σ_bj
    """
    cdef idx block = min(max(size // 8, LEAST_BLOCK), MOST_BLOCK), right = size, left, top, count, i, j
    cdef int width, rest, info = 0
    cdef double one = 1
    cdef double* corner
    while right > 0:
        left = max(right - block, 0)
        width, rest, corner = right - left, size - right, &out[left * ld + left]
        for i in range(size - left):
            memcpy(&scratch[i * width], &factor[(left + i) * ld + left], width * sizeof(double))
        dtrtri("U", "N", &width, scratch, &width, &info)
        for i in range(width):
            memset(&corner[i * ld], 0, width * sizeof(double))
        if rest:
            dtrmm("L", "U", "N", "N", &width, &rest, &one, scratch, &width, &scratch[width * width], &width)
            top = right
            while top < size:
                count = min(2 * STRIP, size - top)
                product(&out[top * ld + left], ld, "N", &out[top * ld + right], ld, "N",
                        &scratch[width * width], width, count, rest, width, -1, 0)
                top += count
                task.spend(<double>count * rest * width / 8)
            product(corner, ld, "T", &scratch[width * width], width, "N", &out[right * ld + left], ld, width,
                    rest, width, -1, 0)
        for j in range(width):
            excess[left + j] = corner[j * ld + j]
            for i in range(j + 1, width):
                excess[left + j] += scratch[i * width + j] ** 2
        dlauum("U", &width, scratch, &width, &info)
        for i in range(width):
            for j in range(i + 1):
                corner[i * ld + j] += scratch[i * width + j]
        _mirror(corner, ld, size - left, width)
        right = left
    return 0


cdef void _mirror(double* a, idx ld, idx rows, idx width) noexcept nogil:
    """Copy the lower triangle's first `width` columns to the upper one's first rows."""
    cdef idx i, j
    for i in range(rows):
        for j in range(min(i, width)):
            a[j * ld + i] = a[i * ld + j]
