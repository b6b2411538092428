"""The estimates of a fitted model, as numbers and pandas objects."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import MixedSelError, check_probability
from .._core.records import Floats
from .._design import find_factor
from .by_group import ByGroup, places
from .fitted import NamedModel
from .training import Source, Training, training_of


class VariableNames(NamedTuple):
    """The response and the fixed effects, under statsmodels' names for them."""

    endog_names: str
    exog_names: list[str]


class Immutable:
    """Refuses to have attributes set or deleted."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Cannot set {name!r}: a {type(self).__name__} is immutable.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Cannot delete {name!r}: a {type(self).__name__} is immutable.")


class Estimates(Immutable):
    """The part of `Result` that reads off the fitted model. Every accessor returns a fresh object."""

    _named: NamedModel
    _source: Source  #: only a summary, for a model loaded from a file

    # Fixed effects

    @property
    def params(self) -> pd.Series:
        """The fixed effects of the selected columns, in the data's units."""
        return self._by_column(self._named.model.beta)

    @property
    def fe_params(self) -> pd.Series:
        """The same as `params`."""
        return self.params

    def fixef(self) -> pd.Series:
        """Return the fixed effects, the same as `params`."""
        return self.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_column(np.sqrt(np.diag(self._named.model.cov_beta)))

    @property
    def tvalues(self) -> pd.Series:
        """The Wald statistics, `params / bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution. They take no account of selection."""
        return self._by_column(2 * special.ndtr(-np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald confidence intervals for the fixed effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            A row a coefficient, with the lower bound in column 0 and the upper in column 1.
        """
        check_probability("alpha", alpha, example=0.05)
        params, margin = self.params, -special.ndtri(alpha / 2) * self.bse
        return pd.DataFrame({0: params - margin, 1: params + margin})

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the fixed effects."""
        return _square(self._named.model.cov_beta, self._named.fixed_names)

    @property
    def model(self) -> VariableNames:
        """``endog_names`` and ``exog_names``, where packages that make tables look for them."""
        return VariableNames(self._named.response_name, self._named.fixed_names)

    # Random effects

    @property
    def group_names(self) -> list[str]:
        """The grouping factors, in the formula's order."""
        return self._named.group_names

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects, in the data's units.

        With several grouping factors it is block diagonal, and indexed by (factor, term).
        """
        named, random = self._named, self._named.model.random
        if len(random) == 1:
            return _square(random[0].cov, named.random_names(0))
        pairs = [(group, name) for f, group in enumerate(self.group_names) for name in named.random_names(f)]
        matrix, start = np.zeros((len(pairs), len(pairs))), 0
        for effects in random:
            own = slice(start, start := start + len(effects.columns))
            matrix[own, own] = effects.cov
        return _square(matrix, pd.MultiIndex.from_tuples(pairs, names=["group", "term"]))

    @property
    def scale(self) -> float:
        """The residual variance or dispersion; 1 where the family fixes it."""
        return float(self._named.model.scale)

    @property
    def theta(self) -> float | None:
        """The negative binomial's shape, with variance μ + μ²/θ; None for other families."""
        theta = self._named.model.theta
        return None if theta is None else float(theta)

    def ranef(self, group: str | None = None) -> pd.DataFrame:
        """Return the predicted random effects (BLUPs).

        Parameters
        ----------
        group : str, optional
            The grouping factor, which must be named if there are several.

        Returns
        -------
        DataFrame
            A row a group, and a column a random effect.
        """
        named, factor = self._named, self._factor(group, "ranef({!r})")
        index, columns = named.group_labels(factor), named.random_names(factor)
        return pd.DataFrame(named.model.random[factor].blups, index=index, columns=columns, copy=True)

    def coef(self, group: str | None = None) -> pd.DataFrame:
        """Return each group's own coefficients: the fixed effects plus its BLUPs.

        Parameters
        ----------
        group : str, optional
            The grouping factor, which must be named if there are several. Only its BLUPs are added.

        Returns
        -------
        DataFrame
            A row a group, and a column a coefficient.
        """
        named, factor = self._named, self._factor(group, "coef({!r})")
        model, effects = named.model, named.model.random[factor]
        columns = np.union1d(model.columns, effects.columns)
        values = np.zeros((len(effects.blups), len(columns)))
        values[:, np.searchsorted(columns, model.columns)] = model.beta
        values[:, np.searchsorted(columns, effects.columns)] += effects.blups
        return pd.DataFrame(values, index=named.group_labels(factor), columns=named.names(columns))

    @property
    def random_effects(self) -> dict[Hashable, Any]:
        """The BLUPs, as a dict from group label to Series; with several factors, one such dict for each."""
        blups = [effects.blups for effects in self._named.model.random]
        return self._by_group(blups, lambda row, names: pd.Series(row, index=names, copy=True))

    @property
    def random_effects_cov(self) -> dict[Hashable, Any]:
        """Each group's covariance of its random effects given the data and β, as lme4's ``condVar``.

        It is a dict from group label to DataFrame; with several factors, one such dict for each.
        """
        return self._by_group(self._source.uncertainty.conditional_cov, _square)

    # Fit

    @property
    def llf(self) -> float:
        """The log-likelihood with all constants: restricted after REML, Laplace's for a GLMM."""
        return float(self._named.model.llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as lme4 does."""
        return self._named.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with log(`nobs`) for each parameter."""
        return self._named.bic

    @property
    def nobs(self) -> int:
        """The number of complete rows with a positive weight."""
        return self._named.nobs

    @property
    def converged(self) -> bool:
        """Whether the optimiser met its tolerance."""
        return bool(self._named.model.converged)

    @property
    def singular(self) -> bool:
        """Whether a variance is zero or the random effects are perfectly correlated."""
        return self._named.singular

    @property
    def rsquared_marginal(self) -> float:
        """Nakagawa's R² for the fixed effects alone."""
        return self._source.variation.marginal_share

    @property
    def rsquared_conditional(self) -> float:
        """Nakagawa's R² for the fixed and random effects together."""
        return self._source.variation.conditional_share

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means, BLUPs and offsets included, on the data's index; NaN for dropped rows."""
        training = self._training("fittedvalues")
        return training.series(training.mean)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`; for the binomial family, as proportions."""
        training = self._training("resid")
        return training.series(training.response_residuals)

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` times √(weight / variance function), not divided by √`scale`, as in lme4."""
        training = self._training("resid_pearson")
        return training.series(training.pearson_residuals)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed square root of each row's weighted deviance."""
        training = self._training("resid_deviance")
        return training.series(training.deviance_residuals)

    @cached_property
    def _places(self) -> list[dict[Hashable, Any]]:
        return [places(grouping.labels) for grouping in self._named.encoder.groupings]

    def _by_group(self, arrays: Sequence[Floats], make: Callable[[Floats, list[str]], Any]) -> Any:
        def of_factor(factor: int) -> ByGroup:
            array, names = arrays[factor], self._named.random_names(factor)
            return ByGroup(self._places[factor], lambda group: make(array[group], names))

        by_factor = {name: of_factor(factor) for factor, name in enumerate(self.group_names)}
        return by_factor if len(arrays) > 1 else by_factor.popitem()[1]

    def _factor(self, group: str | None, example: str) -> int:
        names = self.group_names
        if group is None and len(names) > 1:
            raise MixedSelError(
                f"The model has the grouping factors {names}; name one, as in {example.format(names[0])}."
            )
        return 0 if group is None else find_factor(names, group, "group")

    def _by_column(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._named.fixed_names, dtype=float, copy=True)

    def _training(self, wanted: str, sums_suffice: bool = False) -> Training:
        return training_of(self._source, wanted, sums_suffice)


def _square(matrix: Floats, names: Any) -> pd.DataFrame:
    return pd.DataFrame(matrix, index=names, columns=names, copy=True)
