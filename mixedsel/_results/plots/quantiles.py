"""Normal quantile plots of the residuals and the BLUPs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from ..._core.records import Floats
from ..fitted import NamedModel
from ..inference.simulation import quantile_residuals
from ..training import Training
from . import canvas
from .canvas import GUIDE, LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000


class Panel(NamedTuple):
    title: str
    label: str
    values: Floats
    is_standard: bool = False  #: the values are standard normal if the model is right


def plot_quantiles(training: Training, named: NamedModel, ax: Any) -> Any:
    """A panel for the residuals, and one for each random effect that has a variance."""
    panels = [_residuals(training)]
    for factor, effects in enumerate(named.model.random):
        group, seen = canvas.short(named.group_names[factor]), training.design.sample.group_sizes(factor) > 0
        for name, blups, variance in zip(
            named.random_names(factor), effects.blups[seen].T, np.diag(effects.cov), strict=True
        ):
            panels += [Panel(f"{canvas.short(name)} | {group}", "BLUP", blups)] * bool(variance > 0)
    axes = canvas.panels(ax, len(panels), 3.4, 3.2, "panels")
    for each, panel in zip(axes, panels, strict=False):
        _draw(each, panel)
    return canvas.drawn_on(axes)


def _residuals(training: Training) -> Panel:
    if training.family.has_likelihood and not training.family.is_linear:
        return Panel("Residuals", "Simulated quantile residual", quantile_residuals(training), True)
    scaled = training.pearson_residuals[training.design.sample.weights > 0] / np.sqrt(training.model.scale)
    return Panel("Residuals", "Scaled Pearson residual", scaled)


def _draw(ax: Axes, panel: Panel) -> None:
    """The line is the identity or joins the quartiles. The band is pointwise, at 95%."""
    values, n = np.sort(panel.values), len(panel.values)
    rank = np.arange(1, n + 1)
    normal = special.ndtri((rank - 3 / 8) / (n + 1 / 4))
    if n > _MOST_POINTS:  # evenly spaced along the axis, which keeps all of the tails
        shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_POINTS)))
    else:
        shown = rank - 1
    low, high = special.ndtri([0.25, 0.75]) if panel.is_standard else np.quantile(values, [0.25, 0.75])
    centre, slope = (low + high) / 2, (high - low) / (2 * special.ndtri(0.75))
    rank, normal = rank[shown], normal[shown]
    band = (centre + slope * special.ndtri(special.betaincinv(rank, n + 1 - rank, p)) for p in (0.025, 0.975))
    ax.fill_between(normal, *band, color="0.9", linewidth=0, zorder=0.5)
    ax.plot(normal, centre + slope * normal, **GUIDE)
    ax.plot(normal, values[shown], "o", color="C0", markersize=4 if n <= 100 else 2)
    ax.set_title(panel.title, fontsize="medium", **LITERAL)
    ax.set(xlabel="Normal quantile", ylabel=panel.label)
