"""Subset selection in linear and generalised linear mixed models."""

import typing as _typing

from ._core.control import Control
from ._core.errors import MixedSelError, MixedSelWarning
from ._core.version import VERSION as __version__  # noqa: F401
from ._runtime import imports as _imports

if _typing.TYPE_CHECKING:
    from ._api.fitting import fit, fit_path
    from ._api.simulate import simulate
    from ._resampling import Stability, split_inference, stability
    from ._results import Path, Result, compare, load

__all__ = [
    "Control",
    "MixedSelError",
    "MixedSelWarning",
    "Path",
    "Result",
    "Stability",
    "compare",
    "fit",
    "fit_path",
    "load",
    "simulate",
    "split_inference",
    "stability",
]

# These are imported on first use, as SciPy takes longer to import than most fits take to run.
_HOMES = {
    "Path": "_results",
    "Result": "_results",
    "Stability": "_resampling",
    "compare": "_results",
    "fit": "_api.fitting",
    "fit_path": "_api.fitting",
    "load": "_results",
    "simulate": "_api.simulate",
    "split_inference": "_resampling",
    "stability": "_resampling",
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mixedsel' has no attribute {name!r}")
        globals()[name] = getattr(_imports.import_whole(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
