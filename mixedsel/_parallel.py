"""Runs independent fits on threads or on a Dask cluster, through joblib."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeVar

from ._progress import Progress

Shared = TypeVar("Shared")
Poll = Callable[[], None]

_task = threading.local()  # `poll` is set while this thread runs a task
_blas_lock = threading.Lock()
_blas_users: list[Any] = []


class _CancelledError(Exception):
    """Ends a worker thread's task after Ctrl-C or an error elsewhere."""


def _carry_on() -> None:
    """The poll of a task that nothing here can cancel."""


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. The setting is global, so overlapping fits share one hold."""
    with _blas_lock:
        _blas_users.append(
            _blas_users[0] if _blas_users else _thread_pools().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_users.pop()
            if not _blas_users:
                limit.restore_original_limits()


@contextmanager
def single_fit(progress: bool | str, total: int) -> Iterator[tuple[Poll, Callable[[int], None]]]:
    """Give one fit on this thread its poll, and a function to which it reports its number of terms."""
    outer = getattr(_task, "poll", None)
    bar = Progress(False if outer else progress, "Fitting", "term", total)
    try:
        with one_blas_thread():
            yield outer or bar.refresh, bar.reach
    finally:
        bar.close()


def _run(function: Callable[..., Any], shared: Any, item: Any, poll: Poll) -> Any:
    outer, _task.poll = getattr(_task, "poll", None), poll
    try:
        poll()
        with one_blas_thread():
            return function(shared, item, poll)
    finally:
        _task.poll = outer


class Pool(Generic[Shared]):
    """Maps `function(shared, item, poll)` over items, as often as needed, with one copy of `shared`.

    `n_jobs=None` takes the number from `joblib.parallel_config`, or else uses every core. A pool inside
    another's task runs serially.
    """

    def __init__(self, shared: Shared, *, n_jobs: int | None, progress: bool | str, label: str) -> None:
        self._nested = getattr(_task, "poll", None) is not None
        self._shared: Any = shared
        self._n_jobs, self._done = n_jobs, 0
        self._progress = Progress(False if self._nested else progress, label, "fit")
        self._cancelled, self._stack = threading.Event(), ExitStack()
        self._parallel: Any = None
        self._poll: Poll = _task.poll if self._nested else self._progress.refresh

    def __enter__(self) -> Pool[Shared]:
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            stack.callback(self._progress.close)
            if not self._nested:
                self._start_workers(stack)
            stack.callback(self._cancelled.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *details: Any) -> None:
        self._stack.__exit__(*details)

    def _start_workers(self, stack: ExitStack) -> None:
        from joblib.parallel import Parallel, get_active_backend

        backend: Any = get_active_backend(prefer="threads")[0]
        n_jobs = self._n_jobs or get_active_backend()[1] or -1
        client = getattr(backend, "client", None)
        if client is not None:
            # Every worker gets a replica, so the loss of one worker loses no data.
            (self._shared,) = client.scatter([self._shared], broadcast=True, hash=False)
            stack.callback(self._shared.release)
            n_jobs = -1
        elif backend.effective_n_jobs(n_jobs) == 1:
            return
        self._poll = self._check if getattr(backend, "uses_threads", False) and client is None else _carry_on
        form = "generator" if backend.supports_return_generator else "list"
        self._parallel = stack.enter_context(Parallel(n_jobs, prefer="threads", batch_size=1, return_as=form))

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise _CancelledError
        self._progress.refresh()

    def map(self, function: Callable[[Shared, Any, Poll], Any], items: Sequence[Any]) -> list[Any]:
        self._progress.extend(len(items))
        if self._parallel is None:
            return [self._count(_run(function, self._shared, item, self._poll)) for item in items]
        from joblib import delayed

        results = self._parallel(delayed(_run)(function, self._shared, item, self._poll) for item in items)
        return [self._count(result) for result in results]

    def _count(self, result: Any) -> Any:
        self._done += 1
        self._progress.reach(self._done)
        return result
