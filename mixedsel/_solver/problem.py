"""What goes into the solver's engine, and what comes out of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.cell_sums import sum_cells
from .._core.control import Control
from .._core.records import Flags, Floats, Indices, Model, Sample, Terms
from .._core.surrogates import surrogate_rows
from .._families import Family
from .search.bundles import Bundles, find_bundles

#: A term's role is ABSENT, or FIXED plus a mask whose bit f says that it varies by grouping factor f.
#: RANDOM is the role with a slope on the first factor alone.
ABSENT, FIXED, RANDOM = range(3)

_FEW_COLUMNS = 250  # their cross-products cost less than a few moves


def roles_of(present: Flags, varying: Flags) -> Indices:
    """The roles of terms, from whether each is in the model and (factors, t) whether it varies."""
    masks = (1 << np.arange(len(varying))) @ varying
    return np.where(present | (masks > 0), FIXED + masks, ABSENT)


def varies(roles: Indices, n_factors: int) -> Flags:
    """(factors, t) whether each role has a slope on each factor."""
    return (np.maximum(roles - FIXED, 0) >> np.arange(n_factors)[:, None]) & 1 > 0


def roles_in(model: Model, n_terms: int) -> Indices:
    """The role of every term in a model."""
    roles = np.zeros(n_terms, np.intp)
    roles[model.terms] = FIXED
    for factor, effects in enumerate(model.random):
        roles[effects.terms] += 1 << factor
    return roles


@dataclass(frozen=True, eq=False)
class Problem:
    """The data and the candidates. Every fold and grid point shares one."""

    sample: Sample
    terms: Terms
    family: Family
    least_role: Indices  #: (t,) the role that each term has at least
    penalty_factor: Floats  #: (t,)
    _bundles: dict[bool, Bundles] = field(default_factory=dict, init=False, repr=False)
    #: Where local search keeps the columns' nearest neighbours, for all paths.
    neighbours: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def rows(self) -> Indices:
        """The rows that count: those of positive weight."""
        return np.flatnonzero(self.sample.weights > 0)

    @cached_property
    def compared(self) -> tuple[Floats, Indices]:
        """A design and rows of it, from which the search may draw a sample to compare the columns.

        If those are few, they are surrogates with the moments of all the rows. Then the search, like the
        Gaussian likelihood, depends on nothing but cross-products.
        """
        (n, p), rows = self.sample.x.shape, self.rows
        if not (self.family.is_linear and 0 < p <= _FEW_COLUMNS):
            return self.sample.x, rows
        bounds = np.array([0, len(rows)])
        sums = sum_cells(self.sample.x, np.zeros(n), self.sample.weights, rows, bounds, lambda: None)
        return surrogate_rows(sums, np.array([p + 1]))[0], np.arange(p + 1)

    @cached_property
    def most_role(self) -> Indices:
        """(t,) the role with every slope that each term may have."""
        return roles_of(np.ones(self.terms.count, bool), self.terms.may_vary)

    @cached_property
    def kept_slopes(self) -> Flags:
        """(factors, t) the slopes that every model has."""
        return varies(self.least_role, len(self.terms.random))

    @property
    def n_candidates(self) -> int:
        """The fixed terms that may be left out."""
        return int(np.count_nonzero(self.least_role[: self.terms.n_fixed] == ABSENT))

    def size(self, model: Model, alpha: float) -> float:
        """A model's penalty per unit of λ."""
        price = self.penalty_factor * np.diff(self.terms.start)
        fixed = price[model.fixed_terms] @ (self.least_role[model.fixed_terms] < FIXED)
        slopes = zip(model.random, self.kept_slopes, strict=True)
        random = sum(price[effects.terms] @ ~kept[effects.terms] for effects, kept in slopes)
        return float(alpha * fixed + (1 - alpha) * random)

    def bundles(self, near_copies: bool) -> Bundles:
        """The terms that may enter together, found once for all paths."""
        if near_copies not in self._bundles:
            compares = near_copies or self.terms.parents  # otherwise no row is read
            x, rows = self.compared if compares else (self.sample.x, self.rows)
            self._bundles[near_copies] = find_bundles(x, rows, self.terms, near_copies)
        return self._bundles[near_copies]


@dataclass(frozen=True)
class Settings:
    """What sets one path apart."""

    alpha: float
    ridge: float
    max_terms: int
    local_search: bool
    control: Control
    #: Slopes are uncorrelated with the intercept at their columns' means. See `Terms.may_centre_slopes`.
    centred_slopes: bool = False
    unshrunk: tuple[int, ...] = ()  #: terms that the ridge spares


class Snapshot(NamedTuple):
    """A model in the engine's own units and order. Slot 0 is the constant, whose column and term are -1."""

    column: Indices  #: by slot, as are the next three
    term: Indices
    role: Indices
    beta: Floats
    inverse: Floats  #: the covariance of beta over the scale
    random_slot: Indices  #: by random effect, as are the next three
    random_factor: Indices
    variance_ratio: Floats
    blup: Floats  #: (random effect, group); zero past the last group of the effect's factor
    theta: float
    lam: float
    loss: float  #: the objective without the l0 penalty, up to a constant
    penalty: float  #: per unit of λ
    squares: float  #: S without the ridge
    deviance: float  #: the deviance plus uᵀΓ⁻¹u
    log_det: float
    converged: bool
    saturated: bool
    separated: bool
