"""The grouping factor: one column, or the combinations of several."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError, warn
from .._core.records import Flags, Floats, Indices
from .._data.frames import Table
from .._data.labels import MISSING, UNKNOWN, Labels, Levels, read_labels, recode, warn_of_lookalikes
from .._data.names import unique_names
from .._families import Family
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
        cells, inverse = _distinct_rows(places)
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


def fit_grouping(columns: dict[str, Labels], rows: Indices) -> tuple[Grouping, Indices]:
    """Find the groups of complete rows, and each row's code."""
    used = [labels.take(rows).sorted() for labels in columns.values()]
    for name, labels in zip(columns, used, strict=True):
        warn_of_lookalikes(labels.levels, name)
    cells, codes = _distinct_rows(np.column_stack([labels.codes for labels in used]))
    return Grouping(tuple(columns), tuple(labels.levels for labels in used), cells), codes


def check_groups(grouping: Grouping, codes: Indices, live: Flags, family: Family, y: Floats) -> None:
    """Refuse groups from which no random effect can be estimated."""
    sizes = np.bincount(codes[live])
    among = "" if live.all() else " among the rows of positive weight"
    if np.count_nonzero(sizes) < 2:
        only = grouping.labels[[sizes.argmax()]].tolist()[0]
        raise MixedSelError(
            f"{grouping.name!r} has only one group, {only!r}{among and ','}{among}. A mixed model needs at "
            "least two groups: check the grouping column, or use an ordinary regression."
        )
    if sizes.max() > 1:
        return
    single = f"Every group of {grouping.name!r} has only one row{among}"
    if not family.noise_is_known(y[live]):
        raise MixedSelError(
            f"{single}, so differences between groups cannot be told from noise. Group by a column whose "
            f"labels repeat{', or leave out `dispersion`' if not family.has_likelihood else ''}."
        )
    if family.estimates_theta:
        warn(
            f"{single}, so theta and the groups' variance both measure overdispersion, and only the shape of "
            "the counts tells them apart. Use family='poisson', or read neither by itself."
        )


def _distinct_rows(table: Indices) -> tuple[Indices, Indices]:
    """The distinct rows in order, and which of them each row is. Entries are at least `MISSING`."""
    codes = np.zeros(len(table), dtype=np.intp)
    for column in table.T:
        codes = pd.factorize(codes * (column.max(initial=0) - MISSING + 1) + column, sort=True)[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return table[examples], codes
