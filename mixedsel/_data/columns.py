"""Columns read as numbers, and the signs that a text column is not really a factor."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError
from .._core.records import Floats
from .frames import Array
from .labels import Labels, Levels, read_labels, recode

_MOST_NUMBERED_LEVELS = 20  # text such as "1", "2", "3" is a factor up to here, and numbers beyond
_MOST_LEVELS_UNDER_DOT = 100

_DIGITS = r"(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_is_whole = re.compile(r"[-+]?\d+").fullmatch
_is_number = re.compile(rf"[-+−–(']?\s?[$€£¥]?\s?[-−]?{_DIGITS}\s?[%$€£¥]?[-)]?").fullmatch
_is_quantity = re.compile(rf"(?:[<>≤≥~=]+|[A-Z]{{3}}\s)?\s?[-+−]?{_DIGITS}\D{{0,8}}").fullmatch
_is_date = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d(?:\d\d)?|[A-Za-z]{3,9}\.? \d\d?, \d{4})(?:[ T]\d\d?:\d\d.*)?"
).fullmatch
_marks_missing = re.compile(
    r"[-?.*_–—]*|n[./]?[ad]\.?|<na>|nan|null|missing|-?inf|#.+", re.IGNORECASE
).fullmatch


def numeric_view(array: Array) -> np.ndarray | None:
    """A column of numbers or booleans as a NumPy array with NaN for missing; None for any other column.

    The result is the caller's own memory where possible, in its own dtype.
    """
    dtype = array.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return array
    if isinstance(dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    if isinstance(dtype, pd.SparseDtype):
        return numeric_view(np.asarray(array))
    if dtype.kind in "biuf":
        if array.isna().any():
            return array.to_numpy(dtype=float, na_value=np.nan)
        return array.to_numpy(dtype=getattr(dtype, "numpy_dtype", float))
    return _numbers_in_objects(np.asarray(array, dtype=object)) if dtype.kind in "OV" else None


def read_numbers(array: Array, name: str) -> Floats:
    """Read a column that must hold numbers. The result may be the caller's memory."""
    view = numeric_view(array)
    if view is not None:
        return view.astype(float, copy=False)
    return labels_as_numbers(read_labels(array, name), name)


def numbers_or_labels(array: Array, name: str) -> Floats | Labels:
    """Read a column as whichever it holds."""
    view = numeric_view(array)
    return read_labels(array, name) if view is None else view.astype(float, copy=False)


def labels_as_numbers(labels: Labels, name: str) -> Floats:
    """The values of labels that are all numbers, as those of a categorical column can be."""
    keys = labels.levels.keys
    strays = [key for key in keys if not isinstance(key, int | float)]
    if strays:
        raise MixedSelError(
            f"{name!r} must hold numbers, but has {_worst(strays)!r}. {_conversion(strays, name)}"
        )
    return np.array([*keys, np.nan])[recode(labels.codes, np.arange(len(keys))).clip(-1)]


def is_boolean(array: Array) -> bool:
    """Whether a column holds only True, False and missing values, in any dtype but a category."""
    if array.dtype == object:
        return pd.api.types.infer_dtype(np.asarray(array), skipna=True) == "boolean"
    return bool(array.dtype.kind == "b")


def narrow_float(arrays: Iterable[Array]) -> np.dtype | None:
    """The dtype in which pandas would compute with these columns, if it is a float of under 64 bits."""
    dtypes = [getattr(a.dtype, "numpy_dtype", getattr(a.dtype, "subtype", a.dtype)) for a in arrays]
    if dtypes and all(dtype in (np.float16, np.float32) for dtype in dtypes):
        return np.result_type(*dtypes)
    return None


def looks_numeric(value: Any) -> bool:
    """Whether a cell is a number, in any of the ways that people write one."""
    return bool(_is_number(str(value).strip()))


def are_words(levels: Levels) -> bool:
    """Whether labels are text, none of which looks like a number, a quantity or a date."""
    if not all(isinstance(key, str) for key in levels.keys):
        return False
    return not any(
        test(text.strip()) for text in levels.texts for test in (_is_number, _is_quantity, _is_date)
    )


