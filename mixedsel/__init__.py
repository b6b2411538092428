"""Subset selection in linear and generalised linear mixed models."""

from ._errors import MixedSelError, MixedSelWarning

__version__ = "0.1.0"
__all__ = ["MixedSelError", "MixedSelWarning"]
