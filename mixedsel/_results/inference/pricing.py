"""What changing the fixed terms would do to −2 log-likelihood if the variances stayed as they are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._core.records import INTERCEPT, Floats, Indices
from ..predict.linear import blocks, gather
from ..training import Training

#: A combination of columns is aliased if the model leaves less than this share of its sum of squares.
_ALIASED = 1e-10


@dataclass(frozen=True, eq=False)
class Entrants:
    """Sets of w columns that could enter, each scaled to unit length under V⁻¹."""

    places: Indices  #: (m,) in the caller's list
    gram: Floats  #: (m, w, w) of what the model's columns leave of them
    score: Floats  #: (m, w) their products with the residual
    along: Floats  #: (m, w, k) their coordinates in an orthonormal basis of the model's columns


class Prices:
    """Generalised least squares on a model's working response, for some sets of columns that could enter."""

    def __init__(self, training: Training, entrants: Sequence[Indices]) -> None:
        sample, model, family = training.design.sample, training.model, training.family
        self._x, self._covariance, self._count = sample.x, training.working_covariance(), len(entrants)
        self._is_centred = INTERCEPT in model.columns
        x = gather(sample.x, model.columns)
        x[:, int(self._is_centred) :] = self._centred(x[:, int(self._is_centred) :])
        x, triangle = np.linalg.qr(x)  # so that the products below keep their digits
        root = np.linalg.cholesky(x.T @ self._covariance.solve(x)).T
        self._basis, self._root = x @ np.linalg.inv(root), root @ triangle

        slope = np.maximum(family.mean_slope(training.eta), 1e-300)
        working = (
            training.eta
            - sample.offset
            + np.where(sample.weights > 0, training.response_residuals / slope, 0)
        )
        working = self._centred(working[:, None])
        self._fit = self._basis.T @ self._covariance.solve(working)[:, 0]
        self._residual = working[:, 0] - self._basis @ self._fit
        self._squares = float(self._residual @ self._covariance.solve(self._residual[:, None])[:, 0])
        self._n = sample.nobs if family.is_linear else None
        self._entrants = list(self._measure(entrants))

    def entries(self) -> tuple[Floats, Indices]:
        """For each set, the likelihood-ratio statistic for adding it, and its degrees of freedom."""
        gain, df = np.zeros(self._count), np.zeros(self._count, np.intp)
        for each in self._entrants:
            gain[each.places] = _gain(each.gram, each.score)
            df[each.places] = (np.linalg.eigvalsh(each.gram) > _ALIASED).sum(axis=1)
        return -self._change(-gain), df

    def exit(self, leaving: Indices) -> float:
        """The statistic for dropping some of the model's columns, given by position."""
        lost = self._freed(leaving).T @ self._fit
        return float(self._change(lost @ lost))

    def swaps(self, leaving: Indices) -> tuple[Floats, Floats]:
        """For each set, the cost of putting it in those columns' place, and its likeness to them, up to 1."""
        freed, change, likeness = self._freed(leaving), *np.zeros((2, self._count))
        lost = freed.T @ self._fit
        for each in self._entrants:
            shared = each.along @ freed
            gram = each.gram + shared @ shared.transpose(0, 2, 1)
            change[each.places] = lost @ lost - _gain(gram, each.score + shared @ lost)
            likeness[each.places] = (shared**2).sum(axis=(1, 2)) / (np.einsum("mii->m", gram) + _ALIASED)
        return self._change(change), likeness

    def _freed(self, leaving: Indices) -> Floats:
        """An orthonormal basis of what the other columns do not span."""
        units = np.eye(len(self._root))[:, leaving]
        return np.linalg.qr(linalg.solve_triangular(self._root, units, trans="T"))[0]

    def _change(self, squares: Floats) -> Floats:
        """From a change in the sum of squares. A Gaussian model's scale follows it."""
        if self._n is None:
            return squares
        return self._n * np.log(np.maximum(1 + squares / self._squares, _ALIASED))

    def _centred(self, x: Floats) -> Floats:
        weights = self._covariance.weights
        return x - weights @ x / weights.sum() if self._is_centred else x

    def _measure(self, entrants: Sequence[Indices]) -> Iterator[Entrants]:
        by_width, n = defaultdict(list), len(self._x)
        for place, columns in enumerate(entrants):
            by_width[len(columns)].append(place)
        for width, places in by_width.items():
            parts = []
            for some in blocks(len(places), n * width):
                x = self._centred(self._x.take(np.concatenate([entrants[j] for j in places[some]]), axis=1))
                weighted = self._covariance.solve(x)
                lengths = np.sqrt(np.maximum(np.einsum("nj,nj->j", x, weighted), 1e-300))
                x, weighted = x / lengths, weighted / lengths
                along = (weighted.T @ self._basis).reshape(len(lengths) // width, width, -1)
                gram = np.einsum("nmi,nmj->mij", x.reshape(n, -1, width), weighted.reshape(n, -1, width))
                gram -= along @ along.transpose(0, 2, 1)
                parts.append((gram, (self._residual @ weighted).reshape(-1, width), along))
            yield Entrants(np.array(places), *map(np.concatenate, zip(*parts, strict=True)))


def _gain(gram: Floats, score: Floats) -> Floats:
    """scoreᵀ gram⁻¹ score, in which aliased combinations count for nothing."""
    steps = np.linalg.solve(gram + _ALIASED * np.eye(score.shape[1]), score[:, :, None])
    return np.maximum((steps[:, :, 0] * score).sum(axis=1), 0.0)
