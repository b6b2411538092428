"""The reference grid: the values of the predictors at which marginal means are taken."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError, did_you_mean
from ..._core.records import Floats, Indices
from ..._data.columns import numeric_view
from ..._data.frames import Array, Table, as_table
from ..._data.labels import UNKNOWN, Levels, read_labels
from ..._design.encoder import total
from ..._design.terms.variables import CodedTerm, Factor, Variable, has_levels
from ..._formula.expressions import Expression
from ..report.sections import listed
from .fixed_part import FixedPart

_MOST_CELLS = 10**6  #: of one term's part of the grid, or of the table of means
_ROUNDING = 1e-13  #: a mean this small beside the values is that of a centred column


@dataclass(frozen=True, eq=False)
class GridAxis:
    """A column of the data, or a factor such as `cut(age, 3)` that is made from a covariate."""

    name: str
    labels: pd.Index
    values: Array  #: of the column or the factor, for each label
    aliases: tuple[str, ...] = ()
    is_number: bool = False  #: it can be set to any value
    is_held: bool = False  #: at its mean

    def __len__(self) -> int:
        return len(self.labels)


class ReferenceGrid:
    """Every combination of the factors' levels, with each covariate at its mean or at the values in `at`.

    As in emmeans, a number that takes only two values counts as a factor.
    """

    def __init__(self, fixed: FixedPart, at: Mapping[str, Any] | None) -> None:
        if at is not None and not isinstance(at, Mapping):
            raise MixedSelError(f"at must be a dict such as {{'age': [40, 60]}}, not {at!r}.")
        self._fixed, self._derived = fixed, dict[Variable, int]()
        self.axes = [_column_axis(fixed, name) for name in fixed.predictors]
        self._columns = {name: place for place, name in enumerate(fixed.predictors)}
        self._offsets = [each for each in fixed.design.encoder.offsets if set(each.columns) & set(at or {})]
        later = {name: given for name, given in (at or {}).items() if name not in self._columns}
        self._set({name: given for name, given in (at or {}).items() if name not in later})
        for variable in filter(has_levels, fixed.variables):
            if any(self.axes[self._columns[name]].is_held for name in variable.expression.columns):
                self._derived[variable] = len(self.axes)
                self.axes.append(_derived_axis(fixed, variable))
        self._set(later)
        self._mean_offset = fixed.design.sample.offset[fixed.live] - self._offset_of(fixed.predictors)

    @property
    def has_mean_offset(self) -> bool:
        """Whether there is an offset that `at` does not set."""
        return bool(self._mean_offset.any())

    def find(self, names: Any, argument: str) -> list[int]:
        """The axes with these names. One name may join several, as in "a:b"."""
        if isinstance(names, str) and self._named(names) is None:
            names = [name.strip() for name in names.split(":")]
        each = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        return [self._find(name, argument) for name in each]

    def index(self, axes: Sequence[int]) -> pd.Index:
        labels = [self.axes[axis].labels.rename(self.axes[axis].name) for axis in axes]
        return labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)

    def in_use(self) -> list[int]:
        """The axes that some term or offset depends on."""
        offsets = (self._axes_of(offset) for offset in self._offsets)
        return sorted(set().union(*map(self.axes_of_term, self._fixed.terms), *offsets))

    def axes_of_term(self, term: CodedTerm) -> list[int]:
        each = (
            [self._derived[v]] if v in self._derived else self._axes_of(v.expression) for v in term.variables
        )
        return sorted(set().union(*each))

    def averages(self, axes: Sequence[int]) -> tuple[Floats, Floats]:
        """For each combination of some axes, the design's row and the offset, averaged over the rest."""
        fixed = self._fixed
        ones = np.ones((self._count(axes), int(fixed.design.terms.intercept)))
        rows = [self._average(self.axes_of_term(term), axes, self._columns_of(term)) for term in fixed.terms]
        offset = np.full(len(ones), self._mean_offset.mean())
        if own := sorted(set().union(*map(self._axes_of, self._offsets))):
            offset += self._average(own, axes, lambda table, _: self._offset_of(table))[:, 0]
        return np.hstack([ones, *rows]), offset

    def _offset_of(self, data: Any) -> Floats:
        return total(self._offsets, as_table(data))

    def _columns_of(self, term: CodedTerm) -> Callable[[Table, Mapping[int, Indices]], Floats]:
        def columns(table: Table, codes: Mapping[int, Indices]) -> Floats:
            values = {
                v: v.evaluate(table) if axis is None else self.axes[axis].values[codes[axis]]
                for v, axis in zip(term.variables, map(self._derived.get, term.variables), strict=True)
            }
            return term.columns(values, slice(None))

        return columns

    def _average(
        self, own: list[int], wanted: Sequence[int], compute: Callable[[Table, Mapping[int, Indices]], Floats]
    ) -> Floats:
        """A function of its `own` axes, for each combination of the `wanted` and averaged over the rest."""
        self._count(own)
        shape = [len(self.axes[axis]) for axis in own]
        codes = dict(zip(own, np.indices(shape).reshape(len(own), -1), strict=True))
        data = {self.axes[a].name: self.axes[a].values[codes[a]] for a in own if a < len(self._columns)}
        values = compute(as_table(data, "the reference grid"), codes).reshape(*shape, -1)
        values = values.mean(axis=tuple(k for k, axis in enumerate(own) if axis not in wanted))
        cells = np.indices([len(self.axes[axis]) for axis in wanted]).reshape(len(wanted), -1)
        chosen = values[tuple(cells[wanted.index(axis)] for axis in own if axis in wanted)]
        return np.broadcast_to(chosen, (cells.shape[1], values.shape[-1]))

    def _count(self, axes: Sequence[int]) -> int:
        if (count := math.prod(len(self.axes[axis]) for axis in axes)) > _MOST_CELLS:
            names = ", ".join(self.axes[axis].name for axis in axes)
            raise MixedSelError(f"{names} have {count:,} combinations; hold some at one value with at=.")
        return count

    def _axes_of(self, expression: Expression) -> list[int]:
        return sorted(self._columns[name] for name in expression.columns)

    def _set(self, at: Mapping[str, Any]) -> None:
        for name, given in at.items():
            place = self._find(name, "at")
            self.axes[place] = _at(self.axes[place], given)

    def _named(self, name: Any) -> int | None:
        """A derived factor answers first, as it stands in for a column that nothing else reads."""
        for same in (str, lambda text: "".join(str(text).split())):
            for place, axis in reversed(list(enumerate(self.axes))):
                if same(name) in map(same, (axis.name, *axis.aliases)):
                    return place
        return None

    def _find(self, name: Any, argument: str) -> int:
        if (place := self._named(name)) is not None:
            return place
        design, known = self._fixed.design, [self.axes[axis].name for axis in self.in_use()]
        if name in design.term_names or str(name) in design.predictors:
            advice = "It is a candidate that was not selected; to have it, fit with keep=."
        elif name in design.group_names:
            advice = "It is a grouping factor; coef() has each group's own effects."
        else:
            advice = f"They use {listed(known) or 'no column'}.{did_you_mean(name, known)}"
        raise MixedSelError(f"{argument} names {name!r}, which the model's fixed terms do not use. {advice}")


