"""A formula tied to the columns of a partitioned frame, and the rows of one partition under it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.records import Flags, Floats, Indices
from ..._data.frames import as_table
from ..._formula.syntax import Tree
from ..inputs import Inputs, missing_values, with_table
from ..rows import refuse_missing
from .lessons import Lesson


class PartitionRows(NamedTuple):
    frame: pd.DataFrame  #: with text for its column names
    inputs: Inputs
    complete: Indices
    weights: Floats  #: of those rows
    usable: Flags  #: the rows that have a response, groups, a weight and an offset
    absent: dict[str, Flags]  #: the missing rows of the predictors that have any


@dataclass(frozen=True, eq=False)
class Reading:
    """All that a worker needs to read a partition."""

    inputs: Inputs  #: of a frame without rows
    missing: str
    fold_column: str | None
    variables: dict[Tree, Lesson]
    others: tuple[Lesson, ...]  #: the response, and then the formula's offsets

    @classmethod
    def of(cls, inputs: Inputs, missing: str, fold_column: str | None) -> Reading:
        variables = {tree: Lesson(expression, "natural") for tree, expression in inputs.expressions.items()}
        others = tuple(Lesson(each, "numbers") for each in (*inputs.response.parts, *inputs.offsets))
        return cls(inputs, missing, fold_column, variables, others)

    @property
    def lessons(self) -> list[Lesson]:
        return [*self.others, *self.variables.values()]

    @property
    def label_columns(self) -> list[str]:
        """Those of the grouping factors, and any of the folds."""
        return [*self.inputs.groups, *filter(None, [self.fold_column])]

    @property
    def columns(self) -> set[str]:
        given = (each.column for each in (self.inputs.weights, self.inputs.offset) if each and each.column)
        computed = (name for lesson in self.lessons for name in lesson.expression.columns)
        return {*self.inputs.plain, *self.label_columns, *given, *computed}

    def with_lessons(self, lessons: list[Lesson]) -> Reading:
        variables = dict(zip(self.variables, lessons[len(self.others) :], strict=True))
        return replace(self, variables=variables, others=tuple(lessons[: len(self.others)]))

    def rows_of(self, frame: pd.DataFrame) -> PartitionRows:
        frame = frame.rename(columns=str) if not all(isinstance(name, str) for name in frame) else frame
        response, *offsets = (lesson.for_missing_values() for lesson in self.others)
        inputs = replace(
            with_table(self.inputs, as_table(frame, "a partition of the data")),
            response=replace(self.inputs.response, parts=(response,)),
            offsets=offsets,
            expressions={tree: lesson.for_missing_values() for tree, lesson in self.variables.items()},
        )
        essential, absent = missing_values(inputs)
        if self.missing == "raise":
            refuse_missing(essential | absent, inputs.table)
        usable = ~np.logical_or.reduce(list(essential.values()))
        complete = np.flatnonzero(~np.logical_or.reduce([~usable, *absent.values()]))
        weights = np.ones(len(complete)) if inputs.weights is None else inputs.weights.values[complete]
        return PartitionRows(frame, inputs, complete, weights, usable, absent)
