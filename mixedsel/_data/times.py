"""Times as labels, which keep their nanoseconds and the hour that repeats when the clocks go back."""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import suppress

import pandas as pd

from .frames import Array

_is_zone = re.compile(r"[A-Z][\w+-]*(?:/[\w+-]+)*").fullmatch  # a name in the tz database, never a path


def as_times(array: Array) -> Array:
    """Python's datetimes as pandas' own, since Python takes the two passes of an hour to be equal."""
    if array.dtype != object or pd.api.types.infer_dtype(array, skipna=True) != "datetime":
        return array
    with suppress(ValueError, TypeError):  # several zones
        return pd.DatetimeIndex(array).array
    return array


def instant(key: Hashable) -> Hashable:
    """A key that hashes alike in every zone, which a time in a repeated hour does not."""
    return key.tz_convert("UTC") if isinstance(key, pd.Timestamp) and key.tz is not None else key


def time_to_json(time: pd.Timestamp) -> dict[str, str]:
    zone = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
    return {"time": time.isoformat(), **({"zone": zone} if zone else {})}


def time_from_json(state: dict[str, str]) -> pd.Timestamp:
    """The offset fixes the instant, so a zone that is unknown here can be done without."""
    time = pd.Timestamp(state["time"])
    if _is_zone(state.get("zone", "")):
        with suppress(LookupError, OSError, ValueError):
            return time.tz_convert(state["zone"])
    return time
