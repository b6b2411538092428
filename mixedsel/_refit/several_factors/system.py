"""The penalised least-squares system of all the factors' effects.

With G = ΛΛᵀ and loadings L = ZΛ, the spherical effects u have the precision A = I + LᵀWL, and

    log det V = log det A − log det W,    V⁻¹v = W (v − L A⁻¹LᵀWv),    ΛᵀZᵀV⁻¹ZΛ = I − A⁻¹.

Each factor's columns are made orthonormal and its Λ is rotated to orthogonal loadings, so that neither a
column far from zero nor a tiny variance costs A any digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ..._core.records import Floats, Groups, Indices
from ..matrices import block_diagonal, product, stacked
from ..working import WorkingData
from .pattern import CellBlocks, EffectPattern, pair_cells, transform

#: The least loading, beside the residual's spread. It changes no digit of a fit, and lets ZᵀV⁻¹Z be
#: recovered from I − A⁻¹ where a variance is zero.
_LEAST_LOADING = 1e-20
#: Where the diagonal of I − A⁻¹ is below this on average, it is found without the subtraction.
_LITTLE_SHRINKAGE = 1e-4


class JointDesign:
    """The random columns `z` of factors that vary, at their `spans`, for rows of typical `weight`."""

    def __init__(self, z: Floats, spans: Sequence[slice], groups: Sequence[Groups], weight: float) -> None:
        self.z, self.spans, self.codes = z, spans, [each.codes for each in groups]
        self.least_loading = _LEAST_LOADING / np.sqrt(weight)
        self.bases, self.triangles = zip(*(_orthonormal(z[:, span]) for span in spans), strict=True)
        cells, self._by_cell = {}, {}
        for f, g in combinations_with_replacement(range(len(groups)), 2):
            cells[f, g], cell = pair_cells(self.codes[f], self.codes[g], groups[f].count if f == g else None)
            self._by_cell[f, g] = spread_columns(self.bases[f], cell, len(cells[f, g][0]))
        self._summing = {pair: matrix.T for pair, matrix in self._by_cell.items()}
        widths = [len(each) for each in self.triangles]
        self.pattern = EffectPattern([each.count for each in groups], widths, cells)
        #: (Q,) for each random column, the groups of its factor that have rows
        self.n_groups = np.repeat([np.count_nonzero(np.bincount(each)) for each in self.codes], widths)

    @classmethod
    def of(cls, data: WorkingData) -> JointDesign:
        """The design of the factors that vary."""
        spans, groups = [data.spans[f] for f in data.varying], [data.groups[f] for f in data.varying]
        return cls(data.z, spans, groups, data.mean_weight)

    def gram(self, weights: Floats) -> CellBlocks:
        """ZᵀWZ for the orthonormal columns."""
        weighted = [basis * weights[:, None] for basis in self.bases]
        return {
            pair: (summing @ weighted[pair[1]]).reshape(self.pattern.places[pair].shape)
            for pair, summing in self._summing.items()
        }

    def quadratic_forms(self, blocks: CellBlocks) -> Floats:
        """Each row's zᵀMz, for a matrix over the orthonormal columns."""
        total = np.zeros(len(self.z))
        for (f, g), block in blocks.items():
            half = self._by_cell[f, g] @ stacked(block)
            total += (1 + (f != g)) * np.einsum("ia,ia->i", half, self.bases[g])
        return total

    def sums(self, values: Floats, matrices: Sequence[Floats]) -> list[Floats]:
        """(groups, q, columns) by factor: its orthonormal columns times its matrix, crossed with `values`."""
        shapes = zip(self.pattern.counts, self.pattern.widths, strict=True)
        return [
            product(matrices[f].T, (self._summing[f, f] @ values).reshape(*shape, values.shape[1]))
            for f, shape in enumerate(shapes)
        ]

    def times(self, effects: Sequence[Floats], matrices: Sequence[Floats]) -> Floats:
        """The transpose of `sums`."""
        total = np.zeros((len(self.z), effects[0].shape[2]))
        for f, each in enumerate(effects):
            total += self._by_cell[f, f] @ stacked(product(matrices[f], each))
        return total

    def scores(self, values: Floats) -> list[Floats]:
        """Zᵀ times a vector, as (groups, q) by factor."""
        return [each[:, :, 0] for each in self.sums(values[:, None], self.triangles)]

    def by_row(self, by_group: Sequence[Floats]) -> Floats:
        """(n, Q) what each row's groups have in arrays (groups, q)."""
        return np.hstack([each[codes] for each, codes in zip(by_group, self.codes, strict=True)])


