"""The reduction of rows to cross-products, which are all that a Gaussian model needs of them.

Rows are summed by *cell*: a group, or the part of a group in one fold. Products are taken about each cell's
own mean, so a column far from zero keeps its digits, and a constant one gives exact zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .records import Floats, Indices

_BLOCK = 1 << 16  # entries of the design that are multiplied at once, to stay in cache


class CellSums(NamedTuple):
    """Of the w columns [x, y]. An empty cell has zeros."""

    weight: Floats  #: (cells,)
    mean: Floats  #: (cells, w)
    scatter: Floats  #: (cells, w (w + 1) / 2) the lower triangle of the weighted products about the mean

    @classmethod
    def zeros(cls, count: int, width: int) -> CellSums:
        return cls(np.zeros(count), np.zeros((count, width)), np.zeros((count, width * (width + 1) // 2)))

    def take(self, cells: Indices | slice) -> CellSums:
        return CellSums(self.weight[cells], self.mean[cells], self.scatter[cells])

    def squares(self) -> Floats:
        """(cells, w, w) the scatter in full."""
        return self.scatter.take(_packing(self.mean.shape[1])[1], axis=1)


@lru_cache(maxsize=4)
def _packing(width: int) -> tuple[Indices, Indices]:
    """Where a triangle's entries stand in the flat square, and where the square's stand in the triangle."""
    i, j = np.tril_indices(width)
    places = np.empty((width, width), np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    return i * width + j, places


def sum_cells(
    x: Floats, y: Floats, weights: Floats, rows: Indices, bounds: Indices, poll: Callable[[], None]
) -> CellSums:
    """Reduce rows of positive weight. Cell c has `rows[bounds[c] : bounds[c + 1]]`."""
    width = x.shape[1] + 1
    sums, step, lower = (
        CellSums.zeros(len(bounds) - 1, width),
        max(_BLOCK // width, 2 * width),
        _packing(width)[0],
    )
    for cell in np.flatnonzero(np.diff(bounds)).tolist():
        own = rows[bounds[cell] : bounds[cell + 1]]
        origin = np.append(x[own[0]], y[own[0]])
        products = _products(x, y, weights, own[:step], origin)
        for top in range(step, len(own), step):
            poll()
            products += _products(x, y, weights, own[top : top + step], origin)
        poll()
        gap = products[-1, :-1] / products[-1, -1]
        sums.weight[cell], sums.mean[cell] = products[-1, -1], origin + gap
        sums.scatter[cell] = (products[:-1, :-1] - gap[:, None] * products[-1, :-1]).take(lower)
    return sums


def _products(x: Floats, y: Floats, weights: Floats, rows: Indices, origin: Floats) -> Floats:
    """Of [x, y] less the origin, and a last column of ones."""
    block, weights = np.empty((len(rows), len(origin) + 1)), weights[rows]
    np.subtract(x[rows], origin[:-1], out=block[:, :-2])
    block[:, -2], block[:, -1] = y[rows] - origin[-1], 1
    if (weights != 1).any():
        block *= np.sqrt(weights)[:, None]
    return block.T @ block


def merge(parts: Sequence[CellSums]) -> CellSums:
    """The sums of all the rows of several reductions with the same cells."""
    weights = np.stack([part.weight for part in parts], axis=1)
    weight, mean, gaps = pool_means(weights, np.stack([part.mean for part in parts], axis=1))
    between = (gaps * weights[:, :, None]).transpose(0, 2, 1) @ gaps
    scatter = between.reshape(len(weight), -1).take(_packing(mean.shape[1])[0], axis=1)
    for part in parts:
        scatter += part.scatter
    return CellSums(weight, mean, scatter)


def pool_means(weights: Floats, means: Floats) -> tuple[Floats, Floats, Floats]:
    """From (cells, parts) weights and means: each cell's weight and mean, and its parts' gaps from that."""
    weight, origin = weights.sum(axis=1), means[np.arange(len(means)), weights.argmax(axis=1)]
    gaps = means - origin[:, None]
    shift = np.einsum("cp,cpj->cj", weights, gaps) / np.where(weight > 0, weight, 1)[:, None]
    return weight, origin + shift, gaps - shift[:, None]
