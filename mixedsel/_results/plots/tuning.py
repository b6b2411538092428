"""The loss of the models that tuning compared."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..selection import Selection
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOSS_NAMES = {"cv": "Cross-validated loss", "validation": "Validation loss", "mbic": "Modified BIC"}
_LOSS_NAMES |= {name: name.upper() for name in ("ebic", "bic", "aic")}
_MOST_NAMED = 9  #: other settings of alpha and ridge that get a colour and a line in the legend
_HEADROOM = 1.5  #: the axis reaches this many times the differences that matter above the chosen loss
_WIDEST_STEP = 2.0  #: the last step down counts for at most this many times the other differences


def plot_tuning(selection: Selection, ax: Any) -> Axes:
    """Loss against model size, a line for each alpha and ridge, with error bars on the chosen one."""
    table = selection.tuning
    if table is None:
        raise MixedSelError(
            "This model was not tuned, so it has no tuning plot. Fit with select='auto', 'cv' or a "
            "criterion, and without lam= or size=."
        )
    ax = canvas.one_axes(ax, width=7.5, height=5.0)
    table = table[np.isfinite(table["loss"])]
    curves = list(table.groupby(["alpha", "ridge"], sort=True))
    others = [(key, curve) for key, curve in curves if not curve["chosen"].any()]
    for key, curve in curves:
        if curve["chosen"].any():
            _draw_chosen(ax, curve, _setting(key))
            _zoom(ax, curve, table)
    for number, (key, curve) in enumerate(others):
        style = {"color": canvas.MUTED, "label": "Other settings" if number == 0 else None}
        if len(others) <= _MOST_NAMED:
            style = {"color": f"C{number + 1}", "label": _setting(key)}
        ax.plot(curve["size"], curve["loss"], linewidth=0.9, alpha=0.7, zorder=1.5, **style)
    ax.set_xlabel("Model size: α × fixed + (1 − α) × random effects")
    ax.set_ylabel(_LOSS_NAMES.get(selection.method or "", "Tuning loss"))
    canvas.legend_above(ax, columns=3)
    return ax


def _setting(key: Any) -> str:
    return f"α = {key[0]:g}, ridge = {key[1]:g}"


def _draw_chosen(ax: Axes, curve: pd.DataFrame, label: str) -> None:
    se = curve["se"].to_numpy() if np.isfinite(curve["se"]).any() else None
    style: dict[str, Any] = {"color": "C0", "markersize": 3, "ecolor": ("C0", 0.35), "elinewidth": 1}
    ax.errorbar(curve["size"], curve["loss"], yerr=se, fmt="o-", label=label, **style)
    best = curve[curve["chosen"]].iloc[0]
    counts = f": {best['n_fixed']:.0f} fixed, {best['n_random']:.0f} random"
    ax.axvline(best["size"], color="black", linestyle=":", linewidth=1)
    ax.plot(best["size"], best["loss"], "*", color="black", markersize=12, zorder=4, label="Chosen" + counts)


def _zoom(ax: Axes, curve: pd.DataFrame, table: pd.DataFrame) -> None:
    """Scale to the chosen model and its neighbours. Far worse ones, like the null, run off the top."""
    place = int(curve["chosen"].to_numpy().argmax())
    loss, se = curve["loss"].to_numpy(), np.nan_to_num(curve["se"].iloc[place])
    low, excess = min(table["loss"].min(), loss[place] - se), loss - loss[place]
    later = excess[place + 1 :][excess[place + 1 :] > 0]
    reach = max(2 * se, np.median(later) if len(later) else 0.0, loss[place] - low)
    if place > 0:  # the step that decided for the last term, unless it dwarfs the rest
        reach = max(reach, min(excess[place - 1], _WIDEST_STEP * reach) if reach else excess[place - 1])
    top = loss[place] + _HEADROOM * reach
    if reach > 0 and table["loss"].max() > top:
        ax.set_ylim(low - 0.08 * (top - low), top)
        ax.text(
            0.99,
            0.01,
            f"Off the scale: up to {table['loss'].max():.4g}",
            transform=ax.transAxes,
            ha="right",
            va="bottom",
            fontsize="small",
            color="0.35",
        )
