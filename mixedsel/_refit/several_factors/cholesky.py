"""The numerical half: factor A = I + M front by front, solve with it, and find entries of its inverse.

With a front's rows [D B] and D = UᵀU, elimination subtracts (U⁻ᵀB)ᵀ(U⁻ᵀB) from its neighbours. The inverse Σ
follows backwards by Takahashi's equations: Σ[own, j] = −D⁻¹B Σ[neighbours, j] for every later effect j.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from ..._core.records import Floats, Indices
from ..matrices import cholesky, invert_lower, log_determinant, product, stacked, transposed
from .fronts import FrontBatch, Fronts

#: Fronts with more effects than this get a LAPACK call each; smaller ones are worked on all at once.
_LARGE_FRONT = 12
#: The most numbers held at once when entries outside the pattern are worked out.
_CHUNK = 2**20


class BlockedCholesky:
    """The factor of I + M, from M in the storage of `fronts`, which is overwritten.

    Raises `LinAlgError` if rounding has left the matrix indefinite.
    """

    def __init__(self, fronts: Fronts, storage: Floats) -> None:
        self.fronts = fronts
        self._steps = [(batch, *self._eliminate(batch, storage)) for batch in fronts.batches]
        self.log_determinant = -sum(log_determinant(root) for _, root, _ in self._steps)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the factor overflowed")

    def _eliminate(self, batch: FrontBatch, storage: Floats) -> tuple[Floats, Floats]:
        """U⁻¹ and U⁻ᵀB for each front."""
        rows, size, width = batch.view(storage), batch.own.shape[1], batch.near.shape[1]
        root = _inverse_root(rows[:, :, :size])
        coupling = product(transposed(root), rows[:, :, size:])
        if batch.dense:
            target = self.fronts.dense_neighbours(batch, storage).T
            blas.dsyrk(-1.0, stacked(coupling).T, 1.0, target, lower=True, overwrite_c=True)
        elif width:
            update = product(transposed(coupling), coupling)
            update *= (1 + np.eye(width)) / 2  # an entry and its mirror image have one place
            np.subtract.at(storage, self.fronts.neighbour_places(batch).ravel(), update.ravel())
        return root, coupling

    def solve(self, right: Floats) -> Floats:
        """A⁻¹ times a matrix with a row for each effect."""
        found, k = np.array(right, order="C"), right.shape[1]
        halves = []
        for batch, root, coupling in self._steps:
            halves.append(half := product(transposed(root), found[batch.own]))
            if batch.dense:
                found[batch.near[0]] -= stacked(coupling).T @ stacked(half)
            elif batch.near.size:
                places = batch.near[:, :, None] * k + np.arange(k)
                np.subtract.at(found.ravel(), places.ravel(), product(transposed(coupling), half).ravel())
        for (batch, root, coupling), half in zip(self._steps[::-1], halves[::-1], strict=True):
            if batch.dense:
                half -= (stacked(coupling) @ found[batch.near[0]]).reshape(half.shape)
            elif batch.near.size:
                half -= coupling @ found[batch.near]
            found[batch.own] = product(root, half)
        return found

    def invert(self) -> SelectedInverse:
        """A⁻¹ on the pattern of the factor, which includes that of M."""
        storage, regressions = np.empty(self.fronts.storage_size), []
        for batch, root, coupling in reversed(self._steps):
            rows, size = batch.view(storage), batch.own.shape[1]
            regressions.append(regression := -product(root, coupling))
            if not batch.near.size:
                _write_square(root, rows)
                continue
            if batch.dense:
                later = self.fronts.dense_neighbours(batch, storage).T
                cross = blas.dsymm(1.0, later, stacked(regression).T, lower=True).T.reshape(regression.shape)
            else:
                cross = regression @ storage[self.fronts.neighbour_places(batch)]
            rows[:, :, size:] = cross
            rows[:, :, :size] = product(root, transposed(root)) + cross @ transposed(regression)
        return SelectedInverse(self.fronts, storage, regressions[::-1])


class SelectedInverse:
    """Entries of A⁻¹. Those on the pattern are in `storage`; any other costs a sum over neighbours."""

    def __init__(self, fronts: Fronts, storage: Floats, regressions: list[Floats]) -> None:
        self._fronts, self.storage = fronts, storage
        self._regressions = regressions  #: −D⁻¹B for each batch

    def entries(self, rows: Indices, columns: Indices) -> Floats:
        """The entries at two arrays of effects, which are broadcast together."""
        places = self._fronts.places(rows, columns)
        found = self.storage[places]
        if (absent := places < 0).any():
            found[absent] = self._outside(
                np.minimum(rows, columns)[absent], np.maximum(rows, columns)[absent]
            )
        return found

    def _outside(self, earlier: Indices, later: Indices) -> Floats:
        found = np.zeros(len(earlier))
        for index, which, rows in self._fronts.locate(earlier):
            batch, regression = self._fronts.batches[index], stacked(self._regressions[index])
            if not (width := batch.near.shape[1]):
                continue  # nothing connects the two
            step = _CHUNK // width + 1
            for part in (slice(start, start + step) for start in range(0, len(which), step)):
                near = batch.near if batch.dense else batch.near[rows[part] // batch.own.shape[1]]
                beyond = self.entries(near, later[which[part], None])
                found[which[part]] = np.einsum("ij,ij->i", regression[rows[part]], beyond)
        return found


def _inverse_root(blocks: Floats) -> Floats:
    """U⁻¹ where UᵀU = I + block, from each block's upper triangle. Contiguous blocks are overwritten."""
    size = blocks.shape[1]
    if size == 1:
        return 1 / np.sqrt(1 + blocks)
    if size <= _LARGE_FRONT:
        return transposed(invert_lower(cholesky(np.eye(size) + transposed(blocks))))
    blocks = np.ascontiguousarray(blocks)
    blocks[:, np.arange(size), np.arange(size)] += 1
    for block in blocks:
        if lapack.dpotrf(block.T, lower=True, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        lapack.dtrtri(block.T, lower=True, overwrite_c=True)
    return blocks


def _write_square(roots: Floats, out: Floats) -> None:
    """Put the upper triangle of each root rootᵀ in `out`, which is contiguous."""
    if roots.shape[1] <= _LARGE_FRONT:
        out[:] = product(roots, transposed(roots))
        return
    out[:] = roots
    for block in out:
        lapack.dlauum(block.T, lower=True, overwrite_c=True)
