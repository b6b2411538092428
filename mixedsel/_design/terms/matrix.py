"""Fill a row-major matrix from columns, tile by tile, so that it is the only copy of the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Flags, Floats, Indices
from ..._data.columns import numeric_view, read_numbers
from ..._data.frames import Table
from ..._data.tiles import TILE, row_blocks
from ..._formula.evaluation import infinite_value, row_label
from .coding import Encoded
from .variables import CodedTerm, Values, Variable

_TILE_WIDTH = 128


def term_starts(terms: Sequence[Encoded]) -> Indices:
    """(t + 1,): where each term's columns start."""
    if CodedTerm not in set(map(type, terms)):
        return np.arange(len(terms) + 1)
    return np.cumsum([0, *(1 if isinstance(term, str) else term.width for term in terms)], dtype=np.intp)


def plain_values(names: Sequence[str], table: Table) -> dict[str, np.ndarray]:
    """Columns that must hold numbers, each in its own dtype where that is one of NumPy's."""
    plain = {}
    for name, array in zip(names, table.arrays(names), strict=True):
        view = numeric_view(array)
        plain[name] = read_numbers(array, name) if view is None else view
    return plain


def find_missing(plain: Mapping[str, np.ndarray], table: Table) -> dict[str, Flags]:
    """The missing rows of each numeric column that has any. Infinite values are refused."""
    suspects: set[int] = set()
    for columns, _, tile in _tiles(list(plain.values()), len(table)):
        suspects.update((columns.start + np.flatnonzero(~np.isfinite(tile).all(axis=1))).tolist())
    names, missing = list(plain), {}
    for name in (names[place] for place in sorted(suspects)):
        refuse_infinite(plain[name], name, table)
        missing[name] = np.isnan(plain[name])
    return missing


def refuse_infinite(column: np.ndarray, name: str, table: Table) -> None:
    if (infinite := np.isinf(column)).any():
        row = int(infinite.argmax())
        raise infinite_value(name, column[row], row_label(table.index, row))


def assemble(
    terms: Sequence[Encoded],
    plain: Mapping[str, np.ndarray],
    values: Mapping[Variable, Values],
    n_source: int,
    rows: Indices | None = None,
) -> Floats:
    """The columns of `terms` in the source's `rows` (by default all), in that order.

    `plain` has whole columns of the source, and `values` only those rows.
    """
    starts = term_starts(terms)
    x = np.empty((n_source if rows is None else len(rows), starts[-1]))
    destination = None
    if rows is not None and not np.array_equal(rows, np.arange(n_source)):
        destination = np.full(n_source, -1)
        destination[rows] = np.arange(len(rows))
    first = 0
    for kind, members in groupby(terms, type):
        run = list(members)
        if kind is CodedTerm:
            for place, term in enumerate(run, first):
                _compute(x[:, starts[place] : starts[place + 1]], term, values)  # type: ignore[arg-type]
        else:
            columns = list(map(plain.__getitem__, run))  # type: ignore[arg-type]
            _gather(x[:, starts[first] : starts[first + len(run)]], columns, n_source, destination)
        first += len(run)
    return x


def drop_columns(x: Floats, keep: Flags) -> Floats:
    """`x[:, keep]` in the memory of `x`, which is overwritten."""
    if keep.all():
        return x
    kept = np.flatnonzero(keep)
    packed = x.reshape(-1)[: len(x) * len(kept)].reshape(len(x), len(kept))
    for rows in row_blocks(*x.shape):  # a block is read before it is written, and never lands on a later one
        packed[rows] = x[rows].take(kept, axis=1)
    return packed


def _tiles(columns: Sequence[np.ndarray], n_rows: int) -> Iterator[tuple[slice, slice, Floats]]:
    """Yield which columns, which rows, and their values with a row for each column."""
    width = max(_TILE_WIDTH, TILE // max(n_rows, 1))
    for start in range(0, len(columns), width):
        some = columns[start : start + width]
        for rows in row_blocks(n_rows, len(some)):
            pieces = some if rows.stop - rows.start >= n_rows else [column[rows] for column in some]
            yield slice(start, start + width), rows, np.array(pieces, dtype=float)


def _gather(target: Floats, columns: Sequence[np.ndarray], n_rows: int, destination: Indices | None) -> None:
    """Read the source in its own order, and send each row to its `destination` (nowhere if negative)."""
    for which, rows, tile in _tiles(columns, n_rows):
        if destination is None:
            target[rows, which] = tile.T
        elif len(target) == n_rows:
            target[destination[rows], which] = tile.T
        else:
            kept = destination[rows] >= 0
            target[destination[rows][kept], which] = tile.T[kept]


def _compute(target: Floats, term: CodedTerm, values: Mapping[Variable, Values]) -> None:
    try:
        with np.errstate(over="raise"):
            for rows in row_blocks(*target.shape):
                target[rows] = term.columns(values, rows) if target.shape[1] else 0.0
    except FloatingPointError:
        name = ":".join(variable.expression.name for variable in term.variables)
        raise MixedSelError(f"The interaction {name} overflows; rescale its variables.") from None
