"""Rows laid out so that NumPy can work on all groups at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._core.records import Floats, Indices
from ..matrices import size_bands
from ..working import WorkingData


class GroupBatches:
    """Groups in batches of like size, each group padded with zero rows to its batch's size.

    A padded array has a row for each entry of `owner`. An array by group has a row for each entry of
    `groups`, which lists the codes of the groups that have rows.
    """

    def __init__(self, group: Indices) -> None:
        counts = np.bincount(group)
        present = np.flatnonzero(counts)
        self.groups = present[np.argsort(counts[present], kind="stable")]
        self.sizes = counts[self.groups]
        band = size_bands(self.sizes)
        ends = np.append(np.flatnonzero(np.diff(band)) + 1, len(band))
        starts = np.append(0, ends[:-1])
        padded = np.repeat(self.sizes[ends - 1], ends - starts)
        self._first = np.append(0, np.cumsum(padded))
        self._batches = list(zip(starts, ends, strict=True))
        self.owner = np.repeat(np.arange(len(padded)), padded)

        shift = np.zeros_like(counts)
        shift[self.groups] = self._first[:-1] - (np.cumsum(counts) - counts)[self.groups]
        rank = np.arange(len(group))
        if (group[1:] < group[:-1]).any():
            rank[np.argsort(group, kind="stable")] = np.arange(len(group))
        self._place = rank + shift[group]

    def pad(self, values: Floats, fill: float = 0.0) -> Floats:
        """Lay out an array that has a row for each row of the data."""
        padded = np.full((len(self.owner), *values.shape[1:]), fill)
        padded[self._place] = values
        return padded

    def unpad(self, padded: Floats) -> Floats:
        return padded[self._place]

    def by_code(self, by_group: Floats, count: int) -> Floats:
        """An array by group with a row for every code, which is zero for a group without rows."""
        whole = np.zeros((count, *by_group.shape[1:]))
        whole[self.groups] = by_group
        return whole

    def views(self, *padded: Floats) -> Iterator[tuple[slice, list[Floats]]]:
        """Each batch's groups, with views (groups, rows, columns) of the padded matrices."""
        for start, end in self._batches:
            rows = slice(self._first[start], self._first[end])
            shape = (end - start, self.sizes[end - 1])
            yield slice(start, end), [each[rows].reshape(*shape, each.shape[1]) for each in padded]

    def total(self, values: Floats) -> Floats:
        """The sum of a padded vector within each group."""
        return np.add.reduceat(values, self._first[:-1])

    def cross(self, left: Floats, right: Floats) -> Floats:
        """leftᵢᵀ rightᵢ for each group i; `right` is a padded matrix or vector."""
        if right.ndim == 1:
            return self.cross(left, right[:, None])[:, :, 0]
        products = np.empty((len(self.groups), left.shape[1], right.shape[1]))
        for groups, (a, b) in self.views(left, right):
            np.matmul(a.transpose(0, 2, 1), b, out=products[groups])
        return products

    def times(self, left: Floats, by_group: Floats) -> Floats:
        """leftᵢ times group i's matrix or vector, as a padded array."""
        if by_group.ndim == 2:
            return self.times(left, by_group[:, :, None])[:, 0]
        products = np.empty((len(left), by_group.shape[2]))
        for groups, (a, out) in self.views(left, products):
            np.matmul(a, by_group[groups], out=out)
        return products


class PaddedRows:
    """Working data with at most one varying factor, in batches of its groups. The padding has no weight."""

    def __init__(self, data: WorkingData) -> None:
        self._groups = data.groups[(data.varying or [0])[0]]
        self.batches = GroupBatches(self._groups.codes)
        pad = self.batches.pad
        y = pad(data.y, fill=1.0)  # a response that every family can take
        self.data = replace(
            data, x=pad(data.x), z=pad(data.z), y=y, weights=pad(data.weights), offset=pad(data.offset)
        )

    def blups(self, by_group: Floats) -> tuple[Floats, ...]:
        """The effects of the batches' groups, as `WorkingFit` holds them."""
        return self.data.by_factor([self.batches.by_code(by_group, self._groups.count)])
