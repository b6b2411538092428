"""A model's fixed terms as functions of the data's columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core.records import INTERCEPT, Floats, Indices, Model
from ..._data.frames import Array, as_table
from ..._design import Design
from ..._design.terms.variables import CodedTerm, Numeric, Values, Variable
from ..._formula.expressions import Expression
from ..predict.linear import gather

#: A column is spanned if this share of its length is left over, and a coefficient this small is rounding.
NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class FixedPart:
    """The selected terms on the rows of positive weight."""

    design: Design
    model: Model

    @cached_property
    def names(self) -> list[str]:
        return [self.design.term_names[term] for term in self.model.fixed_terms]

    @cached_property
    def terms(self) -> list[CodedTerm]:
        """Each with all its columns, the empty and aliased ones too."""
        return [replace(term, kept=None) for term in self._coded]

    @cached_property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term.variables))

    @cached_property
    def predictors(self) -> dict[str, Array]:
        """The data's columns that the terms and offsets read."""
        design, found = self.design, {}
        for term in self.model.fixed_terms.tolist():
            if isinstance(name := design.encoder.terms[term], str):
                column = design.sample.x[self.live, design.terms.start[term]]
                found[name] = column.astype(bool) if name in design.booleans else column
        expressions = (*(variable.expression for variable in self.variables), *design.encoder.offsets)
        names = dict.fromkeys(name for expression in expressions for name in expression.columns)
        return {name: found[name] if name in found else design.predictors[name][self.live] for name in names}

    @cached_property
    def values(self) -> dict[Variable, Values]:
        table = as_table(self.predictors)
        return {variable: variable.evaluate(table) for variable in self.variables}

    @cached_property
    def live(self) -> Indices:
        return np.flatnonzero(self.design.sample.weights > 0)

    @cached_property
    def x(self) -> Floats:
        """The columns that have an estimate."""
        return gather(self.design.sample.x, self.model.columns)[self.live]

    @cached_property
    def owners(self) -> Indices:
        """For each estimate, its term's place in `terms`, or `INTERCEPT`."""
        owners = self.design.terms.owners(self.model.columns)
        return np.where(owners == INTERCEPT, INTERCEPT, np.searchsorted(self.model.fixed_terms, owners))

    @cached_property
    def places(self) -> Indices:
        """For each estimate, its place among any intercept and all the columns of `terms`."""
        terms, offset = self.design.terms, int(self.design.terms.intercept)
        places = {INTERCEPT: 0}
        for number, coded, whole in zip(self.model.fixed_terms, self._coded, self.terms, strict=True):
            kept = range(whole.width) if coded.kept is None else coded.kept
            places |= {int(terms.start[number]) + k: offset + place for k, place in enumerate(kept)}
            offset += whole.width
        return np.array([places[column] for column in self.model.columns.tolist()], np.intp)

    def columns(self, terms: Sequence[CodedTerm]) -> list[Floats]:
        """Any intercept, and then each term's columns."""
        ones = np.ones((len(self.live), int(self.design.terms.intercept)))
        return [ones, *(term.columns(self.values, slice(None)) for term in terms)]

    @cached_property
    def _coded(self) -> list[CodedTerm]:
        def of_column(name: str) -> CodedTerm:
            variable = Numeric(Expression(name, (name,)), ("",), name in self.design.booleans)
            return CodedTerm((variable,), (False,))

        encoded = (self.design.encoder.terms[term] for term in self.model.fixed_terms)
        return [of_column(term) if isinstance(term, str) else term for term in encoded]


def express(targets: Floats, x: Floats) -> tuple[Floats, bool]:
    """The coefficients B of `targets` = `x` B, with rounding errors set to zero, and whether that holds."""
    lengths, sizes = np.linalg.norm(x, axis=0), np.linalg.norm(targets, axis=0)
    scaled = np.linalg.lstsq(x / lengths, targets, rcond=None)[0]
    holds = (np.linalg.norm(targets - x / lengths @ scaled, axis=0) <= NEGLIGIBLE * sizes).all()
    return np.where(np.abs(scaled) > NEGLIGIBLE * sizes, scaled, 0.0) / lengths[:, None], bool(holds)
