"""The solver: arrays in, frozen records out."""

from .path import Poll, Walk, fit_adaptive, fit_as_written, fit_at, list_from_top
from .problem import FIXED, RANDOM, Problem, Settings, Snapshot
from .units import Units

__all__ = [
    "FIXED",
    "RANDOM",
    "Poll",
    "Problem",
    "Settings",
    "Snapshot",
    "Units",
    "Walk",
    "fit_adaptive",
    "fit_as_written",
    "fit_at",
    "list_from_top",
]
