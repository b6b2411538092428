from .descent cimport Descent
from .fitter cimport Fitter
from .response cimport Response
from .rows cimport Rows
from .state cimport State


cdef class Engine:
    cdef readonly Rows rows
    cdef readonly Response response
    cdef Fitter fitter
    cdef State state, trial, spare
    cdef Descent descent
    cdef object problem
    cdef readonly object settings

    cdef object _snapshot(self, State state)
