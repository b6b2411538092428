"""R's `cut`: a factor that says which interval a number lies in."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..._core.records import Floats
from ..._data.labels import MISSING, Labels
from ..limits import MAX_TERM_COLUMNS
from .bases import State, whole_number
from .factors import named_levels


def fit_cut(
    x: Floats,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> State:
    """`breaks` are the ends of the intervals, or their number. With `labels=False` they are numbered."""
    ends = _given_ends(breaks) if isinstance(breaks, list) and len(breaks) > 1 else _equal_ends(x, breaks)
    if labels is None:
        labels = _names(ends, bool(right), bool(include_lowest), whole_number(dig_lab, "dig.lab", 1, 17))
    elif labels is not False and (not isinstance(labels, list) or len(labels) != len(ends) - 1):
        raise MixedSelError(f"labels must be a list of {len(ends) - 1}, one for each interval, or FALSE.")
    return {
        "breaks": ends.tolist(),
        "labels": labels or None,
        "right": bool(right),
        "include_lowest": bool(include_lowest),
        "ordered": bool(ordered_result),
    }


def apply_cut(x: Floats, state: State) -> Floats | Labels:
    """The breaks are rounded to the precision of `x`, as a constant is in a comparison."""
    ends, right, absent = np.array(state["breaks"], dtype=x.dtype), state["right"], np.isnan(x)
    codes = np.searchsorted(ends, x, side="left" if right else "right") - 1
    if state["include_lowest"]:
        codes[x == ends[0 if right else -1]] = 0 if right else len(ends) - 2
    if (outside := ~absent & ((codes < 0) | (codes > len(ends) - 2))).any():
        raise MixedSelError(
            f"the value {x[outside][0]:.10g} lies in no interval; the breaks run from {ends[0]:g} to "
            f"{ends[-1]:g}. Give breaks that cover every value, such as c(-Inf, ..., Inf), use "
            "include.lowest=TRUE for a value on the open end, or drop those rows."
        )
    if state["labels"] is None:
        return np.where(absent, np.nan, codes + 1.0)
    return named_levels(np.where(absent, MISSING, codes), state["labels"])


def _given_ends(breaks: list[Any]) -> Floats:
    ends = np.sort(np.hstack(breaks).astype(float))
    if not (ends[:-1] < ends[1:]).all():
        raise MixedSelError("the breaks must all differ.")
    return ends


def _equal_ends(x: Floats, count: Any) -> Floats:
    """Intervals of one length, with the outer ends moved out by a thousandth of the range."""
    count = whole_number(np.squeeze(count).tolist(), "a number of intervals", 2, MAX_TERM_COLUMNS)
    low, high = float(x.min()), float(x.max())
    margin = ((high - low) or abs(low) or 1.0) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, count + 1)
    return np.array([low - margin, *np.linspace(low, high, count + 1)[1:-1], high + margin])


def _names(ends: Floats, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Such as "(0,2.5]", with as many more digits as it takes to tell the ends apart."""
    for shown in range(digits, 18):
        texts = [f"{end + 0.0:.{shown}g}".replace("inf", "Inf") for end in ends]
        if pd.Index(texts).is_unique:
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(texts)]
    if include_lowest and right:
        names[0] = f"[{names[0][1:]}"
    elif include_lowest:
        names[-1] = f"{names[-1][:-1]}]"
    return names
