from ..linalg.dense cimport idx
from .covariance cimport Covariance
from .likelihood cimport Likelihood
from .newton cimport Newton
from .response cimport WorkingResponse
from .rows cimport Rows
from .state cimport State


cdef inline double collinear_share() noexcept nogil:
    """A column is collinear if its regression on the others leaves less than this share of its square."""
    return 1e-11


cdef class Fitter:
    cdef Rows rows
    cdef WorkingResponse response
    cdef Covariance covariance
    cdef Likelihood likelihood
    cdef Newton newton
    cdef State previous, last_step  # of the PQL iteration
    cdef idx max_iter, max_pql_iter
    cdef double tolerance
    cdef double ceiling  # a deviance above this is a sign of divergence
    cdef double[:, ::1] gram
    cdef double[::1] floor
    cdef idx[::1] slots  # those in `gram`
    cdef idx n_slots

    cdef int start(self, State state, State spare) except -1 nogil
    cdef int try_second_start(self, State state, State spare) except -1 nogil
    cdef bint admit(self, State state, idx term) except -1 nogil
    cdef bint _second_start(self, State state, State start) except -1 nogil
    cdef bint fit(self, State state, idx first_new) except -1 nogil
    cdef bint fit_towards(self, State state, idx first_new, double wanted) except -1 nogil
    cdef bint _has_cancelled(self) except -1 nogil
    cdef int _linearise(self, State state) except -1 nogil
    cdef int _shrink(self, State state, double share) except -1 nogil
    cdef bint _clear_aliases(self, State state, idx first_new) except -1 nogil
    cdef idx _count_aliased(self, State state, idx first_new, bint lasting_only) except -1 nogil
    cdef int _iterate(self, State state, double wanted) except -1 nogil
    cdef double _laplace_deviance(self) except? -1 nogil
    cdef double _relax(self, State state, double* relaxation, bint first) except -1 nogil
    cdef int _blend(self, State state, double share) except -1 nogil
    cdef double _prior(self, State state) except -1 nogil
    cdef double penalised_deviance(self) noexcept nogil
    cdef bint is_separated(self) except -1 nogil
