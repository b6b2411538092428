"""Columns read as labels, and the matching of new labels to known ones."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import MixedSelError, warn
from .._records import Indices
from .frames import Array, as_array

UNKNOWN = -1
MISSING = -2

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")


@dataclass(frozen=True, eq=False)
class Levels:
    """Distinct labels in a fixed order."""

    values: pd.Index

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def keys(self) -> list[Hashable]:
        """The labels as plain numbers, strings and timestamps."""
        return list(map(_plain, self.values.tolist()))

    @cached_property
    def texts(self) -> list[str]:
        """The labels as they appear in names. Whole numbers look the same in an int and a float column."""
        if all(isinstance(key, float) and key.is_integer() and abs(key) < 1e16 for key in self.keys):
            return [f"{key:.0f}" for key in self.keys]
        return [str(key).removesuffix(" 00:00:00") for key in self.keys]

    def find(self, labels: Sequence[Any]) -> Indices:
        """The place of each label, or `UNKNOWN`.

        3 is 3.0. A label also finds its counterpart of another type, as "3" does 3 and "2014-12-01" does
        that date, since a file's reader picks the type from whichever rows it happens to see.
        """
        return np.array([self._find(_plain(label)) for label in labels], dtype=np.intp)

    def lookalike(self, label: Any) -> str | None:
        """A known label that differs from this one only in case or outer spaces."""
        return self._folded.get(_fold(label)) if isinstance(label, str) else None

    def to_json(self) -> list[Any]:
        return [{"time": key.isoformat()} if isinstance(key, pd.Timestamp) else key for key in self.keys]

    @classmethod
    def from_json(cls, state: list[Any]) -> Levels:
        keys = [pd.Timestamp(key["time"]) if isinstance(key, dict) else key for key in state]
        return cls(pd.Index(keys, tupleize_cols=False))

    def _find(self, key: Hashable) -> int:
        if key in self._places:
            return self._places[key]
        places = [p for p in self._by_meaning.get(_meaning(key), ()) if _kind(self.keys[p]) != _kind(key)]
        if len(places) > 1:
            first, second = (self.keys[place] for place in places[:2])
            raise MixedSelError(
                f"The label {key!r} could be {first!r} or {second!r}; give it the type it had in the fit."
            )
        return places[0] if places else UNKNOWN

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {key: place for place, key in enumerate(self.keys)}

    @cached_property
    def _by_meaning(self) -> dict[Hashable, list[int]]:
        places: dict[Hashable, list[int]] = {}
        for place, key in enumerate(self.keys):
            places.setdefault(_meaning(key), []).append(place)
        return places

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {_fold(key): key for key in self.keys if isinstance(key, str)}


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of labels."""

    codes: Indices  #: (n,) places in `levels`, or `MISSING`
    levels: Levels  #: only those in use
    declared: bool  #: the caller made it categorical, so its order and its being a factor are meant

    def take(self, rows: Indices | None) -> Labels:
        """Those rows, without the levels that they do not use."""
        codes = self.codes if rows is None else self.codes[rows]
        used = np.bincount(codes[codes >= 0], minlength=len(self.levels)) > 0
        levels = self.levels if used.all() else Levels(self.levels.values[used])
        return Labels(recode(codes, np.cumsum(used) - 1), levels, self.declared)

    def reorder(self, order: Indices) -> Labels:
        """The same labels with their levels in another order."""
        return Labels(recode(self.codes, np.argsort(order)), Levels(self.levels.values[order]), self.declared)

    def sorted(self) -> Labels:
        """The same labels with their levels sorted."""
        try:
            order = self.levels.values.argsort()
        except TypeError:
            keys = self.levels.keys
            order = np.array(sorted(range(len(keys)), key=lambda k: (_kind(keys[k]), str(keys[k]))))
        return self.reorder(order)


def recode(codes: Indices, new: Indices) -> Indices:
    """Replace each code by `new[code]`, leaving `MISSING` as it is."""
    return np.concatenate([new, [MISSING, UNKNOWN]]).astype(np.intp)[codes]