class Loadings:
    """L = ZΛ, for a block-diagonal `factor` Λ. Matrices of spherical effects have a row for each effect."""

    def __init__(self, design: JointDesign, factor: Floats) -> None:
        self.design = design
        self.of_basis: list[Floats] = []  #: by factor: its orthonormal columns times this are its loadings
        self.roots: list[Floats] = []  #: by factor: Λ, rotated
        for span, upper in zip(design.spans, design.triangles, strict=True):
            left, lengths, right = np.linalg.svd(upper @ factor[span, span])
            self.of_basis.append(left * np.maximum(lengths, design.least_loading))
            self.roots.append(factor[span, span] @ right.T)

    def cross(self, values: Floats) -> Floats:
        """Lᵀ values."""
        pattern = self.design.pattern
        crossed = np.empty((pattern.fronts.n_effects, values.shape[1]))
        for out, sums in zip(pattern.split(crossed), self.design.sums(values, self.of_basis), strict=True):
            out[:] = sums
        return crossed

    def times(self, spherical: Floats) -> Floats:
        """L u."""
        return self.design.times(self.design.pattern.split(spherical), self.of_basis)

    def effects(self, spherical: Floats) -> list[Floats]:
        """Λu, as (groups, q, columns) by factor."""
        parts = self.design.pattern.split(spherical)
        return [product(root, part) for root, part in zip(self.roots, parts, strict=True)]


class JointPrecision:
    """A for some row weights, whose `JointDesign.gram` may be given if it is known."""

    def __init__(self, loadings: Loadings, weights: Floats, gram: CellBlocks | None = None) -> None:
        self.loadings, self.weights, self._design = loadings, weights, loadings.design
        self.gram = self._design.gram(weights) if gram is None else gram
        self.cholesky = self._design.pattern.factorise(transform(self.gram, loadings.of_basis))

    def regress(self, values: Floats) -> Floats:
        """A⁻¹LᵀW values: the spherical effects that each column would be given as a response."""
        return self.cholesky.solve(self.loadings.cross(values * self.weights[:, None]))

    def residuals(self, values: Floats) -> Floats:
        """What those effects leave of each column, which is W⁻¹V⁻¹ values."""
        return values - self.loadings.times(self.regress(values))

    @cached_property
    def inverse(self) -> CellBlocks:
        """A⁻¹ between the groups that share rows."""
        storage = self.cholesky.invert().storage
        return {pair: storage[places] for pair, places in self._design.pattern.places.items()}

    def leverage(self) -> Floats:
        """The diagonal of L A⁻¹Lᵀ."""
        return self._design.quadratic_forms(transform(self.inverse, [m.T for m in self.loadings.of_basis]))

    @cached_property
    def information(self) -> Floats:
        """(Q, Q) block diagonal: the sum over each factor's groups of their blocks of ZᵀV⁻¹Z."""
        totals = []
        for f, (loading, upper) in enumerate(
            zip(self.loadings.of_basis, self._design.triangles, strict=True)
        ):
            blocks = self.inverse[f, f]
            shrinkage = (np.eye(len(upper)) - blocks).sum(axis=0)
            if len(small := np.flatnonzero(np.diag(shrinkage) < _LITTLE_SHRINKAGE * len(blocks))):
                shrinkage[small, small] = self._product_diagonal(f)[small]
            back = (loading / np.einsum("ab,ab->b", loading, loading)).T @ upper  # its columns are orthogonal
            totals.append(back.T @ shrinkage @ back)
        return block_diagonal(totals)

    def _product_diagonal(self, factor: int) -> Floats:
        """The diagonal of (A − I) A⁻¹, summed over one factor's groups."""
        own = {pair: block for pair, block in self.gram.items() if factor in pair}
        total = np.zeros(self._design.pattern.widths[factor])
        for pair, block in transform(own, self.loadings.of_basis).items():
            total += np.einsum("iab,iab->a" if pair[0] == factor else "iab,iab->b", block, self.inverse[pair])
        return total


def spread_columns(values: Floats, codes: Indices, count: int) -> sparse.csr_array:
    """(n, count × q) each row of `values` moved to the columns of its code."""
    n, q = values.shape
    columns = codes[:, None] * q + np.arange(q)
    return sparse.csr_array((values.ravel(), columns.ravel(), np.arange(n + 1) * q), shape=(n, count * q))


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """Q, scaled to a mean square of one, and a square R, with QR = columns."""
    n, q = columns.shape
    basis, upper = np.linalg.qr(np.vstack([columns, np.zeros((q, q))]))
    return basis[:n] * np.sqrt(n), upper / np.sqrt(n)
