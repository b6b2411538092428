"""The form of V⁻¹ for one grouping factor: V_i = W_i⁻¹ + Z_i diag(γ) Z_iᵀ.

Write A_i = W_i^½ [X r Z] for group i. With q random effects, the group keeps min(n_i, q) rows:

              reduced     factor F                            A_iᵀ V_i⁻¹ A_i
    n_i ≤ q   A_i         L⁻¹,   L Lᵀ = I + W^½ Z Γ Zᵀ W^½    TᵀT
    n_i > q   ZᵀW^½ A_i   L⁻¹Γ^½, L Lᵀ = I + Γ^½ ZᵀW Z Γ^½    A_iᵀA_i - TᵀT    (Woodbury)

with T = F reduced, the `whitened` stack. Only `load` and `write_operator` read the rows, so a step in γ
costs the same for a group of any size beyond q.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from ..linalg.dense cimport (
    OPERATOR_ONE, OPERATOR_RESIDUAL, OPERATOR_ROOT, OPERATOR_WEIGHT, SCAN_ROWS, GroupScan, add_curvature,
    add_gram, add_moments, add_rows, add_squares, buffer, inverse_factor, multiply, padded, row_dots,
    scale_columns, scale_rows, scan_group,
)
from .covariance cimport GRAM_BATCH, VarianceSums
from .response cimport WorkingResponse
from .rows cimport CHUNK, STRIPE, Rows
from .state cimport Rules

cdef double PLUS = 1, MINUS = -1
cdef idx ROOMY_STACK = 4096  # smaller stacks get room to grow; larger ones are cut to fit, to spare memory
cdef idx BAND = 256  # columns swept together, so that their moments stay in the first-level cache


cdef class OneFactor(Covariance):
    def __init__(self, Rows rows, WorkingResponse response):
        super().__init__(rows, response)
        self.stack_start, self.rank = np.zeros((2, rows.n_groups), np.intp)
        self.root_gamma = np.zeros(rows.p + 9)
        self.eta, self.random_part = buffer(1, CHUNK)
        self._allocate()

    cdef int _allocate(self) except -1:
        cdef bint roomy = self.n_spanned < ROOMY_STACK
        cdef idx width = self.width + roomy * (self.width // 4 + 8), q = self.q + roomy * (self.q // 4 + 2)
        sizes = np.diff(self.rows.group_start)
        cdef idx stacked = np.minimum(sizes, q).sum()
        self.reduced = self.whitened = self.factor = self.small_z = None  # freed before the next are made
        self.reduced, self.whitened = buffer(stacked, width), buffer(stacked, width)
        self.factor, self.small_z = buffer(stacked, q), buffer(q, sizes[sizes <= q].sum())
        self.plain_gram, self.gram = buffer(width, width), buffer(width, width)
        self.tile, self.projection = buffer(GRAM_BATCH + CHUNK, width), buffer(q, width)
        self.left, self.right = buffer(1, width)
        self.square, self.scaled = buffer(q, q), buffer(max(q, CHUNK), q)
        return 0

    cdef bint is_small(self, idx group) except -1 nogil:
        return self.rows.group_start[group + 1] - self.rows.group_start[group] <= self.q

    cdef int _lay_out(self, State state) except -1 nogil:
        cdef idx group, small = 0
        self._take_columns(state)
        self.n_small = self.widest_rank = 0
        for group in range(self.rows.n_groups):
            self.rank[group] = min(self.rows.group_start[group + 1] - self.rows.group_start[group], self.q)
            self.widest_rank = max(self.widest_rank, self.rank[group])
            self.n_small += self.rank[group] * self.is_small(group)
        self.n_spanned = self.n_small
        for group in range(self.rows.n_groups):
            if self.is_small(group):
                self.stack_start[group] = small
                small += self.rank[group]
            else:
                self.stack_start[group] = self.n_spanned
                self.n_spanned += self.q
        if self.width >= self.gram.shape[0] or self.q >= self.square.shape[0]:
            with gil:
                self._allocate()
        return 0

    cdef int load(self, State state) except -1 nogil:
        self._lay_out(state)
        cdef idx k = self.k, q = self.q, ld = self.reduced.shape[1]
        cdef idx group, first, stop, count, top, j, i, waiting = 0
        cdef double* tile
        cdef bint small
        self.response.reset()
        memset(&self.plain_gram[0, 0], 0, (k + 1) * ld * sizeof(double))
        memset(&self.left[0], 0, ld * sizeof(double))
        memset(&self.right[0], 0, ld * sizeof(double))
        memcpy(&self.left[0], &state.beta[0], k * sizeof(double))
        for group in range(self.rows.n_groups):
            first, stop = self.rows.group_start[group], self.rows.group_start[group + 1]
            top, small = self.stack_start[group], self.is_small(group)
            for j in range(q):
                self.right[j] = state.blup[j, group]
            while first < stop:
                count = min(CHUNK, stop - first)
                tile = &self.reduced[top, 0] if small else &self.tile[waiting, 0]
                self._read(tile, ld, first, count)
                self._linearise(tile, first, count)
                self._weigh(tile, ld, first, count)
                if small:
                    top += count
                else:
                    multiply(&self.reduced[top, 0], ld, &tile[k + 1], 1, ld, tile, ld, q, count, self.width,
                             first > self.rows.group_start[group])
                    waiting += count
                if waiting >= GRAM_BATCH:
                    add_gram(&self.plain_gram[0, 0], ld, &self.tile[0, 0], ld, waiting, k + 1, 1)
                    self.rows.spend(waiting * k * k / 8)
                    waiting = 0
                first += count
        add_gram(&self.plain_gram[0, 0], ld, &self.tile[0, 0], ld, waiting, k + 1, 1)
        for i in range(self.n_small):
            for j in range(q):
                self.small_z[j, i] = self.reduced[i, k + 1 + j]
        return 0

    cdef int _linearise(self, double* tile, idx first, idx count) except -1 nogil:
        """Set the rows' weights and working residuals, given β in `left` and the BLUPs in `right`."""
        cdef idx i, ld = self.reduced.shape[1]
        row_dots(&self.eta[0], tile, ld, &self.left[0], count, padded(self.k))
        row_dots(&self.random_part[0], &tile[self.k + 1], ld, &self.right[0], count, padded(self.q))
        for i in range(count):
            self.eta[i] += self.random_part[i]
        self.response.linearise(first, count, &self.eta[0], &self.root_weight[first], &self.residual[first])
        for i in range(count):
            self.residual[first + i] += self.random_part[i]
        return 0

    cdef int factorise(self, const double* variance_ratio) except -1 nogil:
        cdef idx k = self.k, q = self.q, ld = self.reduced.shape[1], ldf = self.factor.shape[1]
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
                multiply(&self.square[0, 0], ldf, &self.reduced[top, k + 1], ld, 1, &self.scaled[0, 0],
                         ldf, rank, q, padded(rank), 0)
            else:
                scale_rows(&self.square[0, 0], ldf, &self.reduced[top, k + 1], ld, &self.root_gamma[0], q,
                           padded(q))
                scale_columns(&self.square[0, 0], ldf, &self.root_gamma[0], q, padded(q))
            self.log_det += inverse_factor(&self.factor[top, 0], &self.square[0, 0], ldf, rank)
            if not small:
                scale_columns(&self.factor[top, 0], ldf, &self.root_gamma[0], q, padded(q))
            multiply(&self.whitened[top, 0], ld, &self.factor[top, 0], ldf, 1, &self.reduced[top, 0], ld,
                     rank, rank, self.width, 0)
            self.rows.spend(rank * rank * self.width / 4 + 200)
        memcpy(&self.gram[0, 0], &self.plain_gram[0, 0], (k + 1) * ld * sizeof(double))
        top = 0
        while top < self.n_spanned:
            small = top < self.n_small
            rank = min(4 * GRAM_BATCH, (self.n_small if small else self.n_spanned) - top)
            add_gram(&self.gram[0, 0], ld, &self.whitened[top, 0], ld, rank, k + 1, 1 if small else -1)
            self.rows.spend(rank * k * k / 8)
            top += rank
        return 0

    cdef int differentiate(self, VarianceSums sums, State state, const double* combination,
                           bint curvature) except -1 nogil:
        cdef idx k = self.k, q = self.q, ld = self.projection.shape[1], group, j
        cdef double* scores = &self.left[0]
        memset(scores, 0, padded(q) * sizeof(double))
        for group in range(self.rows.n_groups if q else 0):
            self._project(group)
            row_dots(scores, &self.projection[0, 0], ld, combination, q, padded(k + 1))
            for j in range(q):
                state.blup[j, group] = self.variance_ratio[j] * scores[j]
                sums.trace[j] += self.projection[j, k + 1 + j]
                sums.score_squares[j] += scores[j] * scores[j]
            if curvature:
                add_rows(&sums.cross[0, 0], sums.cross.shape[1], &self.projection[0, 0], ld, scores, q,
                         padded(k))
                add_curvature(&sums.expected[0, 0], &sums.observed[0, 0], sums.expected.shape[1],
                              &self.projection[0, k + 1], ld, scores, q, padded(q))
        return 0

    cdef int _project(self, idx group) except -1 nogil:
        """Set `projection` to Z_iᵀ V_i⁻¹ [X r Z]."""
        cdef idx j, top = self.stack_start[group], ld = self.whitened.shape[1]
        cdef bint small = self.is_small(group)
        for j in range(0 if small else self.q):
            memcpy(&self.projection[j, 0], &self.reduced[top + j, 0], self.width * sizeof(double))
        multiply(&self.projection[0, 0], ld, &self.whitened[top, self.k + 1], 1, ld, &self.whitened[top, 0],
                 ld, self.q, self.rank[group], self.width, 0 if small else -1)
        return self.rows.spend(self.q * self.rank[group] * self.width / 4 + 100)

    cdef double inner(self, idx group, idx effect, idx slot) except? -1 nogil:
        """One entry of Z_iᵀ V_i⁻¹ X_i."""
        cdef idx i, top = self.stack_start[group]
        cdef double total = 0
        for i in range(top, top + self.rank[group]):
            total += self.whitened[i, self.k + 1 + effect] * self.whitened[i, slot]
        return total if self.is_small(group) else self.reduced[top + effect, slot] - total

    cdef int write_operator(self, idx group, const double* combination, double* out, idx ld,
                            OfOne* totals) except -1 nogil:
        """Write [W, V⁻¹e, V⁻¹1, Uᵀ] for the group's rows, where e = [X r Z] combination.

        U has `rank` rows, and V⁻¹ is UᵀU in a small group and W - UᵀU in a large one.
        """
        cdef idx first = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx top = self.stack_start[group], rank = self.rank[group], ldw = self.whitened.shape[1]
        cdef idx ldf = self.factor.shape[1], count, i, j
        cdef bint small = self.is_small(group)
        cdef double sign = 1 if small else -1, of_residual, of_one, root, entry
        row_dots(&self.left[0], &self.whitened[top, 0], ldw, combination, rank, self.width)
        for i in range(rank):
            self.right[i] = self.whitened[top + i, 0]
            for j in range(rank):
                self.square[j, i] = self.factor[top + i, j]
        totals.r = totals.one = 0
        while first < stop:
            count = rank if small else min(CHUNK, stop - first)
            if not small:
                self._read(&self.tile[0, 0], ldw, first, count)
                self._weigh(&self.tile[0, 0], ldw, first, count)
                row_dots(&self.eta[0], &self.tile[0, 0], ldw, combination, count, self.width)
                multiply(&self.scaled[0, 0], ldf, &self.tile[0, self.k + 1], ldw, 1, &self.square[0, 0], ldf,
                         count, rank, padded(rank), 0)
            for i in range(count):
                root = self.root_weight[first + i]
                of_residual, of_one = 0 if small else self.eta[i], 0 if small else root
                for j in range(rank):
                    entry = self.square[i, j] if small else self.scaled[i, j]
                    of_residual += sign * entry * self.left[j]
                    of_one += sign * entry * self.right[j]
                    out[<idx>OPERATOR_ROOT + j] = root * entry
                out[<idx>OPERATOR_WEIGHT] = root * root
                out[<idx>OPERATOR_RESIDUAL], out[<idx>OPERATOR_ONE] = root * of_residual, root * of_one
                totals.r += out[<idx>OPERATOR_RESIDUAL]
                totals.one += out[<idx>OPERATOR_ONE]
                out += ld
            first += count
        return 0


