"""A variable's values, or a few weighted points that have their moments and their extremes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.records import Floats


class Empirical(NamedTuple):
    values: Floats
    counts: Floats  #: the rows that each value stands for
    n: int
    total: float  #: kept apart, so that the mean of whole numbers is exact

    @classmethod
    def of(cls, values: Floats) -> Empirical:
        """Of the values that are present."""
        values = values[~np.isnan(values)]
        return cls(values, np.broadcast_to(1.0, len(values)), len(values), float(values.sum()))

    @property
    def mean(self) -> float:
        return self.total / self.n

    def spread(self, centre: float, ddof: float) -> float:
        return float(np.sqrt((self.counts * (self.values - centre) ** 2).sum() / (self.n - ddof)))

    def joined(self, other: Empirical) -> Empirical:
        values, counts = np.append(self.values, other.values), np.append(self.counts, other.counts)
        return Empirical(values, counts, self.n + other.n, self.total + other.total)

    def condensed(self, n_points: int) -> Empirical:
        """The extremes, with no weight, and Gauss's rule, which keeps the moments below 2 `n_points`."""
        values, place = np.unique(self.values, return_inverse=True)
        counts = np.bincount(place, self.counts).astype(float)
        if np.count_nonzero(counts) > n_points:
            width = values[-1] - values[0]
            nodes, shares = _gauss_rule((values - self.mean) / width, counts / self.n, n_points)
            values = np.append(values[[0, -1]], (self.mean + width * nodes).clip(values[0], values[-1]))
            counts = np.append([0, 0], self.n * shares)
        return self._replace(values=values, counts=counts)


def _gauss_rule(values: Floats, shares: Floats, n_points: int) -> tuple[Floats, Floats]:
    """From the eigenvectors of the Jacobi matrix, which Lanczos's method gives."""
    basis = np.zeros((n_points, len(values)))
    basis[0] = np.sqrt(shares)
    for k in range(1, n_points):
        rest = values * basis[k - 1]
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest -= (basis @ rest) @ basis
        basis[k] = rest / (np.linalg.norm(rest) or 1.0)
    nodes, vectors = np.linalg.eigh((basis * values) @ basis.T)
    return nodes, vectors[0] ** 2
