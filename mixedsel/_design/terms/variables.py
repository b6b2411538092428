"""Variables fitted to the training rows, and the terms that are products of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..._core.errors import MixedSelError, did_you_mean
from ..._core.records import Flags, Floats, Indices
from ..._data.columns import check_factor
from ..._data.frames import Table
from ..._data.labels import MISSING, UNKNOWN, Labels, Levels, recode, warn_of_lookalikes
from ..._formula.evaluation import Evaluator
from ..._formula.expressions import Expression, Namespace
from ..._formula.functions.bases import Contrast, State, make_contrast
from ..._formula.limits import check_term_width
from ..._formula.syntax import spell

#: A variable's value: level codes (n,) for a factor, and numbers (n, k) for anything else.
Values = Any


@dataclass(frozen=True, eq=False)
class Numeric:
    """A number, a basis of several, or a boolean. Only a boolean is ever coded in `full`."""

    expression: Expression
    suffixes: tuple[str, ...]
    logical: bool = False

    def column_suffixes(self, full: bool) -> Sequence[str]:
        return ("[False]", "[True]") if full else self.suffixes

    def evaluate(self, table: Table) -> Floats:
        values = Evaluator(self.expression, table, None, learn=False).numbers()
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1] != len(self.suffixes):
            raise MixedSelError(
                f"{self.expression.name} gives {values.shape[1]} columns, "
                f"but gave {len(self.suffixes)} in the fit."
            )
        return values

    def columns(self, values: Floats, full: bool) -> Floats:
        return np.hstack([1 - values, values]) if full else values

    def to_json(self) -> State:
        return {"expression": self.expression.to_json(), "suffixes": list(self.suffixes)}


@dataclass(frozen=True, eq=False)
class Factor:
    """A variable with levels. It is coded in `full`, a column a level, or by its contrast."""

    expression: Expression
    levels: Levels
    contrast: Contrast

    def column_suffixes(self, full: bool) -> Sequence[str]:
        return [f"[{text}]" for text in self.levels.texts] if full else self.contrast.suffixes

    def evaluate(self, table: Table) -> Indices:
        labels = Evaluator(self.expression, table, None, learn=False).labels()
        places = self.levels.find(labels.levels.keys)
        if (places == UNKNOWN).any():
            raise self._unseen(labels.levels.keys[places.argmin()], table)
        return recode(labels.codes, places)

    def columns(self, codes: Indices, full: bool) -> Floats:
        if full:
            columns = (codes[:, None] == np.arange(len(self.levels))).astype(float)
        else:
            columns = self.contrast.columns(codes.clip(0))
        columns[codes == MISSING] = np.nan
        return columns

    def to_json(self) -> State:
        return {
            "expression": self.expression.to_json(),
            "levels": self.levels.to_json(),
            "contrast": self.contrast.to_json(),
        }

    def _unseen(self, level: Any, table: Table) -> MixedSelError:
        texts = self.levels.texts
        known = ", ".join(texts[:8]) + (", ..." if len(texts) > 8 else "")
        hint = did_you_mean(level, texts) if isinstance(level, str) else ""
        return MixedSelError(
            f"{self.expression.name!r} has the level {level!r} in {table.what}, which the fit never saw "
            f"(it saw {known}). Recode or drop those rows.{hint}"
        )


Variable = Numeric | Factor


def has_levels(variable: Variable) -> bool:
    """Whether R's rule for factors decides how the variable is coded."""
    return isinstance(variable, Factor) or variable.logical


def held_width(variable: Variable) -> int:
    """The fewest columns that the variable takes in memory, as its own values or in a term."""
    return max(len(variable.column_suffixes(False)), 1)


