"""Find constant, aliased and duplicate columns.

The searches drop a column from suspicion at the first rows that clear it, so ordinary data cost a few rows.
Only rows of positive weight, the `live` rows, count.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.records import Flags, Floats, Indices
from ..._data.tiles import TILE, row_blocks

_ROUNDING = 8 * np.finfo(float).eps
_ALIASED = 1e-10  # the share of a column's length that must be new
MOST_QR_WORK = 2e9  # rows times columns squared; beyond it, aliased columns are left to the solver
_FIRST_ROWS = 8


@dataclass(frozen=True, eq=False)
class Redundancy:
    """What adds nothing to a design."""

    keep: Flags  #: (p,) the columns that stay
    #: For each term that goes, the earlier term that it repeats; None for a constant.
    twins: dict[int, int | None]


def find_redundancy(
    x: Floats, starts: Indices, live: Indices, intercept: bool, may_alias: list[int]
) -> Redundancy:
    """Look at all columns, and for aliasing within each of the terms `may_alias`."""
    keep = ~_constant(x, live, x[live[0]] if intercept else np.zeros(x.shape[1]))
    for term in may_alias:
        columns = starts[term] + np.flatnonzero(keep[starts[term] : starts[term + 1]])
        if len(columns) > 1 and len(live) * len(columns) ** 2 <= MOST_QR_WORK:
            keep[columns] = _independent(x, live, columns, intercept)
    counts = np.diff(np.concatenate([[0], np.cumsum(keep)])[starts])
    twins: dict[int, int | None] = dict.fromkeys(np.flatnonzero(counts == 0).tolist())

    original = _originals(x, live, np.flatnonzero(keep))
    seen: dict[tuple[int, ...], int] = {}
    for term in np.unique(np.searchsorted(starts, list(original), side="right") - 1).tolist():
        own = range(starts[term], starts[term + 1])
        first = seen.setdefault(tuple(sorted(original.get(c, c) for c in own if keep[c])), term)
        if first != term:
            twins[term] = first
            keep[own.start : own.stop] = False
    return Redundancy(keep, twins)


def holds_throughout(x: Floats, live: Indices, test: Callable[[Floats, Indices], Flags]) -> Flags:
    """The columns whose every value passes `test(block, its columns)`."""
    suspects, start, step = np.arange(x.shape[1]), 0, 2
    while len(suspects) and start < len(live):
        suspects = suspects[test(x[np.ix_(live[start : start + step], suspects)], suspects).all(axis=0)]
        start, step = start + step, max(TILE // max(len(suspects), 1), 1)
    holds = np.zeros(x.shape[1], dtype=bool)
    holds[suspects] = True
    return holds


def _constant(x: Floats, live: Indices, value: Floats) -> Flags:
    """The columns that equal their `value` throughout, up to rounding."""
    with np.errstate(over="ignore"):
        return holds_throughout(
            x, live, lambda block, j: np.abs(block - value[j]) <= _ROUNDING * np.abs(value[j])
        )


def triangle_of(x: Floats, live: Indices, columns: Indices, intercept: bool) -> Floats:
    """R of the QR decomposition of any intercept and the columns, each over its largest value."""
    width = len(columns) + intercept
    triangle: Any = np.empty((0, width))
    largest = np.zeros(len(columns))
    for rows in row_blocks(len(live), width):
        largest = np.maximum(largest, np.abs(x[np.ix_(live[rows], columns)]).max(axis=0))
    for rows in row_blocks(len(live), min(width, 64)):
        block = x[np.ix_(live[rows], columns)] / largest
        block = np.column_stack([np.ones(len(block)), block]) if intercept else block
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    return triangle


def _independent(x: Floats, live: Indices, columns: Indices, intercept: bool) -> Flags:
    """The columns that the intercept and the earlier ones do not span."""
    triangle = triangle_of(x, live, columns, intercept)
    # The triangle has the columns' inner products, but its diagonal misleads after the first aliased one.
    basis = np.zeros_like(triangle)
    for k, column in enumerate(triangle.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _ALIASED * np.linalg.norm(column):
            basis[:, k] = rest / length
    return np.asarray(basis.any(axis=0))[int(intercept) :]


def _originals(x: Floats, live: Indices, columns: Indices) -> dict[int, int]:
    """For each column that may have an equal, the first column equal to it."""
    random = np.random.default_rng(0)
    hashes = np.zeros(len(columns), dtype=np.uint64)
    start, step = 0, _FIRST_ROWS
    while len(columns) and start < len(live):
        stage = live[start : start + step]
        for rows in row_blocks(len(stage), len(columns)):
            bits = (x[np.ix_(stage[rows], columns)] + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
            bits ^= bits >> np.uint64(32)
            bits *= random.integers(2**63, size=(len(bits), 1), dtype=np.uint64) | np.uint64(1)
            hashes += bits.sum(axis=0, dtype=np.uint64)
        _, inverse, counts = np.unique(hashes, return_inverse=True, return_counts=True)
        shared = counts[inverse] > 1
        columns, hashes = columns[shared], hashes[shared]
        start, step = start + step, 4 * step

    original: dict[int, int] = {}
    distinct: dict[int, list[int]] = {}
    for column, digest in zip(columns.tolist(), hashes.tolist(), strict=True):
        others = distinct.setdefault(digest, [])
        equals = (other for other in others if np.array_equal(x[live, other], x[live, column]))
        original[column] = next(equals, column)
        if original[column] == column:
            others.append(column)
    return original
