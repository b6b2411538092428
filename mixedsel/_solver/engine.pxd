from .model.fitter cimport Fitter
from .model.response cimport WorkingResponse
from .model.rows cimport Rows
from .model.state cimport State
from .search.descent cimport Descent


cdef class Engine:
    cdef readonly Rows rows
    cdef readonly WorkingResponse response
    cdef Fitter fitter
    cdef State state, trial, spare
    cdef Descent descent
    cdef object problem
    cdef object scored, slope_scores  # the key of a model; by factor and term, the slopes' rough gains there
    cdef readonly object settings

    cdef object _snapshot(self, State state)
