"""Quantiles of a new non-Gaussian response whose linear predictor is normal.

P(Y ≤ y) = ∫ F(y | η) φ(η) dη. F falls from one to zero over a window of η that can be far narrower or far
wider than φ, so a Gauss-Legendre rule is laid over just the stretch where the two overlap.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices, Model
from ..._families import Family
from .linear import blocks

_N_NODES = 40
_NEGLECTED = 1e-9  #: the probability left outside a window, at each end
_REACH = 6.0  #: the same for the normal density, in standard deviations
_LARGEST_COUNT = 2.0**52  #: beyond this, floats don't hold every whole number


def response_quantile(
    family: Family, model: Model, eta: Floats, sd: Floats, sizes: Floats, probability: float
) -> Floats:
    """The smallest y with P(Y ≤ y) ≥ `probability`, for each row; NaN where an input is missing."""
    quantile = np.full(len(eta), np.nan)
    complete = np.flatnonzero(np.isfinite(eta) & np.isfinite(sd) & np.isfinite(sizes))
    for block in blocks(len(complete), 4 * _N_NODES):
        rows = complete[block]
        centre = np.clip(eta[rows], -600.0, 600.0)
        response = _response(family, model, centre, np.clip(sd[rows], 1e-9, 1e6), sizes[rows])
        with np.errstate(divide="ignore", over="ignore"):
            quantile[rows] = response.quantile(probability)
    return quantile


def _response(family: Family, model: Model, eta: Floats, sd: Floats, sizes: Floats) -> _Response:
    if family.name == "gamma":
        return _Gamma(family, eta, sd, sizes / model.scale)
    if family.name == "poisson":
        return _Poisson(family, eta, sd, sizes)
    if family.name == "negative_binomial":
        return _NegativeBinomial(family, eta, sd, np.full(len(eta), model.theta))
    fractional = sizes[np.abs(sizes - np.round(sizes)) > 1e-8 * sizes]
    if len(fractional):
        raise MixedSelError(
            f"A prediction interval for a proportion needs whole numbers of trials, not {fractional[0]:g}. "
            "Use interval='confidence'."
        )
    return _Binomial(family, eta, sd, np.round(sizes))


@cache
def _rule() -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True)
class _Response(ABC):
    """The responses of some rows. All arrays have one entry a row."""

    family: Family
    eta: Floats
    sd: Floats
    shape: Floats  #: the distribution's second parameter, if it has one

    @abstractmethod
    def conditional_cdf(self, y: Floats, eta: Floats) -> Floats:
        """F(y | η), for η of shape (nodes, rows)."""

    @abstractmethod
    def window(self, y: Floats) -> tuple[Floats, Floats]:
        """The η below which F(y | η) is as good as one, and that above which it is as good as zero."""

    @abstractmethod
    def quantile(self, probability: float) -> Floats: ...

    def cdf(self, y: Floats, rows: Indices) -> Floats:
        """P(Y ≤ y) for the given rows."""
        part = replace(self, eta=self.eta[rows], sd=self.sd[rows], shape=self.shape[rows])
        start, stop = (np.clip((end - part.eta) / part.sd, -_REACH, _REACH) for end in part.window(y))
        nodes, weights = _rule()
        z = start + (stop - start) * nodes[:, np.newaxis]
        integrand = part.conditional_cdf(y, part.eta + part.sd * z) * np.exp(-0.5 * z**2)
        return special.ndtr(start) + (stop - start) * (weights @ integrand) / np.sqrt(2 * np.pi)


class _Count(_Response):
    def largest(self) -> Floats:
        return np.full(len(self.eta), _LARGEST_COUNT)

    def guess(self, z: float) -> Floats:
        """A count near the quantile at the normal score z."""
        mean = self.family.mean(self.eta + z * self.sd)
        return np.minimum(mean, _LARGEST_COUNT)

    def count(self, probability: float) -> Floats:
        """Stride out from a guess, doubling, then bisect; always cdf(low) < probability ≤ cdf(high)."""
        low, high = np.full(len(self.eta), -1.0), self.largest()
        trial = np.floor(self.guess(special.ndtri(probability)))
        stride = np.maximum(np.floor(np.sqrt(trial) / 2), 1.0)
        while len(rows := np.flatnonzero(high - low > 1)):
            inside = (low[rows] < trial[rows]) & (trial[rows] < high[rows])
            y = np.where(inside, trial[rows], np.floor((low[rows] + high[rows]) / 2))
            y = np.where(trial[rows] <= low[rows], np.where(low[rows] < 0, 0.0, y), y)
            enough = self.cdf(y, rows) >= probability
            low[rows], high[rows] = np.where(enough, low[rows], y), np.where(enough, y, high[rows])
            trial[rows] = y + np.where(enough, -stride[rows], stride[rows])
            stride *= 2
        return high

    def quantile(self, probability: float) -> Floats:
        count = self.count(probability)
        return np.where(count < _LARGEST_COUNT, count, np.inf)


class _Poisson(_Count):
    def conditional_cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammaincc(y + 1, np.exp(eta))

    def window(self, y: Floats) -> tuple[Floats, Floats]:
        return np.log(special.gammaincinv(y + 1, _NEGLECTED)), np.log(special.gammainccinv(y + 1, _NEGLECTED))


class _NegativeBinomial(_Count):
    def conditional_cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.betainc(self.shape, y + 1, special.expit(np.log(self.shape) - eta))

    def window(self, y: Floats) -> tuple[Floats, Floats]:
        low = special.logit(special.betaincinv(y + 1, self.shape, _NEGLECTED))
        high = -special.logit(special.betaincinv(self.shape, y + 1, _NEGLECTED))
        return np.log(self.shape) + low, np.log(self.shape) + high


class _Binomial(_Count):
    def largest(self) -> Floats:
        return self.shape.copy()

    def guess(self, z: float) -> Floats:
        return np.minimum(super().guess(z) * self.shape, self.shape - 1)

    def quantile(self, probability: float) -> Floats:
        return self.count(probability) / self.shape

    def conditional_cdf(self, y: Floats, eta: Floats) -> Floats:
        return 1 - special.betainc(y + 1, self.shape - y, self.family.mean(eta))

    def window(self, y: Floats) -> tuple[Floats, Floats]:
        success = special.betaincinv(y + 1, self.shape - y, _NEGLECTED)
        failure = special.betaincinv(self.shape - y, y + 1, _NEGLECTED)
        if self.family.link == "cloglog":
            return np.log(-np.log1p(-success)), np.log(-np.log(failure))
        link = special.logit if self.family.link == "logit" else special.ndtri
        return link(success), -link(failure)


class _Gamma(_Response):
    """Works with log y in place of y."""

    def conditional_cdf(self, y: Floats, eta: Floats) -> Floats:
        return special.gammainc(self.shape, self.shape * np.exp(y - eta))

    def window(self, y: Floats) -> tuple[Floats, Floats]:
        return y - self._log_noise(1 - _NEGLECTED), y - self._log_noise(_NEGLECTED)

    def quantile(self, probability: float) -> Floats:
        """The Illinois rule on normal scores, where the distribution function is close to a line."""
        target, everyone = special.ndtri(probability), np.arange(len(self.eta))

        def miss(y: Floats, rows: Indices) -> Floats:
            return special.ndtri(np.clip(self.cdf(y, rows), 1e-16, 1 - 1e-16)) - target

        # η and the noise both lie below their √p quantiles with probability p, which brackets the root.
        sides = (1 - np.sqrt(1 - probability), min(np.sqrt(probability), 1 - 1e-16))
        old, new = (self.eta + self.sd * special.ndtri(side) + self._log_noise(side) for side in sides)
        old_miss, new_miss = miss(old, everyone), miss(new, everyone)
        for _ in range(60):
            rows = np.flatnonzero((np.abs(new_miss) > 1e-9) & (old_miss * new_miss < 0))
            if len(rows) == 0:
                break
            y = new[rows] - new_miss[rows] * (new[rows] - old[rows]) / (new_miss[rows] - old_miss[rows])
            y_miss = miss(y, rows)
            crossed = y_miss * new_miss[rows] < 0
            old[rows] = np.where(crossed, new[rows], old[rows])
            old_miss[rows] = np.where(crossed, new_miss[rows], old_miss[rows] / 2)
            new[rows], new_miss[rows] = y, y_miss
        return np.exp(new)

    def _log_noise(self, probability: float) -> Floats:
        """The log of the quantile of a response with mean one."""
        shapes, which = np.unique(self.shape, return_inverse=True)
        return np.log(np.maximum(special.gammaincinv(shapes, probability), 1e-300) / shapes)[which]
