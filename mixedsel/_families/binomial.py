"""The binomial family. Its response is a proportion, and its weights include the number of trials."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from .._core.errors import MixedSelError, warn
from .._core.records import Floats, Model, Sample
from .base import Derivatives, Observed, is_fractional, refuse
from .links import CLogLog, Logit, ProbabilityLink, Probit
from .predictive import NEGLECTED, IntegratedFamily, Predictive

_EPSILON = float(np.finfo(float).eps)


class Binomial(IntegratedFamily):
    link: ProbabilityLink

    name, links = "binomial", (Logit(), Probit(), CLogLog())
    has_trials = takes_dispersion = True

    @property
    def kernel(self) -> str:
        return self.link.name

    def check_range(self, y: Floats, name: str, spelt: str) -> None:
        rule = (
            "the binomial family needs values between 0 and 1. Write cbind(successes, failures) for counts, "
            f"or name the success, as in I({spelt} == {y.max():g})."
        )
        refuse((y < 0) | (y > 1), y, name, rule)

    def check_whole(self, y: Floats, weights: Floats, trials: Floats | None, name: str) -> None:
        quasi = ", or pass dispersion='estimate'."
        if trials is not None:
            for counts in (y * trials, (1 - y) * trials):
                refuse(is_fractional(counts), counts, name, f"counts are whole numbers. Round them{quasi}")
            return
        successes = y * weights
        wrong = is_fractional(y) & is_fractional(successes)
        if (weights[weights > 0] == 1).all():
            rule = "a proportion needs its number of trials. Give them as weights=, or write cbind(s, f)"
            refuse(wrong, y, name, rule + quasi)
        elif (wrong := wrong & (np.abs(successes - np.round(successes)) > 1e-3 * weights)).any():
            warn(
                f"The proportion {name!r} times the weights should count the successes, but gives values "
                f"such as {successes[wrong][0]:g}. Check that the weights are the numbers of trials."
            )

    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        return np.maximum(mean * (1 - mean), _EPSILON)

    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        mean = np.clip(mean, _EPSILON, 1 - _EPSILON)
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def ordinary_deviance(self, mean: Floats) -> float:
        """A model that is sure of most rows owes its vast misses to itself, and not to the rows."""
        miss = float(np.median(self.unit_deviance((mean < 0.5).astype(float), mean)))
        return max(miss, super().ordinary_deviance(mean))

    def _saturated_llf(
        self, y: Floats, weights: Floats, trials: Floats | None, scale: float, theta: Any
    ) -> float:
        trials = weights if trials is None else trials
        ways = -np.log1p(trials) - special.betaln(1 + trials * y, 1 + trials * (1 - y))
        each = ways / trials - special.entr(y) - special.entr(1 - y)
        return weights @ each - 0.5 * len(y) * np.log(scale)

    def noise_variance(self, model: Model, mean: float, mean_weight: float) -> float:
        return model.scale * self.link.latent_variance

    def noise_is_known(self, y: Floats) -> bool:
        return not self.estimates_scale and _has_fractions(y)

    def sizes(self, sample: Sample) -> Floats | None:
        if sample.trials is not None:
            return sample.trials
        return sample.weights if _has_fractions(sample.y) else None

    def null_eta(self, mean: float) -> float:
        return super().null_eta(min(mean, 1 - 1e-6))

    def escape(self, y: Floats) -> Floats:
        return 1.0 * (y == 1) - (y == 0)

    def derivatives(self, rows: Observed, eta: Floats, dispersion: float) -> Derivatives:
        """The determinant takes the expected curvature, as in glmer. It is the observed one for the logit."""
        (hits, misses, entropy), (log_p, log_q, up, down, bend) = rows.outcomes, self.link.tails(eta)
        loss, score = -hits * log_p - misses * log_q - entropy, hits * up - misses * down
        weight = rows.weights * up * down
        if isinstance(self.link, Logit):
            return Derivatives(loss, score, weight, weight, weight * bend)
        curvature = np.maximum(hits * up * (up - bend) + misses * down * (down + bend), 0.0)
        return Derivatives(loss, score, curvature, weight, weight * (2 * bend - up + down))

    def draw(self, rng: np.random.Generator, model: Model, mean: Floats, sample: Sample) -> Floats:
        trials = self.sizes(sample)
        trials = np.ones(len(mean)) if trials is None else np.maximum(self.shape(model, trials), 1)
        return rng.binomial(trials.astype(np.int64), mean) / trials

    def shape(self, model: Model, sizes: Floats) -> Floats:
        if len(fractional := sizes[np.abs(sizes - np.round(sizes)) > 1e-8 * sizes]):
            raise MixedSelError(
                f"The distribution of a proportion needs whole numbers of trials, not {fractional[0]:g}. "
                "Round them; or, for a prediction, use interval='confidence'."
            )
        return np.round(sizes)

    def conditional_cdf(self, y: Floats, eta: Floats, shape: Floats) -> Floats:
        return 1 - special.betainc(y + 1, shape - y, self.mean(eta))

    def window(self, y: Floats, shape: Floats) -> tuple[Floats, Floats]:
        success = special.betaincinv(y + 1, shape - y, NEGLECTED)
        failure = special.betaincinv(shape - y, y + 1, NEGLECTED)
        return self.link.eta(success), self.link.eta_of_failure(failure)

    def quantile(self, new: Predictive, probability: float) -> Floats:
        return new.count(probability, new.shape) / new.shape


def _has_fractions(y: Floats) -> bool:
    return bool(np.any((y > 0) & (y < 1)))
