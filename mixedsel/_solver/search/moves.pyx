"""The changes of support on offer from one model, and a memory of the supports already fitted."""

import numpy as np

from libc.math cimport fabs
from libc.stdlib cimport free, realloc

from ..model.state cimport ABSENT, FIXED, role_key, varies

cdef double PENALTY_NOISE = 1e-11  # above the rounding error of a sum of penalties, and below any one of them


cdef inline double tidy(double penalty) noexcept nogil:
    """Sums of equal penalties in another order must cancel exactly, as λ can be huge."""
    return 0 if fabs(penalty) < PENALTY_NOISE else penalty


cdef class Moves:
    def __init__(self):
        self.companions = np.zeros(64, np.intp)

    def __dealloc__(self):
        free(self.items)

    cdef int clear(self) except -1 nogil:
        self.count = self.n_companions = 0
        return 0

    cdef Move* add(self, State state, idx term, idx role, idx other, idx other_role,
                   double change) except NULL nogil:
        cdef Move* move
        cdef idx factor
        if self.count == self.capacity:
            move = <Move*>realloc(self.items, (2 * self.capacity + 256) * sizeof(Move))
            if move == NULL:
                with gil:
                    raise MemoryError()
            self.items, self.capacity = move, 2 * self.capacity + 256
        cdef double penalty = state.rules.penalty(term, role) - state.rules.penalty(term, state.role[term])
        if other >= 0:
            penalty += state.rules.penalty(other, other_role) - state.rules.penalty(other, state.role[other])
        move = &self.items[self.count]
        move[0] = Move(term, role, other, other_role, -1, change, tidy(penalty), 0, 0, 0, PRICED, 0, 0)
        for factor in range(state.rules.n_factors):
            if varies(role, factor) and not varies(state.role[term], factor):
                move.factor = factor
        if (role == FIXED and term >= state.rules.n_fixed) or (
                other_role == FIXED and other >= state.rules.n_fixed):
            move.status = REFUSED
        self.count += 1
        return move

    cdef int add_joint(self, State state, const idx* terms, idx count, double change) except -1 nogil:
        """Offer the entry of several terms, in this order."""
        cdef Move* move = self.add(state, terms[count - 1], FIXED, -1, ABSENT, change)
        cdef idx j
        if self.n_companions + count > self.companions.shape[0]:
            with gil:
                self.companions = np.resize(self.companions, 2 * (self.n_companions + count))
        move.first_companion, move.n_companions = self.n_companions, count - 1
        for j in range(count - 1):
            self.companions[self.n_companions + j] = terms[j]
            move.penalty += state.rules.penalty(terms[j], FIXED)
        self.n_companions += count - 1
        return 0

    cdef uint64_t key_after(self, State state, Move* move) except? 0 nogil:
        cdef idx j
        cdef uint64_t key = (
            state.key ^ role_key(move.term, state.role[move.term]) ^ role_key(move.term, move.role))
        if move.other >= 0:
            key ^= role_key(move.other, state.role[move.other]) ^ role_key(move.other, move.other_role)
        for j in range(move.n_companions):
            key ^= role_key(self.companions[move.first_companion + j], FIXED)
        return key

    cdef int settle(self, State state, Move* move, State result) except -1 nogil:
        """Replace a move's price by the outcome of fitting it."""
        self.remember(self.key_after(state, move), result)
        self.recall(state, move)
        return 0

    cdef bint recall(self, State state, Move* move) except -1 nogil:
        """If the move leads to a support that was fitted before, give it that outcome."""
        cdef uint64_t key = self.key_after(state, move)
        cdef Memory* known = &self.memory[key % N_REMEMBERED]
        if known.key != key + 1:
            return False
        move.change, move.penalty = known.loss - state.loss, tidy(known.penalty - state.penalty)
        move.status = FITTED
        return True

    cdef void remember(self, uint64_t key, State result) noexcept nogil:
        # A key of 0 marks an empty place.
        self.memory[key % N_REMEMBERED] = Memory(key + 1, result.loss, result.penalty)