def _column_axis(fixed: FixedPart, name: str) -> GridAxis:
    column = fixed.predictors[name]
    factors = [v for v in fixed.variables if has_levels(v) and v.expression.columns == (name,)]
    numbers = numeric_view(column)
    covariate = None
    if numbers is not None and not ((numbers == numbers.min()) | (numbers == numbers.max())).all():
        mean = np.array([numbers.mean(dtype=float)])
        mean[np.abs(mean) < _ROUNDING * np.abs(numbers).max()] = 0
        covariate = GridAxis(name, pd.Index(mean), mean, is_number=True, is_held=True)
        if not factors:
            return covariate
    labels = read_labels(column, name)
    rows = np.unique(labels.codes, return_index=True)[1]
    same = [v for v in factors if len(np.unique(fixed.values[v][rows])) == len(rows)]
    aliases = tuple(variable.expression.name for variable in same)
    if factor := next((v for v in same if isinstance(v, Factor)), None):
        rows = rows[np.argsort(fixed.values[factor][rows])]
        return GridAxis(name, factor.levels.values[fixed.values[factor][rows]], column[rows], aliases)
    if covariate is not None:
        return covariate
    is_number = numbers is not None and numbers.dtype != bool
    return GridAxis(name, _whole(labels.levels.values), column[rows], aliases, is_number)


def _derived_axis(fixed: FixedPart, variable: Variable) -> GridAxis:
    name, (column, *others) = variable.expression.name, variable.expression.columns
    readers = {v.expression.name for v in fixed.variables if column in v.expression.columns}
    aliases = (column,) * (not others and readers == {name})
    if isinstance(variable, Factor):
        return GridAxis(name, variable.levels.values, np.arange(len(variable.levels)), aliases)
    return GridAxis(name, pd.Index([False, True]), np.array([[0.0], [1.0]]), aliases)


def _at(axis: GridAxis, given: Any) -> GridAxis:
    """The axis at some values or levels."""
    wanted = list(dict.fromkeys(given if pd.api.types.is_list_like(given) else [given]))
    if axis.is_number:
        numbers = numeric_view(np.array(wanted, dtype=object)) if wanted else None
        if numbers is None or not np.isfinite(numbers).all():
            raise MixedSelError(f"at[{axis.name!r}] must be one or more finite numbers, not {given!r}.")
        return replace(axis, labels=pd.Index(wanted), values=numbers.astype(float), is_held=False)
    places = find_levels(axis, wanted, f"at[{axis.name!r}]")
    return replace(axis, labels=axis.labels[places], values=axis.values[places])


def find_levels(axis: GridAxis, wanted: Sequence[Any], argument: str) -> Indices:
    levels = Levels(axis.labels)
    places = levels.find(wanted)
    if not len(places) or (places == UNKNOWN).any():
        stray = wanted[int(places.argmin())] if len(places) else wanted
        raise MixedSelError(
            f"{argument} gives {stray!r}, which is not a level of {axis.name}: those are "
            f"{listed(levels.texts)}.{did_you_mean(stray, levels.texts)}"
        )
    return places


def _whole(labels: pd.Index) -> pd.Index:
    """Whole numbers as integers, as the design's matrix has made floats of them."""
    return labels.astype(int) if labels.dtype.kind == "f" and (labels == labels.astype(int)).all() else labels
