"""Late imports that Ctrl-C cannot leave half done."""

from __future__ import annotations

import importlib
import signal
import sys
import threading
from types import FrameType, ModuleType


def import_whole(name: str) -> ModuleType:
    """Import a module, and hold back one Ctrl-C until it is in. A second one acts at once.

    An import that is cut short can break a library, asyncio for one, until Python restarts.
    """
    handler = signal.getsignal(signal.SIGINT)
    on_main_thread = threading.current_thread() is threading.main_thread()
    if name in sys.modules or not on_main_thread or not callable(handler):
        return importlib.import_module(name)
    held = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(number)
        if len(held) > 1:
            held.clear()
            handler(number, frame)

    signal.signal(signal.SIGINT, hold)
    try:
        return importlib.import_module(name)
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)
