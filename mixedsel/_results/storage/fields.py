"""Numbers and arrays as strict JSON, and checked reading of them."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.records import Floats, Indices

_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_TAG = "$number"


class Damaged(Exception):
    """A saved model breaks the format. The message says where."""


def write_number(value: float | None) -> float | str | None:
    """A number for strict JSON, which has none for NaN and infinity: those become strings."""
    if value is None:
        return None
    return float(value) if math.isfinite(value) else str(float(value))


def write_array(array: Floats) -> dict[str, Any]:
    """An array as its shape and its values in C order."""
    values = np.asarray(array, dtype=float).ravel().tolist()
    if not np.isfinite(array).all():
        values = list(map(write_number, values))
    return {"shape": list(array.shape), "values": values}


def write_symmetric(matrix: sparse.csr_array | None) -> dict[str, Any] | None:
    """A sparse symmetric matrix as the entries of its upper triangle."""
    if matrix is None:
        return None
    upper = sparse.triu(matrix, format="coo")
    return {"rows": upper.row.tolist(), "columns": upper.col.tolist(), "values": upper.data.tolist()}


def write_tree(value: Any) -> Any:
    """Nested lists and dicts of any shape. A string could be text there, so NaN and infinity get a tag."""
    if isinstance(value, dict):
        return {key: write_tree(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(write_tree, value))
    return {_TAG: write_number(value)} if isinstance(value, float) and not math.isfinite(value) else value


def read_tree(value: Any) -> Any:
    """Undo `write_tree`."""
    if isinstance(value, dict):
        return Fields(value).number(_TAG) if _TAG in value else {k: read_tree(v) for k, v in value.items()}
    return list(map(read_tree, value)) if isinstance(value, list) else value


class Fields:
    """A JSON object whose entries are read by the type that they must have."""

    def __init__(self, entries: Any, where: str = "") -> None:
        if not isinstance(entries, dict):
            raise Damaged(f"{where} is not an object")
        self._entries, self._where = entries, where

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def check(self, key: str, holds: Any, expected: str) -> None:
        if not holds:
            raise Damaged(f"{self._name(key)} is not {expected}")

    def raw(self, key: str) -> Any:
        if key not in self._entries:
            raise Damaged(f"{self._name(key)} is missing")
        return self._entries[key]

    def is_null(self, key: str) -> bool:
        return self.raw(key) is None

    def section(self, key: str) -> Fields:
        return Fields(self.raw(key), self._name(key))

    def sections(self, key: str) -> list[Fields]:
        return [Fields(item, f"{self._name(key)}[{i}]") for i, item in enumerate(self.items(key, dict))]

    def items(self, key: str, *kinds: type) -> list[Any]:
        """A list whose items are all of exactly these types."""
        value = self.raw(key)
        wanted = f"a list of {kinds[0].__name__}"
        self.check(key, isinstance(value, list) and set(map(type, value)) <= set(kinds), wanted)
        return value

    def text(self, key: str) -> str:
        self.check(key, isinstance(self.raw(key), str), "a string")
        return self.raw(key)

    def choice(self, key: str, choices: Collection[str]) -> str:
        self.check(key, self.text(key) in choices, f"one of {', '.join(choices)}")
        return self.text(key)

    def names(self, key: str) -> tuple[str, ...]:
        names = self.items(key, str)
        self.check(key, len(set(names)) == len(names), "free of repeats")
        return tuple(names)

    def flag(self, key: str) -> bool:
        self.check(key, isinstance(self.raw(key), bool), "true or false")
        return self.raw(key)

    def count(self, key: str, minimum: int = 0) -> int:
        value = self.raw(key)
        self.check(key, type(value) is int and minimum <= value < 2**63, f"a whole number from {minimum} up")
        return value

    def number(self, key: str) -> float:
        return float(self._floats(key, [self.raw(key)])[0])

    def optional_number(self, key: str) -> float | None:
        return None if self.is_null(key) else self.number(key)

    def magnitude(self, key: str, *, positive: bool = False) -> float:
        """A finite number that is not negative."""
        value = self.number(key)
        allowed = 0 < value < math.inf or (value == 0 and not positive)
        self.check(key, allowed, "a positive number" if positive else "a number from 0 up")
        return value

    def numbers(self, key: str) -> Floats:
        return self._floats(key, self.items(key, float, int, str))

    def positions(self, key: str, lowest: int, length: int) -> Indices:
        """Increasing whole numbers from `lowest` up to, but without, `length`."""
        values = self.items(key, int)
        in_order = values == sorted(set(values)) and all(lowest <= value < length for value in values)
        self.check(key, in_order, f"a list of increasing positions below {length}")
        return np.array(values, dtype=np.intp)

    def array(self, key: str, *shape: int, finite: bool = True) -> Floats:
        fields = self.section(key)
        values = fields.numbers("values")
        fits = fields.items("shape", int) == list(shape) and len(values) == math.prod(shape)
        self.check(key, fits, f"an array of shape {shape}")
        self.check(key, not finite or np.isfinite(values).all(), "finite")
        return values.reshape(shape)

    def symmetric(self, key: str, size: int) -> sparse.csr_array:
        fields = self.section(key)
        rows, columns, values = (
            fields.items("rows", int),
            fields.items("columns", int),
            fields.numbers("values"),
        )
        fits = len(rows) == len(columns) == len(values) and bool(np.isfinite(values).all())
        fits = fits and all(0 <= i <= j < size for i, j in zip(rows, columns, strict=True))
        self.check(key, fits, f"the upper triangle of a matrix of order {size}")
        i, j = np.array([rows, columns], np.intp)
        entries = (np.append(values, values[i < j]), (np.append(i, j[i < j]), np.append(j, i[i < j])))
        return sparse.csr_array(entries, shape=(size, size))

    def _floats(self, key: str, values: list[Any]) -> Floats:
        if str in set(map(type, values)):
            values = [_NOT_FINITE.get(value) if isinstance(value, str) else value for value in values]
        self.check(key, set(map(type, values)) <= {float, int}, "numeric")
        try:
            return np.array(values, dtype=float)
        except OverflowError as error:
            raise Damaged(f"{self._name(key)} is too large") from error

    def _name(self, key: str) -> str:
        return f"{self._where}.{key}" if self._where else key
