"""The sets of terms that may pay only together: a term with its parents, and two near-copies.

Each column of a bundle's leading term gets a *contrast*: what is left of it after a regression on the
bundle's other columns, scaled back to the column's own spread. The scan's products with the contrasts rank
the bundles without another pass over the rows. Nothing here sees the response, so folds can share it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.records import Floats, Indices, Terms

_LEAST_CORRELATION = 0.8  # below it, either column shows a third of the pair's t statistic by itself
_MOST_COLUMNS = 256  # of a bundle; a wider one would cost more to price than a whole step of the path
_MOST_ROWS, _LEAST_ROWS = 4096, 64  # enough to rank correlations, and to tell a near-copy from chance
_WORK = 1 << 26  # multiply-adds for comparing columns, which decides how far the rows are pooled
_ALL_PAIRS, _BLOCK, _ROUNDS = 2048, 256, 4  # past the first, columns are compared within blocks, in rounds
_CELLS = 1 << 20  # entries of the design that are gathered at once


class Bundles(NamedTuple):
    """The contrasts of the bundles, as the rows of a sparse matrix in the units of the design."""

    term: Indices  #: (b,) the leading term
    partner: Indices  #: (b,) its near-copy; -1 for a term with its parents
    first_contrast: Indices  #: (b + 1,) a bundle has a contrast for each column of its leading term
    first_entry: Indices  #: by contrast, and one more
    column: Indices  #: by entry
    weight: Floats  #: by entry


def find_bundles(x: Floats, rows: Indices, terms: Terms, near_copies: bool) -> Bundles:
    """Bundle each term that has parents and, if asked, each column with its nearest copy."""
    by_shape: dict[tuple[int, int], list[tuple[int, int, list[int]]]] = defaultdict(list)
    start = terms.start.tolist()
    listed = [(term, -1, terms.ancestors(term)) for term in terms.parents if term < terms.n_fixed]
    if near_copies:
        listed += [(term, other, [other]) for term, other in _near_copies(x, _some(rows, _MOST_ROWS), terms)]
    for term, partner, others in listed:
        columns = [column for each in (term, *others) for column in range(start[each], start[each + 1])]
        if len(columns) <= _MOST_COLUMNS:
            by_shape[start[term + 1] - start[term], len(columns)].append((term, partner, columns))
    rows = _some(rows, int(np.clip(16 * _CELLS // (len(listed) + 1), 4 * _LEAST_ROWS, _MOST_ROWS)))
    heads, lengths, entries, weights = (
        [np.zeros((0, 3), np.intp)],
        [[0]],
        [np.zeros(0, np.intp)],
        [np.zeros(0)],
    )
    for (size, width), members in by_shape.items():
        table = np.array([columns for _, _, columns in members], np.intp)
        heads.append(np.array([(term, partner, size) for term, partner, _ in members], np.intp))
        lengths.append([width] * (size * len(members)))
        entries.append(np.repeat(table, size, axis=0).ravel())
        step = _CELLS // (len(rows) * width) + 1
        parts = (table[first : first + step] for first in range(0, len(table), step))
        weights += [_contrasts(x, rows, part, size, terms.intercept).ravel() for part in parts]
    leading, partners, sizes = np.concatenate(heads).T.copy()
    return Bundles(
        leading,
        partners,
        np.append(0, sizes).cumsum(),
        np.concatenate(lengths).cumsum(dtype=np.intp),
        np.concatenate(entries),
        np.concatenate(weights),
    )


def _some(rows: Indices, most: int) -> Indices:
    return rows if len(rows) <= most else np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def _contrasts(x: Floats, rows: Indices, table: Indices, size: int, centred: bool) -> Floats:
    """(bundles, size, width) weights, for bundles whose first `size` columns are the leading term's."""
    values = x[rows[:, None], table.ravel()].T.reshape(*table.shape, len(rows))
    values = values - values.mean(axis=2, keepdims=True) * centred
    length = np.linalg.norm(values, axis=2)
    length[length == 0] = 1
    values /= length[:, :, None]
    own, others = values[:, :size], values[:, size:]
    gram = others @ others.transpose(0, 2, 1) + 1e-13 * np.eye(others.shape[1])
    slopes = np.linalg.solve(gram, others @ own.transpose(0, 2, 1)).transpose(0, 2, 1)
    left = np.linalg.norm(own - slopes @ others, axis=2)
    weights = np.concatenate([np.broadcast_to(np.eye(size), (len(table), size, size)), -slopes], axis=2)
    scale = np.where(left > 1e-6, length[:, :size] / np.maximum(left, 1e-6), 0)  # an alias has no contrast
    return weights * scale[:, :, None] / length[:, None, :]


def _near_copies(x: Floats, rows: Indices, terms: Terms) -> list[tuple[int, int]]:
    """Pairs of one-column terms of which one is the other's most correlated, and closely so."""
    single = np.diff(terms.start) == 1
    single[list(terms.parents)] = False
    listed = np.flatnonzero(single)
    if len(listed) < 2:
        return []
    rivals = len(listed) if len(listed) <= _ALL_PAIRS else _BLOCK * _ROUNDS
    size = min(max(_WORK // (len(listed) * rivals), _LEAST_ROWS), len(rows))
    sketch = _sketch(x, rows, terms.start[listed], size, terms.intercept)
    nearest, closeness = np.zeros(len(listed), np.intp), np.full(len(listed), _LEAST_CORRELATION)
    for block in _blocks(sketch):
        part = sketch[block]
        correlations = np.abs(part @ part.T)
        np.fill_diagonal(correlations, 0)
        best = correlations.argmax(axis=1)
        found = correlations[np.arange(len(block)), best]
        closer = found > closeness[block]
        nearest[block[closer]], closeness[block[closer]] = block[best[closer]], found[closer]
    paired = np.flatnonzero(closeness > _LEAST_CORRELATION)
    pairs = zip(listed[paired].tolist(), listed[nearest[paired]].tolist(), strict=True)
    return sorted({(max(pair), min(pair)) for pair in pairs})


def _sketch(x: Floats, rows: Indices, columns: Indices, size: int, centred: bool) -> np.ndarray:
    """A unit vector for each column, whose rows are pooled with random signs into `size` entries.

    Pooling keeps inner products on average, and unlike a subset of the rows it sees a sparse column.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
    origin = x[rows[0]] * centred
    pooled, total, ones = np.zeros((size, x.shape[1])), np.zeros(x.shape[1]), np.zeros(size)
    for first in range(0, len(rows), size):
        block, sign = x[rows[first : first + size]], signs[first : first + size]
        block -= origin
        total += block.sum(axis=0)
        block *= sign[:, None]
        pooled[: len(block)] += block
        ones[: len(block)] += sign
    pooled -= ones[:, None] * (total * centred / len(rows))
    pooled /= np.maximum(np.linalg.norm(pooled, axis=0), 1e-300)
    return pooled.astype(np.float32).T[columns]


def _blocks(sketch: np.ndarray) -> Iterator[Indices]:
    """Sets of columns to compare. Near-copies lie on the same side of most planes, so they sort together."""
    count = len(sketch)
    if count <= _ALL_PAIRS:
        yield np.arange(count)
        return
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        sides = sketch @ rng.standard_normal((sketch.shape[1], 16), np.float32) > 0
        order = np.argsort((sides ^ sides[:, :1]) @ 2 ** np.arange(16), kind="stable")  # x sorts with -x
        yield from np.array_split(order, count // _BLOCK)
