"""The numerical settings."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from .errors import MixedSelError, check_choice, check_count


@dataclass(frozen=True, kw_only=True)
class Control:
    """Numerical settings for `fit`, `fit_path` and refits. The defaults rarely need changing.

    Parameters
    ----------
    update : {"exact", "proximal"}
        The block update. ``"exact"`` takes the best of a term's three roles. ``"proximal"`` is the paper's:
        a gradient step with backtracking, then its hierarchical threshold.
    tol : float
        A fit has converged when another step promises less than this, in units of -2 log-likelihood.
    max_iter : int
        The most Newton steps for the variances of one Gaussian model. A Laplace or quadrature fit gets half.
    max_pql_iter : int
        The most PQL iterations for one model of another family.
    max_moves : int
        The most moves on one path.
    lambda_step : float
        The next λ as a share of the largest at which a move pays, between 0 and 1.
    screening : bool
        Rank the absent terms by their gradients, and price only the best `screen_size`. With 512 columns and
        128 rows or more, rank a working set of them between full sweeps. In a large crossed model, also pass
        over slopes that promise less than log n.
    screen_size : int
        How many absent terms screening keeps.
    sorting : bool
        Take the move that pays most first. Otherwise terms are visited in the order of the formula.
    active_set : bool
        Settle the terms in the model before any other may enter.
    """

    update: str = "exact"
    tol: float = 1e-9
    max_iter: int = 200
    max_pql_iter: int = 200
    max_moves: int = 10_000
    lambda_step: float = 0.99
    screening: bool = True
    screen_size: int = 32
    sorting: bool = True
    active_set: bool = True

    def __post_init__(self) -> None:
        check_choice("update", self.update, ("exact", "proximal"))
        for name in ("max_iter", "max_pql_iter", "max_moves", "screen_size"):
            check_count(name, getattr(self, name), 1)
        for name in ("tol", "lambda_step"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < 1:
                raise MixedSelError(f"{name} must be a number between 0 and 1, not {value!r}.")
        for name in ("screening", "sorting", "active_set"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise MixedSelError(f"{name} must be True or False, not {getattr(self, name)!r}.")
