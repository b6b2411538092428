"""The fixed list of operators and functions that a formula may use."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Floats
from ..limits import MAX_DEGREE
from . import bases, intervals, splines
from .bases import State
from .empirical import Empirical
from .factors import FACTORS


def _logical(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a test give 0 or 1, and NaN where an operand is missing."""

    def test(a: Any, b: Any = 0.0) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, function(a, b))

    return test


def _power(base: Any, exponent: Any) -> Any:
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


def _log(x: Any, base: Any = math.e) -> Any:
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0) -> Any:
    return np.round(x, int(digits))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _unary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Hide a ufunc's second argument, which is an array to write into."""
    return lambda x: function(x)


def _binary(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda a, b: function(a, b)


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
BINARY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    **dict.fromkeys(("^", "**"), _power),
    **dict.fromkeys(("%%", "%"), np.mod),
    **dict.fromkeys(("%/%", "//"), np.floor_divide),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
    **{symbol: _logical(function) for symbol, function in COMPARISONS.items()},
}
UNARY: dict[str, Callable[..., Any]] = {"+": np.positive, "-": np.negative, "!": _logical(np.equal)}

_NUMPY_NAMES = (
    *("log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh"),
)
_R_NAMES = {"ceiling": "ceil", "pmin": "minimum", "pmax": "maximum"} | {
    name.replace("arc", "a"): name for name in _NUMPY_NAMES if name.startswith("arc")
}

#: Functions of numbers that treat each row by itself.
ROWWISE: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in _NUMPY_NAMES},
    **{name: _binary(getattr(np, name)) for name in ("minimum", "maximum")},
    "power": _power,
    "log": _log,
    "round": _round,
    "clip": lambda x, lower, upper: np.clip(x, lower, upper),
    "ifelse": _ifelse,
    "where": _ifelse,
}
ROWWISE |= {r_name: ROWWISE[name] for r_name, name in _R_NAMES.items()}


@dataclass(frozen=True)
class Stateful:
    """A transform that learns from the training rows and applies what it learnt to any rows."""

    fit: Callable[..., State]  #: takes the values that are present, then the options
    apply: Callable[[Floats, State], Any]
    width: Callable[[State], int] | None = None  #: for a basis, its number of columns
    by_moments: bool = False  #: `fit` takes those values as `Empirical`


def _fit_scale(x: Empirical, center: Any = True, scale: Any = True, ddof: Any = 1) -> State:
    centre = float(x.mean if center is True else center)
    if scale is True:
        constant = np.ptp(x.values) == 0  # it stays constant, and is set aside like any other constant
        scale = 1.0 if constant else x.spread(centre, ddof)
    elif scale is not False and not scale > 0:
        raise MixedSelError("scale must be True, False or a positive number.")
    return {"centre": centre, "spread": float(scale or 1.0)}


def _apply_scale(x: Floats, state: State) -> Floats:
    return (x - state["centre"]) / state["spread"]


def _summary(function: Callable[[Any], Any], by_moments: bool = False) -> Stateful:
    return Stateful(
        lambda x: {"value": float(function(x))}, lambda x, state: float(state["value"]), None, by_moments
    )


STATEFUL = {
    "scale": Stateful(_fit_scale, _apply_scale, by_moments=True),
    "standardize": Stateful(lambda x: _fit_scale(x, ddof=0), _apply_scale, by_moments=True),
    "center": Stateful(lambda x: _fit_scale(x, scale=False), _apply_scale, by_moments=True),
    "poly": Stateful(bases.fit_poly, bases.apply_poly, bases.poly_width, by_moments=True),
    "bs": Stateful(splines.fit_spline, splines.apply_spline, splines.spline_width),
    "ns": Stateful(splines.fit_natural, splines.apply_natural, splines.natural_width),
    "cut": Stateful(intervals.fit_cut, intervals.apply_cut),
    "mean": _summary(lambda x: x.mean, by_moments=True),
    "sd": _summary(lambda x: x.spread(x.mean, 1), by_moments=True),
    "std": _summary(lambda x: x.spread(x.mean, 0), by_moments=True),
    **{name: _summary(getattr(np, name)) for name in ("median", "min", "max")},
}


def points_needed(name: str, options: Mapping[str, Any]) -> int | None:
    """How far `Empirical.condensed` may cut down a transform's variable; None if it needs quantiles."""
    if name == "median" or options.get("df") is not None:
        return None
    return bases.whole_number(options["degree"], "degree", 1, MAX_DEGREE) + 1 if name == "poly" else 2


_R_OPTIONS = {"intercept": "include_intercept", "include.lowest": "include_lowest", "dig.lab": "dig_lab"}

BUILT_IN = frozenset({"I", "c", "as.numeric", *ROWWISE, *STATEFUL, *FACTORS, *bases.CONTRASTS})
#: The built-ins that give way to a function of the caller's with the same name.
YIELDING = frozenset({"ns", "cut", "ordered", "as.ordered", "as.numeric"})
CONSTANTS = {
    **dict.fromkeys(("True", "TRUE", "T"), True),
    **dict.fromkeys(("False", "FALSE", "F"), False),
    **dict.fromkeys(("None", "NULL")),
    **dict.fromkeys(("pi", "np.pi"), math.pi),
    **dict.fromkeys(("Inf", "np.inf"), math.inf),
}


def built_in_name(function: str, own: Container[str] = ()) -> str | None:
    """The name under which a function is in the fixed list, unless it is the caller's `own`.

    `np.log` is `log`.
    """
    name = function.removeprefix("np.").removeprefix("numpy.")
    return name if name in BUILT_IN and function not in own else None


def python_options(keywords: State) -> State:
    """Translate R's names for options."""
    options = {_R_OPTIONS.get(key, key): value for key, value in keywords.items()}
    if "Boundary.knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary.knots")
    return options
