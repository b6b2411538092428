"""The passes that count the rows, list the groups, and teach the formula its levels and centres."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..._core.records import Indices, is_nested
from ..._data.labels import MISSING, read_labels
from ..._formula.algebra import spell_term
from ..._runtime.partitions import Partitions
from ..groups import distinct_rows
from ..rows import spell_removal
from .budget import Budget
from .lessons import COMPUTE, Examples, Finding, Lesson
from .reading import Reading


class Census(NamedTuple):
    """Of some adjacent partitions."""

    lengths: list[int]
    n_usable: int  #: rows with a response, groups, a weight and an offset
    n_complete: int
    lost: Counter[str]  #: the usable rows that each predictor is missing in
    labels: Examples | None  #: of the groups and any given folds; None without a complete row
    findings: list[Finding]


def survey(partitions: Partitions, reading: Reading, budget: Budget) -> tuple[Reading, Census]:
    """One pass, and another for each transform that stands on another's state."""
    while True:
        lessons = [lesson for lesson in reading.lessons if not lesson.is_learnt]
        step = _Survey(reading, lessons, budget)
        census = partitions.reduce(step.count, step.join)
        _check_rows(census)
        taught = dict(zip(lessons, map(Lesson.taught, lessons, census.findings), strict=True))
        reading = reading.with_lessons([taught.get(lesson, lesson) for lesson in reading.lessons])
        if all(lesson.is_learnt for lesson in reading.lessons):
            return reading, census


@dataclass(frozen=True, eq=False)
class _Survey:
    reading: Reading
    lessons: list[Lesson]
    budget: Budget

    def count(self, frame: pd.DataFrame, _: int) -> Census:
        if not len(frame):
            return Census([0], 0, 0, Counter(), None, [])
        rows = self.reading.rows_of(frame)
        lost = Counter({name: np.count_nonzero(mask & rows.usable) for name, mask in rows.absent.items()})
        census = Census([len(frame)], int(np.count_nonzero(rows.usable)), len(rows.complete), lost, None, [])
        if not len(rows.complete):
            return census
        live = (rows.weights > 0).astype(float)
        labels = self._thinned(Examples(rows.frame[self.reading.label_columns].iloc[rows.complete], live))
        findings = [lesson.study(rows.frame, rows.complete, live) for lesson in self.lessons]
        return census._replace(labels=labels, findings=findings)

    def join(self, left: Census, right: Census) -> Census:
        if left.labels is None or right.labels is None:
            labels, findings = left.labels or right.labels, left.findings or right.findings
        else:
            labels = self._thinned(left.labels.joined(right.labels))
            findings = list(map(Lesson.join, self.lessons, left.findings, right.findings))
        counts = left.n_usable + right.n_usable, left.n_complete + right.n_complete, left.lost + right.lost
        return Census(left.lengths + right.lengths, *counts, labels, findings)

    def _thinned(self, labels: Examples) -> Examples:
        """Crossed factors and too many groups are refused by the first rows that show them."""
        table, factors = labels.table, self.reading.inputs.outline.groups
        codes = {name: read_labels(table.array(name), name).codes for name in self.reading.label_columns}
        if self.reading.fold_column and (codes[self.reading.fold_column] == MISSING).any():
            raise MixedSelError("folds has a missing label; give every row a fold.")
        groups = [distinct_rows(np.column_stack([codes[name] for name in names]))[1] for names in factors]
        _check_nesting(factors, groups)
        labels = labels.thinned(list(codes.values()))
        self.budget.check(labels.counts, len(self.reading.inputs.expansion.terms), 1)
        return labels


def _check_nesting(factors: list[tuple[str, ...]], groups: list[Indices]) -> None:
    for (first, a), (second, b) in combinations(zip(map(spell_term, factors), groups, strict=True), 2):
        if not (is_nested(a, b) or is_nested(b, a)):
            raise MixedSelError(
                f"The grouping factors {first} and {second} are crossed, and a Dask frame takes one factor "
                f"or nested ones, whose rows can be summed by group. If {second} is nested in {first}, write "
                f"{first}/{second}. Otherwise leave one out, {COMPUTE}."
            )


def _check_rows(census: Census) -> None:
    if not sum(census.lengths):
        raise MixedSelError("There are no rows in the data.")
    if not census.n_usable:
        raise MixedSelError(
            "No row of the data is complete: every one lacks the response, a group, its weight or its offset."
        )
    total, lost = census.n_usable, census.n_usable - census.n_complete
    if lost > total / 2:
        names, counts = zip(*census.lost.most_common(), strict=True)
        costly = names[: np.count_nonzero(np.cumsum(counts[::-1]) > total / 2)]
        raise MixedSelError(
            f"Missing values would cost {lost:,} of {total:,} rows ({lost / total:.0%}). To keep most rows, "
            f"add this to the formula's terms: {spell_removal(costly)}. Or fill in the "
            "values, or drop the incomplete rows yourself with dropna() to fit the rest."
        )
    assert census.labels is not None
    if not census.labels.counts.any():
        raise MixedSelError("The weights are zero in every complete row; some must be positive.")
