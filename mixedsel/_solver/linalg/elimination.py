"""The order in which the random effects of several factors are eliminated, and the pattern that follows.

A *chain* is a list of factors, each nested in the next. Its groups are eliminated one by one, inner before
outer, with no fill among themselves. The effects of the other factors form one dense matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._core.records import Indices, is_nested

#: The most effects in the dense matrix. It and its inverse then take 2.3 GB, and a step in γ about a minute.
MOST_DENSE = 12_000

# Times, in units of one floating-point operation of dense BLAS: for a scattered entry, and for a group.
_ENTRY_COST, _GROUP_COST = 45, 10_000

Chain = tuple[int, ...]


class EliminationPlan(NamedTuple):
    """Effects are numbered factor by factor in the order of elimination, and within that group by group.

    A *node* is a group of a chain's factor that has rows. Its *members* are its own effects, and then the
    later ones that its rows touch. The *front* is a matrix with a place for the effects of one node of each
    of the chain's factors, and then for all the dense effects.
    """

    rank: Indices  #: by factor, its place in the order
    first: Indices  #: by factor, its first effect
    node_factor: Indices  #: by node, inner before outer, as are the next two
    node_level: Indices
    member_start: Indices
    member: Indices
    member_place: Indices  #: in the front
    n_chained: int  #: factors in the chain
    n_dense: int  #: the last effects


class _PricedChain(NamedTuple):
    """The least is the best."""

    too_large: bool
    cost: float
    n_dense: int
    chain: Chain


class _Pattern(NamedTuple):
    """As in `EliminationPlan`, but with whole groups for members."""

    node_factor: Indices
    node_level: Indices
    member_start: Indices
    member: Indices


class Nesting:
    """How the factors' groups lie within each other on some rows. `level` is (factors, rows)."""

    def __init__(self, level: Indices, n_levels: Indices) -> None:
        self._level, self._n_levels = level, n_levels
        self._occupied = [int(np.count_nonzero(np.bincount(codes))) for codes in level]
        by_size = sorted(range(len(level)), key=lambda factor: -self._occupied[factor])
        self._outer: dict[int, list[int]] = {factor: [] for factor in by_size}
        #: The pairs of groups that share rows.
        self._cells = np.diag(self._occupied)
        for inner, outer in combinations(by_size, 2):
            if is_nested(level[inner], level[outer]):
                self._outer[inner].append(outer)
                count = self._occupied[inner]
            else:
                count = len(_distinct(level[inner] * n_levels[outer] + level[outer]))
            self._cells[inner, outer] = self._cells[outer, inner] = count
        self._choices: dict[tuple[int, ...], _PricedChain] = {}
        self._patterns: dict[tuple[Chain, Chain], _Pattern] = {}

    def n_dense(self, counts: tuple[int, ...]) -> int:
        """The size of the dense matrix when the factors' groups have so many effects each."""
        return self._choice(counts).n_dense

    def plan(self, counts: Indices) -> EliminationPlan:
        *_, n_dense, chain = self._choice(tuple(counts.tolist()))
        rest = tuple(factor for factor in np.flatnonzero(counts).tolist() if factor not in chain)
        if (chain, rest) not in self._patterns:
            self._patterns[chain, rest] = self._pattern(chain, rest)
        pattern = self._patterns[chain, rest]
        order = np.array([*chain, *rest, *np.flatnonzero(counts == 0)], np.intp)
        rank = np.argsort(order)
        sizes = np.repeat(counts[order], self._n_levels[order])  # by group, in the order of elimination
        widths = sizes[pattern.member]
        ends = _offsets(widths)
        starts = _offsets(counts[order])
        places = [np.tile(starts[rank[f]] + np.arange(counts[f]), self._n_levels[f]) for f in chain]
        member = np.arange(ends[-1]) + np.repeat(_offsets(sizes)[pattern.member] - ends[:-1], widths)
        return EliminationPlan(
            rank=rank,
            first=_offsets((counts * self._n_levels)[order])[rank],
            node_factor=pattern.node_factor,
            node_level=pattern.node_level,
            member_start=ends[pattern.member_start],
            member=member,
            member_place=np.concatenate([*places, starts[len(chain)] + np.arange(n_dense)])[member],
            n_chained=len(chain),
            n_dense=n_dense,
        )

    def _choice(self, counts: tuple[int, ...]) -> _PricedChain:
        """The fastest chain, of those that leave at most `MOST_DENSE` effects if there are any."""
        if counts not in self._choices:
            used = [factor for factor, count in enumerate(counts) if count]
            chains = [chain for factor in used for chain in self._extended((factor,), used)] or [()]
            self._choices[counts] = min(self._priced(chain, counts) for chain in chains)
        return self._choices[counts]

    def _extended(self, chain: Chain, used: list[int]) -> Iterator[Chain]:
        """The chain, and those that go on from it without skipping a factor."""
        yield chain
        outer = [factor for factor in self._outer[chain[-1]] if factor in used]
        for factor in outer:
            if not any(factor in self._outer[between] for between in outer):
                yield from self._extended((*chain, factor), used)

    def _priced(self, chain: Chain, counts: tuple[int, ...]) -> _PricedChain:
        dense = np.array([0.0 if factor in chain else count for factor, count in enumerate(counts)])
        size = int(dense @ self._n_levels)
        groups = sum(
            _GROUP_COST * self._occupied[f] + _ENTRY_COST * (self._cells[f] @ dense) ** 2 / self._occupied[f]
            for f in chain
        )
        return _PricedChain(size > MOST_DENSE, float(size) ** 3 + groups, size, chain)

    def _pattern(self, chain: Chain, rest: Chain) -> _Pattern:
        if not chain:
            empty = np.zeros(0, np.intp)
            return _Pattern(empty, empty, _offsets(empty), empty)
        order, level = (*chain, *rest), self._level
        first = _offsets(self._n_levels[list(order)])  # groups are numbered in the order of elimination
        # With the rows sorted by the chain, outermost first, a node is due after its last row.
        rows = np.lexsort(level[list(chain)])
        lasts = [np.flatnonzero(np.diff(level[factor, rows], append=-1)) for factor in chain]
        stage, last = np.repeat(np.arange(len(chain)), [len(each) for each in lasts]), np.concatenate(lasts)
        due = np.lexsort((stage, last))
        stage, row = stage[due], rows[last[due]]
        factors = np.array(chain, np.intp)[stage]
        node = np.zeros(first[len(chain)], np.intp)
        node[first[stage] + level[factors, row]] = np.arange(len(row)) * first[-1]
        pairs = []
        for inner, factor in enumerate(chain):
            for outer in range(inner, len(order)):
                some = rows[lasts[inner]] if outer < len(chain) else slice(None)
                pairs.append(
                    node[first[inner] + level[factor, some]] + first[outer] + level[order[outer], some]
                )
        owner, member = np.divmod(_distinct(np.concatenate(pairs)), first[-1])
        return _Pattern(factors, level[factors, row], np.searchsorted(owner, np.arange(len(row) + 1)), member)


def _offsets(sizes: Indices) -> Indices:
    return np.append(0, sizes).cumsum()


def _distinct(keys: Indices) -> Indices:
    """As `np.unique`, whose hashing is several times slower than a sort."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
