"""Late imports that neither Ctrl-C nor another thread can leave half done."""

from __future__ import annotations

import importlib
import os
import signal
import sys
import threading
from itertools import accumulate
from types import FrameType, ModuleType

_whole: set[str] = set()
_turn = threading.RLock()


def _renew_turn() -> None:
    """A forked process has none of the threads that may hold the lock."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_turn)


def import_whole(name: str) -> ModuleType:
    """Import a module, one thread at a time.

    Python locks each module by itself, so threads that enter one library by different modules can deadlock.
    """
    if name in _whole and name in sys.modules:
        return importlib.import_module(name)
    with _turn:
        module = _import_uninterrupted(name)
    _whole.add(name)
    return module


def _import_from_the_top(name: str) -> ModuleType:
    """Enter a library by its package, as the threads of the caller's own program are likely to."""
    return [importlib.import_module(each) for each in accumulate(name.split("."), "{}.{}".format)][-1]


def _import_uninterrupted(name: str) -> ModuleType:
    """Hold back one Ctrl-C until the module is in. A second one acts at once.

    An import that is cut short can break a library, asyncio for one, until Python restarts.
    """
    handler = signal.getsignal(signal.SIGINT)
    on_main_thread = threading.current_thread() is threading.main_thread()
    if name in sys.modules or not on_main_thread or not callable(handler):
        return _import_from_the_top(name)
    held = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(number)
        if len(held) > 1:
            held.clear()
            handler(number, frame)

    signal.signal(signal.SIGINT, hold)
    try:
        return _import_from_the_top(name)
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)
