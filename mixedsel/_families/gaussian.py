"""The Gaussian family."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._core.records import Floats, Model, Sample
from .base import Family
from .links import Identity


class Gaussian(Family):
    name, links = "gaussian", (Identity(),)
    is_linear = has_scale = True

    def check_range(self, y: Floats, name: str, spelt: str) -> None:
        """Every finite number will do."""

    def check_whole(self, y: Floats, weights: Floats, trials: Floats | None, name: str) -> None:
        """The response is continuous."""

    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        return np.ones_like(mean)

    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        return (y - mean) ** 2

    def saturated_llf(self, sample: Sample, scale: float, theta: float | None = None) -> float:
        if sample.surrogate is None:
            return super().saturated_llf(sample, scale, theta)
        return float(sample.log_weights - sample.nobs * np.log(2 * np.pi * scale)) / 2

    def _saturated_llf(
        self, y: Floats, weights: Floats, trials: Floats | None, scale: float, theta: Any
    ) -> float:
        return 0.5 * np.log(weights / (2 * np.pi * scale)).sum()

    def noise_variance(self, model: Model, mean: float, mean_weight: float) -> float:
        return model.scale / mean_weight

    def draw(self, rng: np.random.Generator, model: Model, mean: Floats, sample: Sample) -> Floats:
        return rng.normal(mean, np.sqrt(model.scale / sample.weights))

    def prediction_bounds(
        self, model: Model, eta: Floats, variance: Floats, sizes: Floats, tail: float
    ) -> tuple[Floats, Floats]:
        margin = -special.ndtri(tail) * np.sqrt(variance + model.scale / sizes)
        return eta - margin, eta + margin
