"""The functions that make a factor in a formula, and their options."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices
from ..._data.columns import are_words
from ..._data.labels import MISSING, UNKNOWN, Labels, Levels, label_index, recode
from .bases import CONTRASTS, State


@dataclass(frozen=True)
class Coding:
    """The contrast that a formula asks for."""

    kind: str = "treatment"
    reference: Any = None


POLYNOMIAL = Coding("poly")  #: as R codes an ordered factor


def make_coding(kind: str, reference: Any = None, *, base: Any = None) -> Coding:
    """A contrast that is written as a call, such as `Treatment("b")`."""
    reference = base if reference is None else reference
    if reference is not None and kind != "treatment":
        raise MixedSelError("only treatment contrasts take a reference level.")
    return Coding(kind, reference)


@dataclass(frozen=True, eq=False)
class Made:
    """What a call makes of a column of labels."""

    labels: Labels
    coding: Coding | None = None
    renaming: State | None = None  #: for `rename`, if the call gives its levels other labels


def named_levels(codes: Indices, names: list[Any]) -> Labels:
    """Labels whose levels are `names`, in that order. Levels of one name become one."""
    merged, distinct = pd.factorize(np.array(names, dtype=object))
    levels = Levels(label_index(distinct.tolist()))
    return Labels(recode(codes, merged), levels, True, levels).take(None)


def rename(labels: Labels, renaming: State) -> Labels:
    """Give each level the label that it got in the fit."""
    return named_levels(_codes_among(labels, renaming["levels"]), renaming["labels"])


def fit_numbering(value: Floats | Labels) -> State:
    """R's `as.numeric`: a factor's levels count from 1, and numbers are themselves, even as text."""
    if not isinstance(value, Labels) or not (value.declared or are_words(value.levels)):
        return {"levels": None}
    return {"levels": (value.listed or value.levels).to_json()}


def level_numbers(labels: Labels, numbering: State) -> Floats:
    """Apply `as.numeric` to labels."""
    if numbering["levels"] is None:
        values = np.array([*map(_parsed, labels.levels.keys), np.nan])
        return values[labels.codes.clip(-1)]
    codes = _codes_among(labels, numbering["levels"])
    return np.where(codes == MISSING, np.nan, codes + 1.0)


def _parsed(key: Any) -> float:
    try:
        return float(key)
    except (TypeError, ValueError):
        raise MixedSelError(
            f"{str(key)!r} is not a number. Convert the column with pandas first or, to number its levels "
            "from 1, write as.numeric(factor(x, levels=[...]))."
        ) from None


def _codes_among(labels: Labels, known: list[Any]) -> Indices:
    places = Levels.from_json(known).find(labels.levels.keys)
    if (places == UNKNOWN).any():
        unseen = labels.levels.keys[places.argmin()]
        raise MixedSelError(f"the fit never saw the level {unseen!r}. Recode or drop those rows.")
    return recode(labels.codes, places)


def _contrasted(values: Labels, contrasts: Any = None, *, levels: Any = None) -> Made:
    if contrasts is not None and not isinstance(contrasts, Coding):
        raise MixedSelError(f"the contrast must be one of {', '.join(CONTRASTS)}, without quotes.")
    return Made(_in_order(values, levels), contrasts)


def _relevelled(values: Labels, ref: Any) -> Made:
    listed = values.listed or values.levels
    order = np.argsort(np.arange(len(listed)) != listed.find([ref])[0], kind="stable")
    return Made(replace(values, listed=Levels(listed.values[order])), Coding(reference=ref))


def _factor(values: Labels, levels: Any = None, labels: Any = None, *, ordered: Any = False) -> Made:
    values, coding = _in_order(replace(values, listed=None), levels), POLYNOMIAL if ordered else None
    if labels is None:
        return Made(values, coding)
    listed = values.listed or values.levels
    if not isinstance(labels, list) or len(labels) != len(listed):
        raise MixedSelError(f"labels must be a list of {len(listed)}, one for each level.")
    return Made(values, coding, {"levels": listed.to_json(), "labels": labels})


def _in_order(values: Labels, levels: Any) -> Labels:
    if levels is None:
        return values
    if not isinstance(levels, list):
        raise MixedSelError("levels must be a list, such as ['low', 'high'].")
    listed = Levels(pd.Index(levels, dtype=object))
    places = listed.find(values.levels.keys)
    if (places == UNKNOWN).any():
        raise MixedSelError(f"the levels leave out {values.levels.keys[places.argmin()]!r}; add it to them.")
    return replace(values.reorder(np.argsort(places)), listed=listed)


#: Each takes labels and the call's options.
FACTORS: dict[str, Callable[..., Made]] = {
    "C": _contrasted,
    "factor": _factor,
    "as.factor": lambda values, levels=None: Made(_in_order(values, levels)),
    "ordered": lambda values, levels=None, labels=None: _factor(values, levels, labels, ordered=True),
    "as.ordered": lambda values: Made(values, POLYNOMIAL),
    "relevel": _relevelled,
}
