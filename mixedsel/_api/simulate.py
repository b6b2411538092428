"""The simulation design of Thompson, Wand and Wang."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError, check_choice, check_count, check_flag


@dataclass(frozen=True, eq=False)
class Truth:
    """The model behind simulated data.

    Attributes
    ----------
    fixed_terms, random_terms : list of str
        The predictors with an effect, and those of them whose effect varies by group.
    random_slopes : dict
        For each grouping factor, the predictors that vary by it.
    params, variances : pandas.Series
        Every predictor's fixed effect and random-slope variance.
    ranef : pandas.DataFrame
        The random effects, a row a group. With several grouping factors, a dict of one frame for each.
    scale : float
        The noise variance; 1 for a binary response.
    """

    fixed_terms: list[str]
    random_terms: list[str]
    params: pd.Series = field(repr=False)
    variances: pd.Series = field(repr=False)
    ranef: Any = field(repr=False)
    scale: float
    family: str
    rho: float
    random_slopes: dict[str, list[str]] = field(repr=False)
    nested: bool = field(repr=False)

    @property
    def _effects(self) -> dict[str, pd.DataFrame]:
        return self.ranef if isinstance(self.ranef, dict) else dict.fromkeys(self.random_slopes, self.ranef)

    def linear_predictor(self, data: pd.DataFrame) -> pd.Series:
        """The true x'(β + u) of each row."""
        eta = data[self.fixed_terms].dot(self.params[self.fixed_terms])
        for group, effects in self._effects.items():
            columns = data[self.random_slopes[group]].assign(Intercept=1.0)[effects.columns]
            eta = eta + (columns.to_numpy() * effects.loc[data[group]].to_numpy()).sum(axis=1)
        return eta

    def sample(self, n: int, seed: Any = None) -> pd.DataFrame:
        """Draw `n` more rows from the same groups, for validation or testing."""
        n, rng = check_count("n", n, 1), np.random.default_rng(seed)
        x = rng.standard_normal((len(self.params), n))
        for j in range(1, len(x) if self.rho else 0):
            x[j] = self.rho * x[j - 1] + math.sqrt(1 - self.rho**2) * x[j]
        data = pd.DataFrame(x.T, columns=self.params.index, copy=False)
        codes = np.zeros(0, np.int64)
        for group, effects in reversed(self._effects.items()):
            is_drawn = not (self.nested and len(codes))
            codes = rng.integers(len(effects), size=n) if is_drawn else np.mod(codes, len(effects))
            data.insert(0, group, codes)
        eta = self.linear_predictor(data).to_numpy(float)
        if self.family == "gaussian":
            data.insert(0, "y", eta + math.sqrt(self.scale) * rng.standard_normal(n))
        else:
            data.insert(0, "y", (rng.logistic(size=n) < eta).astype(int))
        return data


class Simulation(NamedTuple):
    """What `simulate` returns."""

    data: pd.DataFrame
    truth: Truth


