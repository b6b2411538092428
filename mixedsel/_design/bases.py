"""Polynomial bases, spline bases and contrasts. This is the only file that uses formulaic.

A basis is fitted once, which gives a state of plain JSON, and is then computed from that state alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import MixedSelError, did_you_mean
from .._imports import import_whole
from .._records import Floats, Indices
from .labels import UNKNOWN, Levels
from .limits import MAX_DEGREE, MAX_TERM_COLUMNS, check_computed_size

State = dict[str, Any]

#: R's and patsy's names for contrasts, with formulaic's.
CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")},
    **{name.title(): name for name in ("treatment", "sum", "helmert", "diff", "poly")},
}


@dataclass(frozen=True, eq=False)
class Contrast:
    """How a factor is coded when other terms already span its constant."""

    suffixes: tuple[str, ...]  #: one a column, such as "[T.b]"
    reference: int = 0  #: for treatment coding, the level without a column
    matrix: Floats | None = None  #: (levels, columns) for any other coding

    def columns(self, codes: Indices) -> Floats:
        """The coded columns of rows with these levels."""
        if self.matrix is not None:
            return self.matrix[codes]
        coded = np.delete(np.arange(len(self.suffixes) + 1), self.reference)
        return (codes[:, None] == coded).astype(float)

    def to_json(self) -> State:
        matrix = None if self.matrix is None else self.matrix.tolist()
        return {"suffixes": list(self.suffixes), "reference": self.reference, "matrix": matrix}

    @classmethod
    def from_json(cls, state: State) -> Contrast:
        matrix = None if state["matrix"] is None else np.array(state["matrix"], dtype=float)
        return cls(tuple(state["suffixes"]), int(state["reference"]), matrix)


def make_contrast(levels: Levels, kind: str = "treatment", reference: Any = None) -> Contrast:
    """The contrast of a kind in `CONTRASTS`. Only treatment coding takes a reference level."""
    if kind in ("treatment", "SAS") or len(levels) < 2:
        base = len(levels) - 1 if kind == "SAS" else 0
        if reference is not None and (base := int(levels.find([reference])[0])) == UNKNOWN:
            hint = did_you_mean(reference, levels.texts)
            raise MixedSelError(f"the reference {reference!r} is not a level of the rows in use.{hint}")
        return Contrast(tuple(f"[T.{text}]" for k, text in enumerate(levels.texts) if k != base), base)
    if kind == "poly" and len(levels) > MAX_DEGREE + 1:
        raise MixedSelError(f"polynomial contrasts take at most {MAX_DEGREE + 1} levels.")
    coding = getattr(import_whole("formulaic.transforms.contrasts").ContrastsRegistry, kind)()
    table = coding.get_coding_matrix(levels.texts, reduced_rank=True)
    pattern = coding.get_factor_format(levels.texts, reduced_rank=True)
    suffixes = tuple(pattern.format(name="", field=field) for field in table.columns)
    return Contrast(suffixes, matrix=table.to_numpy(dtype=float))


def fit_poly(x: Floats, degree: Any = 1, raw: Any = False) -> State:
    """R's `poly`: orthonormal polynomials, or plain powers if `raw`."""
    degree = _whole(degree, "degree", 1, MAX_DEGREE)
    if raw:
        return {"degree": degree}
    if (distinct := len(np.unique(x))) <= degree:
        raise MixedSelError(f"the degree must be less than the number of distinct values, {distinct}.")
    poly = import_whole("formulaic.transforms.poly").poly
    # The basis does not depend on the units, but its recurrence overflows in extreme ones.
    centre, spread = float(x.mean()), float(np.ptp(x))
    fitted: State = {}
    poly((x - centre) / spread, degree, _state=fitted)
    recurrence = {key: [float(fitted[key][k]) for k in sorted(fitted[key])] for key in ("alpha", "norms2")}
    return {"degree": degree, "centre": centre, "spread": spread, **recurrence}


def apply_poly(x: Floats, state: State) -> Floats:
    degree = _whole(state["degree"], "degree", 1, MAX_DEGREE)
    if "alpha" not in state:
        return x[:, None] ** np.arange(1, degree + 1)
    poly = import_whole("formulaic.transforms.poly").poly
    recurrence = {key: dict(enumerate(state[key])) for key in ("alpha", "norms2")}
    return np.asarray(poly((x - state["centre"]) / state["spread"], degree, _state=recurrence))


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
    degree = _whole(degree, "degree", 0, MAX_DEGREE)
    lower = float(x.min() if lower_bound is None else lower_bound)
    upper = float(x.max() if upper_bound is None else upper_bound)
    if not lower < upper:
        raise MixedSelError("a spline needs a variable that is not constant, and bounds in increasing order.")
    if df is not None and knots is not None:
        raise MixedSelError("give df or knots, not both.")
    if df is not None:
        fewest = degree + bool(include_intercept)
        shares = np.linspace(0, 1, _whole(df, "df", max(fewest, 1), MAX_TERM_COLUMNS) - fewest + 2)
        inner = np.quantile(x[(x >= lower) & (x <= upper)], shares[1:-1])
        inner = np.unique(inner[(inner > lower) & (inner < upper)])  # ties would give empty columns
    else:
        inner = np.sort(np.array([] if knots is None else knots, dtype=float).ravel())
        if not ((inner > lower) & (inner < upper)).all():
            raise MixedSelError(f"the knots must lie strictly between {lower:g} and {upper:g}.")
    if len(inner) + degree == 0:
        raise MixedSelError("a spline of degree 0 needs at least one knot.")
    padded = np.pad([lower, *inner], (degree, 0), mode="edge").tolist() + [upper] * (degree + 1)
    return {"knots": padded, "degree": degree, "intercept": bool(include_intercept)}


def apply_spline(x: Floats, state: State) -> Floats:
    """Beyond the bounds the outermost polynomial pieces carry on, as in R."""
    basis_spline = import_whole("formulaic.transforms.basis_spline").basis_spline
    knots, degree = state["knots"], _whole(state["degree"], "degree", 0, MAX_DEGREE)
    check_computed_size(len(x), len(knots))
    fitted = {"knots": knots, "lower_bound": knots[0], "upper_bound": knots[-1]}
    columns = basis_spline(
        x, degree=degree, include_intercept=state["intercept"], extrapolation="extend", _state=fitted
    )
    return np.where(np.isnan(x)[:, None], np.nan, np.column_stack(list(columns.values())))


def _whole(value: Any, name: str, lowest: int, highest: int) -> int:
    if not isinstance(value, int | float) or not lowest <= value <= highest or value != int(value):
        raise MixedSelError(f"{name} must be a whole number from {lowest} to {highest:,}.")
    return int(value)
