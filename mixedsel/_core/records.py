"""The frozen records that pass between the stages. They hold arrays and numbers only."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

#: Stands for the column of ones wherever design columns are listed.
INTERCEPT = -1


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete, finite rows in the user's units, sorted by group."""

    x: Floats  #: (n, p), C order, without the intercept
    y: Floats  #: (n,); a proportion for the binomial family
    weights: Floats  #: (n,) prior weights, times the number of trials for the binomial; may be zero
    offset: Floats  #: (n,)
    group: Indices  #: (n,) non-decreasing codes below `n_groups`; -1 marks a new group in held-out rows
    n_groups: int
    trials: Floats | None = None  #: (n,) trials of a `cbind(s, f)` response


@dataclass(frozen=True, eq=False)
class Terms:
    """How the columns of a `Sample` form terms, and what the formula allows each term."""

    start: Indices  #: (t + 1,); term j holds the columns start[j]:start[j + 1], at least one
    may_vary: Flags  #: (t,) candidates for a random slope
    parents: Mapping[
        int, tuple[int, ...]
    ]  #: the terms that a term needs: for an interaction, those it contains
    intercept: bool
    random_intercept: bool
    n_slope_only: int = 0  #: the last terms have a random slope or nothing; their parents span them

    @property
    def n_fixed(self) -> int:
        """The terms that can have a fixed effect."""
        return len(self.may_vary) - self.n_slope_only

    def owners(self, columns: Indices) -> Indices:
        """The term of each column."""
        return np.searchsorted(self.start, columns, side="right") - 1

    def ancestors(self, term: int) -> list[int]:
        """A term's parents, theirs and so on, each after its own."""
        found: dict[int, None] = {}
        for parent in self.parents.get(term, ()):
            if parent not in found:
                found.update(dict.fromkeys([*self.ancestors(parent), parent]))
        return list(found)


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted mixed model in the user's units, from the solver or from a refit.

    Columns are listed in increasing order, so `INTERCEPT` comes first. A column that is aliased within its
    term, or with terms that cannot leave the model, is not listed.
    """

    fixed_terms: Indices  #: increasing
    random_terms: Indices  #: those that also vary by group, and any that are only a slope
    columns: Indices  #: (k,) columns with a fixed effect
    beta: Floats  #: (k,)
    cov_beta: Floats  #: (k, k)
    random_columns: Indices  #: (q,) columns with a random effect
    cov_re: Floats  #: (q, q) covariance of the random effects; a variance may be zero
    blups: Floats  #: (n_groups, q)
    scale: float  #: the residual variance or dispersion; 1 where the family fixes it
    llf: float  #: log-likelihood with all constants; for a GLMM, its Laplace approximation
    converged: bool
    method: str  #: "ML", "REML", "PQL", "Laplace" or "quadrature"
    correlated: bool = False  #: whether the off-diagonal of `cov_re` was estimated
    theta: float | None = None  #: the negative binomial's shape
    separated: bool = False  #: the estimates were held finite against separation
    saturated: bool = False  #: the variances were held at their bound, relative to the residual variance
    lam: float | None = None  #: the λ at which a path reached this model

    @property
    def terms(self) -> Indices:
        return np.union1d(self.fixed_terms, self.random_terms)

    @property
    def roles(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The fixed and the random terms, in a form that can be compared."""
        return tuple(self.fixed_terms.tolist()), tuple(self.random_terms.tolist())

    @property
    def has_correlations(self) -> bool:
        """Estimated ones, or those that come from slopes varying about their columns' means."""
        return self.correlated or bool(np.triu(self.cov_re, 1).any())
