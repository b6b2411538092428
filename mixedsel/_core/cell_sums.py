"""The reduction of rows to cross-products, which are all that a Gaussian model needs of them.

Rows are summed by *cell*: a group, or the part of a group in one fold. Products are taken about each cell's
own mean, so a column far from zero keeps its digits, and a constant one gives exact zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .records import Floats, Indices, Sample

_BLOCK = 1 << 16  # entries of the design that are multiplied at once, to stay in cache


class CellSums(NamedTuple):
    """Of the columns [x, y - offset]. An empty cell has zeros."""

    weight: Floats  #: (cells,)
    mean: Floats  #: (cells, p + 1)
    scatter: Floats  #: (cells, p + 1, p + 1) the weighted products about the mean


def sum_cells(sample: Sample, rows: Indices, bounds: Indices, poll: Callable[[], None]) -> CellSums:
    """Reduce rows of positive weight. Cell c has `rows[bounds[c] : bounds[c + 1]]`."""
    count, width = len(bounds) - 1, sample.x.shape[1] + 1
    sums = CellSums(np.zeros(count), np.zeros((count, width)), np.zeros((count, width, width)))
    step = max(_BLOCK // width, 2 * width)
    for cell in np.flatnonzero(np.diff(bounds)).tolist():
        own = rows[bounds[cell] : bounds[cell + 1]]
        origin = np.append(sample.x[own[0]], sample.y[own[0]] - sample.offset[own[0]])
        products = _products(sample, own[:step], origin)
        for top in range(step, len(own), step):
            poll()
            products += _products(sample, own[top : top + step], origin)
        poll()
        gap = products[-1, :-1] / products[-1, -1]
        sums.weight[cell], sums.mean[cell] = products[-1, -1], origin + gap
        np.subtract(products[:-1, :-1], gap[:, None] * products[-1, :-1], out=sums.scatter[cell])
    return sums


def _products(sample: Sample, rows: Indices, origin: Floats) -> Floats:
    """Of [x, y - offset] less the origin, and a last column of ones."""
    block, weights = np.empty((len(rows), len(origin) + 1)), sample.weights[rows]
    np.subtract(sample.x[rows], origin[:-1], out=block[:, :-2])
    block[:, -2], block[:, -1] = sample.y[rows] - sample.offset[rows] - origin[-1], 1
    if (weights != 1).any():
        block *= np.sqrt(weights)[:, None]
    return block.T @ block


def merge(parts: Sequence[CellSums]) -> CellSums:
    """The sums of all the rows of several reductions with the same cells."""
    weights = np.stack([part.weight for part in parts], axis=1)
    weight, mean, gaps = pool_means(weights, np.stack([part.mean for part in parts], axis=1))
    scatter = (gaps * weights[:, :, None]).transpose(0, 2, 1) @ gaps
    for part in parts:
        scatter += part.scatter
    return CellSums(weight, mean, scatter)


def pool_means(weights: Floats, means: Floats) -> tuple[Floats, Floats, Floats]:
    """From (cells, parts) weights and means: each cell's weight and mean, and its parts' gaps from that."""
    weight, origin = weights.sum(axis=1), means[np.arange(len(means)), weights.argmax(axis=1)]
    gaps = means - origin[:, None]
    shift = np.einsum("cp,cpj->cj", weights, gaps) / np.where(weight > 0, weight, 1)[:, None]
    return weight, origin + shift, gaps - shift[:, None]
