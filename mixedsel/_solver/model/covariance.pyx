"""What the solver may ask of V = W⁻¹ + Z Γ Zᵀ. Only the subclasses know the form of V⁻¹."""

import numpy as np

from libc.string cimport memset

from ..linalg.dense cimport buffer, padded, row_dots, scale_rows, solve_rows
from .rows cimport CHUNK


cdef class VarianceSums:
    """The sums from which the derivatives in γ are made."""

    def __init__(self, idx most_effects):
        self.trace, self.score_squares, self.scratch = np.zeros((3, most_effects + 1))
        self.expected, self.observed, self.cross = buffer(0, 0), buffer(0, 0), buffer(0, 0)

    cdef int clear(self, idx q, idx width, bint curvature) except -1 nogil:
        cdef idx room = q + q // 4 + 2
        if q >= self.expected.shape[0] or width > self.cross.shape[1]:
            with gil:
                self.expected, self.observed = buffer(room, room), buffer(room, room)
                self.cross = buffer(room, width + width // 4)
        memset(&self.trace[0], 0, q * sizeof(double))
        memset(&self.score_squares[0], 0, q * sizeof(double))
        if curvature:
            memset(&self.expected[0, 0], 0, q * self.expected.shape[1] * sizeof(double))
            memset(&self.observed[0, 0], 0, q * self.observed.shape[1] * sizeof(double))
            memset(&self.cross[0, 0], 0, q * self.cross.shape[1] * sizeof(double))
        return 0

    cdef int profile(self, const double* factor, idx ld, idx k, idx q, bint intercept) except -1 nogil:
        """Let β adjust: take cross H⁻¹ crossᵀ from `observed`, given the Cholesky factor of H."""
        cdef idx i, j, ldc = self.cross.shape[1]
        for j in range(q):
            self.cross[j, 0] *= intercept
            memset(&self.cross[j, k], 0, (padded(k) - k) * sizeof(double))
        solve_rows(factor, ld, k, &self.cross[0, 0], ldc, q)
        for j in range(q):
            row_dots(&self.scratch[0], &self.cross[0, 0], ldc, &self.cross[j, 0], j + 1, padded(k))
            for i in range(j + 1):
                self.observed[j, i] -= self.scratch[i]
        return 0


cdef class Covariance:
    """The covariance of the working response on one support."""

    def __init__(self, Rows rows, WorkingResponse response):
        self.rows, self.response, self.columns = rows, response, Columns(rows)
        self.most_effects, self.reads_rows = rows.n_factors * (rows.p + 1), True
        self.random_slot, self.random_factor = np.zeros((2, self.most_effects), np.intp)
        self.slope, self.shift, self.variance_ratio = np.zeros((3, self.most_effects + 8))
        self.root_weight, self.residual = np.zeros((2, rows.n))
        self.eta, self.random_part = buffer(1, CHUNK)

    cdef int _take_columns(self, State state) except -1 nogil:
        cdef idx j, slot
        self.k, self.q, self.width = state.k, state.q, padded(state.k + 1 + state.q)
        self.columns.assign(&state.column[1], state.k - 1)
        for j in range(self.q):
            slot = self.random_slot[j] = state.random_slot[j]
            self.random_factor[j] = state.random_factor[j]
            self.slope[j] = self.rows.slope[state.column[slot]] if slot else 0
            self.shift[j] = self.rows.shift[state.column[slot]] if slot else 1
        return 0

    cdef int _read(self, double* tile, idx ld, idx first, idx count) except -1 nogil:
        """Fill a tile with [X 0 Z] and zero padding."""
        cdef idx i, j, k = self.k
        cdef double* row
        self.columns.fill(&tile[1], ld, first, count, 0, k - 1)
        for i in range(count):
            row = &tile[i * ld]
            row[0], row[k] = 1, 0
            for j in range(self.q):
                row[k + 1 + j] = self.slope[j] * row[self.random_slot[j]] + self.shift[j]
            memset(&row[k + 1 + self.q], 0, 8 * sizeof(double))
        return 0

    cdef int _linearise_about_blups(self, idx first, idx count) except -1 nogil:
        """Set the rows' weights at `eta` plus `random_part`, and their working residuals from `eta` alone."""
        cdef idx i
        for i in range(count):
            self.eta[i] += self.random_part[i]
        self.response.linearise(first, count, &self.eta[0], &self.root_weight[first], &self.residual[first])
        for i in range(count):
            self.residual[first + i] += self.random_part[i]
        return 0

    cdef int _weigh(self, double* out, idx ld_out, double* tile, idx ld, idx first,
                    idx count) except -1 nogil:
        """From [X 0 Z], write W^½ [X r Z]. It may take the tile's place."""
        cdef idx i
        for i in range(count):
            tile[i * ld + self.k] = self.residual[first + i]
        scale_rows(out, ld_out, tile, ld, &self.root_weight[first], count, self.width)
        return 0

    cdef double rounding_scale(self, idx slot) except? -1 nogil:
        """A diagonal entry of `gram` is in error by some units in the last place of this, or of itself."""
        return self.plain_gram[slot, slot]

    cdef int burden(self, const idx* count) except -1 nogil:
        """QUICK, COSTLY or TOO_LARGE, for a model in which each factor has so many random effects."""
        return QUICK

    cdef int load(self, State state) except -1 nogil:
        """Linearise the response about the state, and take from the rows all that does not depend on γ.

        The residual is that of the state's β, so what follows solves for a change in β and keeps its digits.
        """
        raise NotImplementedError

    cdef int factorise(self, const double* variance_ratio) except -1 nogil:
        """Set `gram` and `log_det` for these γ."""
        raise NotImplementedError

    cdef int differentiate(self, VarianceSums sums, State state, const double* combination,
                           bint curvature) except -1 nogil:
        """For the residual [X r] combination, add to the sums and write the BLUPs γ_j g_j to the state.

        Without `curvature`, only `trace` and `score_squares` are set.
        """
        raise NotImplementedError

    cdef int widen(self, State state, State wide, const double* combination, idx[:, ::1] pairs,
                   idx n_pairs) except -1 nogil:
        """Unload the state, and set `gram` for `wide`, which has further slots, at the state's γ.

        Of the residual's row, only the further slots' entries are set. `Products.link` then serves the listed
        pairs of an effect and a slot.
        """
        self.pairs = pairs
        self.load(wide)
        return self.factorise(&state.variance_ratio[0])

    cdef int refine_expected(self, VarianceSums sums) except -1 nogil:
        """Where `differentiate` only estimates `expected`, compute it, at whatever cost."""
        return 0

    cdef int write_blups(self, State state, const double* combination) except -1 nogil:
        """Write the BLUPs as `differentiate` does. Needed only with a `costly_gradient`."""
        raise NotImplementedError
