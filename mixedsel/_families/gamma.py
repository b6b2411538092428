"""The Gamma family, with the log link."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._core.records import Floats, Model, Sample
from .base import Derivatives, Observed, refuse
from .links import Log
from .predictive import NEGLECTED, IntegratedFamily, Predictive


class Gamma(IntegratedFamily):
    """A row's shape is its prior weight over the scale, and the dispersion is the scale's logarithm.

    The predictive distribution works with log y in place of y.
    """

    name, links, has_scale = "gamma", (Log(),), True

    def check_range(self, y: Floats, name: str, spelt: str) -> None:
        refuse(y <= 0, y, name, "the gamma family needs positive values. Use another family.")

    def check_whole(self, y: Floats, weights: Floats, trials: Floats | None, name: str) -> None:
        """The response is continuous."""

    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        return mean**2

    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        ratio = y / np.clip(mean, 1e-150, 1e150)
        return 2 * (ratio - 1 - np.log(ratio))

    def _saturated_llf(
        self, y: Floats, weights: Floats, trials: Floats | None, scale: float, theta: Any
    ) -> float:
        shape = weights / scale
        return (shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y)).sum()

    def noise_variance(self, model: Model, mean: float, mean_weight: float) -> float:
        """By the lognormal approximation."""
        return float(np.log1p(model.scale / mean_weight))

    def null_eta(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-300)))

    def from_dispersion(self, rows: Observed, dispersion: float) -> tuple[float, None]:
        return float(np.exp(dispersion)), None

    def to_dispersion(self, scale: float, theta: float | None) -> float:
        return float(np.log(scale))

    def derivatives(self, rows: Observed, eta: Floats, dispersion: float) -> Derivatives:
        shape, gap = rows.weights * np.exp(-dispersion), rows.log_y - eta
        excess, weight = np.expm1(gap), shape * np.exp(gap)
        return Derivatives(shape * (excess - gap), shape * excess, weight, weight, -weight)

    def saturated(self, rows: Observed, dispersion: float) -> tuple[float, float]:
        weights, counts = rows.distinct_weights
        shape = weights * np.exp(-dispersion)
        error, slope = stirling_error(shape)
        return float(counts @ (0.5 * np.log(shape) - error)), float(counts @ (shape * slope - 0.5))

    def dispersion_slopes(
        self, rows: Observed, eta: Floats, dispersion: float, at: Derivatives
    ) -> tuple[Floats, Floats, Floats]:
        return -at.loss, -at.score, -at.weight

    def draw(self, rng: np.random.Generator, model: Model, mean: Floats, sample: Sample) -> Floats:
        shape = self.shape(model, sample.weights)
        return rng.gamma(shape, mean / shape)

    def shape(self, model: Model, sizes: Floats) -> Floats:
        return sizes / model.scale

    def conditional_cdf(self, y: Floats, eta: Floats, shape: Floats) -> Floats:
        return special.gammainc(shape, shape * np.exp(y - eta))

    def window(self, y: Floats, shape: Floats) -> tuple[Floats, Floats]:
        return y - _log_noise(shape, 1 - NEGLECTED), y - _log_noise(shape, NEGLECTED)

    def quantile(self, new: Predictive, probability: float) -> Floats:
        # η and the noise both lie below their √p quantiles with probability p, which brackets the root.
        sides = (1 - np.sqrt(1 - probability), min(np.sqrt(probability), 1 - 1e-16))
        bracket = (new.eta + new.sd * special.ndtri(side) + _log_noise(new.shape, side) for side in sides)
        return np.exp(new.root(probability, *bracket))


def _log_noise(shape: Floats, probability: float) -> Floats:
    """The log of the quantile of a response with mean one."""
    shapes, which = np.unique(shape, return_inverse=True)
    return np.log(np.maximum(special.gammaincinv(shapes, probability), 1e-300) / shapes)[which]


def stirling_error(x: Floats | float) -> tuple[Floats, Floats]:
    """log Γ(x) less Stirling's formula for it, and the derivative of that."""
    small, inverse = np.minimum(x, 50.0), 1 / np.maximum(x, 50.0)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    direct_slope = special.digamma(small) - np.log(small) + 0.5 / small
    series = inverse / 12 - inverse**3 / 360 + inverse**5 / 1260
    series_slope = -(inverse**2) / 12 + inverse**4 / 120 - inverse**6 / 252
    return np.where(x < 50, direct, series), np.where(x < 50, direct_slope, series_slope)
