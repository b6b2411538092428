from libc.stdint cimport uint64_t

from ..linalg.dense cimport idx
from ..model.state cimport State

cdef enum:
    N_REMEMBERED = 4096  # places in the hash table of fitted supports: more than a path fits near one model

cdef enum Status:
    PRICED, FITTED, REFUSED


cdef struct Move:
    idx term  # takes `role`
    idx role
    idx other  # takes `other_role` at the same time; -1 if none
    idx other_role
    idx factor  # by which `term` gains a slope; -1 if none
    double change, penalty  # of the loss, and of the penalty per unit of λ
    double beta, variance_ratio  # starting values for a term of one column; 0 if there is none
    double intercept_gain  # added to the γ of that factor's intercept at the start
    Status status
    idx first_companion, n_companions  # in `Moves.companions`: terms that enter before `term`, as fixed


cdef struct Memory:
    uint64_t key
    double loss, penalty


cdef class Moves:
    cdef Move* items
    cdef idx count, capacity
    cdef idx[::1] companions
    cdef idx n_companions
    cdef Memory memory[N_REMEMBERED]

    cdef int clear(self) except -1 nogil
    cdef Move* add(self, State state, idx term, idx role, idx other, idx other_role,
                   double change) except NULL nogil
    cdef int add_joint(self, State state, const idx* terms, idx count, double change) except -1 nogil
    cdef uint64_t key_after(self, State state, Move* move) except? 0 nogil
    cdef int settle(self, State state, Move* move, State result) except -1 nogil
    cdef bint recall(self, State state, Move* move) except -1 nogil
    cdef void remember(self, uint64_t key, State result) noexcept nogil
