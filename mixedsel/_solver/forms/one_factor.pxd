from ..linalg.batch cimport GramBatch
from ..linalg.dense cimport idx
from ..model.covariance cimport Covariance
from ..model.state cimport State


cdef class OneFactor(Covariance):
    cdef idx most_small  # the rows of a small group
    cdef idx widest_rank
    cdef idx[::1] stack_start, factor_start, rank  # by group
    cdef double[::1] root_gamma  # by random effect
    cdef double[::1] reduced, factor  # the stacks; each F is rank × rank, with no padding
    cdef idx ld
    cdef bint stack_is_lent  # `reduced` is overwritten, until the next `load`
    cdef GramBatch added, taken  # rows whose products go to a Gram matrix, and come off it
    cdef double[:, ::1] wider  # one group's `reduced`, with padding
    cdef double[:, ::1] scaled, to_scores, projection  # scratch of q × q
    cdef double[::1] square
    cdef double[::1] beta  # the state's, when it was loaded
    cdef double[::1] left, right  # scratch as long as a row of the working matrix
    cdef double[:, ::1] links  # by pair of `widen`, and group

    cdef bint is_small(self, idx group) noexcept nogil
    cdef double* reduced_of(self, idx group) noexcept nogil
    cdef double* factor_of(self, idx group) noexcept nogil
    cdef int _lay_out(self, State state) except -1 nogil
    cdef double* lend_stack(self, idx size) except NULL nogil
    cdef int _make_room(self) except -1 nogil
    cdef int _start_gram(self, double* gram) except -1 nogil
    cdef int _reduce(self, idx group, double* out, idx ld, State state) except -1 nogil
    cdef int _linearise(self, double* tile, idx ld, idx first, idx count) except -1 nogil
    cdef double _factorise_group(self, idx group) except? -1 nogil
    cdef double* _whiten(self, idx group, const double* reduced, idx ld, idx width) except NULL nogil
    cdef int _keep_links(self, idx group, const double* whitened, idx ld, idx n_pairs) except -1 nogil
    cdef int whiten_residual(self, idx group, const double* combination) except -1 nogil
