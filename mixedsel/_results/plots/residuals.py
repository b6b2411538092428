"""Residuals against fitted values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.records import Floats, Indices
from ..training import Training
from . import canvas
from .canvas import GUIDE, LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 20_000
_N_EXTREMES = 500
_MOST_BINS = 20


def plot_residuals(training: Training, ax: Any) -> Axes:
    """Pearson residuals against fitted means, with their mean in bins, which shows a trend in binary data."""
    ax = canvas.one_axes(ax)
    used = np.flatnonzero(training.design.sample.weights > 0)
    order = used[np.argsort(training.mean[used], kind="stable")]
    fitted, residuals = training.mean[order], training.pearson_residuals[order]
    drawn = _points_to_draw(residuals)
    many = len(drawn) > 2000
    ax.scatter(
        fitted[drawn],
        residuals[drawn],
        s=4 if many else 14,
        color="C0",
        alpha=0.3 if many else 0.6,
        linewidths=0,
        rasterized=many,
        label="Rows" if len(drawn) == len(order) else f"{len(drawn)} of {len(order)} rows, with the extremes",
    )
    if (n_bins := min(_MOST_BINS, len(order) // 20)) > 1:
        means = ([part.mean() for part in np.array_split(values, n_bins)] for values in (fitted, residuals))
        ax.plot(*means, "o-", color="C1", markersize=3, label="Mean in bins")
    ax.axhline(0, **GUIDE)
    ax.set_xlabel(f"Fitted {canvas.short(training.design.response_name)}", **LITERAL)
    ax.set_ylabel("Pearson residual")
    canvas.legend_above(ax)
    return ax


def _points_to_draw(residuals: Floats) -> Indices:
    """Every row or, if there are too many, an even spread and the largest residuals."""
    if len(residuals) <= _MOST_POINTS:
        return np.arange(len(residuals))
    extremes = np.argpartition(-np.abs(residuals), _N_EXTREMES)[:_N_EXTREMES]
    return np.union1d(
        np.linspace(0, len(residuals) - 1, _MOST_POINTS - _N_EXTREMES).astype(np.intp), extremes
    )
