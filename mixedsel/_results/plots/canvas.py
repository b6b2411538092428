"""Axes to draw on, and the user's names as literal labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.errors import MixedSelError
from ..._runtime.imports import import_whole
from ..report.escape import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Text properties that stop matplotlib reading a name as mathematics or as TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 1}
MUTED = "0.78"
MOST_ROWS = 40  #: labelled rows in one plot

_LONGEST_LABEL = 32
_MOST_PANELS = 12


def pyplot() -> Any:
    try:
        return import_whole("matplotlib.pyplot")
    except ImportError as error:
        raise MissingMatplotlib(
            "Plots need matplotlib. Install it with: pip install matplotlib  (or 'mixedsel[plot]')."
        ) from error


class MissingMatplotlib(MixedSelError, ImportError):
    """The plotting extra is not installed."""


def new_axes(width: float, height: float, rows: int = 1, columns: int = 1, **options: Any) -> list[Axes]:
    figure = pyplot().figure(figsize=(width, height), layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def given_axes(ax: Any, most: int) -> list[Axes]:
    """The caller's `ax` as a list of one to `most` Axes."""
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not 1 <= len(axes) <= most or not all(isinstance(item, pyplot().Axes) for item in axes):
        more = f", or a sequence of up to {most}" if most > 1 else ""
        raise MixedSelError(f"ax must be a matplotlib Axes{more}, not {ax!r}.")
    return axes


def one_axes(ax: Any, width: float = 7.0, height: float = 4.5) -> Axes:
    return (new_axes(width, height) if ax is None else given_axes(ax, 1))[0]


def panels(ax: Any, count: int, width: float, height: float, what: str) -> list[Axes]:
    """Axes for as many as fit of `count` panels of this size: the caller's, or those of a new figure."""
    if ax is not None:
        return given_axes(ax, count)
    shown = min(count, _MOST_PANELS)
    rows = -(-shown // 4)
    columns = -(-shown // rows)
    axes = new_axes(1.0 + width * columns, height * rows, rows, columns)
    for spare in axes[shown:]:
        spare.remove()
    if shown < count:
        axes[0].figure.suptitle(f"The first {shown} of {count} {what}")
    return axes[:shown]


def drawn_on(axes: list[Axes]) -> Any:
    """What a plot returns: the Axes, or an array if there are several."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def height_for(n_rows: int) -> float:
    return max(2.6, 1.5 + 0.22 * n_rows)


def short(name: object) -> str:
    """The name, cut in the middle if it is long, because names tend to differ at their ends."""
    text, half = printable(name), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def label_rows(ax: Axes, names: Iterable[object]) -> None:
    """Name the rows 0, 1, ... of a plot, from the top down."""
    labels = list(map(short, names))
    ax.set_yticks(range(len(labels)), labels, fontsize="small", **LITERAL)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)


def say(ax: Axes, text: str) -> None:
    """Explain why a plot is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.35", **LITERAL)
    ax.set_yticks([])


def legend_above(ax: Axes, columns: int = 2) -> None:
    """A legend that can't hide the data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
    )
