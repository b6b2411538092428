"""The form of V⁻¹ for one grouping factor: V_i = W_i⁻¹ + Z_i diag(γ) Z_iᵀ.

Write A_i = W_i^½ [X r Z] for group i. With q random effects, the group keeps min(n_i, q) rows:

              reduced     factor F                            A_iᵀ V_i⁻¹ A_i
    n_i ≤ q   A_i         L⁻¹,   L Lᵀ = I + W^½ Z Γ Zᵀ W^½    TᵀT
    n_i > q   ZᵀW^½ A_i   L⁻¹Γ^½, L Lᵀ = I + Γ^½ ZᵀW Z Γ^½    A_iᵀA_i - TᵀT    (Woodbury)

with T = F reduced. A step in γ reads no rows, so it costs the same for a group of any size beyond q.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from ..linalg.dense cimport (
    add_curvature, buffer, inverse_factor, multiply, padded, row_dots, scale_columns, scale_rows,
)
from ..model.covariance cimport VarianceSums
from ..model.response cimport WorkingResponse
from ..model.rows cimport CHUNK, Rows

cdef idx ROOMY_STACK = 4096  # smaller stacks get room to grow; larger ones are cut to fit, to spare memory


cdef class OneFactor(Covariance):
    def __init__(self, Rows rows, WorkingResponse response):
        super().__init__(rows, response)
        self.stack_start, self.factor_start, self.rank = np.zeros((3, rows.n_groups), np.intp)
        self.root_gamma, self.beta, self.left, self.right = np.zeros((4, 2 * rows.p + 24))
        self.added, self.taken = GramBatch(rows, 1), GramBatch(rows, -1)
        self.reduced = self.factor = np.zeros(0)
        self.gram = self.scaled = self.links = np.zeros((0, 0))

    cdef bint is_small(self, idx group) noexcept nogil:
        return self.rows.group_start[group + 1] - self.rows.group_start[group] <= self.most_small

    cdef double* reduced_of(self, idx group) noexcept nogil:
        return &self.reduced[self.stack_start[group] * self.ld]

    cdef double* factor_of(self, idx group) noexcept nogil:
        return &self.factor[self.factor_start[group]]

    cdef int _lay_out(self, State state) except -1 nogil:
        cdef idx group, size, stacked = 0, squares = 0, room
        self._take_columns(state)
        self.stack_is_lent = False
        self.most_small, self.n_spanned, self.widest_rank = self.q if self.reads_rows else 0, 0, 0
        for group in range(self.rows.n_groups):
            size = self.rows.group_start[group + 1] - self.rows.group_start[group]
            self.stack_start[group], self.rank[group] = stacked, size if size <= self.most_small else self.q
            self.widest_rank = max(self.widest_rank, self.rank[group])
            self.factor_start[group], squares = squares, squares + self.rank[group] * self.rank[group]
            stacked, self.n_spanned = stacked + self.rank[group], self.n_spanned + min(size, self.q)
        room = 1 + (stacked < ROOMY_STACK)
        self.ld = self.width | 8 if room > 1 else self.k + 1 + self.q
        if stacked * self.ld >= self.reduced.shape[0] - 8:  # a loop over Z may read past the last row
            with gil:
                self.reduced = None  # freed before the next is made
                self.reduced = buffer(0, room * stacked * self.ld + 8)[0]
        if squares >= self.factor.shape[0] - 8:
            with gil:
                self.factor = None
                self.factor = buffer(0, room * squares + 8)[0]
        return self._make_room()

    cdef double* lend_stack(self, idx size) except NULL nogil:
        """Give up `reduced` as scratch of at least this size. `widen` still works."""
        if size >= self.reduced.shape[0]:
            with gil:
                self.reduced = None
                self.reduced = buffer(0, size)[0]
        self.stack_is_lent = True
        return &self.reduced[0]

    cdef int _make_room(self) except -1 nogil:
        cdef idx width = self.width + self.width // 4 + 8, q = self.q + self.q // 4 + 2
        if self.width >= self.gram.shape[0] or self.q >= self.scaled.shape[0]:
            with gil:
                self.plain_gram, self.gram = buffer(width, width), buffer(width, width)
                self.wider, self.square = buffer(q, width), buffer(0, padded(q) * padded(q))[0]
                self.scaled, self.to_scores, self.projection = buffer(q, q), buffer(q, q), buffer(q, q)
                self.added.resize(max(q, CHUNK), width)
                self.taken.resize(q, width)
        return 0

    cdef int load(self, State state) except -1 nogil:
        cdef idx group
        self._lay_out(state)
        self.response.reset()
        memcpy(&self.beta[0], &state.beta[0], self.k * sizeof(double))
        memset(&self.beta[self.k], 0, 8 * sizeof(double))
        self._start_gram(&self.plain_gram[0, 0])
        for group in range(self.rows.n_groups):
            if self.ld >= self.width:
                self._reduce(group, self.reduced_of(group), self.ld, state)
            else:
                self._reduce(group, &self.wider[0, 0], self.wider.shape[1], state)
                pack(self.reduced_of(group), self.ld, &self.wider[0, 0], self.wider.shape[1],
                     self.rank[group])
        return self.added.flush()

    cdef int _start_gram(self, double* gram) except -1 nogil:
        """Have `gram` hold the large groups' [X r]ᵀW[X r], once all are reduced."""
        memset(gram, 0, (self.k + 1) * self.gram.shape[1] * sizeof(double))
        return self.added.start(gram, self.gram.shape[1], self.k + 1)

    cdef int _reduce(self, idx group, double* out, idx ld, State state) except -1 nogil:
        """Write a group's `reduced` rows. With a state, its rows are first linearised about that."""
        cdef idx start = self.rows.group_start[group], stop = self.rows.group_start[group + 1]
        cdef idx first = start, ldt = self.added.ld, count, j
        cdef double* tile
        for j in range(self.q if state is not None else 0):
            self.right[j] = state.blup[j, group]
        memset(&self.right[self.q], 0, 8 * sizeof(double))
        while first < stop:
            count, tile = min(CHUNK, stop - first), self.added.next_rows()
            self._read(tile, ldt, first, count)
            if state is not None:
                self._linearise(tile, ldt, first, count)
            if self.is_small(group):
                self._weigh(&out[(first - start) * ld], ld, tile, ldt, first, count)
            else:
                self._weigh(tile, ldt, tile, ldt, first, count)
                multiply(out, ld, &tile[self.k + 1], 1, ldt, tile, ldt, self.q, count, self.width,
                         first > start)
                self.added.take(count)
            first += count
        return 0

    cdef int _linearise(self, double* tile, idx ld, idx first, idx count) except -1 nogil:
        """Set the rows' weights and working residuals, given the BLUPs in `right`."""
        row_dots(&self.eta[0], tile, ld, &self.beta[0], count, padded(self.k))
        if self.response.linear:
            return self.response.linearise(first, count, &self.eta[0], &self.root_weight[first],
                                           &self.residual[first])
        row_dots(&self.random_part[0], &tile[self.k + 1], ld, &self.right[0], count, padded(self.q))
        return self._linearise_about_blups(first, count)

    cdef int factorise(self, const double* variance_ratio) except -1 nogil:
        cdef idx size = self.k + 1, group, j
        for j in range(self.q):
            self.variance_ratio[j], self.root_gamma[j] = variance_ratio[j], sqrt(variance_ratio[j])
        memset(&self.root_gamma[self.q], 0, 8 * sizeof(double))
        memcpy(&self.gram[0, 0], &self.plain_gram[0, 0], size * self.gram.shape[1] * sizeof(double))
        self.added.start(&self.gram[0, 0], self.gram.shape[1], size)
        self.taken.start(&self.gram[0, 0], self.gram.shape[1], size)
        self.log_det = 0
        for group in range(self.rows.n_groups):
            self.log_det += self._factorise_group(group)
            self._whiten(group, self.reduced_of(group), self.ld, padded(size))
        self.added.flush()
        return self.taken.flush()

    cdef double _factorise_group(self, idx group) except? -1 nogil:
        """Set the group's F, and return its part of log det V."""
        cdef idx q = self.q, rank = self.rank[group], ldf = padded(rank), lds = self.scaled.shape[1], i, j
        cdef const double* z = self.reduced_of(group) + self.k + 1
        cdef double* scaled = &self.scaled[0, 0]
        cdef double log_det
        if self.is_small(group):
            for j in range(q):
                for i in range(rank):
                    scaled[j * lds + i] = self.variance_ratio[j] * z[i * self.ld + j]
            multiply(&self.square[0], ldf, z, self.ld, 1, scaled, lds, rank, q, ldf, 0)
            log_det = inverse_factor(scaled, &self.square[0], ldf, rank)
        else:
            scale_rows(&self.square[0], ldf, z, self.ld, &self.root_gamma[0], q, ldf)
            scale_columns(&self.square[0], ldf, &self.root_gamma[0], q, ldf)
            log_det = inverse_factor(scaled, &self.square[0], ldf, q)
            scale_columns(scaled, ldf, &self.root_gamma[0], q, ldf)
        pack(self.factor_of(group), rank, scaled, ldf, rank)
        return log_det

    cdef double* _whiten(self, idx group, const double* reduced, idx ld, idx width) except NULL nogil:
        """Put the first columns of the group's T in the batch for `gram`, and return where."""
        cdef idx rank = self.rank[group]
        cdef bint small = self.is_small(group)
        cdef double* whitened = self.added.claim(rank) if small else self.taken.claim(rank)
        multiply_lower(whitened, self.added.ld, self.factor_of(group), rank, reduced, ld, rank, width)
        self.rows.spend(rank * rank * width / 4 + 200)
        return whitened

    cdef int differentiate(self, VarianceSums sums, State state, const double* combination,
                           bint curvature) except -1 nogil:
        """Z_iᵀ V_i⁻¹ A_i is `to_scores` times `reduced`."""
        cdef idx k = self.k, q = self.q, ld = self.scaled.shape[1], group, rank, j
        cdef double* scores = &self.left[0]
        cdef double* to_scores = &self.to_scores[0, 0]
        cdef double* reduced
        memset(scores, 0, padded(q) * sizeof(double))
        for group in range(self.rows.n_groups if q else 0):
            reduced, rank = self.reduced_of(group), self.rank[group]
            multiply_lower(&self.scaled[0, 0], ld, self.factor_of(group), rank, &reduced[k + 1], self.ld,
                           rank, padded(q))
            multiply(to_scores, ld, &self.scaled[0, 0], 1, ld, self.factor_of(group), rank, q, rank,
                     padded(rank), 0)
            if not self.is_small(group):
                take_from_identity(to_scores, ld, q)
            memset(&self.right[rank], 0, 8 * sizeof(double))
            row_dots(&self.right[0], reduced, self.ld, combination, rank, padded(k + 1))
            row_dots(scores, to_scores, ld, &self.right[0], q, padded(rank))
            multiply(&self.projection[0, 0], ld, to_scores, ld, 1, &reduced[k + 1], self.ld, q, rank,
                     padded(q), 0)
            for j in range(q):
                state.blup[j, group] = self.variance_ratio[j] * scores[j]
                sums.trace[j] += self.projection[j, j]
                sums.score_squares[j] += scores[j] * scores[j]
            if curvature:
                add_curvature(&sums.expected[0, 0], &sums.observed[0, 0], sums.expected.shape[1],
                              &self.projection[0, 0], ld, scores, q, padded(q))
                scale_rows(to_scores, ld, to_scores, ld, scores, q, padded(rank))
                multiply(&sums.cross[0, 0], sums.cross.shape[1], to_scores, ld, 1, reduced, self.ld, q, rank,
                         padded(k), 1)
            self.rows.spend(q * rank * self.width / 4 + 100)
        return 0

    cdef int widen(self, State state, State wide, const double* combination, idx[:, ::1] pairs,
                   idx n_pairs) except -1 nogil:
        """Group by group, so that the stacks need no room for the further columns."""
        cdef idx k = state.k, group, slot, j
        self._take_columns(wide)
        self._make_room()
        self.pairs = pairs
        if n_pairs > self.links.shape[0]:
            with gil:
                self.links = np.empty((n_pairs, self.rows.n_groups))
        memset(&self.beta[k], 0, (wide.k - k) * sizeof(double))
        self._start_gram(&self.gram[0, 0])
        self.taken.start(&self.gram[0, 0], self.gram.shape[1], wide.k + 1)
        for group in range(self.rows.n_groups):
            self._reduce(group, &self.wider[0, 0], self.wider.shape[1], None)
            self._keep_links(group, self._whiten(group, &self.wider[0, 0], self.wider.shape[1], self.width),
                             self.added.ld, n_pairs)
        self.added.flush()
        self.taken.flush()
        for slot in range(k, wide.k):  # the stored residual is that of the loaded β
            for j in range(k):
                self.gram[wide.k, slot] += combination[j] * self.gram[slot, j]
        return 0

    cdef int _keep_links(self, idx group, const double* whitened, idx ld, idx n_pairs) except -1 nogil:
        cdef idx pair, effect, slot, column, i
        cdef double slope, shift, total
        for pair in range(n_pairs):
            effect, slot = self.pairs[pair, 0], self.pairs[pair, 1]
            column, total = self.columns.column[slot - 1], 0
            slope, shift = self.rows.slope[column], self.rows.shift[column]
            for i in range(self.rank[group]):
                total += whitened[i * ld + self.k + 1 + effect] * (
                    slope * whitened[i * ld + slot] + shift * whitened[i * ld])
            self.links[pair, group] = total if self.is_small(group) else (
                slope * self.wider[effect, slot] + shift * self.wider[effect, 0] - total)
        return 0

    cdef int whiten_residual(self, idx group, const double* combination) except -1 nogil:
        """Set `left` to the group's T combination, and `right` to the constant's column of T."""
        cdef idx rank = self.rank[group], i, j
        cdef const double* reduced = self.reduced_of(group)
        cdef const double* factor = self.factor_of(group)
        cdef double of_residual, of_one
        row_dots(&self.left[0], reduced, self.ld, combination, rank, padded(self.k + 1))
        for i in range(rank - 1, -1, -1):
            of_residual = of_one = 0
            for j in range(i + 1):
                of_residual += factor[i * rank + j] * self.left[j]
                of_one += factor[i * rank + j] * reduced[j * self.ld]
            self.left[i], self.right[i] = of_residual, of_one
        return 0


cdef inline void multiply_lower(double* out, idx ld, const double* lower, idx ld_lower, const double* b,
                                idx ldb, idx size, idx width) noexcept nogil:
    """out = L b, four rows at a time, which passes over most of the zeros."""
    cdef idx top
    for top in range(0, size, 4):
        multiply(&out[top * ld], ld, &lower[top * ld_lower], ld_lower, 1, b, ldb, min(4, size - top),
                 min(top + 4, size), width, 0)


cdef inline void pack(double* out, idx ld, const double* a, idx lda, idx rows) noexcept nogil:
    """Copy padded rows to rows of `ld`. Each spills into the next, and the last past the end."""
    cdef idx i, j
    for i in range(rows):
        for j in range(0, ld, 8):
            memcpy(&out[i * ld + j], &a[i * lda + j], 8 * sizeof(double))


cdef inline void take_from_identity(double* a, idx ld, idx size) noexcept nogil:
    cdef idx i, j
    for i in range(size):
        for j in range(size):
            a[i * ld + j] = (i == j) - a[i * ld + j]
