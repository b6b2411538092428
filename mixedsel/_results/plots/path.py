"""Coefficients and random-slope spreads along a path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.records import INTERCEPT, Floats, Model
from ..._design import Design
from ..training import column_sd
from . import canvas
from .canvas import GUIDE, LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9", "navy", "darkgreen", "darkred")


@dataclass(frozen=True)
class _Trace:
    """One column's standardised fixed effect, or the standard deviation of its random slope, by model."""

    name: str
    values: Floats
    random: bool = False


def plot_path(design: Design, models: Sequence[Model], chosen: Model | None, ax: Any) -> Any:
    """Draw fixed effects above random slopes, or both on one Axes. The weightiest columns get labels."""
    if ax is None:
        axes = canvas.new_axes(8.0, 6.5, rows=2, sharex=True, height_ratios=(3, 2))
    else:
        axes = canvas.given_axes(ax, 2)
    fixed, random = _curves(design, models)
    colours = dict(zip(_weightiest(fixed + random), _COLOURS, strict=False))
    panels = [fixed + random] if len(axes) == 1 else [fixed, random]
    labelled = [curve for curves in panels for curve in curves if curve.name in colours]
    room, font_size = _fit_labels(axes[0], [_label(curve, len(axes) == 1) for curve in labelled])
    for panel, curves in zip(axes, panels, strict=True):
        _set_model_axis(panel, len(models), room)
        _draw(panel, curves, colours, font_size, shared=len(axes) == 1)
    if not fixed:
        canvas.say(axes[0], "No term enters the path")
    if len(axes) == 2:
        axes[1].set_ylabel("Slope SD × column SD")
        if not random:
            canvas.say(axes[1], "No random slope enters the path")
    axes[0].set_ylabel(f"{'Fixed effect' if len(axes) == 2 else 'Effect'} × column SD")
    axes[-1].set_xlabel("Model on the path")
    _mark_lams(axes[0], models)
    if chosen is not None:
        _mark_choice(axes, models, chosen)
    return canvas.drawn_on(axes)


def _curves(design: Design, models: Sequence[Model]) -> tuple[list[_Trace], list[_Trace]]:
    listed = [model.used_columns for model in models]
    columns = np.union1d([INTERCEPT], np.concatenate(listed)).astype(np.intp)
    effects, spreads = np.zeros((2, len(columns), len(models)))
    for position, model in enumerate(models):
        effects[np.searchsorted(columns, model.columns), position] = model.beta
        spreads[:, position] = np.sqrt(model.variances_of(columns))
    sd = column_sd(design.sample, columns)
    names = {row: design.column_names[columns[row]] for row in range(1, len(columns))}
    return (
        [_Trace(name, effects[row] * sd[row]) for row, name in names.items() if effects[row].any()],
        [_Trace(name, spreads[row] * sd[row], True) for row, name in names.items() if spreads[row].any()],
    )


def _weightiest(curves: Sequence[_Trace]) -> list[str]:
    """Names by the peak plus the mean of their curves, which favours columns that enter early or last."""
    weight: dict[str, float] = {}
    for curve in curves:
        size = np.abs(curve.values)
        weight[curve.name] = weight.get(curve.name, 0.0) + float(size.max() + size.mean())
    return sorted(weight, key=lambda name: -weight[name])


def _fit_labels(ax: Axes, labels: Sequence[str]) -> tuple[float, float]:
    """The share of the Axes to keep for labels, and a font size that fits them there.

    They stand inside the frame, so that they survive any layout of the caller's figure.
    """
    points = 72 * ax.bbox.width / ax.figure.dpi
    share_a_point = 0.62 * max(map(len, labels), default=0) / points  # a letter is about 0.62 em wide
    font_size = 8.0 if 8.0 * share_a_point <= 0.45 else max(5.0, 0.45 / share_a_point)
    return min(0.5, 0.04 + font_size * share_a_point), font_size


def _set_model_axis(ax: Axes, n_models: int, room: float) -> None:
    from matplotlib.ticker import MaxNLocator

    last = max(n_models - 1, 1)
    ticks = np.asarray(MaxNLocator(7, integer=True).tick_values(0, last))
    ax.set_xticks([int(tick) for tick in ticks if 0 <= tick < n_models])
    ax.set_xlim(-0.02 * last, 1.02 * last / (1 - room))


def _mark_lams(ax: Axes, models: Sequence[Model]) -> None:
    ticks = [int(tick) for tick in ax.get_xticks()]
    top = ax.secondary_xaxis("top")
    top.set_xticks(ticks, [f"{float(format(models[tick].lam, '.3g')):g}" for tick in ticks])
    top.set_xlabel("λ")


def _mark_choice(axes: Sequence[Axes], models: Sequence[Model], chosen: Model) -> None:
    """A criterion can choose a model beside the path; then the one that differs least is marked."""
    distances = [
        sum(len(set(own) ^ set(other)) for own, other in zip(model.roles, chosen.roles, strict=True))
        for model in models
    ]
    place, label = int(np.argmin(distances)), "Nearest to the chosen model" if min(distances) else "Chosen"
    for ax in axes:
        ax.axvline(place, color="black", linestyle=":", linewidth=1, label=label)
    side = "left" if place < len(models) / 2 else "right"
    where = axes[0].get_xaxis_transform()
    axes[0].text(place, 0.98, f" {label} ", transform=where, ha=side, va="top", fontsize="small")


def _draw(
    ax: Axes, curves: Sequence[_Trace], colours: dict[str, str], font_size: float, *, shared: bool
) -> None:
    for curve in curves:
        ax.plot(
            curve.values,
            color=colours.get(curve.name, canvas.MUTED),
            linewidth=1.5 if curve.name in colours else 0.6,
            zorder=3 if curve.name in colours else 2,
            linestyle="--" if shared and curve.random else "-",
            marker="o" if len(curve.values) <= 12 else "",
            markersize=3,
        )
    if curves:
        ax.hlines(0, 0, len(curves[0].values) - 1, **GUIDE)
    labelled = sorted((curve for curve in curves if curve.name in colours), key=lambda c: c.values[-1])
    bottom, top = ax.get_ylim()
    heights = _spread_out(np.array([(curve.values[-1] - bottom) / (top - bottom) for curve in labelled]), ax)
    for curve, height in zip(labelled, heights, strict=True):
        end, colour = len(curve.values) - 1, colours[curve.name]
        ax.annotate(
            _label(curve, shared),
            (end, curve.values[-1]),
            xytext=(end + 0.035 * ax.get_xlim()[1], height),
            textcoords=("data", "axes fraction"),
            arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.5, "ls": ":", "relpos": (0, 0.5)},
            color=colour,
            fontsize=font_size,
            va="center",
            **LITERAL,
        )


def _label(curve: _Trace, shared: bool) -> str:
    return canvas.short(curve.name) + (" (SD)" if shared and curve.random else "")


def _spread_out(heights: Floats, ax: Axes) -> Floats:
    """Move increasing heights, as fractions of the Axes, as little as leaves a line of text between them."""
    if len(heights) == 0:
        return heights
    line = 11 / (72 * ax.bbox.height / ax.figure.dpi)
    steps = min(line, 0.94 / len(heights)) * np.arange(len(heights))
    upwards = np.maximum.accumulate(heights - steps)
    downwards = np.minimum.accumulate((heights - steps)[::-1])[::-1]
    return np.clip((upwards + downwards) / 2, 0.03, 0.97 - steps[-1]) + steps
