"""The unpenalised fit of a given support: ML or REML for a Gaussian response, Laplace or quadrature else."""

from .checks import warn_about_laplace
from .fit import METHODS, check_method, plain_method, refit
from .jackknife import widen_by_jackknife

__all__ = [
    "METHODS",
    "check_method",
    "plain_method",
    "refit",
    "warn_about_laplace",
    "widen_by_jackknife",
]
