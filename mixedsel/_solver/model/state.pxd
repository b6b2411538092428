from libc.stdint cimport uint64_t

from ..linalg.dense cimport idx

cdef enum Role:
    ABSENT, FIXED, RANDOM


cdef class Rules:
    cdef idx n_terms, widest
    cdef idx n_fixed  # later terms are only slopes: they are absent or random, and their β is held at zero
    cdef const idx[::1] start, parent_start, parent
    cdef const unsigned char[::1] least, most  # the roles that each term may take
    cdef const double[::1] price  # penalty factor times columns
    cdef double alpha
    cdef bint intercept, random_intercept

    cdef idx size(self, idx term) except -1 nogil
    cdef double penalty(self, idx term, int role) except -1 nogil


cdef class State:
    cdef Rules rules
    cdef idx n_groups
    cdef idx k, q, n_terms  # slots (slot 0 is the constant), random effects, fixed terms
    cdef unsigned char[::1] role  # by term
    cdef idx[::1] column, term  # by slot; a term's slots are adjacent
    cdef double[::1] beta  # by slot
    cdef idx[::1] random_slot
    cdef double[::1] variance_ratio  # γ, by random effect
    cdef double[:, ::1] blup  # (random effect, group)
    cdef uint64_t key  # a hash of the roles
    cdef double theta, loss, penalty
    cdef bint converged, saturated

    cdef int copy_from(self, State other) except -1 nogil
    cdef int reserve(self, idx q) except -1 nogil
    cdef int set_role(self, idx term, int role) except -1 nogil
    cdef int add_slot(self, idx column, idx term) except -1 nogil
    cdef int remove_slot(self, idx slot) except -1 nogil
    cdef int add_random(self, idx slot) except -1 nogil
    cdef int remove_random(self, idx effect) except -1 nogil
    cdef idx first_slot(self, idx term) except -2 nogil
    cdef idx effect_of(self, idx slot) except -2 nogil
    cdef bint may_enter(self, idx term, idx leaving) except -1 nogil
    cdef bint may_leave(self, idx term) except -1 nogil
    cdef bint is_parent(self, idx parent, idx term) except -1 nogil


cdef inline uint64_t role_key(idx term, int role) noexcept nogil:
    """A term's part of `State.key`: the SplitMix64 hash of its role."""
    cdef uint64_t z = (3 * <uint64_t>term + role) * 0x9E3779B97F4A7C15ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return 0 if role == ABSENT else z ^ (z >> 31)
