"""Marginal means with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._data.labels import Levels
from . import canvas
from .canvas import LITERAL, MOST_ROWS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DODGE = 0.45  #: the share of the space between two levels over which the curves are spread
_MARKERS = "osD^v"
_CROWDED = 60  #: characters of tick labels that fit side by side


def plot_means(table: pd.DataFrame, is_continuous: bool, response: str, ax: Any) -> Axes:
    """The index's last level runs along the axis, and the others tell the curves apart."""
    ax = canvas.one_axes(ax, 6.5, 4.2)
    *by, name = table.index.names
    levels = table.index.get_level_values(-1).unique()
    curves = [table.iloc[start : start + len(levels)] for start in range(0, len(table), len(levels))]
    for number, curve in enumerate(curves):
        estimate, low, high = (curve[key].to_numpy() for key in ("estimate", "conf_low", "conf_high"))
        style: dict[str, Any] = {"color": f"C{number}"}
        if is_continuous:
            ax.plot(levels, estimate, **style)
            ax.fill_between(levels, low, high, color=style["color"], alpha=0.15, linewidth=0)
            continue
        x = np.arange(len(levels)) + _DODGE * ((number + 0.5) / len(curves) - 0.5)
        style |= {"marker": _MARKERS[number % len(_MARKERS)], "linestyle": "-" if by else "", "linewidth": 1}
        ax.errorbar(x, estimate, [estimate - low, high - estimate], markersize=5, capsize=2, **style)
    if not is_continuous:
        _label_levels(ax, levels)
    if table["estimate"].isna().all():
        canvas.say(ax, "No mean can be estimated")
    ax.set_xlabel(canvas.short(name), **LITERAL)
    ax.set_ylabel(f"Mean of {canvas.short(response)}, 95% interval", **LITERAL)
    if by:
        handles = ax.lines if is_continuous else ax.containers
        legend = ax.legend(
            handles,
            [", ".join(_text(value) for value in curve.index[0][:-1]) for curve in curves],
            title=canvas.short(", ".join(by)),
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**LITERAL)
    return ax


def _label_levels(ax: Axes, levels: pd.Index) -> None:
    step = -(-len(levels) // MOST_ROWS)
    labels = list(map(canvas.short, Levels(levels).texts[::step]))
    slant: dict[str, Any] = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        if len("  ".join(labels)) > _CROWDED
        else {}
    )
    ax.set_xticks(range(0, len(levels), step), labels, **slant, **LITERAL)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _text(value: Any) -> str:
    return canvas.short(f"{value:.4g}" if isinstance(value, float) else value)
