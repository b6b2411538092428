"""Refuse numbers so large or so small that variances computed from them would overflow or vanish."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices
from .redundancy import holds_throughout

LARGEST = 1e60


def check_magnitudes(x: Floats, live: Indices, names: Sequence[str]) -> None:
    """The columns of `x` are not all zero in the `live` rows."""
    with np.errstate(over="ignore"):
        if np.einsum("ij,ij->", x, x) > LARGEST**2:
            _refuse(names[int(np.einsum("ij,ij->j", x, x).argmax())], "large")
    tiny = holds_throughout(x, live, lambda block, _: np.abs(block) < 1 / LARGEST)
    if tiny.any():
        _refuse(names[int(tiny.argmax())], "small")


def _refuse(name: str, size: str) -> None:
    raise MixedSelError(
        f"The values of {name!r} are too {size} to compute with. "
        f"Rescale them to a size between {1 / LARGEST:g} and {LARGEST:g}."
    )
