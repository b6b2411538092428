"""Information criteria: -2 log-likelihood plus a price for a model's terms."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .records import INTERCEPT, Flags, Floats, Indices, Model, Sample, Terms, count_covariances

#: The modified BIC's false discovery rate. Entries with a slope add to it, and the total stays under 5%.
FALSE_DISCOVERY_RATE = 0.035
#: A variance costs at least this: the 5% point of its likelihood-ratio test, which is one-sided.
_LEAST_VARIANCE_PRICE = 2.71

Widths = Mapping[int, int]  #: some terms, each with its number of columns


def count_parameters(model: Model, n_dispersions: int) -> int:
    """Fixed effects, variances, covariances, and the scale or shape where it was estimated, as in lme4."""
    return len(model.columns) + model.n_random_effects + count_covariances(model.blocks) + n_dispersions


@dataclass(frozen=True, eq=False)
class Criterion:
    """AIC, BIC or EBIC, named in lower case, for the models of one design.

    EBIC charges log n for a fixed effect, log m for a variance among m groups, and 2 log C(t, s) for choosing
    s of the t candidate terms. It leaves out the intercepts and the scale, which every model on a path has.
    """

    name: str
    n_dispersions: int  #: estimated scales and shapes
    n_rows: int  #: of positive weight
    n_groups: tuple[int, ...]  #: by factor, of those with such a row
    terms: Terms
    #: Every model will get correlations, and pays for them already: the formula's, or else all.
    correlated: bool = False

    def __call__(self, model: Model) -> float:
        random = [self._widths(effects.columns) for effects in model.random]
        covariances = self._covariances(random) if self.correlated else count_covariances(model.blocks)
        price = self._terms_price(self._widths(model.columns), random) + covariances * self._parameter_price
        return -2 * model.llf + price

    def price(self, fixed: Widths, random: Sequence[Widths]) -> float:
        """Of the terms with fixed effects, and with random effects by each factor."""
        covariances = self._covariances(random) if self.correlated else 0
        return self._terms_price(fixed, random) + covariances * self._parameter_price

    def _covariances(self, random: Sequence[Widths]) -> int:
        sizes = []
        for part, slopes in zip(self.terms.random, random, strict=True):
            widths = {INTERCEPT: int(part.intercept), **slopes}
            bars = part.bars if self.terms.correlated else [tuple(widths)]
            sizes += [sum(widths.get(term, 0) for term in bar) for bar in bars]
        return sum(q * (q - 1) // 2 for q in sizes)

    def _terms_price(self, fixed: Widths, random: Sequence[Widths]) -> float:
        k, variances = sum(fixed.values()), [sum(slopes.values()) for slopes in random]
        if self.name != "ebic":
            always = self.terms.intercept + sum(part.intercept for part in self.terms.random)
            return (k + sum(variances) + always + self.n_dispersions) * self._parameter_price
        t, s = self.terms.n_fixed, len(fixed)
        log_choices = math.lgamma(t + 1) - math.lgamma(s + 1) - math.lgamma(t - s + 1)
        varying = sum(q * math.log(m) for q, m in zip(variances, self.n_groups, strict=True))
        return k * self._parameter_price + varying + 2 * log_choices

    def _widths(self, columns: Indices) -> Widths:
        return Counter(self.terms.owners(columns[columns != INTERCEPT]).tolist())

    @property
    def _parameter_price(self) -> float:
        return 2.0 if self.name == "aic" else math.log(self.n_rows)


def count_units(sample: Sample) -> tuple[int, tuple[int, ...]]:
    """A criterion's `n_rows` and `n_groups`."""
    sizes = map(sample.group_sizes, range(len(sample.groups)))
    return sample.nobs, tuple(int(np.count_nonzero(each)) for each in sizes)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModifiedBIC(Criterion):
    """BIC for grouped data, with each term's price raised if need be to that of a significance test.

    A column costs log n, or log m if it compares m groups, and a variance log m. The test is an F test at the
    Benjamini–Hochberg level for s of t candidates, averaged over the ranks 1 to s, so that the last term to
    enter needs p < rate × s / t. BIC alone takes no account of how many candidates there are.

    If F factors can have slopes, a term has F times as many ways to vary, and so to enter by chance. The rate
    is then divided by F, and a variance costs 2 log F more.
    """

    group_level: Flags  #: (factors, t) the terms that are constant within each factor's groups
    fixed_factor: Floats  #: (t,) multiplies the price of the fixed effects; zero for a kept term
    random_factor: Floats  #: (factors, t) the same for the variances

    def _terms_price(self, fixed: Widths, random: Sequence[Widths]) -> float:
        price = 0.0
        for factors, slopes, m in zip(self.random_factor, random, self.n_groups, strict=True):
            variances = sum(factors[term] * width for term, width in slopes.items())
            price += variances * (max(math.log(m), _LEAST_VARIANCE_PRICE) + 2 * math.log(self._n_ways))
        terms, widths = np.array([*fixed], np.intp), np.array([*fixed.values()])
        if not (s := np.count_nonzero(self.fixed_factor[terms])):
            return float(price)
        level = FALSE_DISCOVERY_RATE * math.exp(math.lgamma(s + 1) / s) / (self._n_candidates * self._n_ways)
        stratum = self._stratum(self.group_level[:, terms])
        units, used = self._units[stratum], np.append(self.group_level[:, terms] @ widths, widths.sum())
        spare = np.maximum(units - used[stratum] - 1, 1)
        test = -units * np.log(special.betaincinv(spare / 2, widths / 2, level))
        schwarz = widths * np.log(self._units[self._stratum(self._compares_groups[:, terms])])
        return float(price + self.fixed_factor[terms] @ np.maximum(schwarz, test))

    def _stratum(self, between: Flags) -> Indices:
        """For each term, the coarsest factor whose groups it compares; past the last factor if none."""
        units = np.where(between, self._units[:-1, None], self.n_rows + 1)
        return np.where(between.any(axis=0), units.argmin(axis=0), len(between))

    @cached_property
    def _units(self) -> Indices:
        """The number of observations in each stratum: the factors' groups, then the rows."""
        return np.array([*self.n_groups, self.n_rows])

    @cached_property
    def _n_ways(self) -> int:
        return max(int(self.terms.may_vary.any(axis=1).sum()), 1)

    @cached_property
    def _n_candidates(self) -> int:
        return int(np.count_nonzero(self.fixed_factor))

    @cached_property
    def _compares_groups(self) -> Flags:
        """The group-level terms, and their interactions, which compare the groups' slopes."""
        compares = self.group_level.copy()
        for term, parents in self.terms.parents.items():
            compares[:, term] |= self.group_level[:, list(parents)].any(axis=1)
        return compares


def best_of_size(models: Sequence[Model], size: int, alpha: float) -> int:
    """The position of the best model with `size` terms, with variances priced at the largest of their λ."""
    positions = [i for i, model in enumerate(models) if len(model.fixed_terms) == size]
    price = max(models[i].lam or 0.0 for i in positions) * (1 - alpha)
    return min(positions, key=lambda i: -2 * models[i].llf + price * models[i].n_random_effects)
