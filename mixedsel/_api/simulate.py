"""The simulation design of Thompson, Wand and Wang."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError, check_choice, check_count


@dataclass(frozen=True, eq=False)
class Truth:
    """The model behind simulated data.

    Attributes
    ----------
    fixed_terms, random_terms : list of str
        The predictors with an effect, and those of them whose effect varies by group.
    params, variances : pandas.Series
        Every predictor's fixed effect and random-slope variance.
    ranef : pandas.DataFrame
        The random slopes, a row a group.
    scale : float
        The noise variance; 1 for a binary response.
    """

    fixed_terms: list[str]
    random_terms: list[str]
    params: pd.Series = field(repr=False)
    variances: pd.Series = field(repr=False)
    ranef: pd.DataFrame = field(repr=False)
    scale: float
    family: str
    rho: float

    def linear_predictor(self, data: pd.DataFrame) -> pd.Series:
        """The true x'(β + u) of each row."""
        slopes = self.ranef.loc[data["group"]].to_numpy()
        varying = (data[self.random_terms].to_numpy() * slopes).sum(axis=1)
        return data[self.fixed_terms].dot(self.params[self.fixed_terms]) + varying

    def sample(self, n: int, seed: Any = None) -> pd.DataFrame:
        """Draw `n` more rows from the same groups, for validation or testing."""
        n, rng = check_count("n", n, 1), np.random.default_rng(seed)
        x = rng.standard_normal((len(self.params), n))
        for j in range(1, len(x) if self.rho else 0):
            x[j] = self.rho * x[j - 1] + math.sqrt(1 - self.rho**2) * x[j]
        data = pd.DataFrame(x.T, columns=self.params.index, copy=False)
        data.insert(0, "group", rng.integers(len(self.ranef), size=n))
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
    n_groups: int | None = None,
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
    n_groups : int, optional
        The number of groups; by default one for every 10 rows.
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
        The columns ``y``, ``group`` and ``x1`` to ``xp``, ready for ``fit("y ~ . | group", data)``.
    truth
        Has ``fixed_terms``, ``random_terms``, ``params``, ``variances``, ``ranef`` and ``scale``;
        ``truth.linear_predictor(data)`` gives the signal, and ``truth.sample(n, seed)`` draws more rows
        from the same groups.
    """
    n, p = check_count("n", n, 1), check_count("p", p, 1)
    n_groups = check_count("n_groups", math.ceil(n / 10) if n_groups is None else n_groups, 1)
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
    signal = (float(rho) ** np.abs(fixed[:, None] - fixed)).sum() + n_random
    truth = Truth(
        fixed_terms=list(names[fixed]),
        random_terms=list(names[random]),
        params=pd.Series(np.isin(np.arange(p), fixed).astype(float), names),
        variances=pd.Series(np.isin(np.arange(p), random).astype(float), names),
        ranef=pd.DataFrame(rng.standard_normal((n_groups, n_random)), columns=names[random]),
        scale=float(signal / snr) if family == "gaussian" and signal else 1.0,
        family=family,
        rho=float(rho),
    )
    return Simulation(truth.sample(n, rng), truth)
