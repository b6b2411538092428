"""The rows that a path is fitted to, with what every path on them would otherwise work out again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core.cell_sums import CellSums, merge, pool_means, sum_cells
from .._core.records import Floats, Indices, Sample
from .model.rows import measure_columns
from .problem import Problem

Poll = Callable[[], None]

_LEAST_ROWS = 4096  # fewer are read about as fast as their sums
_MOST_MEMORY = 0.75  # of the design's, for the cross-products of all the subsamples
_BLOCK = 1 << 17  # entries of the cross-products that are worked on at once
# Rows let a fit refine its residuals, and sums do not. So they stand in only if no model can leave less than
# this share of the response's variance, and no set of columns is nearly, but not exactly, collinear.
_LEAST_RESIDUAL_SHARE = 1e-6
_EXACT_ALIAS, _NEAR_ALIAS = 1e-13, 1e-8  # eigenvalues of the correlation matrix


@dataclass(frozen=True, eq=False)
class Subsample:
    rows: Indices  #: increasing, and of positive weight
    mean: Floats  #: (p,) weighted, as is the next
    variance: Floats
    #: (groups, p + 3, p + 2) the products of the standardised columns [x, y, 1], with their diagonal as a
    #: last row, under weights of mean 1. Where they are given, the solver reads no rows.
    products: Floats | None = None


def read_rows(problem: Problem, rows: Indices, poll: Poll) -> Subsample:
    """Without cross-products, as suits a single fit."""
    return Subsample(rows, *measure_columns(problem.sample.x, rows, problem.sample.weights[rows], poll))


def make_subsamples(problem: Problem, parts: Sequence[Indices], poll: Poll) -> list[Subsample]:
    """Of all the rows that count, and then of some parts of them."""
    wanted = [problem.rows, *parts]
    summed = _sum_rows(problem.sample, *_pieces(wanted), poll) if _is_tall(problem, len(wanted)) else None
    if summed is None:
        return [read_rows(problem, rows, poll) for rows in wanted]
    return [
        _standardised(store, rows, problem.sample.nobs_of(rows))
        for store, rows in zip(summed, wanted, strict=True)
    ]


def _is_tall(problem: Problem, n_subsamples: int) -> bool:
    """Whether the groups' cross-products can stand for their rows, and are small beside them."""
    sample, n, p = problem.sample, problem.sample.nobs, problem.sample.x.shape[1]
    size = n_subsamples * sample.groups[0].count * (p + 3) * (p + 2)
    fits = problem.family.is_linear and problem.terms.intercept and len(sample.groups) == 1
    return fits and n >= _LEAST_ROWS and size <= _MOST_MEMORY * n * p


def _pieces(wanted: Sequence[Indices]) -> tuple[Sequence[Indices], list[list[int]]]:
    """Sets of rows to sum, and those that make up each wanted set. Folds that divide the rows share them."""
    rows, count = wanted[0], len(wanted) - 1
    left_out = [np.setdiff1d(rows, part, assume_unique=True) for part in wanted[1:]]
    if count and np.array_equal(np.sort(np.concatenate(left_out), kind="stable"), rows):
        return left_out, [[piece for piece in range(count) if piece != out] for out in range(-1, count)]
    return wanted, [[piece] for piece in range(count + 1)]


def _blocks(store: Floats) -> list[slice]:
    edges = [*range(0, len(store), _BLOCK // store[0].size + 1), len(store)]
    return [slice(*pair) for pair in pairwise(edges)]


def _sum_rows(
    sample: Sample, pieces: Sequence[Indices], wanted: Sequence[Sequence[int]], poll: Poll
) -> list[Floats] | None:
    """The groups' sums for each wanted union of pieces; None if they would cost a fit its digits."""
    groups, width, response = sample.groups[0], sample.x.shape[1] + 1, sample.y - sample.offset
    bounds = [np.searchsorted(groups.codes[rows], np.arange(groups.count + 1)) for rows in pieces]
    stores = [np.empty((groups.count, width + 2, width + 1)) for _ in wanted]
    for block in _blocks(stores[0]):
        cut = (each[block.start : block.stop + 1] for each in bounds)
        cells = [
            sum_cells(sample.x, response, sample.weights, rows, own, poll)
            for rows, own in zip(pieces, cut, strict=True)
        ]
        for store, union in zip(stores, wanted, strict=True):
            _put(
                store[block], merge([cells[piece] for piece in union]) if len(union) > 1 else cells[union[0]]
            )
    return stores if _keeps_digits(stores[0]) else None


def _put(store: Floats, sums: CellSums) -> None:
    store[:, :-2, :-1], store[:, -2, :-1], store[:, -2, -1] = sums.squares(), sums.mean, sums.weight


class _Held(NamedTuple):
    """The sums in a store, as in `CellSums` but with square matrices."""

    weight: Floats
    mean: Floats
    scatter: Floats


def _held(store: Floats) -> _Held:
    return _Held(store[:, -2, -1], store[:, -2, :-1], store[:, :-2, :-1])


def _keeps_digits(store: Floats) -> bool:
    sums = _held(store)
    gaps = pool_means(sums.weight[None], sums.mean[None])[2][0]
    total = sums.scatter.sum(axis=0) + (gaps.T * sums.weight) @ gaps
    spread = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1))
    unit = np.outer(spread, spread)
    values = np.linalg.eigvalsh(total / unit)
    if ((values > _EXACT_ALIAS) & (values < _NEAR_ALIAS)).any():
        return False
    left = 0.0  # of the response, once each group has its own coefficient for every column
    for block in _blocks(store):
        left += np.sum(
            np.linalg.cholesky(sums.scatter[block] / unit + 1e-12 * np.eye(len(unit)))[:, -1, -1] ** 2
        )
        if left > _LEAST_RESIDUAL_SHARE + 1e-12 * len(store):
            return True
    return False


def _standardised(store: Floats, rows: Indices, nobs: int) -> Subsample:
    """Turn the sums in a store into `Subsample.products`, in place."""
    sums, width = _held(store), store.shape[2] - 1
    weight, mean, gaps = (each[0] for each in pool_means(sums.weight[None], sums.mean[None]))
    variance = (np.einsum("gjj->j", sums.scatter) + sums.weight @ gaps**2) / weight
    factor = np.divide(1, np.sqrt(np.maximum(variance, 0)), out=np.zeros(width), where=variance > 0)
    means, sizes = np.column_stack([gaps * factor, np.ones(len(gaps))]), sums.weight * (nobs / weight)
    scale = np.pad(np.outer(factor, factor * (nobs / weight)), (0, 1))
    store[:, :, -1] = 0
    for block in _blocks(store):
        square = store[block, :-1]
        square *= scale
        square += (means[block] * sizes[block, None])[:, :, None] * means[block, None]
        store[block, -1] = np.einsum("gjj->gj", square)
    return Subsample(rows, mean[:-1], np.maximum(variance[:-1], 0), store)