def read_labels(array: Array, name: str) -> Labels:
    """Read a column as labels: in the order of its categories if it has any, and otherwise sorted."""
    if isinstance(array.dtype, pd.ArrowDtype) and array.dtype.kind not in "iuU":
        array = as_array(array.__arrow_array__().to_pandas(), name)
    if isinstance(array, pd.Categorical):
        codes = np.where(array.codes < 0, MISSING, array.codes).astype(np.intp)
        return Labels(codes, Levels(array.categories), True).take(None)
    if array.dtype.kind == "c":
        raise _unreadable(array, name)
    if isinstance(array, np.ndarray):  # pandas hashes only native byte order and the usual floats
        array = array.astype(float if array.dtype.kind == "f" else array.dtype.newbyteorder("="), copy=False)
    try:
        codes, values = pd.factorize(array)
    except (TypeError, NotImplementedError):
        raise _unreadable(array, name) from None
    codes[codes < 0] = MISSING
    levels = _natural_index(values)
    if levels.dtype.kind == "f" and np.isinf(levels).any():
        raise MixedSelError(f"{name!r} has infinite values. Correct them, or mark them as missing.")
    return Labels(codes, Levels(levels), False).sorted()


def warn_of_lookalikes(levels: Levels, name: str) -> None:
    """Warn of labels that are probably one label typed in two ways, or a missing value typed as a blank."""
    if levels.values.dtype.kind in "biufmM":
        return
    seen: dict[str, Hashable] = {}
    for key in levels.keys:
        first = seen.setdefault(_fold(str(key)), key)
        if first is not key:
            warn(
                f"{name!r} has the labels {first!r} and {key!r}, which differ only in case, outer "
                "spaces, hidden characters or type, and are taken as different. If they are the same, "
                "clean the column with .astype('string').str.strip().str.lower()."
            )
            return
    if "" in seen:
        warn(
            f"{name!r} has the blank label {seen['']!r}, which is taken as a label like any other. "
            "If it marks missing values, replace it with None."
        )


def _unreadable(array: Array, name: str) -> MixedSelError:
    return MixedSelError(
        f"The column {name!r} holds values such as {array[0]!r}, which are neither real numbers nor labels. "
        "Convert it, or leave it out."
    )


def _natural_index(values: Array) -> pd.Index:
    """An index that is the same however the column was stored."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return pd.Index(values)
    items = pd.Index(values, tupleize_cols=False).tolist()
    if items and all(isinstance(item, datetime.date | np.datetime64) for item in items):
        with suppress(ValueError, TypeError):
            stamps = pd.DatetimeIndex(items)
            if stamps.is_unique:
                return stamps
    return pd.Index(items, tupleize_cols=False)


def _plain(label: Any) -> Hashable:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.bool_ | np.integer | np.floating):
        return label.item()
    if isinstance(label, Decimal):
        return int(label) if label.is_finite() and label == int(label) else float(label)
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    return label if isinstance(label, int | float) else str(label)


def _kind(key: Hashable) -> str:
    if isinstance(key, pd.Timestamp):
        return "time" if key.tz is None else "zoned time"
    return "text" if isinstance(key, str) else "number"


def _meaning(key: Hashable) -> Hashable:
    """The number or local time that a label stands for, if any."""
    if isinstance(key, str):
        text = key.strip()
        for convert in (pd.Timestamp,) if _ISO_DATE.fullmatch(text) else (int, float):
            with suppress(ValueError):
                return _meaning(convert(text))
        return {"true": True, "false": False}.get(text.lower(), key)
    return key.tz_localize(None) if isinstance(key, pd.Timestamp) else key


def _fold(text: str) -> str:
    """The text without what a reader would not notice."""
    visible = text if text.isprintable() else "".join(filter(str.isprintable, text))
    return unicodedata.normalize("NFC", visible).strip().casefold()
