from libc.stdint cimport uint64_t

from ..linalg.dense cimport idx

cdef enum:  # a role is ABSENT, or FIXED plus a mask whose bit f says that the term varies by factor f
    ABSENT, FIXED


cdef class Rules:
    cdef idx n_terms, widest
    cdef idx n_fixed  # later terms are only slopes: they are absent or vary, and their β is held at zero
    cdef idx n_factors, most_effects, most_levels
    cdef const idx[::1] n_levels  # by factor, as is the next
    cdef const unsigned char[::1] random_intercept
    cdef const idx[::1] start, parent_start, parent
    cdef const idx[::1] least, most  # the roles with the fewest and the most slopes that each term may take
    cdef const double[::1] price  # penalty factor times columns
    cdef double alpha
    cdef bint intercept

    cdef idx size(self, idx term) except -1 nogil
    cdef bint is_optional(self, idx term, idx factor) except -1 nogil
    cdef double penalty(self, idx term, idx role) except -1 nogil


cdef class State:
    cdef Rules rules
    cdef idx k, q, n_terms  # slots (slot 0 is the constant), random effects, fixed terms
    cdef idx[::1] role  # by term
    cdef idx[::1] column, term  # by slot; a term's slots are adjacent
    cdef double[::1] beta  # by slot
    cdef idx[::1] random_slot, random_factor  # by random effect, as is the next
    cdef double[::1] variance_ratio  # γ
    cdef double[:, ::1] blup  # (random effect, level of its factor)
    cdef uint64_t key  # a hash of the roles
    cdef double theta, loss, penalty
    cdef bint converged, saturated

    cdef int copy_from(self, State other) except -1 nogil
    cdef int reserve(self, idx q) except -1 nogil
    cdef int set_role(self, idx term, idx role) except -1 nogil
    cdef int add_slot(self, idx column, idx term) except -1 nogil
    cdef int remove_slot(self, idx slot) except -1 nogil
    cdef int add_random(self, idx slot, idx factor) except -1 nogil
    cdef int remove_random(self, idx effect) except -1 nogil
    cdef idx first_slot(self, idx term) except -2 nogil
    cdef idx effect_of(self, idx slot, idx factor) except -2 nogil
    cdef idx n_levels(self, idx effect) except -1 nogil
    cdef int count_effects(self, idx* by_factor) except -1 nogil
    cdef bint may_enter(self, idx term, idx leaving) except -1 nogil
    cdef bint may_leave(self, idx term) except -1 nogil
    cdef bint is_parent(self, idx parent, idx term) except -1 nogil


cdef inline idx slopes_of(idx role) noexcept nogil:
    return role - FIXED if role != ABSENT else 0


cdef inline bint varies(idx role, idx factor) noexcept nogil:
    return slopes_of(role) >> factor & 1


cdef inline idx with_slope(idx role, idx factor) noexcept nogil:
    return FIXED + (slopes_of(role) | <idx>1 << factor)


cdef inline idx without_slope(idx role, idx factor) noexcept nogil:
    return FIXED + (slopes_of(role) & ~(<idx>1 << factor))


cdef inline idx count_slopes(idx role) noexcept nogil:
    cdef idx mask = slopes_of(role), count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count


cdef inline uint64_t role_key(idx term, idx role) noexcept nogil:
    """A term's part of `State.key`: the SplitMix64 hash of its role."""
    cdef uint64_t z = (3 * <uint64_t>term + role) * 0x9E3779B97F4A7C15ULL + role // 3 * 0xD1B54A32D192ED03ULL
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return 0 if role == ABSENT else z ^ (z >> 31)