def simulate(
    n: int = 1000,
    p: int = 100,
    *,
    n_fixed: int = 5,
    n_random: int = 3,
    n_groups: int | Mapping[str, int] | None = None,
    nested: bool = False,
    rho: float = 0.5,
    snr: float = 1.0,
    family: str = "gaussian",
    seed: Any = 0,
) -> Simulation:
    """Draw grouped data in which a few predictors matter, as in the method's paper.

    The predictors are standard normal, with correlation ``rho ** abs(i - j)``. Each relevant one has a
    fixed effect of 1, and each random slope has variance 1. Rows fall into groups at random.

    Parameters
    ----------
    n, p : int
        The numbers of rows and of predictors.
    n_fixed, n_random : int
        How many predictors have an effect, and how many of those vary by group.
    n_groups : int or dict, optional
        The number of groups; by default one for every 10 rows. A dict such as ``{"subject": 60, "item": 40}``
        gives several grouping factors, each with a random intercept of variance 1. They take the random
        slopes in turn.
    nested : bool
        Nest each factor in the one before it. By default they are crossed.
    rho : float
        The correlation of adjacent predictors.
    snr : float
        For a Gaussian response, the signal variance β'Σβ + Σγ over the noise variance. With no signal the
        noise variance is 1.
    family : {"gaussian", "binomial"}
        A binomial response is 0 or 1, with the logit link.
    seed : int or numpy.random.Generator
        The same seed gives the same data.

    Returns
    -------
    data : pandas.DataFrame
        The columns ``y``, ``group`` and ``x1`` to ``xp``, ready for ``fit("y ~ . | group", data)``. Named
        factors have their own columns in place of ``group``.
    truth
        Has ``fixed_terms``, ``random_terms``, ``random_slopes``, ``params``, ``variances``, ``ranef`` and
        ``scale``; ``truth.linear_predictor(data)`` gives the signal, and ``truth.sample(n, seed)`` draws more
        rows from the same groups.
    """
    n, p = check_count("n", n, 1), check_count("p", p, 1)
    counts = _group_counts(math.ceil(n / 10) if n_groups is None else n_groups, nested, p)
    if not check_count("n_random", n_random, 0) <= check_count("n_fixed", n_fixed, 0) <= p:
        raise MixedSelError(f"Need n_random <= n_fixed <= p, but they are {n_random}, {n_fixed} and {p}.")
    if not isinstance(rho, Real) or not -1 < rho < 1:
        raise MixedSelError(f"rho must be a number between -1 and 1, not {rho!r}.")
    if not isinstance(snr, Real) or not 0 < snr < math.inf:
        raise MixedSelError(f"snr must be a positive number, not {snr!r}.")
    check_choice("family", family, ("gaussian", "binomial"))
    if family == "binomial" and snr != 1:
        raise MixedSelError("snr applies to the Gaussian family only; leave it out.")

    rng, names = np.random.default_rng(seed), pd.Index([f"x{j + 1}" for j in range(p)])
    chosen = rng.choice(p, n_fixed, replace=False)
    fixed, random = np.sort(chosen), np.sort(chosen[:n_random])
    intercept = ["Intercept"] * (len(counts) > 1)
    signal = (float(rho) ** np.abs(fixed[:, None] - fixed)).sum() + n_random + len(counts) * len(intercept)
    slopes = {group: list(names[random[place :: len(counts)]]) for place, group in enumerate(counts)}
    ranef = {}
    for group, own in slopes.items():
        columns = pd.Index([*intercept, *own], dtype=names.dtype)
        ranef[group] = pd.DataFrame(rng.standard_normal((counts[group], len(columns))), columns=columns)
    truth = Truth(
        fixed_terms=list(names[fixed]),
        random_terms=list(names[random]),
        params=pd.Series(np.isin(np.arange(p), fixed).astype(float), names),
        variances=pd.Series(np.isin(np.arange(p), random).astype(float), names),
        ranef=ranef if intercept else ranef.popitem()[1],
        scale=float(signal / snr) if family == "gaussian" and signal else 1.0,
        family=family,
        rho=float(rho),
        random_slopes=slopes,
        nested=bool(nested),
    )
    return Simulation(truth.sample(n, rng), truth)


def _group_counts(n_groups: Any, nested: bool, p: int) -> dict[str, int]:
    check_flag("nested", nested)
    given = n_groups if isinstance(n_groups, Mapping) else {"group": n_groups}
    counts = {name: check_count("n_groups", count, 1) for name, count in given.items()}
    taken = {"y", "Intercept", *(f"x{j + 1}" for j in range(p))}
    if not counts or any(not isinstance(name, str) or name in taken for name in counts):
        raise MixedSelError(f"n_groups needs names for its factors that no column has, not {list(counts)}.")
    if nested and (len(counts) < 2 or any(outer >= inner for outer, inner in pairwise(counts.values()))):
        raise MixedSelError(
            "nested=True needs several factors, each with more groups than the one before, as in "
            "n_groups={'school': 20, 'class': 80}."
        )
    return counts
