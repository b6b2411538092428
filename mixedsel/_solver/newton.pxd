from .dense cimport idx
from .likelihood cimport Likelihood
from .state cimport State


cdef class Newton:
    cdef Likelihood likelihood
    cdef double tolerance
    cdef double unit  # the residual variance in units of γ
    cdef double room, chart  # the bound on Σ step; see `_set_chart`
    cdef double pressure  # the slope that the bound on the total variance holds back
    cdef double[:, ::1] hessian, system
    cdef double[::1] step, right, slope, trial
    cdef idx[::1] free
    cdef unsigned char[::1] pinned

    cdef bint polish(self, State state, idx max_steps) except -1 nogil
    cdef int _set_chart(self, State state) except -1 nogil
    cdef double _find_step(self, State state) except? -1 nogil
    cdef bint _is_near(self, State state) except -1 nogil
    cdef int _set_hessian(self, idx q, bint exact, double damping) except -1 nogil
    cdef double _bounded_step(self, State state) except? -1 nogil
    cdef bint _solve(self, State state) except -1 nogil
    cdef bint _solve_along(self, idx q, idx last) except -1 nogil
    cdef bint _search(self, State state) except -1 nogil
