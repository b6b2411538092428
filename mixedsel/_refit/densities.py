"""Each row's log-likelihood and the derivatives that the Laplace approximation needs.

They are written in the linear predictor η, not in the mean, so that they keep their digits in the tails.
`dispersion` is an unbounded parameter that stands for the Gamma scale or the negative binomial's θ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.records import Floats
from .._families import Family

#: θ is kept finite by giving a typical count this much extra variance, relative to the Poisson's.
_POISSON_LIMIT = 1e-9


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows at one linear predictor, with their prior weights applied."""

    loss: Floats  #: the saturated log-likelihood less the log-likelihood
    score: Floats  #: −∂loss/∂η
    curvature: Floats  #: ∂²loss/∂η²
    weight: Floats  #: the curvature that enters the determinant; the same array where they are equal
    weight_slope: Floats  #: ∂weight/∂η


class Density:
    """A family without a dispersion to estimate."""

    has_dispersion = False

    def __init__(self, y: Floats, weights: Floats) -> None:
        self.y, self.weights = y, weights
        self.nonzero_y = np.where(y > 0, y, 1.0)
        self.log_y = np.log(self.nonzero_y)

    def rows(self, eta: Floats, dispersion: float) -> Rows:
        raise NotImplementedError

    def scale(self, dispersion: float) -> float:
        return 1.0

    def theta(self, dispersion: float) -> float | None:
        return None

    def dispersion_of(self, scale: float, theta: float | None) -> float:
        """The inverse of `scale` and `theta`."""
        return 0.0

    def dispersion_unit(self, dispersion: float) -> float:
        """The size of a bold step in the dispersion."""
        return 1.0

    def saturated(self, dispersion: float) -> tuple[float, float]:
        """The saturated log-likelihood up to a constant, and its derivative by the dispersion."""
        return 0.0, 0.0

    def dispersion_slopes(self, eta: Floats, dispersion: float, rows: Rows) -> tuple[Floats, Floats, Floats]:
        """The derivatives of loss, score and weight by the dispersion."""
        raise NotImplementedError

    def escape(self) -> Floats:
        """The sign of the infinite η at which each row's loss vanishes; zero if there is none."""
        return -1.0 * (self.y == 0)


class _Binomial(Density):
    """The determinant takes the expected curvature, as in glmer. It is the observed one for the logit."""

    def __init__(self, y: Floats, weights: Floats, link: str) -> None:
        super().__init__(y, weights)
        self.link = link
        self.hits, self.misses = weights * y, weights * (1 - y)
        self.entropy = weights * (special.entr(y) + special.entr(1 - y))

    def rows(self, eta: Floats, dispersion: float) -> Rows:
        if self.link == "logit":
            return self._logit_rows(eta)
        log_p, log_q, up, down, bend = (_probit if self.link == "probit" else _cloglog)(eta)
        weight = self.weights * up * down
        return Rows(
            loss=-self.hits * log_p - self.misses * log_q - self.entropy,
            score=self.hits * up - self.misses * down,
            curvature=np.maximum(self.hits * up * (up - bend) + self.misses * down * (down + bend), 0.0),
            weight=weight,
            weight_slope=weight * (2 * bend - up + down),
        )

    def _logit_rows(self, eta: Floats) -> Rows:
        p, q = special.expit(eta), special.expit(-eta)
        weight = self.weights * p * q
        loss = self.weights * np.log1p(np.exp(-np.abs(eta))) - self.entropy
        loss += np.where(eta > 0, self.misses, -self.hits) * eta
        return Rows(loss, self.hits * q - self.misses * p, weight, weight, weight * (q - p))

    def escape(self) -> Floats:
        return 1.0 * (self.y == 1) - (self.y == 0)


def _probit(eta: Floats) -> tuple[Floats, ...]:
    """log p, log(1 − p), p′/p, p′/(1 − p) and p″/p′."""
    log_p, log_q = special.log_ndtr(eta), special.log_ndtr(-eta)
    log_slope = -0.5 * (eta**2 + np.log(2 * np.pi))
    return log_p, log_q, np.exp(log_slope - log_p), np.exp(log_slope - log_q), -eta


def _cloglog(eta: Floats) -> tuple[Floats, ...]:
    """As `_probit`."""
    rate = np.exp(np.clip(eta, -700.0, 30.0))
    p = -np.expm1(-rate)
    return np.log(p), -rate, rate * np.exp(-rate) / p, rate, 1 - rate


class _Poisson(Density):
    def rows(self, eta: Floats, dispersion: float) -> Rows:
        mean, gap = np.exp(eta), eta - self.log_y
        weight = self.weights * mean
        loss = np.where(self.y > 0, self.y * (np.expm1(gap) - gap), mean)
        return Rows(self.weights * loss, self.weights * (self.y - mean), weight, weight, weight)


