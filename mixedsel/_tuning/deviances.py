"""Held-out deviances, pooled so that no single row can decide between two models.

A row far out in one predictor can have a deviance of 1e10 under every model that uses that predictor. So the
few worst rows are kept apart until all folds are in, and then measured against the next worst.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .._core.records import Floats, Indices
from .._solver import set_worst_apart

_EXTREME = 5.0  # times the reference row's deviance; a normal residual is that far out in 1 sample of 1,000
_LEAST_ROWS = 20  # with fewer, the reference says too little


class Deviances(NamedTuple):
    """Of one model on one fold's rows."""

    parts: Floats  #: independent sums of the weighted deviances, without the worst rows
    worst: Floats  #: the worst rows' weighted deviances
    severity: Floats  #: the same, with no weight above the mean, so that a heavy row is not an extreme one
    worst_part: Indices
    ordinary: float  #: the least that the reference row counts as


def rank_of_reference(n_rows: int) -> int:
    """Which of all the held-out rows, counting from the worst, the worse ones are measured against."""
    return min(3 + n_rows // 1000, 50) if n_rows >= _LEAST_ROWS else 1


def summarise(
    deviance: Floats,
    ordinary: float,
    weights: Floats,
    mean_weight: float,
    part: Indices,
    n_parts: int,
    rank: int,
) -> Deviances:
    return Deviances(*set_worst_apart(deviance, weights, mean_weight, part, n_parts, rank), ordinary)


def pool(folds: Sequence[Deviances], rank: int) -> Floats:
    """The parts of all folds. Past the limit a row counts for less and less, down to the reference row."""
    *arrays, ordinary = zip(*folds, strict=True)
    parts, worst, severity, place = map(np.concatenate, arrays)
    starts = accumulate((len(fold.parts) for fold in folds), initial=0)
    place += [start for fold, start in zip(folds, starts, strict=False) for _ in range(len(fold.worst))]
    reference = max(np.sort(severity)[-min(rank, len(severity))], sum(ordinary) / len(folds))
    limit = _EXTREME * reference
    if 0 < limit < severity.max():
        extreme = severity > limit
        worst[extreme] *= np.maximum(limit * (limit / severity[extreme]), reference) / severity[extreme]
    return parts + np.bincount(place, worst, len(parts))
