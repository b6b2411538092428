"""Tests and intervals for linear functions of the fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._core.records import Floats
from ..._refit import Satterthwaite


@dataclass(frozen=True, eq=False)
class WaldTests:
    """By t and F with Satterthwaite's degrees of freedom, or without them by the normal and χ²."""

    beta: Floats
    cov: Floats
    satterthwaite: Satterthwaite | None

    @property
    def note(self) -> str:
        if self.satterthwaite is None:
            return "Wald inference, from the normal and chi-square distributions."
        return "Degrees of freedom by Satterthwaite's method."

    def df(self, functions: Floats) -> Floats:
        if self.satterthwaite is None:
            return np.full(len(functions), np.inf)
        return self.satterthwaite.df(functions)

    def estimate(self, functions: Floats) -> tuple[Floats, Floats, Floats]:
        """For each row of coefficients: the estimate, its standard error and its degrees of freedom."""
        variance = ((functions @ self.cov) * functions).sum(axis=1)
        return functions @ self.beta, np.sqrt(np.maximum(variance, 0.0)), self.df(functions)

    def joint(self, functions: Floats) -> tuple[int, float, float, float]:
        """That all these functions are zero: both degrees of freedom, F or else χ², and the p-value.

        The denominator is Fai and Cornelius's: it matches the mean of a sum of independent t².
        """
        if not (q := len(functions)):
            return 0, np.nan, np.nan, np.nan
        sd = np.sqrt(np.diag(self.cov))
        values, vectors = np.linalg.eigh(self.cov / np.outer(sd, sd))
        root = (functions * sd) @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        axes = np.linalg.svd(root, full_matrices=False)[0]  # of the estimates' covariance
        estimate, error, each = self.estimate(axes.T @ functions)
        squares = float(((estimate / error) ** 2).sum())
        if self.satterthwaite is None:
            return q, np.inf, squares, float(special.chdtrc(q, squares))
        if np.allclose(each, each[0], rtol=1e-6):
            df = float(each.mean())
        else:
            df = 2.0 if each.min() <= 2 else 2 + q / float((1 / (each - 2)).sum())
        return q, df, squares / q, float(special.fdtrc(q, df, squares / q))
