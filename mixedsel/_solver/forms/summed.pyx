"""One grouping factor and a Gaussian response, from each group's cross-products in place of its rows.

Every group takes Woodbury's form. Nothing here depends on the number of rows.
"""

import numpy as np

from libc.string cimport memcpy, memset

from ..linalg.dense cimport OPERATOR_ONE, OPERATOR_RESIDUAL, OPERATOR_ROOT, multiply, padded
from ..model.response cimport WorkingResponse
from ..model.rows cimport CHUNK, Columns, Rows, Sheet
from ..model.state cimport Rules, State


cdef class SummedFactor(OneFactor):
    def __init__(self, Rows rows, WorkingResponse response, sums):
        super().__init__(rows, response)
        self.sums, self.total, self.reads_rows = sums, sums.sum(axis=0), False
        self.place = np.zeros(rows.p + 2, np.intp)

    cdef int _complete(self, double* row) except -1 nogil:
        """Turn a vector's products with [X y] into those with [X r Z]. The sums are of the centred y."""
        cdef idx k = self.k, j
        row[k] -= (self.beta[0] - self.response.null_eta) * row[0]
        for j in range(1, k):
            row[k] -= self.beta[j] * row[j]
        for j in range(self.q):
            row[k + 1 + j] = self.slope[j] * row[self.random_slot[j]] + self.shift[j] * row[0]
        return 0

    cdef int _start_gram(self, double* gram) except -1 nogil:
        cdef idx k = self.k, ld = self.gram.shape[1], i, j
        self.place[0], self.place[k] = self.rows.p + 1, self.rows.p
        memcpy(&self.place[1], &self.columns.column[0], (k - 1) * sizeof(idx))
        for i in range(k + 1):
            for j in range(k + 1):
                gram[i * ld + j] = self.total[self.place[i], self.place[j]]
            self._complete(&gram[i * ld])
        for j in range(k + 1):
            gram[k * ld + j] = gram[j * ld + k]
        self._complete(&gram[k * ld])
        self.response.total_weight = self.rows.nobs
        return self.added.start(gram, ld, k + 1)

    cdef int _reduce(self, idx group, double* out, idx ld, State state) except -1 nogil:
        cdef const double* of_one = &self.sums[group, self.place[0], 0]
        cdef const double* own
        cdef idx effect, j
        for effect in range(self.rank[group]):
            own = &self.sums[group, self.place[self.random_slot[effect]], 0]
            for j in range(self.k + 1):
                out[j] = self.slope[effect] * own[self.place[j]] + self.shift[effect] * of_one[self.place[j]]
            self._complete(out)
            memset(&out[self.k + 1 + self.q], 0, (self.width - self.k - 1 - self.q) * sizeof(double))
            out += ld
        return self.rows.spend(8 * self.q * self.width)


cdef class SummedProducts(OneFactorProducts):
    """A group's operator has a row for each slot and for the response, and acts on those rows of its sums."""

    def __init__(self, SummedFactor covariance, Rules rules):
        super().__init__(covariance, rules)
        self.summed, self.place = covariance, np.zeros(self.rows.p + 2, np.intp)

    cdef int prepare(self, const double* combination) except -1 nogil:
        cdef idx group
        if self.covariance.stack_is_lent:
            return 0
        self.height = self.covariance.k + 1
        memcpy(&self.place[0], &self.summed.place[0], self.height * sizeof(idx))
        self._make_room(self.rows.n_groups * padded(self.height))
        for group in range(self.rows.n_groups):
            self.covariance.whiten_residual(group, combination)
            self._write_operator(group, combination)
        return 0

    cdef int _write_operator(self, idx group, const double* combination) except -1 nogil:
        cdef idx k = self.height - 1, ld = self.operator.shape[1], rank = self.covariance.rank[group], i, j
        cdef double* out = &self.operator[group * self.height, 0]
        cdef double* root = out + <idx>OPERATOR_ROOT
        cdef double entry, of_residual, of_one
        memset(out, 0, self.height * ld * sizeof(double))
        for i in range(rank):
            for j in range(i + 1):
                entry = self.covariance.factor_of(group)[i * rank + j]
                root[self.covariance.random_slot[j] * ld + i] += entry * self.covariance.slope[j]
                root[i] += entry * self.covariance.shift[j]
        self.one_r[group] = self.one_one[group] = 0
        for j in range(k + 1):
            entry = self.covariance.beta[j] - (j == 0) * self.covariance.response.null_eta
            of_residual, of_one = combination[j] - entry if j < k else 1, j == 0
            for i in range(rank):
                of_residual -= root[j * ld + i] * self.covariance.left[i]
                of_one -= root[j * ld + i] * self.covariance.right[i]
            out[j * ld + <idx>OPERATOR_RESIDUAL], out[j * ld + <idx>OPERATOR_ONE] = of_residual, of_one
            entry = self.summed.sums[group, self.place[0], self.place[j]]
            self.one_r[group] += of_residual * entry
            self.one_one[group] += of_one * entry
        return 0

    cdef int _multiply(self, idx group, Columns columns, const Sheet* sheet, idx skip, idx width,
                       double* gram, idx ld_gram) except -1 nogil:
        cdef idx ld = self.tile.shape[1], first = 0, count, i, j
        cdef idx depth = self.covariance.rank[group] + OPERATOR_ROOT - OPERATOR_RESIDUAL
        while first < self.height:
            count = min(CHUNK, self.height - first)
            for i in range(count):
                copy_columns(&self.tile[i, 0], &self.summed.sums[group, self.place[first + i], 0], columns,
                             skip, width)
            multiply(&self.product[<idx>OPERATOR_RESIDUAL, 0], ld,
                     &self.operator[group * self.height + first, <idx>OPERATOR_RESIDUAL], 1,
                     self.operator.shape[1], &self.tile[0, 0], ld, depth, count, padded(width), first > 0)
            first += count
        copy_columns(&self.squares[0], &self.summed.sums[group, self.rows.p + 2, 0], columns, skip, width)
        for i in range(width if gram else 0):
            for j in range(width):
                gram[i * ld_gram + j] += self.summed.sums[group, skip + i, skip + j]
        return self.rows.spend(self.height * width * depth / 4)


cdef inline int copy_columns(double* out, const double* row, Columns columns, idx skip,
                             idx width) except -1 nogil:
    """Listed columns, or adjacent ones if there is no list."""
    cdef idx j
    if columns is None:
        memcpy(out, &row[skip], width * sizeof(double))
    else:
        for j in range(width):
            out[j] = row[columns.column[skip + j]]
    return 0
