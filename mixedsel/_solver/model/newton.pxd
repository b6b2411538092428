from ..linalg.dense cimport idx
from .likelihood cimport Likelihood
from .state cimport State


cdef inline bint is_out_of_reach(double shortfall, double fall) noexcept nogil:
    """Whether a fit will end short of its aim, if its last step promised this fall in the objective.

    Within a third of a standard error of the minimum, all the later steps do not give ten times as much.
    """
    return fall < 0.1 and shortfall > 10 * fall


cdef class Newton:
    cdef Likelihood likelihood
    cdef double tolerance
    cdef double unit  # the residual variance in units of γ
    cdef double fall  # what was still to come when `polish` gave up
    cdef double last_fall
    cdef idx slow_steps  # since `restart`
    cdef double slack  # the bound on Σ step
    cdef double inverse_total  # of the variances, if the scale is profiled, and otherwise 0
    cdef double multiplier  # Lagrange's, of the bound on the total variance
    cdef double[:, ::1] hessian, system
    cdef double[::1] step, right, slope, trial
    cdef idx[::1] free
    cdef unsigned char[::1] at_zero

    cdef int restart(self) except -1 nogil
    cdef bint polish(self, State state, idx max_steps, double wanted) except -1 nogil
    cdef int reserve(self, idx q) except -1 nogil
    cdef int _set_bound(self, State state) except -1 nogil
    cdef double _find_step(self, State state) except? -1 nogil
    cdef bint _is_near(self, State state) except -1 nogil
    cdef int _set_hessian(self, idx q, bint exact, double damping) except -1 nogil
    cdef double _bounded_step(self, State state) except? -1 nogil
    cdef bint _solve(self, State state) except -1 nogil
    cdef bint _solve_along(self, idx q, idx last) except -1 nogil
    cdef bint _search(self, State state) except -1 nogil
