"""One read-only view of pandas frames, polars frames and dicts of arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import MixedSelError, did_you_mean

#: A one-dimensional NumPy array or pandas extension array, often the caller's own memory.
Array = Any

_FEW_NAMES = 200  # up to here, asking pandas for each name beats listing all of its columns


class Table:
    """Columns by name. A name that is not a string goes by its `str`."""

    index: pd.Index

    def __init__(self, what: str) -> None:
        self.what = what  #: what messages call the data

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    @cached_property
    def names(self) -> list[str]:
        return list(map(str, self._keys()))

    def array(self, name: str) -> Array:
        return self.arrays([name])[0]

    def arrays(self, names: Sequence[str]) -> list[Array]:
        """The named columns, without a copy where the source allows."""
        return self._fetch(self._locate(names))

    def no_column(self, name: str) -> MixedSelError:
        """The error for a name that is not a column."""
        if name in self.index.names:
            hint = " It is in the index; pass data.reset_index()."
        elif len(self.names) == 1 and name in self.names[0] and set(self.names[0]) & set(";,\t|"):
            hint = f" Its only column is {self.names[0][:60]!r}; read the file with the right `sep`."
        else:
            listed = ", ".join(repr(each[:40]) for each in self.names[:6]) + ", ..." * (len(self.names) > 6)
            hint = did_you_mean(name, self.names) or f" The columns are: {listed or 'none'}."
        return MixedSelError(f"There is no column {name!r} in {self.what}.{hint}")

    @cached_property
    def _places(self) -> dict[str, int]:
        """Where each name stands; -1 if it stands in more than one place."""
        places = dict(zip(self.names, range(len(self.names)), strict=True))
        if len(places) < len(self.names):
            places.update((name, -1) for name, count in Counter(self.names).items() if count > 1)
        return places

    def _locate(self, names: Sequence[str]) -> list[int]:
        try:
            places = list(map(self._places.__getitem__, names))
        except KeyError as error:
            raise self.no_column(error.args[0]) from None
        if -1 in places:
            raise MixedSelError(
                f"There is more than one column {names[places.index(-1)]!r} in {self.what}; "
                "rename or drop all but one."
            )
        return places

    def _keys(self) -> Sequence[Any]:
        raise NotImplementedError

    def _fetch(self, places: list[int]) -> list[Array]:
        raise NotImplementedError


class _PandasTable(Table):
    def __init__(self, frame: pd.DataFrame, what: str) -> None:
        super().__init__(what)
        self.frame, self.index = frame, frame.index

    def _keys(self) -> Sequence[Any]:
        return np.asarray(self.frame.columns, dtype=object).tolist()

    def _locate(self, names: Sequence[str]) -> list[int]:
        columns = self.frame.columns
        if len(names) <= _FEW_NAMES and "_places" not in vars(self) and _holds_text(columns):
            places = [columns.get_loc(name) if name in columns else None for name in names]
            if all(isinstance(place, int) for place in places):
                return places  # type: ignore[return-value]
        return super()._locate(names)

    def _fetch(self, places: list[int]) -> list[Array]:
        # Making a Series costs a hundred times more than slicing its block, but blocks are pandas' own
        # business, so the public way stands by in case they change.
        try:
            manager = self.frame._mgr
            numbers, rows = manager.blknos[places].tolist(), manager.blklocs[places].tolist()
            blocks = {number: manager.blocks[number].values for number in set(numbers)}
        except AttributeError:
            return [_values(self.frame.iloc[:, place]) for place in places]
        chosen = map(blocks.__getitem__, numbers)
        return [block[row] if block.ndim == 2 else block for block, row in zip(chosen, rows, strict=True)]


class _PolarsTable(Table):
    def __init__(self, frame: Any, what: str) -> None:
        super().__init__(what)
        self.frame, self.index = frame, pd.RangeIndex(frame.height)

    def _keys(self) -> Sequence[Any]:
        return self.frame.columns

    def _fetch(self, places: list[int]) -> list[Array]:
        return [_from_polars(self.frame.to_series(place)) for place in places]


class _DictTable(Table):
    def __init__(self, columns: Mapping[Any, Any], what: str) -> None:
        super().__init__(what)
        self.keys, self.values = list(columns), list(columns.values())
        lengths = {len(values): key for key, values in columns.items() if _is_column(values)}
        if len(lengths) > 1:
            (n, first), (m, second) = list(lengths.items())[:2]
            raise MixedSelError(
                f"The columns of {what} must be equally long, but {first!r} has {n} values "
                f"and {second!r} has {m}."
            )
        indexes = (values.index for values in self.values if isinstance(values, pd.Series))
        self.index = next(indexes, pd.RangeIndex(next(iter(lengths), 1)))

    def _keys(self) -> Sequence[Any]:
        return self.keys

    def _fetch(self, places: list[int]) -> list[Array]:
        columns = ((self.values[place], f"The column {self.names[place]!r}") for place in places)
        return [align(v if _is_column(v) else [v] * len(self), self.index, what) for v, what in columns]


def as_table(data: Any, what: str = "the data") -> Table:
    """Wrap the caller's data."""
    if isinstance(data, pd.DataFrame):
        return _PandasTable(data, what)
    if isinstance(data, Mapping):
        return _DictTable(data, what)
    if _is_polars(data, "DataFrame"):
        return _PolarsTable(data, what)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _DictTable({name: data[name] for name in data.dtype.names}, what)
    hint = ""
    if isinstance(data, pd.Series):
        hint = " For one row of a frame, use data.iloc[[i]]."
    elif _is_polars(data, "LazyFrame"):
        hint = " Call .collect() first."
    raise MixedSelError(
        f"Give {what} as a pandas or polars data frame or a dict of arrays, not {type(data).__name__}.{hint}"
    )


