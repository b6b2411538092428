"""The negative binomial family, with variance μ + μ²/θ."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._core.records import Floats, Model
from .base import Derivatives, Observed
from .counts import CountFamily
from .gamma import stirling_error
from .predictive import NEGLECTED

#: θ is kept finite by giving a typical count this much extra variance, relative to the Poisson's.
_POISSON_LIMIT = 1e-9


class NegativeBinomial(CountFamily):
    """The dispersion is 1/√θ, so that the Poisson limit is an ordinary point at zero."""

    name, has_theta = "negative_binomial", True

    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        assert theta is not None
        return mean + mean**2 / theta

    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        assert theta is not None
        mean = np.clip(mean, 1e-150, 1e150)
        return 2 * (special.rel_entr(y, mean) + (y + theta) * np.log1p((mean - y) / (y + theta)))

    def held_out_deviance(self, y: Floats, mean: Floats, theta: float | None) -> Floats:
        deviance = self.unit_deviance(y, mean, theta)
        return deviance - 2 * _at_own_mean(y, theta) if self.estimates_theta else deviance

    def _saturated_llf(
        self, y: Floats, weights: Floats, trials: Floats | None, scale: float, theta: Any
    ) -> float:
        return float(weights @ _at_own_mean(y, theta))

    def from_dispersion(self, rows: Observed, dispersion: float) -> tuple[float, float]:
        return 1.0, self.theta or 1 / (dispersion * dispersion + _POISSON_LIMIT / rows.typical_count)

    def to_dispersion(self, scale: float, theta: float | None) -> float:
        return float(1 / np.sqrt(theta or 1.0))

    def dispersion_unit(self, rows: Observed, dispersion: float) -> float:
        return float(np.hypot(dispersion, 1 / np.sqrt(rows.typical_count))) / 2

    def derivatives(self, rows: Observed, eta: Floats, dispersion: float) -> Derivatives:
        y, mean, theta = rows.y, np.exp(eta), self.from_dispersion(rows, dispersion)[1]
        share = theta / (mean + theta)
        # y log(y/μ) − (y + θ) log((y + θ)/(μ + θ)), arranged so that neither a large y nor a large θ cancels.
        loss = y * _log_ratio(rows.nonzero_y * (mean + theta), mean * (y + theta), theta * (y - mean))
        loss -= theta * _log_ratio(y + theta, mean + theta, y - mean)
        weight = rows.weights * (y + theta) * share * mean / (mean + theta)
        score = rows.weights * (y - mean) * share
        return Derivatives(rows.weights * loss, score, weight, weight, weight * (2 * share - 1))

    def saturated(self, rows: Observed, dispersion: float) -> tuple[float, float]:
        (y, counts), theta = rows.distinct_y, self.from_dispersion(rows, dispersion)[1]
        (error, slope), (error_at_zero, slope_at_zero) = stirling_error(y + theta), stirling_error(theta)
        value = error - error_at_zero - 0.5 * np.log1p(y / theta)
        derivative = -theta * (slope - slope_at_zero) - 0.5 * y / (y + theta)
        return float(counts @ value), 2 * dispersion * theta * float(counts @ derivative)

    def dispersion_slopes(
        self, rows: Observed, eta: Floats, dispersion: float, at: Derivatives
    ) -> tuple[Floats, Floats, Floats]:
        y, mean, theta = rows.y, np.exp(eta), self.from_dispersion(rows, dispersion)[1]
        share = theta / (mean + theta)
        loss = rows.weights * theta * _log_ratio(y + theta, mean + theta, y - mean) - at.score
        weight = at.weight * (2 * share - 1 - theta / (y + theta))
        chain = 2 * dispersion * theta  # the three are derivatives by −log θ
        return chain * loss, chain * at.score * (share - 1), chain * weight

    def shape(self, model: Model, sizes: Floats) -> Floats:
        return np.full(len(sizes), model.theta)

    def conditional_cdf(self, y: Floats, eta: Floats, shape: Floats) -> Floats:
        return special.betainc(shape, y + 1, special.expit(np.log(shape) - eta))

    def window(self, y: Floats, shape: Floats) -> tuple[Floats, Floats]:
        low = special.logit(special.betaincinv(y + 1, shape, NEGLECTED))
        high = -special.logit(special.betaincinv(shape, y + 1, NEGLECTED))
        return np.log(shape) + low, np.log(shape) + high


def _at_own_mean(y: Floats, theta: Any) -> Floats:
    """Each count's log-probability at mean = y."""
    ways = -np.log(y + theta) - special.betaln(theta, y + 1)
    return ways - theta * np.log1p(y / theta) + special.xlogy(y, y / (y + theta))


def _log_ratio(top: Floats, bottom: Floats, difference: Floats) -> Floats:
    """log(top / bottom), given top − bottom, accurate for ratios near one and far from it."""
    return np.copysign(np.log1p(np.abs(difference) / np.minimum(top, bottom)), difference)
