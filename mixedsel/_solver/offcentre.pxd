from .block cimport Block
from .dense cimport idx
from .pricer cimport Pricer
from .state cimport State


cdef class OffCentre:
    cdef Pricer pricer
    cdef Block block

    cdef int propose(self, State state) except -1 nogil
    cdef int _propose_taking_over(self, State state, idx slot, double intercept) except -1 nogil
    cdef int _propose_pivoting(self, State state, idx slot) except -1 nogil
