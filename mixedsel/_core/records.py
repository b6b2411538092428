"""The frozen records that pass between the stages. They hold arrays and numbers only."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
#: The form of the covariance: `RandomEffects.blocks` for each factor.
Blocks = tuple[Indices, ...]

#: Stands for the column of ones wherever design columns are listed.
INTERCEPT = -1


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each row under one grouping factor."""

    codes: Indices  #: (n,) below `count`; in held-out rows, -1 marks a new group
    count: int


@dataclass(frozen=True, eq=False)
class Surrogate:
    """What the rows of a sample stand for, if they are not the data's but only have their cross-products.

    That holds within each cell, for the columns [1, x, y - offset], and is all that a Gaussian model sees.
    """

    count: Indices  #: (n,) each row's share of its cell's number of data rows
    cell: Indices  #: (n,)
    fold: Indices  #: (n,)
    log_weights: float  #: the sum of the logarithms of the data's positive weights
    is_weighted: bool  #: some of those are not 1
    n_dropped: int
    counters: frozenset[str]  #: the plain columns that number the data's rows


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete, finite rows in the user's units, sorted by the factor that has the most groups."""

    x: Floats  #: (n, p), C order, without the intercept
    y: Floats  #: (n,); a proportion for the binomial family
    weights: Floats  #: (n,) prior weights, times the number of trials for the binomial; may be zero
    offset: Floats  #: (n,)
    groups: tuple[Groups, ...]  #: by factor, in the formula's order, as is every such tuple
    trials: Floats | None = None  #: (n,) trials of a `cbind(s, f)` response
    surrogate: Surrogate | None = None

    @property
    def nobs(self) -> int:
        """The data's number of rows of positive weight."""
        return int(np.count_nonzero(self.weights) if self.surrogate is None else self.surrogate.count.sum())

    @property
    def log_weights(self) -> float:
        """The sum of the logarithms of those weights."""
        if self.surrogate is not None:
            return self.surrogate.log_weights
        return float(np.log(self.weights[self.weights > 0]).sum())

    def nobs_of(self, rows: Indices) -> int:
        """The number of the data's rows that some rows of positive weight stand for."""
        return len(rows) if self.surrogate is None else int(self.surrogate.count[rows].sum())

    def group_sizes(self, factor: int) -> Indices:
        """Each group's number of the data's rows of positive weight."""
        groups = self.groups[factor]
        if self.surrogate is not None:
            return np.bincount(groups.codes, self.surrogate.count, groups.count).astype(np.intp)
        return np.bincount(groups.codes[self.weights > 0], minlength=groups.count)