def align(values: Any, index: pd.Index, what: str) -> Array:
    """Return one value for each row of `index`: a Series is matched by label, anything else by position."""
    if isinstance(values, pd.Series):
        array = _values(values)
        return array if values.index.equals(index) else array[_match_index(values.index, index, what)]
    array = as_array(values, what)
    if len(array) != len(index):
        raise MixedSelError(f"{what} has {len(array):,} values, but the data have {len(index):,} rows.")
    return array


def as_array(values: Any, what: str) -> Array:
    """Turn a sequence of any kind into an `Array`."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biuf":
        return values
    if _is_polars(values, "Series"):
        return _from_polars(values)
    if not _is_column(values) or getattr(values, "ndim", 1) != 1 or isinstance(values, Mapping | set):
        shape = f" of shape {values.shape}" if hasattr(values, "shape") else ""
        raise MixedSelError(f"{what} must hold one value for each row, not a {type(values).__name__}{shape}.")
    return _values(pd.Series(values))


def _match_index(own: pd.Index, index: pd.Index, what: str) -> np.ndarray:
    fix = "Give it the data's index, or pass .to_numpy() to match by position."
    if not own.is_unique or own.nlevels != index.nlevels:
        raise MixedSelError(
            f"{what} is a Series whose index is not the data's, and has repeated labels or other levels, so "
            f"its rows cannot be matched. {fix}"
        )
    places = own.get_indexer(index)
    if (places < 0).any():
        absent = index[places < 0][:1].tolist()[0]
        raise MixedSelError(f"{what} is a Series, matched by index, and has no row {absent!r}. {fix}")
    return places


def _holds_text(columns: pd.Index) -> bool:
    return columns.nlevels == 1 and (columns.dtype == object or isinstance(columns.dtype, pd.StringDtype))


def _is_column(values: Any) -> bool:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return sized and not isinstance(values, str | bytes)


def _is_polars(value: Any, kind: str) -> bool:
    return any(c.__name__ == kind and c.__module__.startswith("polars.") for c in type(value).__mro__)


def _values(series: pd.Series) -> Array:
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind not in "mM"
    return series.to_numpy() if plain else series.array


def _from_polars(series: Any) -> Array:
    """Convert without pyarrow, which polars does not require."""
    dtype = series.dtype
    kind = type(dtype).__name__
    if dtype.is_float():
        return series.to_numpy()
    if kind == "Boolean" or (dtype.is_integer() and "128" not in kind):
        if not series.null_count():
            return series.to_numpy()
        masked = pd.arrays.BooleanArray if kind == "Boolean" else pd.arrays.IntegerArray
        return masked(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if kind in ("Enum", "Categorical"):
        return pd.Categorical(series.to_list(), dtype.categories.to_list() if kind == "Enum" else None)
    return np.fromiter(series.to_list(), dtype=object, count=len(series))
