"""Polynomial bases and contrasts. This is the only file that uses formulaic, and only to make contrasts.

A basis is fitted once, which gives a state of plain JSON, and is then computed from that state alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from ..._core.errors import MixedSelError, did_you_mean
from ..._core.records import Floats, Indices
from ..._data.labels import UNKNOWN, Levels
from ..._runtime.imports import import_whole
from ..limits import MAX_DEGREE
from .empirical import Empirical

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


def fit_poly(x: Empirical, degree: Any = 1, raw: Any = False) -> State:
    """R's `poly`: orthonormal polynomials, or plain powers if `raw`."""
    degree = whole_number(degree, "degree", 1, MAX_DEGREE)
    if raw:
        return {"degree": degree}
    if (distinct := len(np.unique(x.values[x.counts > 0]))) <= degree:
        raise MixedSelError(f"the degree must be less than the number of distinct values, {distinct}.")
    # The basis does not depend on the units, but its recurrence overflows in extreme ones.
    centre, spread = x.mean, float(np.ptp(x.values))
    z, alpha, norms2 = (x.values - centre) / spread, list[float](), list[float]()
    for polynomial in islice(_monic(z, alpha, norms2), degree + 1):
        norms2.append(float(np.sum(x.counts * polynomial**2)))
        alpha.append(float(np.sum(x.counts * z * polynomial**2) / norms2[-1]))
    return {"degree": degree, "centre": centre, "spread": spread, "alpha": alpha[:-1], "norms2": norms2}


def poly_width(state: State) -> int:
    return whole_number(state["degree"], "degree", 1, MAX_DEGREE)


def apply_poly(x: Floats, state: State) -> Floats:
    degree = poly_width(state)
    if "alpha" not in state:
        return x[:, None] ** np.arange(1, degree + 1)
    polynomials = _monic((x - state["centre"]) / state["spread"], state["alpha"], state["norms2"])
    columns = np.empty((len(x), degree))
    for k, polynomial in enumerate(islice(polynomials, 1, degree + 1)):
        columns[:, k] = polynomial / np.sqrt(state["norms2"][k + 1])
    return columns


def _monic(z: Floats, alpha: list[float], norms2: list[float]) -> Iterator[Floats]:
    """p₀ = 1 and pₖ₊₁ = (z − αₖ) pₖ − (‖pₖ‖² / ‖pₖ₋₁‖²) pₖ₋₁. Entry k is read only after pₖ is yielded."""
    before, current = np.zeros(len(z)), np.ones(len(z))
    for k in count():
        yield current
        before, current = current, (z - alpha[k]) * current - norms2[k] / norms2[max(k - 1, 0)] * before


def whole_number(value: Any, name: str, lowest: int, highest: int) -> int:
    """An option that must be a whole number in a range."""
    if not isinstance(value, int | float) or not lowest <= value <= highest or value != int(value):
        raise MixedSelError(f"{name} must be a whole number from {lowest} to {highest:,}.")
    return int(value)
