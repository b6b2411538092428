"""Quantiles of a new non-Gaussian response whose linear predictor is normal.

P(Y ≤ y) = ∫ F(y | η) φ(η) dη. F falls from one to zero over a window of η that can be far narrower or far
wider than φ, so a Gauss-Legendre rule is laid over just the stretch where the two overlap.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from .._core.records import Floats, Indices, Model
from .base import GeneralisedFamily

NEGLECTED = 1e-9  #: the probability left outside a window, at each end
_N_NODES = 40
_REACH = 6.0  #: the same for the normal density, in standard deviations
_BLOCK = 3276  #: rows whose nodes fill the cache
_LARGEST_COUNT = 2.0**52  #: beyond this, floats don't hold every whole number


class IntegratedFamily(GeneralisedFamily):
    """A family whose predictive distribution is found by integration. `shape` is its second parameter."""

    @abstractmethod
    def shape(self, model: Model, sizes: Floats) -> Floats: ...

    @abstractmethod
    def conditional_cdf(self, y: Floats, eta: Floats, shape: Floats) -> Floats:
        """F(y | η), for η of shape (nodes, rows)."""

    @abstractmethod
    def window(self, y: Floats, shape: Floats) -> tuple[Floats, Floats]:
        """The η below which F(y | η) is as good as one, and that above which it is as good as zero."""

    @abstractmethod
    def quantile(self, new: Predictive, probability: float) -> Floats:
        """The smallest y with P(Y ≤ y) ≥ `probability`."""

    def prediction_bounds(
        self, model: Model, eta: Floats, variance: Floats, sizes: Floats, tail: float
    ) -> tuple[Floats, Floats]:
        bounds, sd = np.full((2, len(eta)), np.nan), np.sqrt(variance)
        complete = np.flatnonzero(np.isfinite(eta) & np.isfinite(sd) & np.isfinite(sizes))
        for start in range(0, len(complete), _BLOCK):
            rows = complete[start : start + _BLOCK]
            centre, spread = np.clip(eta[rows], -600.0, 600.0), np.clip(sd[rows], 1e-9, 1e6)
            new = Predictive(self, centre, spread, self.shape(model, sizes[rows]))
            with np.errstate(divide="ignore", over="ignore"):
                bounds[:, rows] = [self.quantile(new, probability) for probability in (tail, 1 - tail)]
        return bounds[0], bounds[1]


@cache
def _rule() -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True)
class Predictive:
    """The distribution of some new responses. All arrays have one entry a row."""

    family: IntegratedFamily
    eta: Floats
    sd: Floats
    shape: Floats

    def cdf(self, y: Floats, rows: Indices) -> Floats:
        """P(Y ≤ y) for the given rows."""
        eta, sd, shape = self.eta[rows], self.sd[rows], self.shape[rows]
        start, stop = (np.clip((end - eta) / sd, -_REACH, _REACH) for end in self.family.window(y, shape))
        nodes, weights = _rule()
        z = start + (stop - start) * nodes[:, np.newaxis]
        integrand = self.family.conditional_cdf(y, eta + sd * z, shape) * np.exp(-0.5 * z**2)
        return special.ndtr(start) + (stop - start) * (weights @ integrand) / np.sqrt(2 * np.pi)

    def count(self, probability: float, trials: Floats | None = None) -> Floats:
        """The quantile of a count, which is infinite if floats cannot hold it.

        It strides out from a guess, doubling, and then bisects; always cdf(low) < probability ≤ cdf(high).
        """
        guess = np.minimum(self.family.mean(self.eta + special.ndtri(probability) * self.sd), _LARGEST_COUNT)
        low, high = np.full(len(guess), -1.0), np.full(len(guess), _LARGEST_COUNT)
        if trials is not None:
            guess, high = np.minimum(guess * trials, trials - 1), trials.copy()
        trial = np.floor(guess)
        stride = np.maximum(np.floor(np.sqrt(trial) / 2), 1.0)
        while len(rows := np.flatnonzero(high - low > 1)):
            inside = (low[rows] < trial[rows]) & (trial[rows] < high[rows])
            y = np.where(inside, trial[rows], np.floor((low[rows] + high[rows]) / 2))
            y = np.where(trial[rows] <= low[rows], np.where(low[rows] < 0, 0.0, y), y)
            enough = self.cdf(y, rows) >= probability
            low[rows], high[rows] = np.where(enough, low[rows], y), np.where(enough, y, high[rows])
            trial[rows] = y + np.where(enough, -stride[rows], stride[rows])
            stride *= 2
        return high if trials is not None else np.where(high < _LARGEST_COUNT, high, np.inf)

    def root(self, probability: float, old: Floats, new: Floats) -> Floats:
        """The quantile of a continuous response, from a bracket.

        This is the Illinois rule on normal scores, where the distribution function is close to a line.
        """
        target, everyone = special.ndtri(probability), np.arange(len(self.eta))

        def miss(y: Floats, rows: Indices) -> Floats:
            return special.ndtri(np.clip(self.cdf(y, rows), 1e-16, 1 - 1e-16)) - target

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
        return new
