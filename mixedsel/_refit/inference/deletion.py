"""What generalised least squares loses with one group's rows, when other groups share its random effects.

Deleting the rows I takes (V⁻¹X)ᵢᵀ Q⁻¹ (V⁻¹[X r])ᵢ from XᵀV⁻¹[X r], where Q is their block of V⁻¹. With L
their loadings on the effects that they touch, and Σ those effects' block of A⁻¹,

    Q⁻¹ = W⁻¹ + L (I − Σ LᵀWL)⁻¹ Σ Lᵀ.

For a group that touches very many effects it is cheaper to factor A again without its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.records import Floats, Indices
from ..matrices import runs, transposed
from ..several_factors.pattern import pair_cells
from ..several_factors.system import JointPrecision

#: The most numbers held at once in the groups' matrices.
CHUNK = 2**22
#: Up to this many effects (200 MB), all of A⁻¹ may be formed.
_MOST_INVERTED = 5000
#: BLAS does about this many multiplications while NumPy handles one row of the data or one entry of Σ.
_BLAS_ADVANTAGE = 2000


@dataclass(frozen=True, eq=False)
class Deletion:
    """What each of some groups takes away."""

    information: Floats  #: (groups, k, k) from XᵀV⁻¹X
    score: Floats  #: (groups, k) from XᵀV⁻¹r


class SharedEffects:
    """The groups given by `codes`, for an `x` with XᵀV⁻¹X = I and XᵀV⁻¹r = 0.

    `left` is W⁻¹V⁻¹X, and `residual` is V⁻¹r.
    """

    def __init__(
        self, precision: JointPrecision, codes: Indices, x: Floats, left: Floats, residual: Floats
    ) -> None:
        self.precision, self.codes, self.x, self.left = precision, codes, x, left
        self.weighted = np.column_stack([left * precision.weights[:, None], residual])
        design, (n, width) = precision.loadings.design, precision.loadings.design.z.shape
        effects = np.hstack([design.pattern.effects(f, each) for f, each in enumerate(design.codes)])
        # A slot is an effect as one group touches it. Each group's slots are consecutive.
        (owners, self.effects), slots = pair_cells(np.repeat(codes, width), effects.ravel())
        self.sizes = np.bincount(owners)
        self.first_slot = np.cumsum(self.sizes) - self.sizes
        values = np.hstack([a @ b for a, b in zip(design.bases, precision.loadings.of_basis, strict=True)])
        layout, shape = (slots, np.arange(n + 1) * width), (n, len(owners))
        loadings = sparse.csr_array((values.ravel(), *layout), shape=shape)
        scaled = sparse.csr_array(((values * precision.weights[:, None]).ravel(), *layout), shape=shape)
        self.gram, self.scores = (loadings.T @ scaled).tocsr(), loadings.T @ self.weighted
        self.members = sparse.csr_array((np.ones(n), (codes, np.arange(n))))

    def deletions(self) -> Iterator[Deletion]:
        fronts, sizes = self.precision.cholesky.fronts, self.sizes.astype(float)
        dense_work = sum(batch.own.size * batch.shape[2] ** 2 for batch in fronts.batches)
        refactoring = self.weighted.size + dense_work / _BLAS_ADVANTAGE
        updating, recursing = sizes**2 + sizes**3 / _BLAS_ADVANTAGE, self._recursion_costs()
        saving = (np.minimum(updating + recursing, refactoring) - np.minimum(updating, refactoring)).sum()
        if fronts.n_effects <= _MOST_INVERTED and saving > fronts.n_effects**2:
            entries, direct = self._whole_inverse(), updating < refactoring
        else:
            entries, direct = self.precision.cholesky.invert().entries, updating + recursing < refactoring
        yield from map(self._by_refactoring, np.flatnonzero(~direct).tolist())
        groups = np.flatnonzero(direct & (sizes > 0))
        for alike in runs(self.sizes[groups]):
            step = CHUNK // (self.sizes[groups[alike[0]]] + self.x.shape[1]) ** 2 + 1
            for start in range(0, len(alike), step):
                yield self._by_update(groups[alike[start : start + step]], entries)

    def _recursion_costs(self) -> Floats:
        """For each group, about how many stored entries make up those of its Σ that are not stored.

        These lie between different groups of the factor that is eliminated first.
        """
        pattern = self.precision.loadings.design.pattern
        lead = [span.start for span in pattern.spans].index(0)
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        touched = np.bincount(owners, self.effects < pattern.spans[lead].stop)
        batches = [batch for batch in pattern.fronts.batches if batch.own[0, 0] < pattern.spans[lead].stop]
        width = np.average(
            [each.near.shape[1] for each in batches], weights=[each.own.size for each in batches]
        )
        return touched * np.maximum(touched - pattern.widths[lead], 0) * width**2

    def _whole_inverse(self) -> Callable[[Indices, Indices], Floats]:
        cholesky, n = self.precision.cholesky, self.precision.cholesky.fronts.n_effects
        step, whole = CHUNK // n + 1, np.empty((n, n))
        for start in range(0, n, step):
            whole[start : start + step] = cholesky.solve(np.eye(n, min(step, n - start), -start)).T
        return lambda rows, columns: whole[rows, columns]

    def _by_update(self, groups: Indices, entries: Callable[[Indices, Indices], Floats]) -> Deletion:
        """For groups that touch equally many effects."""
        size = self.sizes[groups[0]]
        slots = self.first_slot[groups, None] + np.arange(size)
        stored, gram = self.gram[slots.ravel()].tocoo(), np.zeros((len(groups), size, size))
        owner, row = np.divmod(stored.row, size)
        gram[owner, row, stored.col - slots[owner, 0]] = stored.data
        effects, scores = self.effects[slots], self.scores[slots]
        covariance = entries(effects[:, :, None], effects[:, None, :])
        lost = transposed(scores[:, :, :-1]) @ np.linalg.solve(
            np.eye(size) - covariance @ gram, covariance @ scores
        )
        members = self.members[groups]
        rows = members.indices
        left, weighted = self.left[rows], self.weighted[rows]
        for column in range(left.shape[1]):
            lost[:, column] += np.add.reduceat(left[:, column, None] * weighted, members.indptr[:-1])
        return Deletion(lost[:, :, :-1], lost[:, :, -1])

    def _by_refactoring(self, group: int) -> Deletion:
        loadings, weights, others = self.precision.loadings, self.precision.weights, self.codes != group
        residual = self.weighted[:, -1:]
        marginal = residual + weights[:, None] * loadings.times(loadings.cross(residual))  # W r
        left = JointPrecision(loadings, weights * others).residuals(self.x) * others[:, None]
        kept = left.T @ (self.x * weights[:, None])
        return Deletion((np.eye(len(kept)) - kept)[None], -marginal.T @ left)
