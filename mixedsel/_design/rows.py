"""Weights and offsets given as arguments, and the one mask of complete rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._core.errors import MixedSelError
from .._core.records import Flags, Floats, Indices
from .._data.columns import numeric_view, read_numbers
from .._data.frames import Table, align
from .._formula.evaluation import row_label
from .terms.matrix import refuse_infinite

_MOST_NAMED = 40


@dataclass(frozen=True, eq=False)
class RowValues:
    """The `weights` or the `offset` argument, for every row of the caller's data."""

    name: str  #: what messages call it
    values: Floats
    column: str | None  #: the column, if it was given by name
    source: str | None  #: the column that it is, however it was given; the dot leaves it out


def read_row_values(given: Any, argument: str, table: Table) -> RowValues | None:
    """Read a column name, a Series or an array."""
    if given is None:
        return None
    if isinstance(given, str) or (isinstance(given, Integral) and str(given) in table):
        column = str(given)
        if column not in table:
            raise MixedSelError(f"{argument}={given!r} must name a column. {table.no_column(column)}")
        read = RowValues(column, read_numbers(table.array(column), column), column, column)
    else:
        values = read_numbers(align(given, table.index, argument), argument)
        read = RowValues(argument, values, None, _same_column(given, values, table))
    refuse_infinite(read.values, read.name, table)
    return read


def check_weights(weights: RowValues, table: Table) -> None:
    if (negative := weights.values < 0).any():
        row = int(negative.argmax())
        raise MixedSelError(
            f"The weights cannot be negative, but {weights.name!r} is {weights.values[row]:g} in row "
            f"{row_label(table.index, row)!r}. A weight of 0 takes a row out of the fit."
        )


def complete_rows(
    essential: Mapping[str, Flags], predictors: Mapping[str, Flags], table: Table, missing: str
) -> Indices:
    """The rows with nothing missing, given the missing rows of each variable.

    The `essential` variables are the response, group, weights and offset, which cannot be left out.
    """
    if not len(table):
        raise MixedSelError(f"There are no rows in {table.what}.")
    if missing == "raise":
        refuse_missing({**essential, **predictors}, table)
    usable = np.ones(len(table), dtype=bool)
    for absent in essential.values():
        usable &= ~absent
    if not usable.any():
        names = ", ".join(repr(name) for name, absent in essential.items() if absent.any())
        raise MixedSelError(f"No row of {table.what} is complete: every one lacks a value of {names}.")

    # From the most complete predictor to the least, so that the blame falls on as few as possible.
    costs = {name: np.count_nonzero(absent & usable) for name, absent in predictors.items()}
    complete, costly, enough = usable.copy(), set(), np.count_nonzero(usable) / 2
    for name in sorted(costs, key=costs.__getitem__):
        narrowed = complete & ~predictors[name]
        if np.count_nonzero(narrowed) >= enough:
            complete = narrowed
        else:
            costly.add(name)
    if costly:
        raise _too_costly({name: predictors[name] for name in predictors if name in costly}, complete, usable)
    return np.flatnonzero(complete)


def _same_column(given: Any, values: Floats, table: Table) -> str | None:
    name = getattr(given, "name", None)
    if name is None or str(name) not in table:
        return None
    column = numeric_view(table.array(str(name)))
    return str(name) if column is not None and np.array_equal(column, values, equal_nan=True) else None


def refuse_missing(absent: Mapping[str, Flags], table: Table) -> None:
    names = [name for name, rows in absent.items() if rows.any()]
    if names:
        first = row_label(table.index, int(absent[names[0]].argmax()))
        listed = ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
        raise MixedSelError(
            f"missing='raise', and there are missing values in {listed}; the first of {names[0]} is in row "
            f"{first!r}. Fill them in, or pass missing='drop' to leave those rows out."
        )


def spell_removal(names: Sequence[str]) -> str:
    """What takes these variables out of a formula, for a message."""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return " ".join(f"- {name}" for name in names[:_MOST_NAMED]) + more


def _too_costly(costly: Mapping[str, Flags], without: Flags, usable: Flags) -> MixedSelError:
    left = without.copy()
    for absent in costly.values():
        left &= ~absent
    total, lost = np.count_nonzero(usable), np.count_nonzero(usable & ~left)
    names = list(costly)
    these = "1 predictor" if len(names) == 1 else f"{len(names):,} predictors"
    return MixedSelError(
        f"Missing values in {these} would cost {lost:,} of {total:,} rows ({lost / total:.0%}). To keep "
        f"{np.count_nonzero(without):,} rows, add this to the formula's terms: {spell_removal(names)}. Or "
        "fill in the values, or drop the incomplete rows yourself with dropna() to fit the rest."
    )