@dataclass(frozen=True, eq=False)
class CodedTerm:
    """Any term but a plain numeric column. In its products, the first variable changes fastest."""

    variables: tuple[Variable, ...]
    full: tuple[bool, ...]
    kept: tuple[int, ...] | None = None  #: the products in use, if not all are

    @property
    def width(self) -> int:
        if self.kept is not None:
            return len(self.kept)
        return math.prod(len(v.column_suffixes(f)) for v, f in zip(self.variables, self.full, strict=True))

    def column_names(self) -> list[str]:
        parts = [
            [variable.expression.name + suffix for suffix in variable.column_suffixes(full)]
            for variable, full in zip(self.variables, self.full, strict=True)
        ]
        names = [":".join(reversed(names)) for names in product(*reversed(parts))]
        return names if self.kept is None else [names[k] for k in self.kept]

    def columns(self, values: Mapping[Variable, Values], rows: slice) -> Floats:
        """The term's columns in these rows, from the values of its variables."""
        blocks = (v.columns(values[v][rows], f) for v, f in zip(self.variables, self.full, strict=True))
        columns = next(blocks)
        for block in blocks:
            columns = (block[:, :, None] * columns[:, None, :]).reshape(len(block), -1)
        return columns if self.kept is None else columns[:, self.kept]


def fit_variable(
    expression: Expression, table: Table, rows: Indices | None, live: Flags, under_dot: bool, n_rows: int
) -> tuple[Variable, Values]:
    """Fit a variable to complete rows, of which the `live` ones have positive weight.

    They are all the data's `n_rows`, or have between them every label that those have.
    """
    evaluator = Evaluator(expression, table, rows, learn=True)
    value = evaluator.natural()
    if (value.codes == MISSING if isinstance(value, Labels) else np.isnan(value)).any():
        raise MixedSelError(
            f"{expression.name} has missing values that depend on the other rows; compute it as a column."
        )
    if isinstance(value, Labels):
        return _fit_factor(evaluator, value, live, under_dot, n_rows), value.codes
    if value.ndim == 1:
        return Numeric(evaluator.fitted(), ("",), evaluator.is_logical()), value[:, None]
    first = 0 if any(state.get("intercept") for state in evaluator.states.values()) else 1
    return Numeric(evaluator.fitted(), tuple(f"[{first + k}]" for k in range(value.shape[1]))), value


def basis_stand_in(expression: Expression, table: Table, rows: Indices) -> tuple[Numeric | None, int]:
    """A variable as wide as an expression with bases will be, and the columns of all those bases."""
    widths = Evaluator(expression, table, rows, learn=True).basis_widths()
    return Numeric(expression, ("",) * max(widths)) if widths else None, sum(widths)


def variable_from_json(state: State, functions: Namespace) -> Variable:
    expression = Expression.from_json(state["expression"], functions)
    if "levels" not in state:
        return Numeric(expression, tuple(state["suffixes"]))
    levels, contrast = Levels.from_json(state["levels"]), Contrast.from_json(state["contrast"])
    shape = (len(levels), len(contrast.suffixes))
    fits = contrast.matrix is None or contrast.matrix.shape == shape
    if not fits or shape[1] != len(levels) - 1 or not 0 <= contrast.reference < len(levels):
        raise ValueError(f"the contrast of {expression.name} does not match its levels")
    return Factor(expression, levels, contrast)


def _fit_factor(evaluator: Evaluator, labels: Labels, live: Flags, under_dot: bool, n_rows: int) -> Factor:
    name, kind, reference = evaluator.expression.name, evaluator.coding.kind, evaluator.coding.reference
    if isinstance(evaluator.expression.tree, str):
        check_factor(labels, name, spell(name), under_dot, n_rows)
    check_term_width(name, len(labels.levels) - 1)
    warn_of_lookalikes(labels.levels, name)
    if kind == "treatment" and reference is None:
        reference = labels.levels.keys[labels.codes[live].min()]
    try:
        contrast = make_contrast(labels.levels, kind, reference)
    except MixedSelError as error:
        raise MixedSelError(f"In {name}, {error}") from None
    return Factor(evaluator.fitted(), labels.levels, contrast)
