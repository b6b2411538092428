"""What the families of counts share."""

from __future__ import annotations

import numpy as np

from .._core.records import Floats, Model, Sample
from .base import is_fractional, refuse
from .links import Log
from .predictive import IntegratedFamily, Predictive

_LARGEST_MEAN = 1e18  #: NumPy draws no Poisson count beyond 64 bits


class CountFamily(IntegratedFamily):
    links = (Log(),)

    def check_range(self, y: Floats, name: str, spelt: str) -> None:
        rule = f"the {self.name} family needs counts, which are never negative. Use another family."
        refuse(y < 0, y, name, rule)

    def check_whole(self, y: Floats, weights: Floats, trials: Floats | None, name: str) -> None:
        rule = f"the {self.name} family needs whole numbers. Model a rate as counts with offset(log(t))"
        quasi = ", or pass dispersion='estimate'" * self.takes_dispersion
        refuse(is_fractional(y) & is_fractional(y * weights), y, name, f"{rule}{quasi}.")

    def noise_variance(self, model: Model, mean: float, mean_weight: float) -> float:
        """By the lognormal approximation."""
        return float(np.log1p(model.scale * self.variance(np.array(mean), model.theta) / mean**2))

    def draw(self, rng: np.random.Generator, model: Model, mean: Floats, sample: Sample) -> Floats:
        """A response that is not whole is a rate: a count over its weight."""
        exposure = sample.weights if is_fractional(sample.y).any() else 1.0
        if model.theta is not None:
            mean = rng.gamma(model.theta * exposure, mean / (model.theta * exposure))
        return rng.poisson(np.minimum(mean * exposure, _LARGEST_MEAN)) / exposure

    def quantile(self, new: Predictive, probability: float) -> Floats:
        return new.count(probability)
