"""Information criteria: -2 log-likelihood plus a price for a model's terms."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._families import Family
from .records import INTERCEPT, Flags, Floats, Indices, Model, Terms

#: The modified BIC's false discovery rate. Entries with a slope add to it, and the total stays under 5%.
FALSE_DISCOVERY_RATE = 0.035
#: A variance costs at least this: the 5% point of its likelihood-ratio test, which is one-sided.
_LEAST_VARIANCE_PRICE = 2.71


def count_parameters(model: Model, family: Family) -> int:
    """Fixed effects, variances, covariances, and the scale or shape where it was estimated, as in lme4."""
    q = len(model.random_columns)
    covariance = q * (q + 1) // 2 if model.correlated else q
    return len(model.columns) + covariance + family.estimates_scale + family.estimates_theta


@dataclass(frozen=True, eq=False)
class Criterion:
    """AIC, BIC or EBIC, named in lower case, for the models of one design.

    EBIC charges log n for a fixed effect, log m for a variance, and 2 log C(t, s) for choosing s of the t
    candidate terms. It leaves out the intercepts and the scale, which every model on a path has.
    """

    name: str
    family: Family
    weights: Floats  #: by row, as is `group`
    group: Indices
    terms: Terms
    correlated: bool = False  #: every model will get correlations, and pays for them already

    def __call__(self, model: Model) -> float:
        fixed, random = (self._widths(columns) for columns in (model.columns, model.random_columns))
        return -2 * model.llf + self.price(fixed, random, self.correlated or model.correlated)

    def price(self, fixed: dict[int, int], random: dict[int, int], correlated: bool) -> float:
        """Of the terms with fixed and with random effects, each given with its number of columns."""
        q = sum(random.values()) + self.terms.random_intercept
        covariances = q * (q - 1) // 2 * correlated
        return self._terms_price(fixed, random) + covariances * self._parameter_price

    def _terms_price(self, fixed: dict[int, int], random: dict[int, int]) -> float:
        k, q, family = sum(fixed.values()), sum(random.values()), self.family
        if self.name != "ebic":
            always = self.terms.intercept + self.terms.random_intercept
            return (k + q + always + family.estimates_scale + family.estimates_theta) * self._parameter_price
        t, s = self.terms.n_fixed, len(fixed)
        log_choices = math.lgamma(t + 1) - math.lgamma(s + 1) - math.lgamma(t - s + 1)
        return k * self._parameter_price + q * math.log(self._n_groups) + 2 * log_choices

    def _widths(self, columns: Indices) -> dict[int, int]:
        return Counter(self.terms.owners(columns[columns != INTERCEPT]).tolist())

    @cached_property
    def _n_rows(self) -> int:
        return int(np.count_nonzero(self.weights))

    @cached_property
    def _n_groups(self) -> int:
        return int(np.count_nonzero(np.bincount(self.group, self.weights)))

    @cached_property
    def _parameter_price(self) -> float:
        return 2.0 if self.name == "aic" else math.log(self._n_rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModifiedBIC(Criterion):
    """BIC for grouped data, with each term's price raised if need be to that of a significance test.

    A column costs log n, or log m if it compares groups, and a variance log m. The test is an F test at the
    Benjamini–Hochberg level for s of t candidates, averaged over the ranks 1 to s, so that the last term to
    enter needs p < rate × s / t. BIC alone takes no account of how many candidates there are.
    """

    group_level: Flags  #: (t,) the terms that are constant within groups
    fixed_factor: Floats  #: (t,) multiplies the price of the fixed effects; zero for a kept term
    random_factor: Floats  #: (t,) the same for the variances

    def _terms_price(self, fixed: dict[int, int], random: dict[int, int]) -> float:
        variances = sum(self.random_factor[term] * width for term, width in random.items())
        price = variances * max(math.log(self._n_groups), _LEAST_VARIANCE_PRICE)
        terms, widths = np.array([*fixed], np.intp), np.array([*fixed.values()])
        if not (s := np.count_nonzero(self.fixed_factor[terms])):
            return float(price)
        level = FALSE_DISCOVERY_RATE * math.exp(math.lgamma(s + 1) / s) / self._n_candidates
        between = self.group_level[terms]
        units = np.where(between, self._n_groups, self._n_rows)
        spare = np.maximum(units - np.where(between, widths[between].sum(), widths.sum()) - 1, 1)
        test = -units * np.log(special.betaincinv(spare / 2, widths / 2, level))
        schwarz = widths * np.log(np.where(self._compares_groups[terms], self._n_groups, self._n_rows))
        return float(price + self.fixed_factor[terms] @ np.maximum(schwarz, test))

    @cached_property
    def _n_candidates(self) -> int:
        return int(np.count_nonzero(self.fixed_factor))

    @cached_property
    def _compares_groups(self) -> Flags:
        """The group-level terms, and their interactions, which compare the groups' slopes."""
        compares = self.group_level.copy()
        for term, parents in self.terms.parents.items():
            compares[term] |= self.group_level[list(parents)].any()
        return compares


def best_of_size(models: Sequence[Model], size: int, alpha: float) -> int:
    """The position of the best model with `size` terms, with variances priced at the largest of their λ."""
    positions = [i for i, model in enumerate(models) if len(model.fixed_terms) == size]
    price = max(models[i].lam or 0.0 for i in positions) * (1 - alpha)
    return min(positions, key=lambda i: -2 * models[i].llf + price * len(models[i].random_columns))
