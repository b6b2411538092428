"""The estimates of a fitted model, as numbers and pandas objects."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from .._core.errors import MixedSelError
from .._core.records import Floats
from .by_group import ByGroup, places
from .fitted import Core, Digest
from .predict.prediction import check_flag, check_probability
from .training import Training

#: The BLUPs lack a dimension when, with columns of unit length, a singular value is below this.
_ROUNDING = 1e-11


class Immutable:
    """Refuses to have attributes set or deleted."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Cannot set {name!r}: a {type(self).__name__} is immutable.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Cannot delete {name!r}: a {type(self).__name__} is immutable.")


class Estimates(Immutable):
    """The part of `Result` that reads off the fitted model. Every accessor returns a fresh object."""

    _core: Core
    _source: Training | Digest  #: a digest, for a model loaded from a file

    # Fixed effects

    @property
    def params(self) -> pd.Series:
        """The fixed effects of the selected columns, in the data's units."""
        return self._by_column(self._core.model.beta)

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
        return self._by_column(np.sqrt(np.diag(self._core.model.cov_beta)))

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
        return _square(self._core.model.cov_beta, self._core.fixed_names)

    def tidy(self, *, exponentiate: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return the fixed effects and their inference as one table.

        Parameters
        ----------
        exponentiate : bool, default False
            Give the estimates and their bounds as ratios: of odds for the logit link, of rates or means for
            the log link, and of hazards for cloglog. The other columns stay on the scale of the link.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row a coefficient, indexed by ``term``, with the columns ``estimate``, ``std_error``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.
        """
        check_flag("exponentiate", exponentiate)
        check_probability("level", level, example=0.95)
        bounds = self.conf_int(1 - level)
        columns = {
            "estimate": self.params,
            "std_error": self.bse,
            "statistic": self.tvalues,
            "p_value": self.pvalues,
            "conf_low": bounds[0],
            "conf_high": bounds[1],
        }
        if exponentiate:
            with np.errstate(over="ignore"):
                columns |= {name: np.exp(columns[name]) for name in ("estimate", "conf_low", "conf_high")}
        return pd.DataFrame(columns).rename_axis("term")

    # Random effects

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects, in the data's units."""
        return _square(self._core.model.cov_re, self._core.random_names)

    @property
    def scale(self) -> float:
        """The residual variance or dispersion; 1 where the family fixes it."""
        return float(self._core.model.scale)

    @property
    def theta(self) -> float | None:
        """The negative binomial's shape, with variance μ + μ²/θ; None for other families."""
        theta = self._core.model.theta
        return None if theta is None else float(theta)

    def ranef(self) -> pd.DataFrame:
        """Return the predicted random effects (BLUPs), a row a group."""
        core = self._core
        return pd.DataFrame(core.model.blups, index=core.group_labels, columns=core.random_names, copy=True)

    def coef(self) -> pd.DataFrame:
        """Return each group's own coefficients, fixed plus random, a row a group."""
        core, model = self._core, self._core.model
        columns = np.union1d(model.columns, model.random_columns)
        values = np.zeros((len(model.blups), len(columns)))
        values[:, np.searchsorted(columns, model.columns)] = model.beta
        values[:, np.searchsorted(columns, model.random_columns)] += model.blups
        return pd.DataFrame(values, index=core.group_labels, columns=core.names(columns))

    @property
    def random_effects(self) -> dict[Hashable, pd.Series]:
        """The BLUPs, as a dict from group label to Series."""
        blups, names = self._core.model.blups, self._core.random_names
        return ByGroup(self._places, lambda group: pd.Series(blups[group], index=names, copy=True))

    @property
    def random_effects_cov(self) -> dict[Hashable, pd.DataFrame]:
        """Each group's covariance of its random effects given the data and β, as lme4's ``condVar``."""
        covariances, names = self._source.uncertainty.conditional_cov, self._core.random_names
        return ByGroup(self._places, lambda group: _square(covariances[group], names))

    # Fit

    @property
    def llf(self) -> float:
        """The log-likelihood with all constants: restricted after REML, Laplace's for a GLMM."""
        return float(self._core.model.llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as lme4 does."""
        return -2 * self.llf + 2 * self._core.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with log(`nobs`) for each parameter."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._core.n_parameters

    @property
    def nobs(self) -> int:
        """The number of complete rows with a positive weight."""
        return self._core.nobs

    @property
    def converged(self) -> bool:
        """Whether the optimiser met its tolerance."""
        return bool(self._core.model.converged)

    @property
    def singular(self) -> bool:
        """Whether a variance is zero or the random effects are perfectly correlated."""
        model = self._core.model
        return bool(np.any(np.diag(model.cov_re) == 0) or (model.correlated and _lack_rank(model.blups)))

    @property
    def rsquared_marginal(self) -> float:
        """Nakagawa's R² for the fixed effects alone."""
        parts = self._source.variation
        return parts.fixed / (parts.fixed + parts.random + parts.noise)

    @property
    def rsquared_conditional(self) -> float:
        """Nakagawa's R² for the fixed and random effects together."""
        parts = self._source.variation
        return (parts.fixed + parts.random) / (parts.fixed + parts.random + parts.noise)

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
    def _places(self) -> dict[Hashable, Any]:
        return places(self._core.group_labels)

    def _by_column(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._core.fixed_names, dtype=float, copy=True)

    def _training(self, wanted: str) -> Training:
        if isinstance(self._source, Digest):
            raise MixedSelError(
                f"{wanted} needs the training rows, which a saved model doesn't hold. "
                "Use predict(data), or fit the model again from its formula."
            )
        return self._source


def _lack_rank(blups: Floats) -> bool:
    """Whether the random effects' covariance is singular, from the BLUPs, which span what it spans.

    The correlations cannot tell: they tend to ±1 as a column moves away from zero, and lose their digits
    twice as fast as the BLUPs do. A refit sets a negligible direction to exactly zero.
    """
    lengths = np.linalg.norm(blups, axis=0)
    if not len(lengths):
        return False
    return not lengths.all() or np.linalg.matrix_rank(blups / lengths, tol=_ROUNDING) < len(lengths)


def _square(matrix: Floats, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(matrix, index=names, columns=names, copy=True)
