"""The form of V⁻¹ for several grouping factors, nested or crossed. With L Lᵀ = I + Λ ZᵀW Z Λ and Λ² = Γ,

    AᵀV⁻¹A = AᵀW A - TᵀT,    T = L⁻¹Λ ZᵀW A,    log det V = 2 log det L - log det W

For a Gaussian response L does not depend on β or on X, so it is kept while the random effects and γ stand.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcmp, memcpy, memset

from ..linalg.batch cimport GRAM_BATCH
from ..linalg.dense cimport add_gram, buffer, multiply, padded, row_dots, scale_rows
from ..model.covariance cimport COSTLY, QUICK, TOO_LARGE
from ..model.response cimport WorkingResponse
from ..model.rows cimport CHUNK, Rows
from ..model.state cimport role_key

from ..linalg.elimination import MOST_DENSE

# From this order the dense matrix takes most of a fit's time, which grows as its cube.
cdef idx COSTLY_DENSE = 500
cdef idx ONE_VECTOR = 8  # the narrowest that a row of `work` can be
# A finite difference, as a share of the change in γ that halves the trace. A shorter one meets rounding.
cdef double NUDGE = 1e-5


cdef class SeveralFactors(Covariance):
    def __init__(self, Rows rows, WorkingResponse response):
        super().__init__(rows, response)
        self.cholesky, self.costly_gradient = FrontalCholesky(rows), True
        self.random_column = np.zeros(self.most_effects, np.intp)
        self.nudged = np.zeros(self.most_effects)
        self.reduced = self.work = self.score = np.zeros(0)
        self.tile, self.added = np.zeros((0, 0)), GramBatch(rows, 1)

    cdef int burden(self, const idx* count) except -1 nogil:
        cdef uint64_t key = 1
        cdef idx factor, size
        for factor in range(self.rows.n_factors):
            key ^= role_key(factor, count[factor])
        cdef idx place = key % N_JUDGED
        if self.judged[place] != key:
            with gil:
                size = self.cholesky.dense_size(count)
                self.burdens[place] = QUICK if size <= COSTLY_DENSE else (
                    COSTLY if size <= MOST_DENSE else TOO_LARGE)
            self.judged[place] = key
        return self.burdens[place]

    cdef int _lay_out(self, State state) except -1 nogil:
        cdef idx j, factor, group, column, width
        self.assembled = self.assembled and self.response.linear and state.q == self.q
        for j in range(state.q):
            column = state.column[state.random_slot[j]]
            if column != self.random_column[j] or state.random_factor[j] != self.random_factor[j]:
                self.random_column[j], self.assembled = column, False
        self._take_columns(state)
        if not self.assembled:
            self.factored, self.n_spanned = False, 0
            self.cholesky.arrange(&self.random_factor[0], self.q)
            for factor in range(self.rows.n_factors):
                for group in range(self.rows.first_group[factor], self.rows.first_group[factor + 1]):
                    self.n_spanned += min(self.rows.group_size(group), self.cholesky.count[factor])
        if self.width + 8 > self.tile.shape[1]:
            with gil:
                width = self.width + self.width // 4 + 8
                self.plain_gram, self.gram = buffer(width + 16, width), buffer(width + 16, width)
                self.tile, self.beta = buffer(CHUNK, width), buffer(0, width)[0]
                self.added.resize(CHUNK, width)
        self.wide = padded(self.k + 1)
        if self.cholesky.size * self.wide >= self.reduced.shape[0]:
            with gil:
                self.reduced = self.whitened = None  # freed before the next are made
                self.reduced, self.whitened = buffer(1, self.cholesky.size * self.wide)
        if self.cholesky.size >= self.score.shape[0]:
            with gil:
                self.score = np.zeros(self.cholesky.size + 1)
        return 0

    cdef int load(self, State state) except -1 nogil:
        self._lay_out(state)
        cdef idx k = self.k, ld = self.tile.shape[1], n = self.rows.n
        cdef idx first = 0, count, i, j
        cdef double* tile
        self.response.reset()
        memset(&self.plain_gram[0, 0], 0, (k + 1) * ld * sizeof(double))
        memset(&self.reduced[0], 0, self.cholesky.size * self.wide * sizeof(double))
        memset(&self.beta[0], 0, ld * sizeof(double))
        memcpy(&self.beta[0], &state.beta[0], k * sizeof(double))
        self.added.start(&self.plain_gram[0, 0], ld, k + 1)
        while first < n:
            count = min(CHUNK, n - first)
            tile = self.added.claim(count)
            self._read(tile, ld, first, count)
            self._linearise(state, tile, first, count)
            self._weigh(tile, ld, tile, ld, first, count)
            for i in range(0 if self.assembled else count):
                for j in range(self.q):
                    self.cholesky.z[first + i, self.cholesky.position[j]] = tile[i * ld + k + 1 + j]
            self.cholesky.add_to_effects(&self.reduced[0], tile, ld, first, count, self.wide)
            first += count
        self.added.flush()
        if not self.assembled:
            self.cholesky.assemble()
        self.assembled = True
        return 0

    cdef int _linearise(self, State state, double* tile, idx first, idx count) except -1 nogil:
        """Set the rows' weights, and their working residuals from the fixed part."""
        cdef idx i, j, ld = self.tile.shape[1]
        row_dots(&self.eta[0], tile, ld, &self.beta[0], count, padded(self.k))
        memset(&self.random_part[0], 0, count * sizeof(double))
        for j in range(0 if self.response.linear else self.q):
            for i in range(count):
                self.random_part[i] += tile[i * ld + self.k + 1 + j] * state.blup[
                    j, self.rows.level[self.random_factor[j], first + i]]
        return self._linearise_about_blups(first, count)

    cdef int factorise(self, const double* variance_ratio) except -1 nogil:
        cdef idx k = self.k, wide = self.wide, size = self.cholesky.size, top = 0, count
        if not self.factored or memcmp(variance_ratio, &self.variance_ratio[0], self.q * sizeof(double)):
            self.factored = False  # in case the work is interrupted
            memcpy(&self.variance_ratio[0], variance_ratio, self.q * sizeof(double))
            self.cholesky.factorise(variance_ratio)
            self.factored, self.log_det = True, self.cholesky.log_det
        memcpy(&self.whitened[0], &self.reduced[0], size * wide * sizeof(double))
        self.cholesky.forward(&self.whitened[0], wide)
        memcpy(&self.gram[0, 0], &self.plain_gram[0, 0], (k + 1) * self.gram.shape[1] * sizeof(double))
        while top < size:
            count = min(4 * GRAM_BATCH, size - top)
            add_gram(&self.gram[0, 0], self.gram.shape[1], &self.whitened[top * wide], wide, count, k + 1, -1)
            self.rows.spend(count * k * k / 8)
            top += count
        return 0

    cdef double* cleared_work(self, idx width) except NULL nogil:
        if self.cholesky.size * width >= self.work.shape[0]:
            with gil:
                self.work = None  # freed before the next is made
                self.work = buffer(0, self.cholesky.size * width)[0]
        return <double*>memset(&self.work[0], 0, self.cholesky.size * width * sizeof(double))

    cdef int _project(self, idx width) except -1 nogil:
        """Turn `work` from L⁻¹Λ ZᵀW A into ZᵀV⁻¹A."""
        cdef double* work = &self.work[0]
        self.cholesky.backward(work, width)
        scale_rows(work, width, work, width, &self.cholesky.precision[0], self.cholesky.size, width)
        return 0

    cdef int _sum_by_effect(self, double* out, idx ld, idx width) except -1 nogil:
        """Write g_jᵀ times effect j's rows of `work`, for each j."""
        cdef idx j, step, offset
        for j in range(self.q):
            step, offset = self.cholesky.count[self.random_factor[j]], self.cholesky.offset[j]
            multiply(&out[j * ld], 0, &self.score[offset], 0, step, &self.work[offset * width], step * width,
                     1, self.rows.n_levels[self.random_factor[j]], width, 0)
        return self.rows.spend(self.cholesky.size * width)

    cdef int differentiate(self, VarianceSums sums, State state, const double* combination,
                           bint curvature) except -1 nogil:
        cdef idx wide = self.wide, j, factor, level, row
        self.cholesky.invert()
        memcpy(self.cleared_work(wide), &self.whitened[0], self.cholesky.size * wide * sizeof(double))
        self._project(wide)
        row_dots(&self.score[0], &self.work[0], wide, combination, self.cholesky.size, wide)
        for j in range(self.q):
            factor = self.random_factor[j]
            sums.trace[j] += self.cholesky.trace(j)
            for level in range(self.rows.n_levels[factor]):
                row = self.cholesky.offset[j] + level * self.cholesky.count[factor]
                state.blup[j, level] = self.variance_ratio[j] * self.score[row]
                sums.score_squares[j] += self.score[row] * self.score[row]
        if curvature and self.q:
            self._sum_by_effect(&sums.cross[0, 0], sums.cross.shape[1], wide)
            self._set_observed(sums)
            self._set_expected(sums)
        return 0

    cdef int _set_observed(self, VarianceSums sums) except -1 nogil:
        """One solve for the q columns Z_j g_j."""
        cdef idx wide = padded(self.q), ld = self.tile.shape[1], first = 0, count, position, i, j
        cdef double* work = self.cleared_work(wide)
        memset(&self.tile[0, 0], 0, CHUNK * ld * sizeof(double))
        while first < self.rows.n:
            count = min(CHUNK, self.rows.n - first)
            for j in range(self.q):
                position = self.cholesky.position[j]
                for i in range(count):
                    self.tile[i, j] = (self.cholesky.z[first + i, position]
                                       * self.score[self.cholesky.effect[first + i, position]])
            self.cholesky.add_to_effects(work, &self.tile[0, 0], ld, first, count, wide)
            first += count
        self.cholesky.forward(work, wide)
        self._project(wide)
        return self._sum_by_effect(&sums.observed[0, 0], sums.observed.shape[1], wide)

    cdef int _set_expected(self, VarianceSums sums) except -1 nogil:
        """The part that pairs a group with itself is exact. The rest would need all of V⁻¹.

        For that, the same part of `observed` stands in, as in average-information REML: it has the right
        expectation once each g_j is scaled to its own. Only the speed of convergence depends on this.
        """
        cdef idx i, j, factor, level, first, second, own
        cdef double entry, between, lengths
        for i in range(self.q):
            factor = self.random_factor[i]
            for j in range(i + 1):
                between = sums.observed[i, j]
                own = self.cholesky.offset[j] - self.cholesky.first[factor]
                for level in range(self.rows.n_levels[factor] if self.random_factor[j] == factor else 0):
                    first = self.cholesky.offset[i] + level * self.cholesky.count[factor]
                    second = self.cholesky.offset[j] + level * self.cholesky.count[factor]
                    entry = self.cholesky.information[first, own]
                    sums.expected[i, j] += entry * entry
                    between -= self.score[first] * entry * self.score[second]
                lengths = sums.score_squares[i] * sums.score_squares[j]
                if between > 0 and lengths > 0 and sums.trace[i] * sums.trace[j] > 0:
                    sums.expected[i, j] += between * sqrt(sums.trace[i] * sums.trace[j] / lengths)
                sums.expected[j, i] = sums.expected[i, j]
        return self.rows.spend(self.q * self.cholesky.size)

    cdef int refine_expected(self, VarianceSums sums) except -1 nogil:
        """By finite differences, as ∂ trace_i / ∂γ_j = -expected_ij. Each takes a new factor and inverse."""
        cdef idx i, j
        cdef double nudge, entry
        self.factored = False  # in case the work is interrupted
        for j in range(self.q):
            if not (sums.trace[j] > 0 and sums.expected[j, j] > 0):
                continue
            memcpy(&self.nudged[0], &self.variance_ratio[0], self.q * sizeof(double))
            nudge = NUDGE * sums.trace[j] / sums.expected[j, j]
            self.nudged[j] += nudge
            self.cholesky.factorise(&self.nudged[0])
            self.cholesky.invert()
            for i in range(j + 1):
                entry = (sums.trace[i] - self.cholesky.trace(i)) / nudge
                if entry > 0:
                    sums.expected[i, j] = sums.expected[j, i] = entry
        self.cholesky.factorise(&self.variance_ratio[0])
        self.factored = True
        return 0

    cdef int _solve_blups(self, const double* combination) except -1 nogil:
        """Put the BLUPs for the residual [X r] combination in the first column of `work`."""
        cdef double* work = self.cleared_work(ONE_VECTOR)
        cdef idx i
        for i in range(self.cholesky.size):
            row_dots(&work[i * ONE_VECTOR], &self.whitened[i * self.wide], 0, combination, 1, self.wide)
        return self.cholesky.backward(work, ONE_VECTOR)

    cdef int write_blups(self, State state, const double* combination) except -1 nogil:
        cdef idx j, level, row
        self._solve_blups(combination)
        for j in range(self.q):
            for level in range(state.n_levels(j)):
                row = self.cholesky.offset[j] + level * self.cholesky.count[self.random_factor[j]]
                state.blup[j, level] = self.work[row * ONE_VECTOR] if self.variance_ratio[j] else 0
        return 0

    cdef int solve_residual(self, double* out, const double* combination) except -1 nogil:
        """Write V⁻¹ [X r] combination."""
        cdef idx ld = self.tile.shape[1], first = 0, count, i
        cdef double* tile = &self.tile[0, 0]
        self._solve_blups(combination)
        while first < self.rows.n:
            count = min(CHUNK, self.rows.n - first)
            self._read(tile, ld, first, count)
            self._weigh(tile, ld, tile, ld, first, count)
            row_dots(&self.eta[0], tile, ld, combination, count, self.wide)
            for i in range(count):
                self.tile[i, 0] = self.eta[i]
            self.cholesky.take_from_rows(tile, ld, first, count, &self.work[0], ONE_VECTOR)
            for i in range(count):
                out[first + i] = self.root_weight[first + i] * self.tile[i, 0]
            first += count
        return 0
