"""Frames and columns of polars, Arrow and other libraries. This is the only file that uses narwhals."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError
from .._runtime.imports import import_whole

#: What never needs narwhals, and so does not load it.
_FAMILIAR = (
    np.ndarray,
    list,
    tuple,
    range,
    pd.DataFrame,
    pd.Series,
    pd.Index,
    pd.api.extensions.ExtensionArray,
)


def _narwhals() -> ModuleType:
    return import_whole("narwhals.stable.v2")


def wrap_frame(data: Any, what: str) -> Any:
    """Another library's frame as narwhals'; None for anything else. A lazy frame is refused."""
    if isinstance(data, _FAMILIAR):
        return None
    if _is_dask(data) and hasattr(data, "columns"):  # narwhals needs a plug-in even to recognise it
        raise _lazy(data, what)
    nw = _narwhals()
    try:
        frame = nw.from_native(_as_arrow_table(data), pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise MixedSelError(f"Columns of {what} share a name; rename or drop all but one. {error}") from None
    if isinstance(frame, nw.LazyFrame):
        raise _lazy(data, what)
    return frame if isinstance(frame, nw.DataFrame) else None


def wrap_series(values: Any) -> Any:
    """Another library's column as narwhals'; None for anything else."""
    if isinstance(values, _FAMILIAR) or _is_dask(values):
        return None
    if _is_arrow(values, "Array"):
        values = import_whole("pyarrow").chunked_array([values])
    series = _narwhals().from_native(values, series_only=True, pass_through=True)
    return series if isinstance(series, _narwhals().Series) else None


def read_column(series: Any) -> Any:
    """A NumPy or pandas array with the same values. It needs no pyarrow, which polars does not require."""
    try:
        return _read(series, _narwhals())
    except UnicodeError as error:
        raise MixedSelError(
            f"The column {series.name!r} holds text that is not UTF-8 ({error}). Read the file with its "
            "own encoding."
        ) from None


def _read(series: Any, nw: ModuleType) -> Any:
    dtype = series.dtype
    if dtype.is_float():
        return series.to_numpy()
    if dtype == nw.Boolean or (dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)):
        if not series.null_count():
            return series.to_numpy()
        masked, zero = (pd.arrays.BooleanArray, False) if dtype == nw.Boolean else (pd.arrays.IntegerArray, 0)
        return masked(series.fill_null(zero).to_numpy(), series.is_null().to_numpy())
    if dtype == nw.Datetime:  # Python's datetime has no nanoseconds, and NumPy's is in UTC
        times = pd.DatetimeIndex(series.to_numpy())
        return (times.tz_localize("UTC").tz_convert(dtype.time_zone) if dtype.time_zone else times).array
    if dtype == nw.Duration:
        return pd.TimedeltaIndex(series.to_numpy()).array
    if dtype in (nw.Enum, nw.Categorical):
        return _categorical(series, nw)
    values = np.fromiter(series.to_list(), dtype=object, count=len(series))
    if dtype == nw.Time and len(set(values)) < series.n_unique():
        raise MixedSelError(
            f"The column {series.name!r} has times of day that differ only in nanoseconds, which Python's "
            "cannot hold. Cast it to a duration."
        )
    return values


def _categorical(series: Any, nw: ModuleType) -> pd.Categorical:
    """The order of a polars Categorical is an accident of reading, unlike that of an Enum or a dictionary."""
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas().array
    if not series.implementation.is_polars():
        return series.to_pandas().array
    return pd.Categorical(series.to_list(), series.dtype.categories if series.dtype == nw.Enum else None)


def _lazy(data: Any, what: str) -> MixedSelError:
    calls = (call for call in ("collect", "compute", "df", "to_pandas") if hasattr(type(data), call))
    return MixedSelError(
        f"Give {what} in memory, not as a lazy {type(data).__name__}. Call .{next(calls, 'collect')}() first."
    )


def _is_dask(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def _as_arrow_table(data: Any) -> Any:
    return import_whole("pyarrow").Table.from_batches([data]) if _is_arrow(data, "RecordBatch") else data


def _is_arrow(value: Any, kind: str) -> bool:
    return any(c.__name__ == kind and c.__module__.startswith("pyarrow.") for c in type(value).__mro__)
