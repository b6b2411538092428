"""How often each term is selected across subsamples."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TERMS = 30


def plot_stability(table: pd.DataFrame, ax: Any = None) -> Axes:
    """Bars for the most often selected terms. `table` has a row a term, with columns `fixed` and `random`."""
    selected = table[table["fixed"] > 0]
    shown = selected.iloc[np.lexsort((-selected["random"], -selected["fixed"]))[:_MOST_TERMS]]
    ax = canvas.one_axes(ax, height=canvas.height_for(len(shown)))
    ax.set_xlim(0, 1)
    cut = f"\n(the {len(shown)} most frequent of {len(selected)} terms)" if len(selected) > len(shown) else ""
    ax.set_xlabel("Share of subsamples" + cut)
    if len(shown) == 0:
        canvas.say(ax, "No term was selected in any subsample")
        return ax
    rows = np.arange(len(shown))
    ax.barh(rows, shown["fixed"], height=0.75, color="C0", alpha=0.75, label="Fixed effect")
    ax.barh(rows, shown["random"], height=0.35, color="C1", label="Random slope too")
    canvas.label_rows(ax, shown.index)
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    canvas.legend_above(ax)
    return ax
