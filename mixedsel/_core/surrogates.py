"""From cells' sums back to rows: a few that have the same sums, and so give the same Gaussian fits."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .cell_sums import CellSums
from .records import Floats, Indices

#: A column is spanned by others in a cell if they leave less than this share of its variance: rounding.
_SPANNED = 1e-13
_ROUNDING = 1e-13  # between the sums of equal columns


def count_surrogates(counts: Indices, width: int) -> Indices:
    """For cells of so many rows. A mean and a scatter of full rank take one row more than the columns."""
    return np.minimum(counts, width + 1)


def surrogate_rows(sums: CellSums, sizes: Indices) -> tuple[Floats, Floats]:
    """The x and y of so many rows for each cell, which share its weight equally.

    They are the mean plus the Hartley transform of the scatter's Cholesky factor, which sums to zero. Random
    signs make them as varied as data, which matters where the search ranks correlations on a few rows.
    """
    width, ends, rng = sums.mean.shape[1], np.cumsum(sizes), np.random.default_rng(0)
    x, y = np.empty((ends[-1], width - 1)), np.empty(ends[-1])
    for cell, (size, end) in enumerate(zip(sizes.tolist(), ends.tolist(), strict=True)):
        factor = _factor(sums.take(slice(cell, cell + 1)).squares()[0])[: size - 1]
        scales = np.copysign(np.sqrt(size / sums.weight[cell]), rng.random(size) - 0.5)
        spectrum = np.zeros((size, width))
        spectrum[1 : len(factor) + 1] = factor
        waves = np.fft.fft(spectrum * scales[:, None], axis=0, norm="ortho")
        rows = sums.mean[cell] + (waves.real - waves.imag)
        x[end - size : end], y[end - size : end] = rows[:, :-1], rows[:, -1]
    for column, original in _copies(sums):
        x[:, column] = x[:, original]
    return x, y


def _factor(scatter: Floats) -> Floats:
    """F with FᵀF = scatter, and as many rows as its rank, the largest first."""
    spread = np.sqrt(np.maximum(scatter.diagonal(), 0))
    inverse = 1 / np.where(spread > 0, spread, np.inf)
    upper, pivots, rank, _ = lapack.dpstrf(scatter * inverse * inverse[:, None], tol=_SPANNED)
    factor = np.empty((rank, len(spread)))
    factor[:, pivots - 1] = np.triu(upper[:rank])
    return factor * spread


def _copies(sums: CellSums) -> list[tuple[int, int]]:
    """The columns of x that equal an earlier one, each with that. Rounding would tell their rows apart."""
    within = sums._replace(scatter=sums.scatter.sum(axis=0, keepdims=True)).squares()[0, :-1, :-1]
    both = within.diagonal() + within.diagonal()[:, None]
    size = np.abs(sums.mean[:, :-1]).max(axis=0) + np.sqrt(np.abs(within.diagonal()) / sums.weight.sum())
    return [
        (column, original)
        for column, original in np.argwhere(np.tril(both - 2 * within <= _ROUNDING * both, -1)).tolist()
        if np.abs(sums.mean[:, column] - sums.mean[:, original]).max() <= _ROUNDING * size[column]
    ]
