"""Marginal means, and the differences between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..._core.records import Floats
from ..._data.columns import read_numbers
from ..._data.labels import Levels
from ..._families import Family
from ..fitted import t_quantile
from ..report.sections import listed
from .fixed_part import FixedPart, express
from .grid import ReferenceGrid, find_levels
from .multiplicity import adjusted
from .wald import WaldTests

#: A function is estimable if it is this close, relative to its parts, to one that the rows determine.
_ESTIMABLE = 1e-6
_MOST_CONTRASTS = 10**5
_CURVE_POINTS = 60

#: A table's columns, its index and its notes.
Parts = tuple[dict[str, Floats], pd.Index, list[str]]


@dataclass(frozen=True, eq=False)
class Margins:
    """Some cells of a reference grid: for each combination of `by`, each combination of `factors`."""

    fixed: FixedPart
    tests: WaldTests
    grid: ReferenceGrid
    factors: list[int]
    by: list[int]

    @classmethod
    def of(
        cls, tests: WaldTests, fixed: FixedPart, factor: Any, by: Any, at: Mapping[str, Any] | None
    ) -> Margins:
        grid = ReferenceGrid(fixed, at)
        factors, others = grid.find(factor, "factor"), [] if by is None else grid.find(by, "by")
        if not factors or len({*factors, *others}) < len(factors + others):
            raise MixedSelError(f"Name each predictor once, and one at least as factor: {factor=}, {by=}.")
        return cls(fixed, tests, grid, factors, others)

    @classmethod
    def to_draw(
        cls, tests: WaldTests, fixed: FixedPart, term: Any, by: Any, at: Mapping[str, Any] | None
    ) -> tuple[Margins, bool]:
        """The cells of a plot, and whether its last factor is a covariate, which then runs over its range."""
        grid = ReferenceGrid(fixed, at)
        if term is None:
            taken = [] if by is None else grid.find(by, "by")
            if not (free := [grid.axes[axis] for axis in grid.in_use() if axis not in taken]):
                raise MixedSelError("The model has no fixed term to draw means of, or none beside by=.")
            term = min(free, key=lambda axis: axis.is_held).name
        if not (axis := grid.axes[grid.find(term, "term")[-1]]).is_held:
            return cls.of(tests, fixed, term, by, at), False
        values = read_numbers(fixed.predictors[axis.name], axis.name)
        along = {axis.name: np.linspace(values.min(), values.max(), _CURVE_POINTS)}
        return cls.of(tests, fixed, term, by, {**(at or {}), **along}), True

    def means(self, family: Family, on_response_scale: bool, level: float) -> Parts:
        estimate, error, df = self._estimate(*self.grid.averages(self.by + self.factors))
        margin = t_quantile(df, (1 - level) / 2) * error
        low, high = estimate - margin, estimate + margin
        notes = [*self._notes(estimate), self.tests.note]
        if on_response_scale:
            error = error * family.mean_slope(estimate)
            estimate, low, high = map(family.mean, (estimate, low, high))
        if not family.is_linear:
            scale = f"on the {family.link.name} scale" + ", then transformed back" * on_response_scale
            notes.append(f"Means are taken {scale}, for a group whose random effects are zero.")
        columns = {"estimate": estimate, "std_error": error, "df": df, "conf_low": low, "conf_high": high}
        return columns, self.grid.index(self.by + self.factors), notes

    def contrasts(self, ref: Any, adjust: str, level: float) -> Parts:
        axes = [self.grid.axes[axis] for axis in self.factors]
        names = [" ".join(cell) for cell in product(*(Levels(axis.labels).texts for axis in axes))]
        first, second = np.array(self._pairs(len(names), ref)).T
        rows, offset = self.grid.averages(self.by + self.factors)
        starts = np.arange(0, len(rows), len(names))[:, None]
        left, right = (starts + first).ravel(), (starts + second).ravel()
        estimate, error, df = self._estimate(rows[left] - rows[right], offset[left] - offset[right])
        with np.errstate(invalid="ignore", divide="ignore"):
            statistic = estimate / error
        if adjust == "tukey" and ref is not None:
            adjust = "sidak"  # the range is the largest of all the differences, and only some are taken
        by_family = (len(starts), -1)
        p_value, critical, notes = adjusted(
            statistic.reshape(by_family), df.reshape(by_family), adjust, level
        )
        columns = {"estimate": estimate, "std_error": error, "df": df, "statistic": statistic}
        columns |= {"p_value": p_value, "conf_low": estimate - critical * error}
        columns |= {"conf_high": estimate + critical * error}
        index = pd.Index(
            [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)], name="contrast"
        )
        if self.by:
            index = pd.MultiIndex.from_product([*(self.grid.index([axis]) for axis in self.by), index])
        return columns, index, [*self._notes(estimate), self.tests.note, *notes]

    def _pairs(self, count: int, ref: Any) -> list[tuple[int, int]]:
        axes = [self.grid.axes[axis] for axis in self.factors]
        if count < 2:
            raise MixedSelError(
                f"{axes[0].name} is at one value, so there is nothing to compare. "
                f"Give it several, as in at={{{axes[0].name!r}: [...]}}."
            )
        if ref is None:
            if count * (count - 1) // 2 > _MOST_CONTRASTS:
                raise MixedSelError(
                    f"{count:,} means have too many pairs; give ref=, or fewer levels in at=."
                )
            return list(combinations(range(count), 2))
        levels = list(ref) if len(axes) > 1 and isinstance(ref, tuple | list) else [ref]
        if len(levels) != len(axes) or any(map(pd.api.types.is_list_like, levels)):
            raise MixedSelError(
                f"ref must be one level of each of {[axis.name for axis in axes]}, not {ref!r}."
            )
        places = [find_levels(axis, [level], "ref")[0] for axis, level in zip(axes, levels, strict=True)]
        base = int(np.ravel_multi_index(places, list(map(len, axes))))
        return [(cell, base) for cell in range(count) if cell != base]

    def _estimate(self, rows: Floats, offset: Floats) -> tuple[Floats, Floats, Floats]:
        """Of linear functions of all the terms' columns; NaN for those that the rows do not determine."""
        fixed, functions = self.fixed, rows[:, self.fixed.places]
        found = np.array(self.tests.estimate(functions))
        found[0] += offset
        if len(functions.T) < len(rows.T):
            aliased = np.delete(np.hstack(fixed.columns(fixed.terms)), fixed.places, axis=1)
            parts, wanted = express(aliased, fixed.x)[0], np.delete(rows, fixed.places, axis=1)
            size = np.abs(functions) @ np.abs(parts) + np.abs(wanted) + aliased.std(axis=0)
            found[:, (np.abs(wanted - functions @ parts) > _ESTIMABLE * size).any(axis=1)] = np.nan
        return found[0], found[1], found[2]

    def _notes(self, estimate: Floats) -> Iterator[str]:
        grid, shown = self.grid, {*self.factors, *self.by}
        others = [axis for axis in grid.in_use() if axis not in shown]
        if averaged := [grid.axes[axis].name for axis in others if len(grid.axes[axis]) > 1]:
            yield f"Averaged with equal weights over {listed(averaged)}."
        single = (grid.axes[axis] for axis in others if len(grid.axes[axis]) == 1)
        if held := [f"{axis.name} = {_label(axis.labels[0])}" for axis in single]:
            yield f"Held at {listed(held)}."
        if grid.has_mean_offset:
            yield "The offset is at its mean; at= can set the columns that it is made from."
        sharing = (axes for axes in map(grid.axes_of_term, self.fixed.terms) if set(axes) & set(self.factors))
        partners = {axis for axes in sharing for axis in axes}
        if crossed := [grid.axes[axis].name for axis in others if axis in partners]:
            yield f"The effect depends on {listed(crossed)}, through an interaction; see by= and at=."
        if np.isnan(estimate).any():
            yield "NaN marks what cannot be estimated: it needs a cell with no rows, or an aliased effect."


def _label(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float) else str(value)
