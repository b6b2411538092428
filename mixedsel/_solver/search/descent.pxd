from ..linalg.dense cimport idx
from ..model.fitter cimport Fitter
from ..model.state cimport State
from .joint cimport Joint
from .moves cimport Move, Moves
from .offcentre cimport OffCentre
from .pricer cimport Pricer
from .swaps cimport Swaps

cdef enum:  # how `advance` ends
    MOVED, AT_FLOOR, EXHAUSTED, MAX_TERMS, SATURATION, SEPARATION


cdef inline double top_lambda() noexcept nogil:
    """Stands for infinity, which could not multiply a penalty of zero."""
    return 1e100


cdef class Descent:
    cdef Fitter fitter
    cdef Pricer pricer
    cdef Swaps swaps
    cdef Joint joint
    cdef OffCentre off_centre
    cdef Moves moves
    cdef State current, trial, best
    cdef bint loaded  # the likelihood holds `current`
    cdef bint sorting, active_set, local_search, crowded
    cdef bint screens_slopes  # in costly models, by their prices
    cdef idx max_terms, max_parameters
    cdef idx[::1] effects  # by factor, after a move
    cdef double lam, lambda_step, threshold

    cdef int advance(self, double floor) except -1 nogil
    cdef int restart(self, double lam) except -1 nogil
    cdef int unload(self) except -1 nogil
    cdef int reload(self) except -1 nogil
    cdef bint _improve(self, idx trials, double margin) except -1 nogil
    cdef Move* _most_promising(self, double margin) except? NULL nogil
    cdef int _lower_lambda(self, double floor) except -1 nogil
    cdef Move* _best_entry(self) except? NULL nogil
    cdef bint _is_too_large(self, Move* move) except -1 nogil
    cdef idx _added(self, idx term, idx role) except? -1 nogil
    cdef bint _is_affordable(self, Move* move) except -1 nogil
    cdef bint _passes_max_terms(self, Move* move) except -1 nogil
    cdef bint _pays(self, Move* move) noexcept nogil
    cdef int _fit_move(self, Move* move, bint must_pay) except -1 nogil
    cdef bint _enter_companions(self, Move* move) except -1 nogil
    cdef bint is_worth_its_cost(self, idx term, double gain) except -1 nogil
    cdef int _accept(self, State state) except -1 nogil
