"""Find the file behind a failed pass over a Dask frame. Readers seldom name it in their own errors."""

from __future__ import annotations

import pickletools
import re
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

from .._core.errors import MixedSelError
from .imports import import_whole

_is_path = re.compile(r"[^\n]*[/\\][^\n/\\]+(?<!\.py)").fullmatch
_MOST_NAMED = 8


def explain_failure(frame: Any, error: Exception) -> Exception:
    """An error that names the first partition that cannot be computed, and its files."""
    if isinstance(error, MemoryError | CancelledError) or type(error).__module__.startswith("distributed."):
        return RuntimeError(
            f"Dask lost or cancelled the work ({error!r}). Look in its workers' logs for the cause. If they "
            "ran out of memory, use smaller partitions."
        )
    try:
        parts = frame.to_delayed()
    except Exception:
        return MixedSelError(f"The Dask frame cannot be read: {error!r}.")
    first, stop = 0, len(parts)
    while stop - first > 1:  # which costs one more pass at most
        middle = (first + stop) // 2
        first, stop = (first, middle) if _failure(parts[first:middle]) else (middle, stop)
    if (cause := _failure(parts[first:stop])) is None:
        return RuntimeError(
            f"A pass over the Dask frame failed, though its partitions can be read: {error!r}"
        )
    return MixedSelError(
        f"Partition {first} of the Dask frame cannot be read: {cause!r}.{_source(parts[first])} "
        "Repair it, or leave it out."
    )


def _failure(parts: Sequence[Any]) -> Exception | None:
    dask = import_whole("dask")
    try:
        dask.compute(*map(dask.delayed(len), parts))
    except Exception as error:
        return error
    return None


def _source(part: Any) -> str:
    """Each reader keeps its path in an object of its own, so the paths are read off the pickled tasks."""
    tasks = import_whole("cloudpickle").dumps(dict(part.dask.cull({part.key})))
    texts = (text for _, text, _ in pickletools.genops(tasks) if isinstance(text, str))
    paths = [text for text in dict.fromkeys(texts) if _is_path(text)]
    named = " or ".join(paths[:_MOST_NAMED]) + " or another" * (len(paths) > _MOST_NAMED)
    return f" It comes from {named}." if paths else ""
