"""Products with some of the rows, and the same columns, of a symmetric matrix.

Scattered columns are reached one entry at a time. If they are crowded, whole rows are faster.
"""

from libc.string cimport memset

from .dense cimport buffer, multiply, multiply_from, multiply_into, padded

cdef idx STRIP = 8  # rows of the submatrix that are held at once
cdef idx SCATTERED_COST = 24  # of reaching one entry, in multiply-adds of a vector loop


cdef class Submatrix:
    """Of at most `size` rows in a matrix of some `order`, for products with at most q rows."""

    def __init__(self, idx q, idx size, idx order, Interruptible task):
        self.task = task
        self.strip, self.expanded = buffer(STRIP, size), buffer(q, order)

    cdef bint _is_crowded(self, idx q, idx first, idx stop) except -1 nogil:
        return self.places[stop - 1] * (q + 1) < (stop - first) * (q + SCATTERED_COST)

    cdef int subtract_gram(self, double* matrix, idx ld, const double* a, idx lda, idx q, idx first,
                           idx stop) except -1 nogil:
        """Take aᵀa from the lower triangle. The upper one is left undefined."""
        cdef const idx* places = self.places
        cdef bint crowded = first < stop and self._is_crowded(q, first, stop)
        cdef idx top = first, count, i, j
        cdef double* row
        cdef const double* update
        for i in range(q if crowded else 0):
            memset(&self.expanded[i, 0], 0, padded(places[stop - 1] + 1) * sizeof(double))
            for j in range(first, stop):
                self.expanded[i, places[j]] = a[i * lda + j]
        while top < stop:
            count = min(STRIP, stop - top)
            if crowded:
                multiply_into(matrix, ld, &places[top], &a[top], 1, lda, &self.expanded[0, 0],
                              self.expanded.shape[1], count, q, padded(places[top + count - 1] + 1), -1)
            else:
                multiply(&self.strip[0, 0], self.strip.shape[1], &a[top], 1, lda, a, lda, count, q,
                         padded(top + count), 0)
                for i in range(count):
                    row, update = &matrix[places[top + i] * ld], &self.strip[i, 0]
                    for j in range(first, top + i + 1):
                        row[places[j]] -= update[j]
            top += count
            self.task.spend(count * top * (q + SCATTERED_COST) / 8)
        return 0

    cdef int premultiply(self, double* out, const double* a, idx lda, idx q, idx first, idx stop,
                         const double* matrix, idx ld) except -1 nogil:
        """Write a times the submatrix, laid out as a is and zero elsewhere. Both triangles are read."""
        cdef const idx* places = self.places
        cdef bint crowded = first < stop and self._is_crowded(q, first, stop)
        cdef idx top = first, wide = padded(stop), count, i, j
        cdef const double* row
        cdef double* gathered
        for i in range(q):
            memset(&out[i * lda], 0, wide * sizeof(double))
        while top < stop:
            count = min(STRIP, stop - top)
            if crowded:
                multiply_from(&self.expanded[0, 0], self.expanded.shape[1], &a[top], lda, 1, matrix, ld,
                              &places[top], q, count, padded(places[stop - 1] + 1), top > first)
            else:
                for i in range(count):
                    row, gathered = &matrix[places[top + i] * ld], &self.strip[i, 0]
                    for j in range(wide):
                        gathered[j] = row[places[j]] if first <= j < stop else 0
                multiply(out, lda, &a[top], lda, 1, &self.strip[0, 0], self.strip.shape[1], q, count, wide, 1)
            top += count
            self.task.spend(count * stop * (q + SCATTERED_COST) / 8)
        for i in range(q if crowded else 0):
            for j in range(first, stop):
                out[i * lda + j] = self.expanded[i, places[j]]
        return 0
