"""B-splines and natural cubic splines, with R's knots and R's columns."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Floats
from ..._data.tiles import row_blocks
from ..._runtime.imports import import_whole
from ..limits import MAX_DEGREE, MAX_TERM_COLUMNS
from .bases import State, whole_number

_CUBIC = 3


def fit_spline(
    x: Floats,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> State:
    """R's `bs`: B-splines with knots as given, or at quantiles for `df` columns."""
    degree, bounds = whole_number(degree, "degree", 0, MAX_DEGREE), _bounds(x, lower_bound, upper_bound)
    inner = _inner_knots(x, df, knots, degree + bool(include_intercept), bounds)
    inner = inner if df is None else np.unique(inner)  # ties would give empty columns
    if len(inner) + degree == 0:
        raise MixedSelError("a spline of degree 0 needs at least one knot.")
    return {"knots": _padded(inner, bounds, degree), "degree": degree, "intercept": bool(include_intercept)}


def spline_width(state: State) -> int:
    return len(state["knots"]) - int(state["degree"]) - (1 if state["intercept"] else 2)


def apply_spline(x: Floats, state: State) -> Floats:
    """Beyond the bounds the outermost polynomial pieces carry on, as in R."""
    degree = whole_number(state["degree"], "degree", 0, MAX_DEGREE)
    columns = np.empty((len(x), spline_width(state)))
    for rows in row_blocks(*columns.shape):
        columns[rows] = _b_splines(x[rows], state["knots"], degree)[:, -columns.shape[1] :]
    return columns


def fit_natural(
    x: Floats,
    df: Any = None,
    knots: Any = None,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> State:
    """R's `ns`: cubic splines that are straight beyond the bounds."""
    if isinstance(lower_bound, list) and upper_bound is None:  # R's Boundary.knots, by position
        lower_bound, upper_bound = lower_bound
    bounds = _bounds(x, lower_bound, upper_bound)
    inner = _inner_knots(x, df, knots, 1 + bool(include_intercept), bounds)
    return {"knots": _padded(inner, bounds, _CUBIC), "degree": _CUBIC, "intercept": bool(include_intercept)}


def natural_width(state: State) -> int:
    return spline_width(state) - 2


def apply_natural(x: Floats, state: State) -> Floats:
    """The combinations of B-splines that have no curvature at the bounds."""
    knots, width = state["knots"], spline_width(state)
    slopes, curvatures = (each[:, -width:] for each in _derivatives_at_bounds(knots))
    mirrors = _reflections(curvatures)
    columns = np.empty((len(x), natural_width(state)))
    for rows in row_blocks(len(x), width):
        inside = x[rows].clip(knots[0], knots[-1])
        beyond = x[rows] - inside
        block = _b_splines(inside, knots, _CUBIC)[:, -width:] + beyond[:, None] * slopes[1 * (beyond > 0)]
        for mirror in mirrors:
            block = _reflected(block, mirror)
        columns[rows] = block[:, 2:]
    return columns


def _bounds(x: Floats, lower: Any, upper: Any) -> tuple[float, float]:
    lower, upper = float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)
    if not -np.inf < lower < upper < np.inf:
        raise MixedSelError("a spline needs a variable that is not constant, and bounds in increasing order.")
    return lower, upper


def _inner_knots(x: Floats, df: Any, knots: Any, fewest: int, bounds: tuple[float, float]) -> Floats:
    """`fewest` is the number of columns without any knot."""
    lower, upper = bounds
    if df is not None and knots is not None:
        raise MixedSelError("give df or knots, not both.")
    if df is None:
        inner = np.sort(np.array([] if knots is None else knots, dtype=float).ravel())
        if not ((inner > lower) & (inner < upper)).all():
            raise MixedSelError(f"the knots must lie strictly between {lower:g} and {upper:g}.")
        return inner
    shares = np.linspace(0, 1, whole_number(df, "df", max(fewest, 1), MAX_TERM_COLUMNS) - fewest + 2)
    inner = np.quantile(x[(x >= lower) & (x <= upper)], shares[1:-1])
    return inner[(inner > lower) & (inner < upper)]


def _padded(inner: Floats, bounds: tuple[float, float], degree: int) -> list[float]:
    return [bounds[0]] * (degree + 1) + inner.tolist() + [bounds[1]] * (degree + 1)


def _b_splines(x: Floats, knots: list[float], degree: int) -> Floats:
    spline, absent = import_whole("scipy.interpolate").BSpline, np.isnan(x)
    filled = np.where(absent, knots[0], x)
    columns = spline.design_matrix(filled, np.array(knots, dtype=float), degree, extrapolate=True).toarray()
    columns[absent] = np.nan
    return columns


def _derivatives_at_bounds(knots: list[float]) -> tuple[Floats, Floats]:
    """(2, splines) each: the slopes and the curvatures. Only the outer three splines at each end have any."""
    count = len(knots) - _CUBIC - 1
    outer = np.unique([0, 1, 2, count - 3, count - 2, count - 1])
    picks = (np.arange(count)[:, None] == outer).astype(float)
    splines = import_whole("scipy.interpolate").BSpline(knots, picks, _CUBIC)
    found = np.zeros((2, 2, count))
    found[:, :, outer] = [splines([knots[0], knots[-1]], nu=order) for order in (1, 2)]
    return found[0], found[1]


def _reflections(constraints: Floats) -> list[Floats]:
    """Householder's unit vectors for the QR of `constraints.T`.

    They are written out because their signs decide the columns, which must not depend on the LAPACK in use.
    """
    mirrors, rest = [], constraints / np.abs(constraints).max(axis=1, keepdims=True)
    for k in range(len(rest)):
        mirror = np.where(np.arange(rest.shape[1]) < k, 0.0, rest[k])
        mirror[k] += np.linalg.norm(mirror) * (-1 if mirror[k] < 0 else 1)
        mirrors.append(mirror / np.linalg.norm(mirror))
        rest = _reflected(rest, mirrors[-1])
    return mirrors


def _reflected(rows: Floats, mirror: Floats) -> Floats:
    return rows - 2 * (rows * mirror).sum(axis=1, keepdims=True) * mirror