def check_factor(labels: Labels, name: str, spelt: str, under_dot: bool, n_rows: int) -> None:
    """Refuse a column that would become a factor when it is probably something else.

    `spelt` is its name as a formula writes it.
    """
    levels = labels.levels
    texts = [str(key).strip() for key in levels.keys]
    leave_out = f"leave it out with '- {spelt}'" if under_dot else "leave it out"
    as_factor = f"for a factor, write C({spelt}){' in its place' if under_dot else ''}"
    dated = sum(map(bool, map(_is_date, texts))) > len(texts) / 2
    if not labels.declared and ((under_dot and dated) or _holds_times(levels.values)):
        raise MixedSelError(
            f"The column {name!r} holds dates or times, such as {texts[0]!r}. Convert it to a number (days "
            f"since a start, say) or {leave_out}; {as_factor}."
        )
    if not labels.declared and not dated and _are_numbers(texts, n_rows):
        strays = [key for key in levels.keys if isinstance(key, str)] or texts
        raise MixedSelError(
            f"The column {name!r} looks like numbers stored as text, such as {_worst(strays)!r}. "
            f"{_conversion(strays, name)} Or {leave_out}; {as_factor}."
        )
    if under_dot and _is_identifier(labels, n_rows):
        raise MixedSelError(
            f"The column {name!r} looks like an identifier: it has {len(levels):,} different labels, such as "
            f"{texts[0]!r}, in {n_rows:,} rows. Either {leave_out} or, {as_factor}."
        )


def _numbers_in_objects(values: np.ndarray) -> Floats | None:
    present = ~pd.isna(values)
    kinds = set(map(type, values[present]))
    if not all(issubclass(k, Real | Decimal | np.bool_) and k is not np.timedelta64 for k in kinds):
        return None
    numbers = np.full(len(values), np.nan)
    try:
        numbers[present] = values[present]
    except OverflowError:  # an integer beyond the range of floats counts as infinite
        numbers[present] = [float(Decimal(v)) if isinstance(v, int) else v for v in values[present]]
    return numbers


def _holds_times(values: pd.Index) -> bool:
    return values.inferred_type.startswith(("date", "time", "period"))


def _are_numbers(texts: list[str], n_rows: int) -> bool:
    """Whether distinct texts are better explained as numbers read badly than as the levels of a factor."""
    marks = sum(1 for text in texts if _marks_missing(text))
    numbers = [text for text in texts if _is_number(text)]
    if len(texts) > min(_MOST_NUMBERED_LEVELS, max(n_rows / 2, 4)):
        quantities = sum(1 for text in texts if _is_number(text) or _is_quantity(text))
        return quantities > (len(texts) - marks) / 2
    if len(numbers) <= (len(texts) - marks) / 2:
        return False
    return (marks > 0 and len(numbers) + marks == len(texts)) or not all(map(_is_whole, numbers))


def _is_identifier(labels: Labels, n_rows: int) -> bool:
    n_levels = len(labels.levels)
    if n_levels == n_rows or n_levels > max(n_rows / 2, 10):
        return True
    return n_levels > _MOST_LEVELS_UNDER_DOT and not labels.declared


def _parses(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _worst(values: list[Any]) -> Any:
    """The value that best shows why a column is not numeric."""
    return min(values, key=lambda value: (_parses(value), bool(_is_number(str(value).strip()))))


def _conversion(strays: list[Any], name: str) -> str:
    worst = _worst(strays)
    if not isinstance(worst, str):
        return "Convert the column to numbers first."
    if _parses(worst):
        return f"Convert it with pandas.to_numeric(data[{name!r}])."
    if _is_number(worst.strip()):
        return (
            "Read the file with the right decimal= and thousands=, or strip the signs and separators and "
            "use pandas.to_numeric."
        )
    return (
        f"If that marks a missing value, read the file with na_values=[{worst!r}] or use "
        f"pandas.to_numeric(data[{name!r}], errors='coerce')."
    )
