"""The solver: arrays in, frozen records out."""

from importlib.util import find_spec

if find_spec(f"{__name__}.engine") is None:
    raise ImportError(
        f"mixedsel's solver in {__path__[0]} is not compiled for this Python. Build it by running "
        "`python -m pip install -e .` at the top of the checkout, which needs a C compiler. If mixedsel is "
        "already installed, the checkout is hiding it: start Python in another folder."
    )

from .engine import Engine
from .held_out import Predictor, set_worst_apart
from .linalg.elimination import Nesting
from .path import Walk, fit_adaptive, fit_as_written, fit_at, fit_of_size, fit_terms, list_from_top
from .problem import ABSENT, FIXED, RANDOM, Problem, Settings, Snapshot, roles_in, roles_of, varies
from .subsample import Poll, Subsample, make_subsamples
from .units import Units

__all__ = [
    "ABSENT",
    "FIXED",
    "RANDOM",
    "Engine",
    "Nesting",
    "Poll",
    "Predictor",
    "Problem",
    "Settings",
    "Snapshot",
    "Subsample",
    "Units",
    "Walk",
    "fit_adaptive",
    "fit_as_written",
    "fit_at",
    "fit_of_size",
    "fit_terms",
    "list_from_top",
    "make_subsamples",
    "roles_in",
    "roles_of",
    "set_worst_apart",
    "varies",
]
