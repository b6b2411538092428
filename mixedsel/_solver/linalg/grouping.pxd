from .blocked cimport Interruptible
from .dense cimport idx


cdef class GroupIndex(Interruptible):
    cdef readonly idx n
    cdef idx n_factors, n_groups  # the factors' groups are numbered in one sequence
    cdef idx[::1] n_levels, first_group  # by factor
    cdef idx[:, ::1] level  # by factor and row
    cdef idx[::1] by_group  # the rows, once for each factor, in order of group
    cdef idx[::1] group_start  # positions in `by_group`

    cdef idx group_size(self, idx group) except -1 nogil
