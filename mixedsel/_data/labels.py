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

from .._core.errors import MixedSelError, warn
from .._core.records import Indices
from .frames import Array, as_array
from .names import encodable
from .times import as_times, instant, time_from_json, time_to_json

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
        return [encodable(str(key)).removesuffix(" 00:00:00") for key in self.keys]

    def find(self, labels: Sequence[Any], float32: bool = True) -> Indices:
        """The place of each label, or `UNKNOWN`.

        3 is 3.0 and, with `float32`, 0.1 is the nearest float32. A label also finds its counterpart of
        another type, as "3" does 3 and "2014-12-01" does that date, since a file's reader picks the type
        from whichever rows it happens to see.
        """
        return np.array([self._find(_plain(label), float32) for label in labels], dtype=np.intp)

    def lookalike(self, label: Any) -> str | None:
        """A known label that differs from this one only in case or outer spaces."""
        return self._folded.get(_fold(label)) if isinstance(label, str) else None

    def to_json(self) -> list[Any]:
        return [time_to_json(key) if isinstance(key, pd.Timestamp) else key for key in self.keys]

    @classmethod
    def from_json(cls, state: list[Any]) -> Levels:
        return cls(label_index([time_from_json(key) if isinstance(key, dict) else key for key in state]))

    def _find(self, key: Hashable, float32: bool) -> int:
        if (place := self._places.get(instant(key))) is not None:
            return place
        places = self._counterparts(key) or (self._roundings(_meaning(key)) if float32 else [])
        if len(places) > 1:
            first, second = (self.keys[place] for place in places[:2])
            raise MixedSelError(
                f"The label {key!r} could be {first!r} or {second!r}; give it the type it had in the fit."
            )
        return places[0] if places else UNKNOWN

    def _counterparts(self, key: Hashable) -> list[int]:
        """The labels of another type with this meaning. An offset from UTC tells a repeated hour's apart."""
        places = [p for p in self._by_meaning.get(_meaning(key), ()) if _kind(self.keys[p]) != _kind(key)]
        if len(places) < 2:
            return places
        return [p for p in places if instant(_parsed(self.keys[p])) == instant(_parsed(key))] or places

    def _roundings(self, number: Hashable) -> list[int]:
        """The labels that are this number, if either has been through float32."""
        if (rounded := _as_float32(number)) is None:
            return []
        places = self._by_float32.get(rounded, [])
        return [p for p in places if _was_float32(number) or _was_float32(_meaning(self.keys[p]))]

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {instant(key): place for place, key in enumerate(self.keys)}

    @cached_property
    def _by_float32(self) -> dict[float | None, list[int]]:
        places: dict[float | None, list[int]] = {}
        for meaning, found in self._by_meaning.items():
            places.setdefault(_as_float32(meaning), []).extend(found)
        return places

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
    listed: Levels | None = None  #: the levels as the caller listed them, unused ones included

    def take(self, rows: Indices | None) -> Labels:
        """Those rows, without the levels that they do not use."""
        codes = self.codes if rows is None else self.codes[rows]
        used = np.bincount(codes[codes >= 0], minlength=len(self.levels)) > 0
        levels = self.levels if used.all() else Levels(self.levels.values[used])
        return Labels(recode(codes, np.cumsum(used) - 1), levels, self.declared, self.listed)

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
        return Labels(codes, categories := Levels(array.categories), True, categories).take(None)
    if array.dtype.kind == "c":
        raise _unreadable(array, name)
    if isinstance(array, np.ndarray):  # pandas hashes only native byte order and the usual floats
        array = array.astype(float if array.dtype.kind == "f" else array.dtype.newbyteorder("="), copy=False)
    try:
        codes, values = _factorize(as_times(array))
    except (TypeError, NotImplementedError):
        raise _unreadable(array, name) from None
    codes[codes < 0] = MISSING
    levels = _natural_index(values)
    if levels.dtype.kind == "f" and np.isinf(levels).any():
        raise MixedSelError(f"{name!r} has infinite values. Correct them, or mark them as missing.")
    return Labels(codes, Levels(levels), False).sorted()


def label_index(labels: list[Any]) -> pd.Index:
    """An index of plain labels. pandas' own string dtype cannot hold undecodable text."""
    try:
        return pd.Index(labels, tupleize_cols=False)
    except UnicodeError:
        return pd.Index(labels, dtype=object, tupleize_cols=False)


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


def _factorize(array: Array) -> tuple[Indices, Array]:
    """pandas hashes text by its UTF-8, and so confuses labels that have none."""
    with suppress(UnicodeError):
        codes, values = pd.factorize(array)
        if values.dtype.kind != "O" or all(encodable(v) == v for v in values if isinstance(v, str)):
            return codes, values
    places: dict[Hashable, int] = {}
    cells = zip(array, pd.isna(array), strict=True)
    found = [-1 if absent else places.setdefault(value, len(places)) for value, absent in cells]
    return np.array(found, dtype=np.intp), np.fromiter(places, dtype=object)


def _natural_index(values: Array) -> pd.Index:
    """An index that is the same however the column was stored."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return pd.Index(values)
    items = pd.Index(values, dtype=values.dtype, tupleize_cols=False).tolist()
    if items and all(isinstance(item, datetime.date | np.datetime64) for item in items):
        with suppress(ValueError, TypeError):
            stamps = pd.DatetimeIndex(items)
            if stamps.is_unique:
                return stamps
    return label_index(items)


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


def _parsed(key: Hashable) -> Hashable:
    """The number or time that a text spells, if any."""
    if not isinstance(key, str):
        return key
    text = key.strip()
    for convert in (pd.Timestamp,) if _ISO_DATE.fullmatch(text) else (int, float):
        with suppress(ValueError):
            return convert(text)
    return {"true": True, "false": False}.get(text.lower(), key)


def _meaning(key: Hashable) -> Hashable:
    """The number or local time that a label stands for, if any."""
    parsed = _parsed(key)
    return parsed.tz_localize(None) if isinstance(parsed, pd.Timestamp) else parsed


def _as_float32(key: Hashable) -> float | None:
    """A fraction rounded to float32. Whole numbers are identifiers, and match only exactly."""
    is_fraction = isinstance(key, float) and abs(key) < 2**23 and not key.is_integer()
    return float(np.float32(key)) if is_fraction else None  # type: ignore[arg-type]


def _was_float32(key: Hashable) -> bool:
    """True of 0.10000000149011612, which prints as 0.1 in float32, and not of 0.5, which is exact in both."""
    return _as_float32(key) == key and float(str(np.float32(key))) != key


def _fold(text: str) -> str:
    """The text without what a reader would not notice."""
    visible = text if text.isprintable() else "".join(filter(str.isprintable, text))
    return unicodedata.normalize("NFC", visible).strip().casefold()
