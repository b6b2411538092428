"""Work on the partitions of a Dask frame, where they lie, on whichever scheduler Dask is set to use."""

from __future__ import annotations

import os
import sys
import uuid
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, TypeVar

import pandas as pd

from .._core.errors import MixedSelError
from .imports import import_whole
from .parallel import one_blas_thread
from .progress import Progress
from .unreadable import explain_failure

Summary = TypeVar("Summary")


def is_dask_frame(data: Any) -> bool:
    return "dask.dataframe" in sys.modules and isinstance(data, sys.modules["dask.dataframe"].DataFrame)


def is_dask_series(data: Any) -> bool:
    return "dask.dataframe" in sys.modules and isinstance(data, sys.modules["dask.dataframe"].Series)


def empty_frame(frame: Any) -> pd.DataFrame:
    """The columns and their types. Whether a column of objects holds numbers is for its values to say."""
    empty = import_whole("dask.dataframe.utils").make_meta(frame)
    return empty.astype({name: "string" for name, dtype in empty.dtypes.items() if dtype == "object"})


def map_lazily(frame: Any, function: Callable[[pd.DataFrame], Any]) -> Any:
    """A Dask series or frame. The function first sees no rows, so a missing column is refused at once."""
    meta = function(import_whole("dask.dataframe.utils").make_meta(frame))
    return frame.map_partitions(_Opaque(function), meta=meta)


class Partitions:
    """A frame that is reduced in passes. Each reads the data once, and sends back one summary."""

    def __init__(self, frame: Any, n_jobs: int | None, progress: bool | str) -> None:
        self._frame, self._progress, self._passes = frame, progress, 0
        self._threads = n_jobs if n_jobs and n_jobs > 0 else None
        scheduler = getattr(import_whole("dask.base").get_scheduler(collections=[frame]), "__self__", None)
        self._client: Any = scheduler if hasattr(scheduler, "scheduler_info") else None

    def memory(self) -> tuple[float, float]:
        """The bytes that the caller may use, and those of the smallest worker."""
        if find_spec("distributed"):  # which knows a container's limit too
            own = import_whole("distributed.system").MEMORY_LIMIT
        else:
            own = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 2**33
        workers = self._client.scheduler_info()["workers"].values() if self._client else ()
        return own, min((each["memory_limit"] for each in workers if each["memory_limit"]), default=own)

    def reduce(
        self, summarise: Callable[[pd.DataFrame, int], Summary], join: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        """Summarise each numbered partition, and join neighbours in pairs.

        The pairs are fixed, so the result does not depend on which worker does what, or how often.
        """
        self._passes += 1
        bar = Progress(self._progress, f"Reading, pass {self._passes}", "partition")
        try:
            return self._reduce(summarise, join, bar)
        except MixedSelError:
            raise
        except Exception as error:
            raise explain_failure(self._frame, error) from error
        finally:
            bar.close()

    def _reduce(self, summarise: Callable[..., Any], join: Callable[..., Any], bar: Progress) -> Any:
        dask = import_whole("dask")
        level = self._frame.map_partitions(
            _OnPartition(summarise), meta=(None, object), enforce_metadata=False, transform_divisions=False
        ).to_delayed()
        ticks = [dask.delayed(_tick)(each) for each in level]
        joined = dask.delayed(_Opaque(join), name="join")
        bar.extend(len(ticks))
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            level = [joined(*pair) for pair in pairs] + level[len(level) // 2 * 2 :]
        if self._client is not None:
            return self._on_cluster(level[0], ticks, bar)
        waiting = {each.key for each in ticks}

        def count(key: Any, *_: Any) -> None:
            waiting.discard(key)
            bar.reach(len(ticks) - len(waiting))

        callbacks = [*import_whole("dask.callbacks").Callback.active, (None, None, None, count, None)]
        return dask.compute(level[0], *ticks, callbacks=callbacks, num_workers=self._threads)[0]

    def _on_cluster(self, root: Any, ticks: list[Any], bar: Progress) -> Any:
        result, *futures = self._client.compute([root, *ticks])
        try:
            finished = import_whole("distributed").as_completed([result, *futures], loop=self._client.loop)
            for done, future in enumerate(finished, 1):
                if future is result:  # which fails as soon as any task does
                    break
                future.release()  # or the loss of its worker would have the partition read again
                bar.reach(done)
            return result.result()
        finally:
            for future in (result, *futures):
                future.release()


def _tick(_: Any) -> None:
    """Tells the caller that a partition is done, without holding its summary."""


class _Opaque:
    """A function with its data, which Dask would otherwise hash, search for keys and rebuild."""

    __name__ = "mixedsel"  # the tasks' label on the dashboard

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._token = function, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, *arguments: Any) -> Any:
        with one_blas_thread():
            return self._function(*arguments)


class _OnPartition(_Opaque):
    def __call__(self, frame: pd.DataFrame, partition_info: Any = None) -> Any:
        return super().__call__(frame, partition_info["number"])
