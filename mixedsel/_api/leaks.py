"""Columns of a model that are no real predictors: a copy of the response, or the number of the row.

Both searches look at a few rows first, so ordinary data cost next to nothing.
"""

from __future__ import annotations

import numpy as np

from .._core.records import INTERCEPT, Floats, Indices, Model
from .._design import Design

_FIRST_ROWS = 100
_FEWEST_ROWS = 10
#: Below these, a strong predictor can put the rows in the response's order by chance.
_FEWEST_ORDERED_ROWS, _FEWEST_ORDERED_VALUES = 30, 20
#: Distances from a straight line, in standard deviations: that of rounding, and the least that is a curve.
_EXACT, _CURVED = 1e-10, 1e-5


def copies_of_response(design: Design, model: Model) -> list[int]:
    """The model's columns that are the response in other units, or a rising or falling function of it."""
    sample, columns = design.sample, model.columns[model.columns != INTERCEPT]
    live = np.flatnonzero(sample.weights > 0)
    if len(live) < _FEWEST_ROWS:
        return []
    few = live[:: max(len(live) // _FIRST_ROWS, 1)]
    few = np.concatenate([few, live[[sample.y[live].argmin(), sample.y[live].argmax()]]])
    few = few[np.argsort(sample.y[few])]
    steps = np.diff(sample.x[np.ix_(few, columns)], axis=0)[np.diff(sample.y[few]) > 0]
    suspects = columns[(steps > 0).any(axis=0) != (steps < 0).any(axis=0)]
    return [column for column in suspects.tolist() if _is_copy(sample.x[live, column], sample.y[live])]


def row_counters(design: Design, model: Model) -> list[int]:
    """The model's columns that number the rows, as they stand or as they stood before some sorting."""
    x, columns = design.sample.x, model.columns[model.columns != INTERCEPT]
    if design.sample.nobs < _FEWEST_ROWS:
        return []
    if (surrogate := design.sample.surrogate) is not None:
        return [column for column in columns.tolist() if design.column_names[column] in surrogate.counters]
    few = np.sort(x[:_FIRST_ROWS, columns], axis=0)
    suspects = columns[(few == few.round()).all(axis=0) & (np.diff(few, axis=0) > 0).all(axis=0)]
    return [column for column in suspects.tolist() if _counts_rows(x[:, column], design)]


def _is_copy(x: Floats, y: Floats) -> bool:
    """Noise that is finer than the gaps between values keeps their order too, so order needs a curve.

    Any column that splits a response of two values is a copy of it; that is called separation.
    """
    if not ((y > y.min()) & (y < y.max())).any():
        return False
    u, v = (x - x.mean()) / x.std(), (y - y.mean()) / y.std()
    distance = np.std(v - np.mean(u * v) * u)
    if distance <= _EXACT + _rounding(x) + _rounding(y):
        return True
    return bool(distance > _CURVED and len(y) >= _FEWEST_ORDERED_ROWS and _same_order(x, y))


def _rounding(values: Floats) -> float:
    """The error of storing the values, in standard deviations."""
    with np.errstate(over="ignore"):
        narrow = (values.astype(np.float32) == values).all()
    return float(np.finfo(np.float32 if narrow else float).eps * np.abs(values).max() / values.std())


def _same_order(x: Floats, y: Floats) -> bool:
    """Whether each determines the other, but for ties from rounding. Well separated doses are no copy."""
    fewer, more = sorted(len(np.unique(values)) for values in (x, y))
    if fewer < more and fewer < max(_FEWEST_ORDERED_VALUES, more / 2):
        return False
    return any((np.diff(y[np.lexsort((y, sign * x))]) >= 0).all() for sign in (1, -1))


def _counts_rows(values: Floats, design: Design) -> bool:
    position: Indices = design.position
    numberings = [position, -position]
    if design.index.dtype.kind in "iu":
        numberings.append(design.index.to_numpy()[position])
    if len(np.unique(values)) < len(values):
        return False
    if any(np.ptp(values - numbering) == 0 for numbering in numberings):
        return True
    return bool((values == values.round()).all() and values.min() >= 0 and values.max() <= len(design.index))
