"""The Poisson family."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._core.records import Floats, Model
from .base import Derivatives, Observed
from .counts import CountFamily
from .predictive import NEGLECTED


class Poisson(CountFamily):
    name, takes_dispersion, overdispersed_form = "poisson", True, "negative_binomial"

    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        return mean

    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        return 2 * special.kl_div(y, np.clip(mean, 1e-150, 1e150))

    def _saturated_llf(
        self, y: Floats, weights: Floats, trials: Floats | None, scale: float, theta: Any
    ) -> float:
        return weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1)) - 0.5 * len(y) * np.log(scale)

    def derivatives(self, rows: Observed, eta: Floats, dispersion: float) -> Derivatives:
        y, mean, gap = rows.y, np.exp(eta), eta - rows.log_y
        weight = rows.weights * mean
        loss = np.where(y > 0, y * (np.expm1(gap) - gap), mean)
        return Derivatives(rows.weights * loss, rows.weights * (y - mean), weight, weight, weight)

    def shape(self, model: Model, sizes: Floats) -> Floats:
        return sizes

    def conditional_cdf(self, y: Floats, eta: Floats, shape: Floats) -> Floats:
        return special.gammaincc(y + 1, np.exp(eta))

    def window(self, y: Floats, shape: Floats) -> tuple[Floats, Floats]:
        return np.log(special.gammaincinv(y + 1, NEGLECTED)), np.log(special.gammainccinv(y + 1, NEGLECTED))
