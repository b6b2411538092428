"""Fitted models as users see them: estimates, prediction, summaries, plots and storage."""

from .analysis import compare
from .path import Path, PathRecord
from .result import Result, load, make_result
from .selection import Selection

__all__ = ["Path", "PathRecord", "Result", "Selection", "compare", "load", "make_result"]
