"""Which groups share rows, and so the order in which the factors are eliminated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ..._core.records import Floats, Indices
from .cholesky import BlockedCholesky
from .fronts import MAX_CROSSED, Fronts

#: Two factors, the earlier first; they may be the same.
Pair = tuple[int, int]
#: For each pair, the codes of the groups that meet. A factor meets itself once in each group, in order.
Cells = Mapping[Pair, tuple[Indices, Indices]]
#: A symmetric matrix over all the effects: for each pair, a block (cells, q of the first, q of the second).
CellBlocks = dict[Pair, Floats]


class EffectPattern:
    """The sparsity of ZᵀWZ, for factors of `counts` groups with `widths` effects each, at least one.

    A vector over all the effects holds the factors in the order of elimination, at their `spans`.
    """

    def __init__(self, counts: Sequence[int], widths: Sequence[int], cells: Cells) -> None:
        self.counts, self.widths, self.cells = counts, widths, cells
        self.spans, bounds = [slice(0)] * len(counts), [0]
        for stage in _stages(counts, widths, cells):
            end = bounds[-1]
            for factor in stage:
                self.spans[factor] = slice(end, end := end + counts[factor] * widths[factor])
            bounds.append(end)
        sides = {(f, g): (self.effects(f, a), self.effects(g, b)) for (f, g), (a, b) in cells.items()}
        self.fronts = Fronts(
            bounds, [both[0] if f == g else np.hstack(both) for (f, g), both in sides.items()]
        )
        self.places = {
            pair: self.fronts.places(a[:, :, None], b[:, None, :]) for pair, (a, b) in sides.items()
        }

    def effects(self, factor: int, codes: Indices) -> Indices:
        """(codes, q) the numbers of these groups' effects."""
        return (
            self.spans[factor].start + codes[:, None] * self.widths[factor] + np.arange(self.widths[factor])
        )

    def split(self, values: Floats) -> list[Floats]:
        """Views (groups, q, columns), by factor, of a matrix with a row for each effect."""
        shapes = zip(self.spans, self.counts, self.widths, strict=True)
        return [values[span].reshape(count, width, values.shape[1]) for span, count, width in shapes]

    def factorise(self, blocks: CellBlocks) -> BlockedCholesky:
        """The factor of the identity plus this matrix."""
        storage = np.zeros(self.fronts.storage_size)
        for pair, places in self.places.items():
            storage[places] = blocks[pair]
        return BlockedCholesky(self.fronts, storage)

    def to_sparse(self, blocks: CellBlocks) -> sparse.csr_array:
        """The whole matrix, ordered by factor, group and effect."""
        starts, parts = np.cumsum([0, *np.multiply(self.counts, self.widths)]), []
        for pair, block in blocks.items():
            sides = zip(pair, self.cells[pair], strict=True)
            first, second = (self.effects(f, codes) - self.spans[f].start + starts[f] for f, codes in sides)
            rows, columns = (each.ravel() for each in np.broadcast_arrays(first[:, :, None], second[:, None]))
            parts.append((block.ravel(), rows, columns))
            if pair[0] != pair[1]:
                parts.append((block.ravel(), columns, rows))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(starts[-1], starts[-1]))


def from_sparse(
    matrix: sparse.csr_array, counts: Sequence[int], widths: Sequence[int]
) -> tuple[EffectPattern, CellBlocks]:
    """The inverse of `EffectPattern.to_sparse`."""
    starts, cells, blocks = np.cumsum([0, *np.multiply(counts, widths)]), {}, {}
    for f, g in combinations_with_replacement(range(len(counts)), 2):
        part = matrix[starts[f] : starts[f + 1], starts[g] : starts[g + 1]].tocoo()
        (first, row), (second, column) = np.divmod(part.row, widths[f]), np.divmod(part.col, widths[g])
        cells[f, g], cell = pair_cells(first, second, counts[f] if f == g else None)
        blocks[f, g] = np.zeros((len(cells[f, g][0]), widths[f], widths[g]))
        blocks[f, g][cell, row, column] = part.data
    return EffectPattern(counts, widths, cells), blocks


def pair_cells(
    first: Indices, second: Indices, count: int | None = None
) -> tuple[tuple[Indices, Indices], Indices]:
    """The cells of two arrays of codes, and each row's cell. `count` is given for a factor with itself."""
    if count is not None:
        return (np.arange(count), np.arange(count)), first
    base = int(second.max(initial=0)) + 1
    keys, cell = np.unique(first.astype(np.intp) * base + second, return_inverse=True)
    return (keys // base, keys % base), cell


def transform(blocks: CellBlocks, matrices: Sequence[Floats]) -> CellBlocks:
    """TᵀMT, where T repeats each factor's square matrix for all its groups."""
    changed = {}
    for (f, g), block in blocks.items():
        if block.shape[1:] == (1, 1):
            changed[f, g] = block * (matrices[f] * matrices[g])
        else:
            half = np.tensordot(block, matrices[f], axes=(1, 0))
            changed[f, g] = np.tensordot(half, matrices[g], axes=(1, 0))
    return changed


def _stages(counts: Sequence[int], widths: Sequence[int], cells: Cells) -> list[list[int]]:
    """Factors to be eliminated group by group, innermost first, and then the crossed ones together.

    A factor's groups stay apart if every factor before it is nested in it. The chain of such factors that
    has the most effects leaves the smallest dense matrix.
    """
    factors, effects = range(len(counts)), np.multiply(counts, widths)
    nested = np.zeros((len(counts), len(counts)), bool)
    for (f, g), codes in cells.items():
        nested[f, g], nested[g, f] = (np.bincount(each).max(initial=0) <= 1 for each in codes)
    inner_first = sorted(factors, key=lambda f: (-nested[f].sum(), -effects[f]))

    def chain_from(lead: int) -> list[int]:
        chain = [lead]
        for factor in inner_first:
            if factor != lead and nested[chain, factor].all():
                chain.append(factor)
        return chain

    chain = max(map(chain_from, inner_first), key=lambda each: effects[each].sum())
    outer, left = effects[chain[1:]].sum(), effects.sum() - effects[chain[0]]
    if 2 * outer < left <= MAX_CROSSED:  # the dense matrix would hardly shrink, and BLAS could not update it
        chain = chain[:1]
    crossed = [factor for factor in factors if factor not in chain]
    return [[factor] for factor in chain] + [crossed] * bool(crossed)
