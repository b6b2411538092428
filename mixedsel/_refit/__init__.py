"""The unpenalised fit of a given support: ML or REML for a Gaussian response, Laplace or quadrature else."""

from .checks import warn_about_laplace
from .fit import METHODS, check_method, plain_method, refit
from .inference.cross_covariance import CrossCovariance
from .inference.henderson import Uncertainty, WorkingCovariance, solve_henderson, working_weights
from .inference.jackknife import widen_by_jackknife
from .inference.profile import profile_bounds
from .inference.satterthwaite import Satterthwaite, satterthwaite
from .inference.variances import VarianceRow, variance_rows
from .matrices import square_root

__all__ = [
    "METHODS",
    "CrossCovariance",
    "Satterthwaite",
    "Uncertainty",
    "VarianceRow",
    "WorkingCovariance",
    "check_method",
    "plain_method",
    "profile_bounds",
    "refit",
    "satterthwaite",
    "solve_henderson",
    "square_root",
    "variance_rows",
    "warn_about_laplace",
    "widen_by_jackknife",
    "working_weights",
]
