"""Inference after selection, by running the selection on some of the groups."""

from .frequencies import Stability, stability
from .split import split_inference

__all__ = ["Stability", "split_inference", "stability"]
