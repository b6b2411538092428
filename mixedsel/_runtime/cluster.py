"""Runs tasks on the Dask cluster of joblib's "dask" backend.

Tasks go straight to the client. Through joblib, their arguments would be scattered to single workers, and a
call would wait for ever once such a worker died.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

_MOST_LOSSES = 3  # of all copies of the data, in a row, before giving up


def on_worker() -> bool:
    """Whether this thread is running a Dask task."""
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True


class Cluster:
    """Sends `shared` once, and again only if every worker that held it has died."""

    def __init__(self, backend: Any, shared: Any, report: Callable[[Any], Any]) -> None:
        self._backend, self._client = backend, backend.client
        self._shared, self._report = shared, report
        self._remote: Any = None

    def __enter__(self) -> Cluster:
        self._send()
        return self

    def __exit__(self, *details: Any) -> None:
        self._remote.release()

    def _send(self) -> None:
        self._backend.effective_n_jobs(-1)  # waits for a worker, for as long as the backend was told to
        (self._remote,) = self._client.scatter([self._shared], broadcast=True, hash=False)

    def map(self, task: Callable[[Any, Any], Any], items: Sequence[Any]) -> list[Any]:
        """`task(shared, item)` for each item. `report` hears each result as it arrives."""
        results: dict[int, Any] = {}
        losses = 0
        while left := {index: item for index, item in enumerate(items) if index not in results}:
            if losses > _MOST_LOSSES:
                raise RuntimeError(
                    f"The Dask cluster lost or cancelled the work {losses} times in a row. Look in its "
                    "workers' logs for the cause, such as too little memory."
                )
            if losses:
                self._remote.release()
                self._send()
            arrived = self._attempt(task, left)
            results.update(arrived)
            losses = 1 if arrived else losses + 1
        return [results[index] for index in range(len(items))]

    def _attempt(self, task: Callable[[Any, Any], Any], items: dict[int, Any]) -> dict[int, Any]:
        """The results that arrive before the data are lost; all of them, as a rule."""
        from distributed import as_completed

        options = {**self._backend.submit_kwargs, "pure": False}
        futures, results = {}, {}
        try:
            for index, item in items.items():
                futures[self._client.submit(_Call(task, item), self._remote, **options)] = index
            for future in as_completed(futures, loop=self._client.loop):
                results[futures[future]] = self._report(future.result())
        except CancelledError:  # how Dask ends the tasks whose data are gone
            pass
        finally:
            for future in futures:
                future.release()
        return results


class _Call:
    """A task with its item, which Dask would otherwise search for keys and rebuild."""

    __name__ = "mixedsel"  # the tasks' label on the dashboard

    def __init__(self, task: Callable[[Any, Any], Any], item: Any) -> None:
        self._task, self._item = task, item

    def __call__(self, shared: Any) -> Any:
        return self._task(shared, self._item)
