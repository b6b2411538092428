"""The pattern of Z: which rows lie in which groups."""

import numpy as np


cdef class GroupIndex(Interruptible):
    """The groups of some rows under each factor."""

    def __init__(self, level, n_levels, poll):
        self.level, self.n_levels, self.poll = level, n_levels, poll
        self.n_factors, self.n = level.shape
        self.first_group, self.n_groups = np.append(0, n_levels).cumsum(), n_levels.sum()
        sizes = [np.bincount(codes, minlength=count) for codes, count in zip(level, n_levels)]
        self.group_start = np.concatenate([[0], *sizes]).cumsum()
        if self.n_factors > 1:  # with one, the rows come sorted
            self.by_group = np.argsort(level, kind="stable").ravel()

    cdef idx group_size(self, idx group) except -1 nogil:
        return self.group_start[group + 1] - self.group_start[group]
