"""Encode new data as the training data were encoded."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError
from .._core.records import Floats, Groups, Indices
from .._data.frames import Table, as_table
from .._data.labels import UNKNOWN, read_labels
from .._data.tiles import row_blocks
from .._formula.evaluation import Evaluator
from .._formula.expressions import Expression, Namespace
from .._formula.functions.bases import State
from .._formula.limits import check_computed_size, check_term_width
from .groups import Grouping
from .terms.coding import Encoded
from .terms.matrix import assemble, find_missing, plain_values, term_starts
from .terms.variables import CodedTerm, Factor, Numeric, Variable, held_width, variable_from_json

_NEW_DATA = "the new data"


@dataclass(frozen=True, eq=False)
class NewRows:
    """New data encoded for prediction: every input row, in the input's order."""

    x: Floats  #: (n, number of columns of the encoder's terms); NaN where a value is missing
    offset: Floats  #: (n,); NaN where missing
    groups: tuple[Groups, ...]  #: training codes; -1 for a new group, -2 for a missing label
    index: pd.Index


@dataclass(frozen=True, eq=False)
class Encoder:
    """Terms, offsets and groups with all that they learnt from the training rows, and none of those rows."""

    terms: Sequence[Encoded]
    groupings: tuple[Grouping, ...]
    offsets: tuple[Expression, ...]
    offset_is_known: bool  #: False if some of it was given as values, not as a column
    sizes: tuple[Expression, ...]  #: what adds up to a row's trials or weight; empty if unknown

    @property
    def group_names(self) -> list[str]:
        return [grouping.name for grouping in self.groupings]

    @property
    def n_columns(self) -> int:
        return int(term_starts(self.terms)[-1])

    def reference_levels(self) -> dict[str, str]:
        """The level that the effects of each factor with treatment contrasts are measured from."""
        coded = (term for term in self.terms if isinstance(term, CodedTerm))
        return {
            variable.expression.name: variable.levels.texts[variable.contrast.reference]
            for term in coded
            for variable, full in zip(term.variables, term.full, strict=True)
            if isinstance(variable, Factor) and not full and variable.contrast.matrix is None
        }

    def subset(self, terms: Indices) -> Encoder:
        """An encoder of only those terms."""
        return replace(self, terms=[self.terms[term] for term in terms])

    def transform(self, data: Any, *, factors: Collection[int]) -> NewRows:
        """Encode every row. Under any factor that is not listed, all rows count as being in a new group."""
        table = as_table(data, _NEW_DATA)
        for factor in factors:
            self._check_group_columns(table, factor)
        return self.encode(table, factors)

    def encode(self, table: Table, factors: Collection[int]) -> NewRows:
        """`transform`, for data that are already wrapped."""
        if not self.offset_is_known:
            raise MixedSelError(
                f"The offset was given as values, so it is not known for {table.what}. Put it in a column, "
                "and fit with offset='column' or with offset(column) in the formula."
            )
        x, offset = self._columns(table), total(self.offsets, table)
        groups = tuple(
            Groups(each.codes(table) if factor in factors else np.full(len(table), UNKNOWN), len(each.cells))
            for factor, each in enumerate(self.groupings)
        )
        return NewRows(x, offset, groups, table.index)

    def row_sizes(self, data: Any) -> Floats | None:
        """Each row's trials for a `cbind` response, or else its weight; None if the data do not say."""
        table = as_table(data, _NEW_DATA)
        if not self.sizes or not all(name in table for part in self.sizes for name in part.columns):
            return None
        return total(self.sizes, table)

    def group_label_at(self, data: Any, factor: int, row: int) -> str:
        """The group label in one row of the data."""
        table = as_table(data, _NEW_DATA)
        cells = (read_labels(table.array(name)[[row]], name) for name in self.groupings[factor].columns)
        return ":".join("".join(cell.levels.texts) for cell in cells)

    def to_json(self) -> State:
        """The encoder as plain JSON, which names the caller's functions but does not hold them."""
        places = {variable: place for place, variable in enumerate(_variables(self.terms))}
        return {
            "variables": [variable.to_json() for variable in places],
            "terms": [_term_to_json(term, places) for term in self.terms],
            "groups": [grouping.to_json() for grouping in self.groupings],
            "offsets": [offset.to_json() for offset in self.offsets],
            "offset_is_known": self.offset_is_known,
            "sizes": [part.to_json() for part in self.sizes],
        }

    @classmethod
    def from_json(cls, state: State, functions: Namespace | None = None) -> Encoder:
        """Rebuild an encoder. The caller's own functions come from `functions` and from nowhere else."""
        functions = {} if functions is None else functions
        try:
            if not state["groups"]:
                raise ValueError("there is no grouping factor")
            variables = [variable_from_json(each, functions) for each in state["variables"]]
            return cls(
                [_term_from_json(term, variables) for term in state["terms"]],
                tuple(map(Grouping.from_json, state["groups"])),
                tuple(Expression.from_json(offset, functions) for offset in state["offsets"]),
                bool(state["offset_is_known"]),
                tuple(Expression.from_json(part, functions) for part in state["sizes"]),
            )
        except MixedSelError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise MixedSelError(f"The saved model's terms are damaged ({error!r}); save it again.") from error

    def _check_group_columns(self, table: Table, factor: int) -> None:
        try:
            table.arrays(self.groupings[factor].columns)
        except MixedSelError as error:
            some = ", or list the factors to use" * (len(self.groupings) > 1)
            raise MixedSelError(f"{error} To predict without the groups, pass random=False{some}.") from None

    def _check_size(self, n_rows: int, n_plain: int) -> None:
        bases = sum(held_width(v) for v in _variables(self.terms) if isinstance(v, Numeric))
        check_computed_size(n_rows, max(self.n_columns - n_plain, bases), "Pass fewer rows at a time.")

    def _columns(self, table: Table) -> Floats:
        names = [term for term in self.terms if isinstance(term, str)]
        self._check_size(len(table), len(names))
        plain = plain_values(names, table)
        values = {variable: variable.evaluate(table) for variable in _variables(self.terms)}
        x = assemble(self.terms, plain, values, len(table))
        if any(np.isinf(x[rows]).any() for rows in row_blocks(*x.shape)):
            find_missing(plain, table)  # names the column with the infinite value
        return x


