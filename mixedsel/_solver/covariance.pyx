"""The one place that knows the form of V⁻¹, where V_i = W_i⁻¹ + Z_i diag(γ) Z_iᵀ.

Write A_i = W_i^½ [X r Z] for group i. With q random effects, the group keeps min(n_i, q) rows:

              base        factor F                            A_iᵀ V_i⁻¹ A_i
    n_i ≤ q   A_i         L⁻¹,   L Lᵀ = I + W^½ Z Γ Zᵀ W^½    TᵀT
    n_i > q   ZᵀW^½ A_i   L⁻¹Γ^½, L Lᵀ = I + Γ^½ ZᵀW Z Γ^½    A_iᵀA_i - TᵀT    (Woodbury)

with T = F base, the `white` stack. Only `load` and `write_operator` read the rows, so a step in γ costs the
same for a group of any size beyond q.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from .dense cimport add_gram, buffer, inverse_factor, multiply, padded, row_dots, scale_columns, scale_rows
from .rows cimport CHUNK

cdef enum:
    BATCH = 256  # rows handed to BLAS at once


cdef class Covariance:
    def __init__(self, Rows rows, Response response):
        self.rows, self.response, self.columns = rows, response, Columns(rows)
        self.stack_start, self.rank = np.zeros((2, rows.n_groups), np.intp)
        self.random_slot = np.zeros(rows.p + 1, np.intp)
        self.slope, self.shift, self.root_gamma, self.variance_ratio = np.zeros((4, rows.p + 9))
        self.root_weight, self.residual = np.zeros((2, rows.n))
        self.eta = buffer(2, CHUNK)
        self._allocate()

    cdef int _allocate(self) except -1:
        cdef bint roomy = self.n_stacked < 4096  # larger stacks are made to measure, to spare memory
        cdef idx width = self.width + roomy * (self.width // 4 + 8), q = self.q + roomy * (self.q // 4 + 2)
        sizes = np.diff(self.rows.group_start)
        cdef idx stacked = np.minimum(sizes, q).sum()
        self.base = self.white = self.factor = self.small_z = None  # freed before their successors are made
        self.base, self.white = buffer(stacked, width), buffer(stacked, width)
        self.factor, self.small_z = buffer(stacked, q), buffer(q, sizes[sizes <= q].sum())
        self.large_gram, self.gram = buffer(width, width), buffer(width, width)
        self.tile, self.vectors = buffer(BATCH + CHUNK, width), buffer(2, width)
        self.square, self.scaled = buffer(q, q), buffer(max(q, CHUNK), q)
        return 0

    cdef bint is_small(self, idx group) except -1 nogil:
        return self.rows.group_start[group + 1] - self.rows.group_start[group] <= self.q

    cdef int _lay_out(self, State state) except -1 nogil:
        cdef idx group, j, slot, small = 0
        self.k, self.q, self.width = state.k, state.q, padded(state.k + 1 + state.q)
        self.columns.assign(&state.column[1], state.k - 1)
        for j in range(self.q):
            slot = self.random_slot[j] = state.random_slot[j]
            self.slope[j] = self.rows.slope[state.column[slot]] if slot else 0
            self.shift[j] = self.rows.shift[state.column[slot]] if slot else 1
        self.n_small = self.widest_rank = 0
        for group in range(self.rows.n_groups):
            self.rank[group] = min(self.rows.group_start[group + 1] - self.rows.group_start[group], self.q)
            self.widest_rank = max(self.widest_rank, self.rank[group])
            self.n_small += self.rank[group] * self.is_small(group)
        self.n_stacked = self.n_small
        for group in range(self.rows.n_groups):
            if self.is_small(group):
                self.stack_start[group] = small
                small += self.rank[group]
            else:
                self.stack_start[group] = self.n_stacked
                self.n_stacked += self.q
        if self.width >= self.gram.shape[0] or self.q >= self.square.shape[0]:
            with gil:
                self._allocate()
        return 0

    cdef int load(self, State state) except -1 nogil:
        """Linearise the response about the state, and reduce the rows to the `base` stack.

        The residual is that of the state's β, so what follows solves for a change in β and keeps its digits.
        """
        self._lay_out(state)
        cdef idx k = self.k, q = self.q, ld = self.base.shape[1]
        cdef idx group, first, stop, count, top, j, i, waiting = 0
        cdef double* tile
        cdef bint small
        self.response.reset()
        memset(&self.large_gram[0, 0], 0, (k + 1) * ld * sizeof(double))
        memset(&self.vectors[0, 0], 0, 2 * ld * sizeof(double))
        memcpy(&self.vectors[0, 0], &state.beta[0], k * sizeof(double))
        for group in range(self.rows.n_groups):
            first, stop = self.rows.group_start[group], self.rows.group_start[group + 1]
            top, small = self.stack_start[group], self.is_small(group)
            for j in range(q):
                self.vectors[1, j] = state.blup[j, group]
            while first < stop:
                count = min(CHUNK, stop - first)
                tile = &self.base[top, 0] if small else &self.tile[waiting, 0]
                self._read(tile, first, count)
                self._linearise(tile, first, count)
                self._weigh(tile, first, count)
                if small:
                    top += count
                else:
                    multiply(&self.base[top, 0], ld, &tile[k + 1], 1, ld, tile, ld, q, count, self.width,
                             first > self.rows.group_start[group])
                    waiting += count
                if waiting >= BATCH:
                    add_gram(&self.large_gram[0, 0], ld, &self.tile[0, 0], ld, waiting, k + 1, 1)
                    self.rows.spend(waiting * k * k / 8)
                    waiting = 0
                first += count
        add_gram(&self.large_gram[0, 0], ld, &self.tile[0, 0], ld, waiting, k + 1, 1)
        for i in range(self.n_small):
            for j in range(q):
                self.small_z[j, i] = self.base[i, k + 1 + j]
        return 0

    cdef int _read(self, double* tile, idx first, idx count) except -1 nogil:
        """Fill a tile with [X 0 Z] and zero padding."""
        cdef idx i, j, k = self.k, ld = self.base.shape[1]
        cdef double* row
        self.columns.fill(&tile[1], ld, first, count, 0, k - 1)
        for i in range(count):
            row = &tile[i * ld]
            row[0], row[k] = 1, 0
            for j in range(self.q):
                row[k + 1 + j] = self.slope[j] * row[self.random_slot[j]] + self.shift[j]
            memset(&row[k + 1 + self.q], 0, 8 * sizeof(double))
        return 0

    cdef int _linearise(self, double* tile, idx first, idx count) except -1 nogil:
        """Set the rows' weights, and their working residuals from the fixed part."""
        cdef idx i, ld = self.base.shape[1]
        row_dots(&self.eta[0, 0], tile, ld, &self.vectors[0, 0], count, padded(self.k))
        row_dots(&self.eta[1, 0], &tile[self.k + 1], ld, &self.vectors[1, 0], count, padded(self.q))
        for i in range(count):
            self.eta[0, i] += self.eta[1, i]
        self.response.linearise(first, count, &self.eta[0, 0], &self.root_weight[first],
                                &self.residual[first])
        for i in range(count):
            self.residual[first + i] += self.eta[1, i]
        return 0

    cdef int _weigh(self, double* tile, idx first, idx count) except -1 nogil:
        cdef idx i, ld = self.base.shape[1]
        for i in range(count):
            tile[i * ld + self.k] = self.residual[first + i]
        scale_rows(tile, ld, tile, ld, &self.root_weight[first], count, self.width)
        return 0

    cdef int factorise(self, const double* variance_ratio) except -1 nogil:
        """Set the factors, `white`, `gram` and `log_det` (which leaves out the weights) for these γ."""
        cdef idx k = self.k, q = self.q, ld = self.base.shape[1], ldf = self.factor.shape[1]
        cdef idx group, top, rank, j
        cdef bint small
        for j in range(q):
            self.variance_ratio[j], self.root_gamma[j] = variance_ratio[j], sqrt(variance_ratio[j])
        self.log_det = 0
        for group in range(self.rows.n_groups):
            top, rank, small = self.stack_start[group], self.rank[group], self.is_small(group)
            if small:
                scale_rows(&self.scaled[0, 0], ldf, &self.small_z[0, top], self.small_z.shape[1],
                           variance_ratio, q, padded(rank))
                multiply(&self.square[0, 0], ldf, &self.base[top, k + 1], ld, 1, &self.scaled[0, 0], ldf,
                         rank, q, padded(rank), 0)
            else:
                scale_rows(&self.square[0, 0], ldf, &self.base[top, k + 1], ld, &self.root_gamma[0], q,
                           padded(q))
                scale_columns(&self.square[0, 0], ldf, &self.root_gamma[0], q, padded(q))
            self.log_det += inverse_factor(&self.factor[top, 0], &self.square[0, 0], ldf, rank)
            if not small:
                scale_columns(&self.factor[top, 0], ldf, &self.root_gamma[0], q, padded(q))
            multiply(&self.white[top, 0], ld, &self.factor[top, 0], ldf, 1, &self.base[top, 0], ld,
                     rank, rank, self.width, 0)
            self.rows.spend(rank * rank * self.width / 4 + 200)
        memcpy(&self.gram[0, 0], &self.large_gram[0, 0], (k + 1) * ld * sizeof(double))
        top = 0
        while top < self.n_stacked:
            small = top < self.n_small
            rank = min(4 * BATCH, (self.n_small if small else self.n_stacked) - top)
            add_gram(&self.gram[0, 0], ld, &self.white[top, 0], ld, rank, k + 1, 1 if small else -1)
            self.rows.spend(rank * k * k / 8)
            top += rank
        return 0

    cdef int project(self, idx group, double* out, idx ld) except -1 nogil:
        """Write Z_iᵀ V_i⁻¹ [X r Z], which is q × width."""
        cdef idx j, top = self.stack_start[group], ldw = self.white.shape[1]
        cdef bint small = self.is_small(group)
        for j in range(0 if small else self.q):
            memcpy(&out[j * ld], &self.base[top + j, 0], self.width * sizeof(double))
        multiply(out, ld, &self.white[top, self.k + 1], 1, ldw, &self.white[top, 0], ldw,
                 self.q, self.rank[group], self.width, 0 if small else -1)
        return self.rows.spend(self.q * self.rank[group] * self.width / 4 + 100)

    cdef double inner(self, idx group, idx effect, idx slot) except? -1 nogil:
        """One entry of `project`."""
        cdef idx i, top = self.stack_start[group]
        cdef double total = 0
        for i in range(top, top + self.rank[group]):
            total += self.white[i, self.k + 1 + effect] * self.white[i, slot]
        return total if self.is_small(group) else self.base[top + effect, slot] - total

    cdef int write_operator(self, idx group, const double* combination, double* out, idx ld,
                            double* totals) except -1 nogil:
        """Write [V⁻¹e, V⁻¹1, Uᵀ] for the group's rows, where e = [X r Z] combination.

        U has `rank` rows, and V⁻¹ is UᵀU in a small group and W - UᵀU in a large one. `totals` gets
        1ᵀV⁻¹e and 1ᵀV⁻¹1.
        """
        cdef idx first = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx top = self.stack_start[group], rank = self.rank[group], ldw = self.white.shape[1]
        cdef idx ldf = self.factor.shape[1], count, i, j
        cdef bint small = self.is_small(group)
        cdef double sign = 1 if small else -1, of_residual, of_one, root, entry
        row_dots(&self.vectors[0, 0], &self.white[top, 0], ldw, combination, rank, self.width)
        for i in range(rank):
            self.vectors[1, i] = self.white[top + i, 0]
            for j in range(rank):
                self.square[j, i] = self.factor[top + i, j]
        totals[0] = totals[1] = 0
        while first < stop:
            count = rank if small else min(CHUNK, stop - first)
            if not small:
                self._read(&self.tile[0, 0], first, count)
                self._weigh(&self.tile[0, 0], first, count)
                row_dots(&self.eta[0, 0], &self.tile[0, 0], ldw, combination, count, self.width)
                multiply(&self.scaled[0, 0], ldf, &self.tile[0, self.k + 1], ldw, 1, &self.square[0, 0], ldf,
                         count, rank, padded(rank), 0)
            for i in range(count):
                root = self.root_weight[first + i]
                of_residual, of_one = 0 if small else self.eta[0, i], 0 if small else root
                for j in range(rank):
                    entry = self.square[i, j] if small else self.scaled[i, j]
                    of_residual += sign * entry * self.vectors[0, j]
                    of_one += sign * entry * self.vectors[1, j]
                    out[2 + j] = root * entry
                out[0], out[1] = root * of_residual, root * of_one
                totals[0] += out[0]
                totals[1] += out[1]
                out += ld
            first += count
        return 0
