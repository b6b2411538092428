"""Fitted models as users see them: estimates, prediction, summaries, plots and storage."""

from .path import Path, make_path
from .result import Result, load, make_result
from .selection import Selection

__all__ = ["Path", "Result", "Selection", "load", "make_path", "make_result"]
