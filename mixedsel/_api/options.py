"""Checks the arguments that steer selection."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._core.control import Control
from .._core.errors import MixedSelError, check_choice, check_count, check_seed, warn
from .._refit import METHODS
from .._tuning import Loss

MAX_TERMS, FOLDS = 100, 5  # the defaults


@dataclass(frozen=True, eq=False)
class Options:
    """The checked arguments. `alphas` and `ridges` are None for "auto"."""

    select: str | None  #: "auto", "cv", "validation", "ebic", "bic", "aic", "lam", "size" or None
    method: str | None  #: of the final estimates
    validation: Any
    folds: Any
    holdout: str
    by: str | None  #: the grouping factor that is held out or halved
    loss: Loss | None
    lam: float | None
    size: int | None
    alphas: tuple[float, ...] | None
    ridges: tuple[float, ...] | None
    keep: Any
    keep_random: Any
    penalty_factor: Mapping[Any, float]
    max_terms: int
    local_search: bool
    seed: int
    n_jobs: int | None
    progress: bool | str
    control: Control


def make_options(
    *,
    select: str | None = "auto",
    method: str | None = None,
    validation: Any = None,
    folds: Any = None,
    holdout: str | None = None,
    by: str | None = None,
    loss: Loss | None = None,
    lam: float | None = None,
    size: int | None = None,
    alpha: Any = None,
    ridge: Any = None,
    keep: Any = (),
    keep_random: Any = (),
    penalty_factor: Any = None,
    max_terms: int = MAX_TERMS,
    local_search: bool = True,
    seed: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    control: Control | None = None,
) -> Options:
    check_choice("select", select, ("auto", "cv", "ebic", "bic", "aic", None))
    check_choice("method", method, (*METHODS, None))
    tuning = (validation, folds, holdout, loss, lam, size, alpha, ridge)
    if select == "auto" and any(value is not None for value in tuning):
        select = "cv"
    folds, holdout = FOLDS if folds is None else folds, "rows" if holdout is None else holdout
    check_choice("holdout", holdout, ("rows", "groups"))
    if not isinstance(progress, bool):
        check_choice("progress", progress, ("auto",))
    _require(loss is None or callable(loss), "loss", "a function loss(y, mean) that returns a number", loss)
    _require(isinstance(local_search, bool | np.bool_), "local_search", "True or False", local_search)
    _require(control is None or isinstance(control, Control), "control", "a mixedsel.Control", control)
    is_jobs = n_jobs is None or (isinstance(n_jobs, Integral) and n_jobs != 0)
    _require(is_jobs, "n_jobs", "a number of threads, or -1 or None for every core", n_jobs)
    options = Options(
        select=_way(select, validation=validation, lam=lam, size=size),
        method=method,
        validation=validation,
        folds=check_count("folds", folds, 2) if np.isscalar(folds) and not isinstance(folds, str) else folds,
        holdout=holdout,
        by=by,
        loss=loss,
        lam=None if lam is None else non_negative("lam", lam),
        size=None if size is None else check_count("size", size, 0),
        alphas=_grid("alpha", alpha),
        ridges=_grid("ridge", ridge),
        keep=() if keep is None else keep,
        keep_random=() if keep_random is None else keep_random,
        penalty_factor=_penalty_factors(penalty_factor),
        max_terms=check_count("max_terms", max_terms, 0),
        local_search=bool(local_search),
        seed=check_seed(seed),
        n_jobs=n_jobs,
        progress=progress,
        control=control or Control(),
    )
    for value in options.alphas or ():
        _require(0 < value <= 1, "alpha", "above 0 and at most 1", value)
    _refuse_idle_arguments(options)
    _warn_of_ignored_arguments(options)
    return options


def _require(condition: bool, argument: str, wanted: str, value: Any) -> None:
    if not condition:
        raise MixedSelError(f"{argument} must be {wanted}, not {value!r}.")


def non_negative(argument: str, value: Any) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    _require(is_number and 0 <= value < math.inf, argument, "a finite number of at least 0", value)
    return float(value)


def numbers(argument: str, values: Any) -> tuple[float, ...]:
    """One or more finite numbers of at least 0, without repeats."""
    is_sequence = (
        isinstance(values, Iterable) and not isinstance(values, str) and np.ndim(values := list(values))
    )
    checked = tuple(dict.fromkeys(non_negative(argument, v) for v in (values if is_sequence else [values])))
    _require(bool(checked), argument, "one or more numbers", values)
    return checked


def _grid(argument: str, value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if isinstance(value, str):
        _require(value == "auto", argument, "a number, a sequence of numbers or 'auto'", value)
        return None
    return numbers(argument, value)


def _penalty_factors(given: Any) -> dict[Any, float]:
    _require(given is None or hasattr(given, "items"), "penalty_factor", "a dict by term name", given)
    items = () if given is None else given.items()
    return {name: non_negative(f"penalty_factor[{name!r}]", value) for name, value in items}


def _way(select: str | None, **ways: Any) -> str | None:
    given = [name for name, value in ways.items() if value is not None]
    if len(given) > 1 or (given and select != "cv" and not (select is None and given != ["validation"])):
        named = [f"{name}=" for name in given] + ([f"select={select!r}"] if select != "cv" else [])
        raise MixedSelError(f"{' and '.join(named)} each say how to choose the model; give only one of them.")
    return given[0] if given else select


def _spelt(options: Options) -> str:
    select = options.select
    return f"{select}=" if select in ("validation", "lam", "size") else f"select={select!r}"


def _refuse_idle_arguments(options: Options) -> None:
    """An argument that would be ignored is more likely a misunderstanding than a wish."""
    select, how = options.select, _spelt(options)
    idle = {
        "folds": select != "cv" and not (isinstance(options.folds, int) and options.folds == FOLDS),
        "holdout": select not in ("cv", "validation") and options.holdout != "rows",
        "loss": select not in ("cv", "validation") and options.loss is not None,
        "penalty_factor": select is None and bool(options.penalty_factor),
    }
    if select is None and options.method and any(options.ridges or ()):
        raise MixedSelError(f"method={options.method!r} fits with no ridge; leave method= or ridge= out.")
    for argument, is_idle in idle.items():
        if is_idle:
            raise MixedSelError(f"{argument}= has no effect with {how}; leave one of them out.")
    for argument, values in (("alpha", options.alphas), ("ridge", options.ridges)):
        if select in (None, "lam", "size") and values is not None and len(values) > 1:
            raise MixedSelError(f"{how} skips tuning, so {argument} must be one number, not {values}.")


def refuse_idle_factor(options: Options) -> None:
    """For a single fit; the resampling functions always have a use for `by`."""
    if options.by is not None and options.holdout != "groups" and not hasattr(options.folds, "get_n_splits"):
        raise MixedSelError("by= names the factor for holdout='groups'; give that too, or leave by= out.")


def _warn_of_ignored_arguments(options: Options) -> None:
    """These are not refused, as programs that give them must go on running."""
    ignored = {
        "max_terms": options.select in (None, "size") and options.max_terms != MAX_TERMS,
        "alpha": options.select is None and options.alphas is not None,
        "local_search": options.select is None and not options.local_search,
    }
    if names := [f"{name}=" for name, is_ignored in ignored.items() if is_ignored]:
        verb, them = ("has", "it") if len(names) == 1 else ("have", "them")
        reason = "fits every term" if options.select is None else "sets the number of terms"
        listed = ", ".join([*names[:-2], " and ".join(names[-2:])])
        warn(f"{listed} {verb} no effect with {_spelt(options)}, which {reason}. Drop {them}.")
