"""Signs that two crossed factors are really nested, with the inner labels used again in each outer group.

The layout alone cannot tell classes 1 to 4 in every school from items 1 to 4 shown to every subject. But if
the labels are reused, groups with the same label share nothing, while each combination differs.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special

from .._core.records import INTERCEPT, Floats, Indices, Model, Sample, is_nested
from .._families import Family
from .._refit import working_weights
from .._results.predict.linear import linear_predictor

_BY_CHANCE = 1e-3
_MOSTLY = 0.75  # of the outer groups; missing rows leave gaps in the labels of the others


def reused_labels(sample: Sample, family: Family, model: Model) -> Iterator[tuple[int, int]]:
    """The pairs of an outer and an inner factor that look nested, though their labels cross."""
    live = sample.weights > 0
    codes = [groups.codes[live] for groups in sample.groups] if len(sample.groups) > 1 else []
    for first, second in combinations(range(len(codes)), 2):
        cell = np.unique(codes[first] * sample.groups[second].count + codes[second], return_inverse=True)[1]
        is_covered = any(is_nested(cell, each) and is_nested(each, cell) for each in codes)
        if is_covered or 1.5 * cell.max() >= len(cell):
            continue
        for outer, inner in ((first, second), (second, first)):
            counted = _labels_counted(codes[outer], codes[inner], cell)
            if counted is not None and _share_nothing(sample, family, model, inner, cell, counted):
                yield outer, inner
                break


def _labels_counted(outer: Indices, inner: Indices, cell: Indices) -> Indices | None:
    """How many labels each outer group uses, if most of them use the first few, as a count from 1 does."""
    examples = np.unique(cell, return_index=True)[1]
    used, last = np.bincount(outer[examples]), np.zeros(outer.max() + 1, np.intp)
    np.maximum.at(last, outer[examples], inner[examples])
    counts = used[(used > 0) & (used == last + 1)]
    return counts if len(counts) >= _MOSTLY * np.count_nonzero(used) else None


def _share_nothing(
    sample: Sample, family: Family, model: Model, inner: int, cell: Indices, counted: Indices
) -> bool:
    """Whether the inner factor's variance is less than that between the combinations of the two.

    Outer groups that count up to different numbers are suspect even if the combinations do not differ.
    """
    residuals, weights = _working_residuals(sample, family, model)
    totals = np.bincount(cell, weights)
    means, spare = np.bincount(cell, weights * residuals) / totals, len(cell) - len(totals)
    between, within = np.mean(totals * means**2), weights @ (residuals - means[cell]) ** 2 / spare
    differ = within > 0 and special.fdtrc(len(totals), spare, between / within) < _BY_CHANCE
    effects = model.random[inner]
    shared = effects.cov[0, 0] if INTERCEPT in effects.columns else np.inf
    return bool((differ or np.ptp(counted) > 0) and shared < between / totals.mean())


def _working_residuals(sample: Sample, family: Family, model: Model) -> tuple[Floats, Floats]:
    """On the scale of the link, with their precisions, for the rows of positive weight."""
    eta, live = linear_predictor(model, sample.x, sample.offset, sample.groups), sample.weights > 0
    residuals = (sample.y - family.mean(eta)) / np.maximum(family.mean_slope(eta), 1e-100)
    return residuals[live], np.maximum(working_weights(sample, family, model, eta)[live], 1e-200)
