from ..linalg.batch cimport GramBatch
from libc.stdint cimport uint64_t

from ..linalg.dense cimport idx
from ..linalg.frontal cimport FrontalCholesky
from ..model.covariance cimport Covariance, VarianceSums
from ..model.state cimport State

cdef enum:
    N_JUDGED = 64  # places in a hash table: more than the slopes on offer from one model can fill


cdef class SeveralFactors(Covariance):
    cdef FrontalCholesky cholesky
    cdef bint assembled, factored  # the Cholesky factor holds this Z and W; and also `variance_ratio`
    cdef uint64_t judged[N_JUDGED]  # hashed counts of random effects, whose burdens are known without the GIL
    cdef int burdens[N_JUDGED]
    cdef idx[::1] random_column  # by random effect
    # With a row for each effect and level. It is `wide` in the first two, and as needed in `work`.
    cdef double[::1] reduced, whitened, work  # ZᵀW [X r], and L⁻¹Λ times it
    cdef idx wide
    cdef double[:, ::1] tile
    cdef double[::1] score  # ZᵀV⁻¹r
    cdef double[::1] nudged  # γ with one entry changed
    cdef double[::1] beta
    cdef GramBatch added  # rows whose products go to `plain_gram`, with the stride of `tile`

    cdef int _lay_out(self, State state) except -1 nogil
    cdef int _linearise(self, State state, double* tile, idx first, idx count) except -1 nogil
    cdef double* cleared_work(self, idx width) except NULL nogil
    cdef int _project(self, idx width) except -1 nogil
    cdef int _solve_blups(self, const double* combination) except -1 nogil
    cdef int _sum_by_effect(self, double* out, idx ld, idx width) except -1 nogil
    cdef int _set_observed(self, VarianceSums sums) except -1 nogil
    cdef int _set_expected(self, VarianceSums sums) except -1 nogil
    cdef int solve_residual(self, double* out, const double* combination) except -1 nogil
