"""The signs that a row of units under a file's header was read as data."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .._core.errors import MixedSelError, warn
from .columns import looks_numeric
from .frames import Table

_MOST_UNIT_ROWS = 3
_ROWS_READ = 200
_MOST_COLUMNS = 20


def explain_units(error: MixedSelError, table: Table) -> MixedSelError:
    """The error, with a word on the units row if that is what spoilt a column that it names."""
    message = str(error)
    named = [name for name in table.names if repr(name) in message][:_MOST_COLUMNS]
    hint = next(filter(None, (_units_hint(table, name) for name in named)), None)
    return error if hint is None else MixedSelError(f"{hint} As the data stand: {message}")


def warn_of_units(table: Table, factors: Iterable[str]) -> None:
    """A units row with a blank in it is dropped as incomplete, but still makes numbers a factor."""
    for name in factors:
        if hint := _units_hint(table, name):
            warn(f"{name!r} is taken as a factor, because it is text. {hint}")
            return


def _units_hint(table: Table, name: str) -> str | None:
    cells = table.top(table.names.index(name), _ROWS_READ)
    words = [row for row, cell in enumerate(cells) if _is_word(cell)]
    below = cells[words[-1] + 1 :] if words else []
    if not words or words[-1] >= _MOST_UNIT_ROWS or not any(map(looks_numeric, below)):
        return None
    others = range(min(len(table.names), _MOST_COLUMNS))
    if any(looks_numeric(cell) for place in others for cell in table.top(place, words[0] + 1)[-1:]):
        return None  # a row of data with one bad cell
    where = f"row {words[0]}" if words[0] else "its first row"
    lines = list(range(1, words[-1] + 2))
    return (
        f"The column {name!r} has {cells[words[0]]!r} in {where}, above its numbers. If that is a "
        f"row of units or a second header, skip it, as in pandas.read_csv(file, skiprows={lines})."
    )


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not looks_numeric(cell)