class _Gamma(Density):
    """A row's shape is its prior weight over the scale, and the dispersion is the scale's logarithm."""

    has_dispersion = True

    def __init__(self, y: Floats, weights: Floats) -> None:
        super().__init__(y, weights)
        self.levels, self.counts = np.unique(weights[weights > 0], return_counts=True)

    def scale(self, dispersion: float) -> float:
        return float(np.exp(dispersion))

    def dispersion_of(self, scale: float, theta: float | None) -> float:
        return float(np.log(scale))

    def rows(self, eta: Floats, dispersion: float) -> Rows:
        shape, gap = self.weights * np.exp(-dispersion), self.log_y - eta
        excess, weight = np.expm1(gap), shape * np.exp(gap)
        return Rows(shape * (excess - gap), shape * excess, weight, weight, -weight)

    def saturated(self, dispersion: float) -> tuple[float, float]:
        shape = self.levels * np.exp(-dispersion)
        error, slope = _stirling_error(shape)
        return float(self.counts @ (0.5 * np.log(shape) - error)), float(self.counts @ (shape * slope - 0.5))

    def dispersion_slopes(self, eta: Floats, dispersion: float, rows: Rows) -> tuple[Floats, Floats, Floats]:
        return -rows.loss, -rows.score, -rows.weight


class _NegativeBinomial(Density):
    """The dispersion is 1/√θ, so that the Poisson limit is an ordinary point at zero."""

    def __init__(self, y: Floats, weights: Floats, fixed_theta: float | None) -> None:
        super().__init__(y, weights)
        self.fixed_theta, self.has_dispersion = fixed_theta, fixed_theta is None
        self.typical = max(float(np.average(y, weights=weights)), 1.0)
        self.levels, level = np.unique(y, return_inverse=True)
        self.counts = np.bincount(level, weights)

    def theta(self, dispersion: float) -> float:
        return self.fixed_theta or 1 / (dispersion * dispersion + _POISSON_LIMIT / self.typical)

    def dispersion_of(self, scale: float, theta: float | None) -> float:
        return float(1 / np.sqrt(theta or 1.0))

    def dispersion_unit(self, dispersion: float) -> float:
        return float(np.hypot(dispersion, 1 / np.sqrt(self.typical))) / 2

    def rows(self, eta: Floats, dispersion: float) -> Rows:
        y, mean, theta = self.y, np.exp(eta), self.theta(dispersion)
        share = theta / (mean + theta)
        # y log(y/μ) − (y + θ) log((y + θ)/(μ + θ)), arranged so that neither a large y nor a large θ cancels.
        loss = y * _log_ratio(self.nonzero_y * (mean + theta), mean * (y + theta), theta * (y - mean))
        loss -= theta * _log_ratio(y + theta, mean + theta, y - mean)
        weight = self.weights * (y + theta) * share * mean / (mean + theta)
        score = self.weights * (y - mean) * share
        return Rows(self.weights * loss, score, weight, weight, weight * (2 * share - 1))

    def saturated(self, dispersion: float) -> tuple[float, float]:
        y, theta = self.levels, self.theta(dispersion)
        (error, slope), (error_at_zero, slope_at_zero) = _stirling_error(y + theta), _stirling_error(theta)
        value = error - error_at_zero - 0.5 * np.log1p(y / theta)
        derivative = -theta * (slope - slope_at_zero) - 0.5 * y / (y + theta)
        return float(self.counts @ value), 2 * dispersion * theta * float(self.counts @ derivative)

    def dispersion_slopes(self, eta: Floats, dispersion: float, rows: Rows) -> tuple[Floats, Floats, Floats]:
        y, mean, theta = self.y, np.exp(eta), self.theta(dispersion)
        share = theta / (mean + theta)
        loss = self.weights * theta * _log_ratio(y + theta, mean + theta, y - mean) - rows.score
        weight = rows.weight * (2 * share - 1 - theta / (y + theta))
        chain = 2 * dispersion * theta  # the three are derivatives by −log θ
        return chain * loss, chain * rows.score * (share - 1), chain * weight


def _log_ratio(top: Floats, bottom: Floats, difference: Floats) -> Floats:
    """log(top / bottom), given top − bottom, accurate for ratios near one and far from it."""
    return np.copysign(np.log1p(np.abs(difference) / np.minimum(top, bottom)), difference)


def _stirling_error(x: Floats | float) -> tuple[Floats, Floats]:
    """log Γ(x) less Stirling's formula for it, and the derivative of that."""
    small, inverse = np.minimum(x, 50.0), 1 / np.maximum(x, 50.0)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * np.pi)
    direct_slope = special.digamma(small) - np.log(small) + 0.5 / small
    series = inverse / 12 - inverse**3 / 360 + inverse**5 / 1260
    series_slope = -(inverse**2) / 12 + inverse**4 / 120 - inverse**6 / 252
    return np.where(x < 50, direct, series), np.where(x < 50, direct_slope, series_slope)


def make_density(family: Family, y: Floats, weights: Floats) -> Density:
    if family.name == "binomial":
        return _Binomial(y, weights, family.link)
    if family.name == "negative_binomial":
        return _NegativeBinomial(y, weights, family.theta)
    return _Poisson(y, weights) if family.name == "poisson" else _Gamma(y, weights)
