"""Which rows each fold holds out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError
from .._core.records import Floats, Indices, Sample

_BLOCK = 1 << 18  # entries of the design matrix that are worked on at once


@dataclass(frozen=True, eq=False)
class Fold:
    """Increasing rows of the sample. With `train=None`, every row that is not held out."""

    held_out: Indices
    train: Indices | None = None


def deal(sample: Sample, rows: Indices, count: int, *, by: int | None, binary: bool, seed: int) -> list[Fold]:
    """Deal the groups of factor `by` to the folds, or else the rows of each smallest group (and class).

    The deal follows the rows' contents, so row order, column order, labels and units do not change it.
    """
    by_group, groups = by is not None, max(sample.groups, key=lambda each: each.count)
    group = (groups if by is None else sample.groups[by]).codes[rows]
    rng = np.random.default_rng(seed)
    key = _row_keys(sample, rows) if sample.surrogate is None else np.zeros(len(rows))
    sizes = np.bincount(group)
    present = np.flatnonzero(sizes)
    available, what = (len(present), "groups") if by_group else (len(rows), "rows")
    if available < count:
        raise MixedSelError(
            f"{count} folds need at least {count} {what}, and the data have {available}. "
            "Use fewer folds, or select='bic'."
        )
    place = np.zeros(len(sizes), np.intp)
    place[present[np.lexsort((np.bincount(group, key)[present], sizes[present]))]] = rng.permutation(
        len(present)
    )
    if by_group:
        return from_labels(rows, place[group] % count)
    draw, label = np.empty(len(rows)), np.empty(len(rows), np.intp)
    draw[np.lexsort((key, place[group]))] = rng.random(len(rows))
    outcome = sample.y[rows] != sample.y[rows[np.argmin(key)]] if binary else np.zeros(len(rows), bool)
    label[np.lexsort((draw, place[group], outcome))] = np.arange(len(rows)) % count
    return from_labels(rows, label)


def _row_keys(sample: Sample, rows: Indices) -> Floats:
    """A number a row that tells rows apart: its response plus its columns weighted by their correlations."""
    x, (n, p) = sample.x, sample.x.shape
    response = (
        _standardised(sample.y) + 0.3 * _standardised(sample.weights) + 0.2 * _standardised(sample.offset)
    )
    blocks = [slice(first, first + _BLOCK // (p + 1) + 1) for first in range(0, n, _BLOCK // (p + 1) + 1)]
    mean, squares, products = x.mean(axis=0), np.zeros(p), np.zeros(p)
    for block in blocks:
        centred = x[block] - mean
        squares += np.einsum("ij,ij->j", centred, centred)
        products += response[block] @ centred
    slopes = np.divide(products, squares, out=np.zeros(p), where=squares > 0)
    key = (np.pi * response + np.concatenate([(x[block] - mean) @ slopes for block in blocks]))[rows]
    return -key if np.sum((key - key.mean()) ** 3) < -1e-9 * np.sum(np.abs(key) ** 3) else key


def _standardised(values: Floats) -> Floats:
    return (values - values.mean()) / values.std() if np.ptp(values) else np.zeros(len(values))


def from_labels(rows: Indices, labels: Any) -> list[Fold]:
    """A fold for each distinct label of the rows."""
    codes, distinct = pd.factorize(labels, sort=True)
    if (codes < 0).any():
        raise MixedSelError("folds has a missing label; give every row a fold.")
    if len(distinct) < 2:
        raise MixedSelError("folds has only one distinct label; cross-validation needs at least two.")
    return [Fold(rows[codes == code]) for code in range(len(distinct))]


def from_splitter(splitter: Any, sample: Sample, rows: Indices, position: Indices, by: int) -> list[Fold]:
    """Ask a scikit-learn splitter, which sees the rows in the caller's order with factor `by`'s groups."""
    shown = rows[np.argsort(position[rows])]
    wants_groups = "Group" in type(splitter).__name__ or not type(splitter).__module__.startswith("sklearn.")
    try:
        pairs = splitter.split(
            np.zeros((len(shown), 1)),
            sample.y[shown],
            sample.groups[by].codes[shown] if wants_groups else None,
        )
        folds = [Fold(np.sort(shown[test]), np.sort(shown[train])) for train, test in pairs]
    except (ValueError, IndexError) as error:
        raise MixedSelError(f"The splitter in folds= cannot split the {len(shown)} rows: {error}") from error
    if not folds or any(
        fold.train is None or min(len(fold.train), len(fold.held_out)) == 0 for fold in folds
    ):
        raise MixedSelError("The splitter in folds= must give splits that have training and test rows.")
    return folds
