"""A grouping factor: one column, or the combinations of several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.errors import warn
from .._core.records import Groups, Indices
from .._data.frames import Table
from .._data.labels import MISSING, UNKNOWN, Labels, Levels, read_labels, recode, warn_of_lookalikes
from .._data.names import unique_names
from .._formula.functions.bases import State


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of the training rows, in the order of their sorted labels."""

    columns: tuple[str, ...]
    levels: tuple[Levels, ...]
    cells: Indices  #: (n_groups, number of columns): each group's level in each column

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @cached_property
    def labels(self) -> pd.Index:
        if len(self.columns) == 1:
            return self.levels[0].values[self.cells[:, 0]].rename(self.name)
        texts = [levels.texts for levels in self.levels]
        joined = [":".join(text[k] for text, k in zip(texts, cell, strict=True)) for cell in self.cells]
        return pd.Index(unique_names(joined), name=self.name)

    def take(self, groups: Indices) -> Grouping:
        return Grouping(self.columns, self.levels, self.cells[groups])

    def codes(self, table: Table) -> Indices:
        """Each row's group: `UNKNOWN` for a new one, and `MISSING` where a label is missing."""
        places = np.column_stack([self._places(k, table) for k in range(len(self.columns))])
        cells, inverse = distinct_rows(places)
        found = [MISSING if MISSING in c else self._groups.get(tuple(c), UNKNOWN) for c in cells.tolist()]
        return np.array(found, dtype=np.intp)[inverse]

    def to_json(self) -> State:
        levels = [levels.to_json() for levels in self.levels]
        return {"columns": list(self.columns), "levels": levels, "cells": self.cells.T.tolist()}

    @classmethod
    def from_json(cls, state: State) -> Grouping:
        columns, levels = tuple(map(str, state["columns"])), tuple(map(Levels.from_json, state["levels"]))
        cells = np.array(state["cells"], dtype=np.intp).T
        shaped = cells.ndim == 2 and cells.shape[1] == len(columns) == len(levels) > 0
        if not shaped or (cells < 0).any() or (cells >= [len(each) for each in levels]).any():
            raise ValueError("the groups do not match their labels")
        return cls(columns, levels, cells)

    @cached_property
    def _groups(self) -> dict[tuple[int, ...], int]:
        return {tuple(cell): group for group, cell in enumerate(self.cells.tolist())}

    def _places(self, k: int, table: Table) -> Indices:
        name, known = self.columns[k], self.levels[k]
        labels = read_labels(table.array(name), name)
        places = known.find(labels.levels.keys)
        for new in (labels.levels.keys[place] for place in np.flatnonzero(places == UNKNOWN)):
            if (near := known.lookalike(new)) is not None:
                warn(
                    f"{name!r} has the label {new!r}, which is taken as a new group, though it differs from "
                    f"the fitted group {near!r} only in case or outer spaces."
                )
                break
        return recode(labels.codes, places)


def fit_groupings(
    factors: Sequence[tuple[str, ...]], columns: Mapping[str, Labels], rows: Indices
) -> tuple[tuple[Grouping, ...], tuple[Groups, ...]]:
    """Find each factor's groups among the complete rows, and each row's code."""
    used = {name: labels.take(rows).sorted() for name, labels in columns.items()}
    for name, labels in used.items():
        warn_of_lookalikes(labels.levels, name)
    groupings, groups = [], []
    for names in factors:
        cells, codes = distinct_rows(np.column_stack([used[name].codes for name in names]))
        groupings.append(Grouping(names, tuple(used[name].levels for name in names), cells))
        groups.append(Groups(codes, len(cells)))
    return tuple(groupings), tuple(groups)


def sort_rows(groups: Sequence[Groups]) -> tuple[Indices, tuple[Groups, ...]]:
    """The order of a `Sample`'s rows, and the groups in that order."""
    lead = max(groups, key=lambda each: each.count)
    order = np.argsort((lead.codes + 1).astype(np.min_scalar_type(lead.count)), kind="stable")  # a radix sort
    return order, tuple(Groups(each.codes[order], each.count) for each in groups)


def distinct_rows(table: Indices) -> tuple[Indices, Indices]:
    """The distinct rows in order, and which of them each row is. Entries are at least `MISSING`."""
    codes = np.zeros(len(table), dtype=np.intp)
    for column in table.T:
        codes = pd.factorize(codes * (column.max(initial=0) - MISSING + 1) + column, sort=True)[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return table[examples], codes
