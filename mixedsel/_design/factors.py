"""The functions that make a factor in a formula, and their options."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import MixedSelError
from .bases import CONTRASTS
from .labels import UNKNOWN, Labels, Levels


@dataclass(frozen=True)
class Coding:
    """The contrast that a formula asks for."""

    kind: str = "treatment"
    reference: Any = None


def make_coding(kind: str, reference: Any = None, *, base: Any = None) -> Coding:
    """A contrast that is written as a call, such as `Treatment("b")`."""
    reference = base if reference is None else reference
    if reference is not None and kind != "treatment":
        raise MixedSelError("only treatment contrasts take a reference level.")
    return Coding(kind, reference)


def _contrasted(labels: Labels, contrasts: Any = None, *, levels: Any = None) -> tuple[Labels, Coding | None]:
    if contrasts is not None and not isinstance(contrasts, Coding):
        raise MixedSelError(f"the contrast must be one of {', '.join(CONTRASTS)}, without quotes.")
    return _with_levels(labels, levels)[0], contrasts


def _relevelled(labels: Labels, ref: Any) -> tuple[Labels, Coding]:
    return labels, Coding(reference=ref)


def _with_levels(labels: Labels, levels: Any = None) -> tuple[Labels, None]:
    if levels is None:
        return labels, None
    if not isinstance(levels, list):
        raise MixedSelError("levels must be a list, such as ['low', 'high'].")
    places = Levels(pd.Index(levels, dtype=object)).find(labels.levels.keys)
    if (places == UNKNOWN).any():
        raise MixedSelError(f"the levels leave out {labels.levels.keys[places.argmin()]!r}; add it to them.")
    return labels.reorder(np.argsort(places)), None


#: Each takes labels and the call's options, and gives the labels in order and the coding that it asks for.
FACTORS: dict[str, Callable[..., tuple[Labels, Coding | None]]] = {
    "C": _contrasted,
    "factor": _with_levels,
    "as.factor": _with_levels,
    "relevel": _relevelled,
}
