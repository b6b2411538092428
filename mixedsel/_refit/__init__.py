"""The unpenalised fit of a given support: ML or REML for a Gaussian response, Laplace for the others."""

from .fit import refit
from .jackknife import widen_by_jackknife

__all__ = ["refit", "widen_by_jackknife"]
