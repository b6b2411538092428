"""Subset selection in linear and generalised linear mixed models."""

from ._api import fit, fit_path
from ._control import Control
from ._errors import MixedSelError, MixedSelWarning
from ._resampling import Stability, split_inference, stability
from ._results import Path, Result, load
from ._simulate import simulate

__version__ = "0.1.0"
__all__ = [
    "Control",
    "MixedSelError",
    "MixedSelWarning",
    "Path",
    "Result",
    "Stability",
    "fit",
    "fit_path",
    "load",
    "simulate",
    "split_inference",
    "stability",
]
