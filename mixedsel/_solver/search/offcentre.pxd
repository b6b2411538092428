from ..linalg.dense cimport idx
from ..model.state cimport State
from .block cimport Block
from .moves cimport Move
from .pricer cimport Pricer


cdef class OffCentre:
    cdef Pricer pricer
    cdef Block block

    cdef int propose(self, State state) except -1 nogil
    cdef Move* _offer(self, State state, idx factor, idx slot, double change) except NULL nogil
    cdef int _propose_taking_over(self, State state, idx factor, idx slot, double intercept) except -1 nogil
    cdef int _propose_centred(self, State state, idx factor, idx slot) except -1 nogil