cdef class OneFactorProducts(Products):
    """The hot loop: group by group, vectorised across columns."""

    def __init__(self, OneFactor covariance, Rules rules):
        cdef idx widest_term = rules.widest
        super().__init__(covariance.rows, STRIPE)
        self.covariance, self.operator, self.sweeps_to_panel = covariance, np.zeros((0, 0)), True
        self.tile, self.weighted = buffer(CHUNK, max(STRIPE, widest_term)), buffer(CHUNK, widest_term)
        self.squares = buffer(0, max(STRIPE, widest_term))[0]

    cdef int prepare(self, const double* combination) except -1 nogil:
        cdef idx group, size = <idx>OPERATOR_ROOT + self.covariance.widest_rank
        cdef OfOne totals
        if size > self.operator.shape[1]:
            with gil:
                self.operator = None  # freed before the next is made
                self.operator = np.zeros((self.rows.n + 1, size))
                self.product = buffer(size, self.tile.shape[1] - 8)
        for group in range(self.rows.n_groups):
            self.covariance.write_operator(
                group, combination, &self.operator[self.rows.group_start[group], 0], self.operator.shape[1],
                &totals)
            self.one_r[group], self.one_one[group] = totals.r, totals.one
        return 0

    cdef int _apply(self, idx group, Columns columns, idx skip, idx width, double* gram,
                    idx ld_gram) except -1 nogil:
        """Set `product` for some columns, and `squares` to their xᵀV⁻¹x. Any `gram` gains XᵀV⁻¹X.

        The columns are those of the list, or of the design if it is None.
        """
        cdef idx first = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx ld = self.tile.shape[1], ldo = self.operator.shape[1], wide = padded(width), count
        cdef idx rank = self.covariance.rank[group]
        cdef bint small = self.covariance.is_small(group), more = False
        cdef double* tile = &self.tile[0, 0]
        cdef double* rooted = &self.product[<idx>OPERATOR_ROOT, 0]
        cdef idx i, j
        memset(&self.squares[0], 0, wide * sizeof(double))
        while first < stop or not more:
            count = min(CHUNK, stop - first)
            if count and columns is None:
                self.rows.fill(tile, ld, first, count, skip, width)
            elif count:
                columns.fill(tile, ld, first, count, skip, width)
            multiply(&self.product[<idx>OPERATOR_RESIDUAL, 0], ld,
                     &self.operator[first, <idx>OPERATOR_RESIDUAL], 1, ldo, tile, ld,
                     rank + OPERATOR_ROOT - OPERATOR_RESIDUAL, count, wide, more)
            if not small:
                add_squares(&self.squares[0], tile, ld, &self.operator[first, <idx>OPERATOR_WEIGHT], ldo,
                            count, wide)
            if gram and not small:
                for i in range(count):
                    for j in range(width):
                        self.weighted[i, j] = self.operator[first + i, <idx>OPERATOR_WEIGHT] * self.tile[i, j]
                multiply(gram, ld_gram, &self.weighted[0, 0], 1, self.weighted.shape[1], tile, ld, width,
                         count, wide, 1)
            self.rows.spend(count * wide * (rank + (width if gram else 0)) / 4)
            first, more = first + count, True
        add_squares(&self.squares[0], rooted, ld, &PLUS if small else &MINUS, 0, rank, wide)
        if gram:
            multiply(gram, ld_gram, rooted, 1, ld, rooted, ld, width, rank, wide, 1 if small else -1)
        return 0

    cdef int _keep(self, idx group, idx place, idx width) except -1 nogil:
        """Put what `_apply` last gave in the panel."""
        memcpy(&self.xr[group, place], &self.product[<idx>OPERATOR_RESIDUAL, 0], width * sizeof(double))
        memcpy(&self.x1[group, place], &self.product[<idx>OPERATOR_ONE, 0], width * sizeof(double))
        memcpy(&self.xx[group, place], &self.squares[0], width * sizeof(double))
        return 0

    cdef int measure(self, Columns columns, idx skip) except -1 nogil:
        cdef idx group, done, width
        for group in range(self.rows.n_groups):
            done = skip
            while done < columns.count:
                width = min(STRIPE, columns.count - done)
                self._apply(group, columns, done, width, NULL, 0)
                self._keep(group, done, width)
                done += width
        return 0

    cdef int sweep(self, bint to_panel) except -1 nogil:
        cdef idx column = 0, group, stop
        while column < self.rows.p:
            stop = min(column + BAND, self.rows.p)
            self.moments.clear(column, stop)
            for group in range(self.rows.n_groups):
                self._sweep_tiles(group, column + self._sweep_at_once(group, column, stop, to_panel), stop,
                                  to_panel)
            column = stop
        return 0

    cdef idx _sweep_at_once(self, idx group, idx column, idx stop, bint to_panel) except -1 nogil:
        """Sweep a group that fits one tile, in a single pass. Returns how many columns that covered."""
        cdef idx first = self.rows.group_start[group], count = self.rows.group_start[group + 1] - first
        cdef GroupScan scan
        if not 0 < count <= SCAN_ROWS:
            return 0
        scan.x, scan.ldx, scan.rows = &self.rows.x[0, column], self.rows.p, &self.rows.row[first]
        scan.centre, scan.factor = &self.rows.centre[column], &self.rows.factor[column]
        scan.slope, scan.shift = &self.rows.slope[column], &self.rows.shift[column]
        scan.operator_rows, scan.ld_operator = &self.operator[first, 0], self.operator.shape[1]
        scan.moments, scan.ld_moments = self.moments.at(0, column), self.moments.ld
        scan.xr, scan.of_one = NULL, self.of_one(group)
        if to_panel:
            scan.xr, scan.x1 = &self.xr[group, column], &self.x1[group, column]
            scan.xx = &self.xx[group, column]
        scan.count, scan.rank, scan.width = count, self.covariance.rank[group], (stop - column) // 32 * 32
        scan.ahead, scan.remaining = max(count, 8), self.rows.n - first
        scan_group(&scan)
        self.rows.spend(count * scan.width * (scan.rank + 8) / 4)
        return scan.width

    cdef int _sweep_tiles(self, idx group, idx column, idx stop, bint to_panel) except -1 nogil:
        cdef idx width
        while column < stop:
            width = min(STRIPE, stop - column)
            self._apply(group, None, column, width, NULL, 0)
            add_moments(self.moments.at(0, column), self.moments.ld,
                        &self.product[<idx>OPERATOR_RESIDUAL, 0], &self.product[<idx>OPERATOR_ONE, 0],
                        &self.squares[0], self.of_one(group), &self.rows.slope[column],
                        &self.rows.shift[column], padded(width))
            if to_panel:
                self._keep(group, column, width)
            column += width
        return 0

    cdef int term_gram(self, double* out, idx ld, idx column, idx count) except -1 nogil:
        cdef idx group
        memset(out, 0, count * ld * sizeof(double))
        for group in range(self.rows.n_groups):
            self._apply(group, None, column, count, out, ld)
        return 0

    cdef int link(self, double* out, idx effect, idx slot) except -1 nogil:
        cdef idx group, column = self.covariance.columns.column[slot - 1]
        for group in range(self.rows.n_groups):
            out[group] = (self.rows.slope[column] * self.covariance.inner(group, effect, slot)
                          + self.rows.shift[column] * self.covariance.inner(group, effect, 0))
        return 0