@dataclass(frozen=True, eq=False)
class RandomPart:
    """The random effects that a formula allows one grouping factor."""

    may_vary: Flags  #: (t,) candidates for a random slope
    intercept: bool
    #: For each bar that correlates effects, its terms, with `INTERCEPT` for the intercept.
    bars: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Terms:
    """How the columns of a `Sample` form terms, and what the formula allows each term."""

    start: Indices  #: (t + 1,); term j holds the columns start[j]:start[j + 1], at least one
    #: The terms that a term needs: for an interaction, those that it contains.
    parents: Mapping[int, tuple[int, ...]]
    intercept: bool
    random: tuple[RandomPart, ...]  #: by factor
    n_slope_only: int = 0  #: the last terms have a random slope or nothing; their parents span them

    @property
    def count(self) -> int:
        return len(self.start) - 1

    @property
    def n_fixed(self) -> int:
        """The terms that can have a fixed effect."""
        return self.count - self.n_slope_only

    @property
    def may_vary(self) -> Flags:
        """(factors, t) the candidates for a random slope."""
        return np.array([part.may_vary for part in self.random])

    @property
    def correlated(self) -> bool:
        """Whether the formula asks for correlations, as `(1 + x | g)` does."""
        return any(part.bars for part in self.random)

    @property
    def may_centre_slopes(self) -> bool:
        """Whether there are the intercepts that a slope about its column's mean needs."""
        return self.intercept and all(part.intercept or not part.may_vary.any() for part in self.random)

    def with_slopes(self, may_vary: Flags) -> Terms:
        """With other candidates for a random slope, given as (factors, t)."""
        parts = zip(self.random, may_vary, strict=True)
        return replace(self, random=tuple(replace(part, may_vary=flags) for part, flags in parts))

    def owners(self, columns: Indices) -> Indices:
        """The term of each column; `INTERCEPT` for the intercept."""
        return np.searchsorted(self.start, columns, side="right") - 1

    def columns_of(self, terms: Iterable[int], intercept: bool = False) -> Indices:
        spans = (range(self.start[term], self.start[term + 1]) for term in terms)
        return np.array([INTERCEPT] * intercept + [column for span in spans for column in span], np.intp)

    def ancestors(self, term: int) -> list[int]:
        """A term's parents, theirs and so on, each after its own."""
        found: dict[int, None] = {}
        for parent in self.parents.get(term, ()):
            if parent not in found:
                found.update(dict.fromkeys([*self.ancestors(parent), parent]))
        return list(found)

    def written_blocks(self, model: Model) -> Blocks:
        """The covariance blocks that the formula gives a model's random effects."""
        found = []
        for part, effects in zip(self.random, model.random, strict=True):
            owners, blocks = self.owners(effects.columns), np.arange(len(effects.columns))
            for bar in part.bars:
                members = np.flatnonzero(np.isin(owners, bar))
                blocks[members] = members[:1]
            found.append(blocks)
        return tuple(found)


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """One grouping factor's part of a fitted model."""

    terms: Indices  #: those that vary by this factor, increasing
    columns: Indices  #: (q,) columns with a random effect
    cov: Floats  #: (q, q) covariance of the random effects; a variance may be zero
    blups: Floats  #: (groups, q)
    #: (q,) each effect's covariance block, named by the position of its first effect. Correlations were
    #: estimated within blocks, so `arange(q)` is a diagonal model.
    blocks: Indices

    @property
    def correlated(self) -> bool:
        """Whether any correlation was estimated."""
        return count_covariances([self.blocks]) > 0

    @property
    def has_correlations(self) -> bool:
        """Estimated ones, or those that come from slopes varying about their columns' means."""
        return self.correlated or bool(np.triu(self.cov, 1).any())


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted mixed model in the user's units, from the solver or from a refit.

    Columns are listed in increasing order, so `INTERCEPT` comes first. A column that is aliased within its
    term, or with terms that cannot leave the model, is not listed.
    """

    fixed_terms: Indices  #: increasing
    columns: Indices  #: (k,) columns with a fixed effect
    beta: Floats  #: (k,)
    cov_beta: Floats  #: (k, k)
    random: tuple[RandomEffects, ...]  #: by factor
    scale: float  #: the residual variance or dispersion; 1 where the family fixes it
    llf: float  #: log-likelihood with all constants; for a GLMM, its Laplace approximation
    converged: bool
    method: str  #: "ML", "REML", "PQL", "Laplace" or "quadrature"
    theta: float | None = None  #: the negative binomial's shape
    separated: bool = False  #: the estimates were held finite against separation
    saturated: bool = False  #: the variances were held at their bound, relative to the residual variance
    lam: float | None = None  #: the λ at which a path reached this model

    @property
    def random_terms(self) -> Indices:
        """The terms that vary by any factor."""
        return reduce(np.union1d, (effects.terms for effects in self.random))

    @property
    def terms(self) -> Indices:
        return np.union1d(self.fixed_terms, self.random_terms)

    @property
    def used_columns(self) -> Indices:
        """The design's columns that have a fixed or a random effect, without the intercept."""
        used = reduce(np.union1d, (effects.columns for effects in self.random), self.columns)
        return used[used != INTERCEPT]

    @property
    def n_slopes(self) -> int:
        """The varying terms, each counted once for every factor that it varies by."""
        return sum(len(effects.terms) for effects in self.random)

    @property
    def n_random_effects(self) -> int:
        """The variances."""
        return sum(len(effects.columns) for effects in self.random)

    @property
    def roles(self) -> tuple[tuple[int, ...], ...]:
        """The fixed terms, then each factor's varying ones, in a form that can be compared."""
        return tuple(self.fixed_terms.tolist()), *(tuple(effects.terms.tolist()) for effects in self.random)

    @property
    def blocks(self) -> Blocks:
        return tuple(effects.blocks for effects in self.random)

    @property
    def apparent_blocks(self) -> Blocks:
        """As `blocks`, but a factor whose correlations are only implied counts as one block."""
        return tuple(each.blocks * (each.correlated or not each.has_correlations) for each in self.random)

    @property
    def correlated(self) -> bool:
        return any(effects.correlated for effects in self.random)

    @property
    def has_correlations(self) -> bool:
        return any(effects.has_correlations for effects in self.random)

    @property
    def may_correlate(self) -> bool:
        """Whether some factor has several random effects."""
        return any(len(effects.columns) > 1 for effects in self.random)

    def variances_of(self, columns: Indices) -> Floats:
        """The variance of each listed column's coefficient, summed over the factors."""
        total = np.zeros(len(columns))
        for effects in self.random:
            _, listed, own = np.intersect1d(columns, effects.columns, return_indices=True)
            total[listed] += np.diag(effects.cov)[own]
        return total


def is_nested(inner: Indices, outer: Indices) -> bool:
    """Whether each group of one factor's codes lies within a single group of the other's."""
    home = np.zeros(inner.max(initial=0) + 1, np.intp)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def count_covariances(blocks: Iterable[Indices]) -> int:
    """The pairs of random effects that share a block."""
    return sum(size * (size - 1) // 2 for each in blocks for size in np.bincount(each).tolist())
