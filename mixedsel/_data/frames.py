"""One read-only view of pandas frames, other libraries' frames and dicts of arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError, did_you_mean
from . import other_frames

#: A one-dimensional NumPy array or pandas extension array, often the caller's own memory.
Array = Any

_FEW_NAMES = 200  # up to here, asking pandas for each name beats listing all of its columns
_TOP_ROWS = 20  # how far down a header is looked for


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

    def take(self, rows: np.ndarray) -> Table:
        """Those rows, which are read only as columns are asked for."""
        return _SomeRows(self, rows)

    def top(self, place: int, n_rows: int) -> list[Any]:
        """The first cells of a column, for a message; none if it cannot be read."""
        try:
            return list(self._fetch([place])[0][:n_rows])
        except MixedSelError:
            return []

    def no_column(self, name: str) -> MixedSelError:
        """The error for a name that is not a column."""
        if name in self.index.names:
            hint = " It is in the index; pass data.reset_index()."
        elif (row := self._row_holding(name)) is not None:
            hint = (
                f" That name stands among the values, in row {row}, so the header seems to have been "
                "read as data. If a title stands above it, skip that, as in "
                f"pandas.read_csv(file, header={row + (self.names[0] != '0')})."
            )
        elif len(self.names) == 1 and name in self.names[0] and set(self.names[0]) & set(";,\t|"):
            hint = f" Its only column is {self.names[0][:60]!r}; read the file with the right `sep`."
        else:
            listed = ", ".join(repr(each[:40]) for each in self.names[:6]) + ", ..." * (len(self.names) > 6)
            hint = did_you_mean(name, self.names) or f" The columns are: {listed or 'none'}."
        return MixedSelError(f"There is no column {name!r} in {self.what}.{hint}")

    def _row_holding(self, name: str) -> int | None:
        """Which of the first rows looks like a header with this name, by its having it only once."""
        columns = [self.top(place, _TOP_ROWS) for place in range(min(len(self.names), _FEW_NAMES))]
        columns += [self.index[:_TOP_ROWS].get_level_values(k) for k in range(self.index.nlevels)]
        for cells in columns:
            rows = [row for row, cell in enumerate(cells) if isinstance(cell, str) and cell.strip() == name]
            if len(rows) == 1 and not any(_is_number(c[rows[0]]) for c in columns[: len(self.names)] if c):
                return rows[0]
        return None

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


class _OtherTable(Table):
    """A frame of any library that narwhals knows."""

    def __init__(self, frame: Any, what: str) -> None:
        super().__init__(what)
        self.frame, self.index = frame, pd.RangeIndex(len(frame))

    def _keys(self) -> Sequence[Any]:
        return self.frame.columns

    def _fetch(self, places: list[int]) -> list[Array]:
        return [other_frames.read_column(self.frame.get_column(self.names[place])) for place in places]


class _SomeRows(Table):
    def __init__(self, whole: Table, rows: np.ndarray) -> None:
        super().__init__(whole.what)
        self.whole, self.rows, self.index = whole, rows, whole.index[rows]

    def _keys(self) -> Sequence[Any]:
        return self.whole._keys()

    def _fetch(self, places: list[int]) -> list[Array]:
        return [array[self.rows] for array in self.whole._fetch(places)]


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
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return _PandasTable(data, what)
    if isinstance(data, Mapping):
        return _DictTable(data, what)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _DictTable({name: data[name] for name in data.dtype.names}, what)
    if (frame := other_frames.wrap_frame(data, what)) is not None:
        return _OtherTable(frame, what)
    hint = " For one row of a frame, use data.iloc[[i]]." if isinstance(data, pd.Series) else ""
    raise MixedSelError(
        f"Give {what} as a pandas, polars or Arrow data frame or a dict of arrays, "
        f"not {type(data).__name__}.{hint}"
    )


def to_pandas(data: Any, what: str) -> Any:
    """Another library's data frame as a pandas frame, and anything else as it is."""
    if (frame := other_frames.wrap_frame(data, what)) is None:
        return data
    table = _OtherTable(frame, what)
    columns = dict(zip(table.names, map(as_series, table.arrays(table.names)), strict=True))
    return pd.DataFrame(columns, copy=False)


def as_series(values: Any) -> pd.Series:
    """A Series of any values. pandas' own string dtype cannot hold undecodable text."""
    try:
        return pd.Series(values)
    except UnicodeError:
        return pd.Series(values, dtype=object)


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
    if (series := other_frames.wrap_series(values)) is not None:
        return other_frames.read_column(series)
    if not _is_column(values) or getattr(values, "ndim", 1) != 1 or isinstance(values, Mapping | set):
        shape = f" of shape {values.shape}" if hasattr(values, "shape") else ""
        raise MixedSelError(f"{what} must hold one value for each row, not a {type(values).__name__}{shape}.")
    return _values(as_series(values))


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


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real) and not pd.isna(cell)


def _is_column(values: Any) -> bool:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return sized and not isinstance(values, str | bytes)


def _values(series: pd.Series) -> Array:
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind not in "mM"
    return series.to_numpy() if plain else series.array
