"""The unpenalised fit of a given support: ML or REML for a Gaussian response, Laplace for the others."""

from .fit import refit

__all__ = ["refit"]
