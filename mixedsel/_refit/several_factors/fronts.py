"""The symbolic half of a blocked Cholesky factorisation: what is eliminated together, and where it is stored.

Effects are numbered stage by stage. Those of one stage fall into fronts that do not touch one another once
the earlier stages are eliminated: a front is one group's effects or, in the last stage, a connected set of
crossed groups. A front stores its rows of the upper triangle: its own columns, then its later neighbours'.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices
from ..matrices import runs, size_bands

#: A dense matrix of this order takes over a gigabyte, and a fit holds about five.
MAX_CROSSED = 12_000
#: BLAS does about this many multiplications in the time that NumPy takes to scatter one product.
_BLAS_ADVANTAGE = 150
#: A dense update is worth a call of its own if it is at least this wide, and spares this many products.
_LEAST_DENSE_WIDTH, _LEAST_DENSE_PRODUCTS = 8, 4096
#: The most pairs of neighbours in one batch, so that its temporaries stay in the cache.
_BATCH_PAIRS = 2**18
#: The most pairs whose places are remembered (256 MB). The rest are looked up at each use.
_REMEMBERED_PAIRS = 2**25


@dataclass(frozen=True, eq=False)
class FrontBatch:
    """Fronts of one size, with their neighbours padded to one number by repeating the last."""

    own: Indices  #: (fronts, size)
    near: Indices  #: (fronts, width); or (1, width), the whole of one last front, if `dense`
    dense: bool
    start: int  #: where the batch's storage begins

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.own), self.own.shape[1], self.own.shape[1] + self.near.shape[1]

    @property
    def stop(self) -> int:
        return self.start + self.own.size * self.shape[2]

    def view(self, storage: Floats) -> Floats:
        return storage[self.start : self.stop].reshape(self.shape)


class Fronts:
    """The fronts of a symmetric matrix, in batches that are in the order of elimination.

    Stage s holds the effects `bounds[s]:bounds[s + 1]`. Each row of each array in `cliques` lists effects
    between which the matrix may have entries.
    """

    def __init__(self, bounds: Sequence[int], cliques: Sequence[Indices]) -> None:
        self.n_effects = n = bounds[-1]
        self._front, links = _eliminate(bounds, cliques)
        self._sizes = np.bincount(self._front)
        _check_dense_size(self._sizes[self._front[bounds[-2] :].min() :])
        self._links = np.append(links, np.iinfo(np.intp).max)
        self._widths = np.bincount(links // n, minlength=len(self._sizes))
        self._first_link = np.cumsum(self._widths) - self._widths
        self._members = np.argsort(self._front, kind="stable")
        self._first_member = np.cumsum(self._sizes) - self._sizes
        self._local = np.empty(n, np.intp)
        self._local[self._members] = np.arange(n) - np.repeat(self._first_member, self._sizes)

        stages = [np.arange(self._front[a:b].min(), self._front[a:b].max() + 1) for a, b in pairwise(bounds)]
        self._dense_target = np.full(len(self._sizes), -1)
        if len(stages) > 1:
            self._choose_dense(stages[-2])
        self.batches: list[FrontBatch] = []
        self._row_start = np.empty(n, np.intp)
        for stage in stages:
            for fronts in self._alike(stage):
                self._add_batch(fronts)
        self.storage_size = self.batches[-1].stop
        self._remembered: dict[FrontBatch, Indices] = {}
        self._room = _REMEMBERED_PAIRS

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Where these entries are stored, or −1 for those outside the factor's pattern."""
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        places = self._row_start[low] + self._local[high]
        if (apart := self._front[low] != self._front[high]).any():
            low, high = low[apart], high[apart]
            front = self._front[low]
            link = front * self.n_effects + high
            found = np.searchsorted(self._links, link)
            column = np.where(self._links[found] == link, found - self._first_link[front], -1)
            column = np.where(self._dense_target[front] == self._front[high], self._local[high], column)
            places[apart] = np.where(column < 0, -1, self._row_start[low] + self._sizes[front] + column)
        return places

    def neighbour_places(self, batch: FrontBatch) -> Indices:
        """(fronts, width, width) where the entries between each front's neighbours are stored."""
        if (places := self._remembered.get(batch)) is None:
            places = self.places(batch.near[:, :, None], batch.near[:, None, :])
            if places.size <= self._room:
                self._remembered[batch], self._room = places, self._room - places.size
        return places

    def dense_neighbours(self, batch: FrontBatch, storage: Floats) -> Floats:
        """A view of the last front that a dense batch updates; only its upper triangle has a meaning."""
        start, width = self._row_start[batch.near[0, 0]], batch.near.shape[1]
        return storage[start : start + width**2].reshape(width, width)

    def locate(self, effects: Indices) -> Iterator[tuple[int, Indices, Indices]]:
        """Each batch that owns some of these effects: which they are, and their rows in the batch."""
        starts = self._row_start[effects]
        owners = np.searchsorted([batch.start for batch in self.batches], starts, side="right") - 1
        for which in runs(owners):
            batch = self.batches[index := int(owners[which[0]])]
            yield index, which, (starts[which] - batch.start) // batch.shape[2]

    def _choose_dense(self, fronts: Indices) -> None:
        """Give a front that touches much of a last front all of it, so that BLAS can do the update."""
        fronts = fronts[self._widths[fronts] > 0]
        targets = self._front[self._links[self._first_link[fronts]] % self.n_effects]
        products, whole = self._widths[fronts] ** 2, self._sizes[targets]
        pays = (_BLAS_ADVANTAGE * products > self._sizes[fronts] * whole**2) & (whole >= _LEAST_DENSE_WIDTH)
        pays &= np.bincount(targets, products * pays)[targets] >= _LEAST_DENSE_PRODUCTS
        self._dense_target[fronts[pays]] = targets[pays]

    def _alike(self, fronts: Indices) -> Iterator[Indices]:
        """Split a stage's fronts into those that can share a batch."""
        targets, widths, sizes = self._dense_target[fronts], self._widths[fronts], self._sizes[fronts]
        kinds = np.where(targets >= 0, -1 - targets, (widths > 0) * (1 + size_bands(np.maximum(widths, 1))))
        for which in runs(kinds * (sizes.max() + 1) + sizes):
            pairs = 0 if targets[which[0]] >= 0 else len(which) * int(widths[which].max()) ** 2
            yield from np.array_split(fronts[which], min(1 + pairs // _BATCH_PAIRS, len(which)))

    def _effects_of(self, fronts: Indices) -> Indices:
        return self._members[self._first_member[fronts, None] + np.arange(self._sizes[fronts[0]])]

    def _add_batch(self, fronts: Indices) -> None:
        target, widths = self._dense_target[fronts[:1]], self._widths[fronts, None]
        if dense := bool(target[0] >= 0):
            near = self._effects_of(target)
        else:
            links = self._first_link[fronts, None] + np.minimum(np.arange(widths.max()), widths - 1)
            near = self._links[links] % self.n_effects
        batch = FrontBatch(
            self._effects_of(fronts), near, dense, self.batches[-1].stop if self.batches else 0
        )
        self._row_start[batch.own.ravel()] = np.arange(batch.start, batch.stop, batch.shape[2])
        self.batches.append(batch)


def _eliminate(bounds: Sequence[int], cliques: Sequence[Indices]) -> tuple[Indices, Indices]:
    """Each effect's front, and the links front × effects + neighbour, in increasing order.

    Eliminating a front replaces the cliques that touch it by one, of its neighbours.
    """
    n, members = bounds[-1], np.concatenate([each.ravel() for each in cliques])
    lengths = np.concatenate([np.full(len(each), each.shape[1]) for each in cliques])
    owners, n_cliques = np.repeat(np.arange(len(lengths)), lengths), len(lengths)
    front, links, n_fronts = np.empty(n, np.intp), [], 0
    for begin, end in pairwise(bounds):
        inside, head = members < end, np.full(n_cliques, -1)
        head[owners[inside]] = members[inside]
        heads = head[owners]
        joined = inside & (heads != members)
        edges = (np.ones(joined.sum()), (heads[joined] - begin, members[joined] - begin))
        count, labels = connected_components(sparse.csr_matrix(edges, (end - begin,) * 2), directed=False)
        front[begin:end] = labels + n_fronts
        passed, untouched = ~inside & (heads >= 0), heads < 0
        found = np.sort(front[heads[passed]] * n + members[passed])
        links.append(found := found[np.diff(found, prepend=-1) > 0])
        owners = np.concatenate([owners[untouched], found // n - n_fronts + n_cliques])
        members = np.concatenate([members[untouched], found % n])
        n_cliques, n_fronts = n_cliques + count, n_fronts + count
    return front, np.concatenate(links)


def _check_dense_size(sizes: Indices) -> None:
    if sizes @ sizes > MAX_CROSSED**2:
        raise MixedSelError(
            f"The crossed grouping factors have {sizes.sum():,} random effects outside the largest factor, "
            f"which need a dense matrix, and the limit is {MAX_CROSSED:,}. Use fewer random slopes on the "
            "smaller factors, merge their rare levels, or leave one of them out."
        )
