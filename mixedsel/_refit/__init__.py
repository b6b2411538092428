"""The unpenalised fit of a given support: ML or REML for a Gaussian response, Laplace or quadrature else."""

from .checks import warn_about_laplace
from .fit import METHODS, check_method, plain_method, refit
from .inference.cross_covariance import CrossCovariance
from .inference.henderson import Uncertainty, solve_henderson, working_weights
from .inference.jackknife import widen_by_jackknife

__all__ = [
    "METHODS",
    "CrossCovariance",
    "Uncertainty",
    "check_method",
    "plain_method",
    "refit",
    "solve_henderson",
    "warn_about_laplace",
    "widen_by_jackknife",
    "working_weights",
]
