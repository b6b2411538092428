"""Link functions, between a response's mean and the linear predictor η."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from .._core.records import Floats


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    #: The mean is proportional to exp(η), at least while it is small, so an offset is a log exposure.
    takes_exposure: ClassVar[bool] = False

    @abstractmethod
    def eta(self, mean: Any) -> Any:
        """The link itself."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """Its inverse."""

    @abstractmethod
    def slope(self, eta: Floats) -> Floats:
        """The derivative of the inverse."""


class Identity(Link):
    name = "identity"

    def eta(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: Floats) -> Floats:
        return eta

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)


class Log(Link):
    name, takes_exposure = "log", True

    def eta(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: Floats) -> Floats:
        return _exp(eta)

    def slope(self, eta: Floats) -> Floats:
        return _exp(eta)


class ProbabilityLink(Link):
    """The quantile function of a latent variable's error."""

    latent_variance: ClassVar[float]

    def eta_of_failure(self, failure: Floats) -> Floats:
        """The link at 1 − `failure`, without losing the digits of a small one."""
        return -self.eta(failure)

    @abstractmethod
    def tails(self, eta: Floats) -> tuple[Floats, ...]:
        """log p, log(1 − p), p′/p, p′/(1 − p) and p″/p′."""


class Logit(ProbabilityLink):
    name, latent_variance = "logit", np.pi**2 / 3

    def eta(self, mean: Any) -> Any:
        return special.logit(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def slope(self, eta: Floats) -> Floats:
        return special.expit(eta) * special.expit(-eta)

    def tails(self, eta: Floats) -> tuple[Floats, ...]:
        p, q, shared = special.expit(eta), special.expit(-eta), np.log1p(np.exp(-np.abs(eta)))
        return np.minimum(eta, 0.0) - shared, -np.maximum(eta, 0.0) - shared, q, p, q - p


class Probit(ProbabilityLink):
    name, latent_variance = "probit", 1.0

    def eta(self, mean: Any) -> Any:
        return special.ndtri(mean)

    def mean(self, eta: Floats) -> Floats:
        return special.ndtr(eta)

    def slope(self, eta: Floats) -> Floats:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def tails(self, eta: Floats) -> tuple[Floats, ...]:
        log_p, log_q = special.log_ndtr(eta), special.log_ndtr(-eta)
        log_slope = -0.5 * (eta**2 + np.log(2 * np.pi))
        return log_p, log_q, np.exp(log_slope - log_p), np.exp(log_slope - log_q), -eta


class CLogLog(ProbabilityLink):
    name, latent_variance, takes_exposure = "cloglog", np.pi**2 / 6, True

    def eta(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def eta_of_failure(self, failure: Floats) -> Floats:
        return np.log(-np.log(failure))

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-_exp(eta))

    def slope(self, eta: Floats) -> Floats:
        return _exp(eta) * np.exp(-_exp(eta))

    def tails(self, eta: Floats) -> tuple[Floats, ...]:
        rate = np.exp(np.clip(eta, -700.0, 30.0))
        p = -np.expm1(-rate)
        return np.log(p), -rate, rate * np.exp(-rate) / p, rate, 1 - rate


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, 700.0))
