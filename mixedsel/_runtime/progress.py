"""A progress bar for fits that take a while."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any

from .imports import import_whole

_DELAY = 2.0  # seconds before a bar appears by itself


def _is_watched() -> bool:
    """Whether a person is likely to see the output: a terminal or a notebook, and not a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A tqdm bar that is made only once it is due, so that a quick fit never imports tqdm."""

    def __init__(self, progress: bool | str, label: str, unit: str, total: int = 0) -> None:
        self._label, self._unit, self._total, self._done = label, unit, total, 0
        self._bar: Any = None
        self._due, self._lock = float("inf"), threading.Lock()
        if progress is True or (progress == "auto" and _is_watched()):
            self._due = time.monotonic() + (0 if progress is True else _DELAY)

    def extend(self, more: int) -> None:
        self._total += more

    def reach(self, done: int) -> None:
        self._done = done
        self.refresh()

    def refresh(self) -> None:
        """Redraw the bar if it is due. Any thread may call this."""
        with self._lock:
            if time.monotonic() >= self._due:
                self._draw()

    def _draw(self) -> None:
        if self._bar is None:
            self._bar = import_whole("tqdm.auto").tqdm(
                desc=self._label,
                unit=self._unit,
                total=self._total,
                initial=self._done,
                leave=False,
                miniters=0,
            )
        self._bar.total = self._total
        self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        with self._lock:
            self._due = float("inf")
            if self._bar is not None:
                self._bar.close()
