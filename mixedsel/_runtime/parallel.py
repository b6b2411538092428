"""Runs independent fits on threads, or wherever `joblib.parallel_config` says."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeVar

from .cluster import Cluster, on_worker
from .imports import import_whole
from .progress import Progress

Shared = TypeVar("Shared")
Poll = Callable[[], None]
Task = Callable[[Any, Any], Any]  # of the shared data and one item

_TICK = 0.1  # seconds; a wait without a timeout is deaf to Ctrl-C on Windows

_task = threading.local()  # `poll` is set while this thread runs a task
_blas_lock = threading.Lock()
_blas_users: list[Any] = []


class _CancelledError(Exception):
    """Ends a worker thread's task after Ctrl-C or an error elsewhere."""


def _carry_on() -> None:
    """The poll of a task that nothing here can cancel."""


@functools.cache
def _thread_pools() -> Any:
    import_whole("scipy.linalg")  # loads SciPy's BLAS, so that it is found
    return import_whole("threadpoolctl").ThreadpoolController()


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


def _run(function: Callable[..., Any], poll: Poll, shared: Any, item: Any) -> Any:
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
    another's task runs serially, and by default so does one inside any joblib or Dask task.
    """

    def __init__(self, shared: Shared, *, n_jobs: int | None, progress: bool | str, label: str) -> None:
        self._nested = getattr(_task, "poll", None) is not None
        self._shared, self._n_jobs, self._done = shared, n_jobs, 0
        self._progress = Progress(False if self._nested else progress, label, "fit")
        self._cancelled, self._stack = threading.Event(), ExitStack()
        self._poll: Poll = _task.poll if self._nested else self._progress.refresh
        self._map: Callable[[Task, Sequence[Any]], list[Any]] = self._map_here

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
        del self._map, self._poll  # they refer back to the pool, and would keep the shared data alive
        self._stack.__exit__(*details)

    def map(self, function: Callable[[Shared, Any, Poll], Any], items: Sequence[Any]) -> list[Any]:
        self._progress.extend(len(items))
        return self._map(functools.partial(_run, function, self._poll), items)

    def _start_workers(self, stack: ExitStack) -> None:
        joblib = import_whole("joblib.parallel")
        backend = joblib.get_active_backend(prefer="threads")[0]
        if getattr(backend, "client", None) is not None:
            if not on_worker():
                cluster = stack.enter_context(Cluster(backend, self._shared, self._count))
                self._poll, self._map = _carry_on, cluster.map
            return
        default = 1 if backend.nesting_level or on_worker() else joblib.get_active_backend()[1] or -1
        n_jobs = backend.effective_n_jobs(self._n_jobs or default)
        if n_jobs == 1:
            return
        self._poll = self._check if getattr(backend, "uses_threads", False) else _carry_on
        if type(backend) is joblib.ThreadingBackend:
            # joblib's own pool would not wait for its threads after Ctrl-C, and idles between results.
            threads = ThreadPoolExecutor(n_jobs, thread_name_prefix="mixedsel")
            stack.callback(threads.shutdown, cancel_futures=True)
            self._map = functools.partial(self._map_on_threads, threads)
        else:
            form = "generator" if backend.supports_return_generator else "list"
            parallel = joblib.Parallel(n_jobs, prefer="threads", batch_size=1, return_as=form)
            self._map = functools.partial(self._map_through_joblib, stack.enter_context(parallel))

    def _map_here(self, task: Task, items: Sequence[Any]) -> list[Any]:
        return [self._count(task(self._shared, item)) for item in items]

    def _map_on_threads(self, threads: ThreadPoolExecutor, task: Task, items: Sequence[Any]) -> list[Any]:
        futures = [threads.submit(task, self._shared, item) for item in items]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _TICK, FIRST_COMPLETED)
            for future in done:
                self._count(future.result())
            self._progress.refresh()
        return [future.result() for future in futures]

    def _map_through_joblib(self, parallel: Any, task: Task, items: Sequence[Any]) -> list[Any]:
        from joblib import delayed

        return [self._count(result) for result in parallel(delayed(task)(self._shared, x) for x in items)]

    def _check(self) -> None:
        if self._cancelled.is_set():
            raise _CancelledError

    def _count(self, result: Any) -> Any:
        self._done += 1
        self._progress.reach(self._done)
        return result
