"""The package's error and warning, and helpers that word them."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class MixedSelError(ValueError):
    """Input that mixedsel cannot use. The message names the cause and the fix."""


class MixedSelWarning(UserWarning):
    """Something about the data or the fit that deserves a look."""


def outside_frame() -> tuple[FrameType | None, int]:
    """The first calling frame outside this package, and its stack level as this function's caller sees it."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> None:
    """Issue a `MixedSelWarning` that points at the user's code."""
    warnings.warn(message, MixedSelWarning, stacklevel=outside_frame()[1])


def did_you_mean(name: object, known: Iterable[object]) -> str:
    """Return a sentence, with a leading space, naming the nearest known name; empty if none is near."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: Any, choices: Sequence[str | None]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        listed = ", ".join(map(repr, choices))
        hint = did_you_mean(value, filter(None, choices)) if isinstance(value, str) else ""
        raise MixedSelError(f"{argument}={value!r} is not known; use one of {listed}.{hint}")


def check_flag(argument: str, value: Any) -> None:
    """Refuse anything but True or False, be it Python's or NumPy's."""
    if not (isinstance(value, bool) or (getattr(value, "dtype", None) == "bool" and value.shape == ())):
        raise MixedSelError(f"{argument} must be True or False, not {value!r}.")


def check_probability(argument: str, value: Any, example: float) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise MixedSelError(f"{argument} must be a number between 0 and 1, such as {example}, not {value!r}.")


def check_count(argument: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, refusing anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise MixedSelError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_seed(seed: Any) -> int:
    """Return a whole number to seed with: this one, one drawn from a generator, or for None a fresh one."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return check_count("seed", seed, 0)