def total(parts: Iterable[Expression], table: Table) -> Floats:
    """The sum of fitted expressions in every row."""
    result = np.zeros(len(table))
    for part in parts:
        result += single_column(Evaluator(part, table, None, learn=False))
    return result


def single_column(evaluator: Evaluator) -> Floats:
    """The value of an expression that must be one number a row."""
    values = evaluator.numbers()
    if values.ndim != 1:
        raise MixedSelError(f"{evaluator.expression.name} must give one number for each row.")
    return values


def _variables(terms: Iterable[Encoded]) -> Iterable[Variable]:
    return dict.fromkeys(v for term in terms if not isinstance(term, str) for v in term.variables)


def _term_to_json(term: Encoded, places: dict[Variable, int]) -> str | State:
    if isinstance(term, str):
        return term
    kept = None if term.kept is None else list(term.kept)
    return {"variables": [places[v] for v in term.variables], "full": list(term.full), "kept": kept}


def _term_from_json(state: str | State, variables: list[Variable]) -> Encoded:
    if isinstance(state, str):
        return state
    whole = CodedTerm(tuple(variables[k] for k in state["variables"]), tuple(map(bool, state["full"])))
    check_term_width(whole.variables[0].expression.name, whole.width)
    if state["kept"] is None:
        return whole
    kept = tuple(map(int, state["kept"]))
    if not all(0 <= k < whole.width for k in kept):
        raise ValueError("a term keeps columns that it does not have")
    return replace(whole, kept=kept)
