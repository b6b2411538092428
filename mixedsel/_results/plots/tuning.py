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
    """Keep a few wildly overfitted models from flattening the part of the curve where the choice is made."""
    se = curve["se"].fillna(0.0)
    low = min(table["loss"].min(), (curve["loss"] - se)[curve["chosen"]].min())
    high = max(
        (curve["loss"] + se).iloc[0], (curve["loss"] + se)[curve["chosen"]].max(), curve["loss"].median()
    )
    if high > low and max(table["loss"].max(), (curve["loss"] + se).max()) > low + 4 * (high - low):
        ax.set_ylim(low - 0.2 * (high - low), low + 3 * (high - low))
