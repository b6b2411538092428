"""The pass that reduces the rows to the sums of their cells.

A cell is a *slice* of one of the smallest groups. Each slice lies in one fold.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.cell_sums import CellSums, merge, sum_cells
from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices
from ..._data.labels import Levels, read_labels, recode
from ..encoder import Encoder, single_column
from ..groups import Grouping
from ..terms.magnitude import LARGEST
from .lessons import strict_evaluator
from .reading import PartitionRows, Reading

_BLOCK = 1 << 20  # entries of the design that are encoded at once
_MERGED = 1 << 16  # entries of the sums that are merged at once, to stay in cache
_TOO_LARGE = 1e20 * LARGEST  # values are cut to this: it is refused later, and its square is finite


class Tally(NamedTuple):
    """Of the rows of positive weight in some partitions."""

    cells: Indices  #: increasing: group × the number of slices + slice
    counts: Indices
    sums: CellSums
    log_weights: float
    is_weighted: bool
    #: The columns that count the rows, each with its step and its value in the data's first row.
    counters: frozenset[tuple[str, int, float]]

    def group_sizes(self, slicing: Slicing, n_groups: int) -> Indices:
        return np.bincount(self.cells // slicing.n_slices, self.counts, n_groups).astype(np.intp)


@dataclass(frozen=True)
class Slicing:
    """Slice s is in fold s modulo `n_folds`."""

    n_folds: int
    n_slices: int
    seed: int
    labels: Levels | None = None  #: of the folds, if they are given

    def deal(self, position: Indices) -> Indices:
        """Each run of so many of the data's rows has every slice once, starting from a random one."""
        origin = np.random.default_rng(self.seed).integers(2**62)
        bits = (origin + position // self.n_slices).astype(np.uint64)
        return (position + (pd.util.hash_array(bits) >> np.uint64(32)).astype(np.intp)) % self.n_slices


@dataclass(frozen=True, eq=False)
class Summing:
    reading: Reading
    encoder: Encoder  #: of the terms alone
    smallest: Grouping
    slicing: Slicing
    starts: Indices  #: the place in the data of each partition's first row, and the number of rows

    def tally(self, frame: pd.DataFrame, number: int) -> Tally | None:
        if len(frame) != self.starts[number + 1] - self.starts[number]:
            raise changed_data()
        if not len(frame):
            return None
        found = self.reading.rows_of(frame)
        rows, weights = found.complete[found.weights > 0], found.weights[found.weights > 0]
        if not len(rows):
            return None
        cell = self._cells(found, rows, self.starts[number] + rows)
        order = np.argsort(cell, kind="stable")
        cells, counts = np.unique(cell, return_counts=True)
        sums = CellSums.zeros(len(cells), self.encoder.n_columns + 1)
        for own, block in self._blocks(found, rows[order], weights[order], cell[order]):
            _add(sums, np.searchsorted(cells, own), block)
        counters = frozenset(_counters(found, rows, self.starts[number]))
        return Tally(cells, counts, sums, float(np.log(weights).sum()), bool((weights != 1).any()), counters)

    def _cells(self, found: PartitionRows, rows: Indices, position: Indices) -> Indices:
        table, slicing = found.inputs.table.take(rows), self.slicing
        group, slices = self.smallest.codes(table), slicing.deal(position)
        if slicing.labels is not None:
            labels = read_labels(table.array(str(self.reading.fold_column)), "folds")
            fold = recode(labels.codes, slicing.labels.find(labels.levels.keys))
            slices += fold - slices % slicing.n_folds
        if group.min() < 0 or slices.min() < 0:
            raise changed_data()
        return group * slicing.n_slices + slices

    def _blocks(
        self, found: PartitionRows, rows: Indices, weights: Floats, cell: Indices
    ) -> Iterator[tuple[Indices, CellSums]]:
        """The sums of a few cells at a time, so that the partition is never held twice."""
        table, step = found.inputs.table, max(_BLOCK // (self.encoder.n_columns + 1), 256)
        response, *offsets = (strict_evaluator(each.expression, table, rows) for each in self.reading.others)
        y = single_column(response) - sum(map(single_column, offsets))
        y -= found.inputs.offset.values[rows] if found.inputs.offset else 0
        y.clip(-_TOO_LARGE, _TOO_LARGE, out=y)
        for lesson in self.reading.variables.values():
            if lesson.expression.functions:
                strict_evaluator(lesson.expression, table, rows).natural()
        for first in range(0, len(rows), step):
            some = slice(first, first + step)
            x = self.encoder.encode(table.take(rows[some]), ()).x
            own, starts = np.unique(cell[some], return_index=True)
            bounds, order = np.append(starts, len(x)), np.arange(len(x))
            x.clip(-_TOO_LARGE, _TOO_LARGE, out=x)
            yield own, sum_cells(x, y[some], weights[some].clip(max=_TOO_LARGE), order, bounds, lambda: None)


def join_tallies(left: Tally | None, right: Tally | None) -> Tally | None:
    if left is None or right is None:
        return left or right
    cells = np.union1d(left.cells, right.cells)
    counts, sums = np.zeros(len(cells), np.intp), CellSums.zeros(len(cells), left.sums.mean.shape[1])
    for each in (left, right):
        places = np.searchsorted(cells, each.cells)
        counts[places] += each.counts
        _add(sums, places, each.sums)
    is_weighted, counters = left.is_weighted or right.is_weighted, left.counters & right.counters
    return Tally(cells, counts, sums, left.log_weights + right.log_weights, is_weighted, counters)


def _add(total: CellSums, places: Indices, more: CellSums) -> None:
    step = _MERGED // more.scatter.shape[1] + 1
    for first in range(0, len(places), step):
        own, part = places[first : first + step], more.take(slice(first, first + step))
        part = merge([total.take(own), part]) if total.weight[own].any() else part
        total.weight[own], total.mean[own], total.scatter[own] = part


def _counters(found: PartitionRows, rows: Indices, start: int) -> Iterator[tuple[str, int, float]]:
    ends = rows[[0, -1]].tolist()
    for name, column in found.inputs.plain.items():
        for step in (1, -1):
            first, last = (float(column[row]) - step * (start + row) for row in ends)
            if first == last and (column[rows] - step * (start + rows) == first).all():
                yield name, step, first


def changed_data() -> MixedSelError:
    return MixedSelError(
        "The Dask frame gave other rows when it was read again. Its files must not change during a fit, and "
        "a random sample needs random_state=."
    )
