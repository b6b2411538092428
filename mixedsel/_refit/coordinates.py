"""Coordinates for the random effects' covariance, laid afresh at each iterate.

The covariance is G = T L Lᵀ Tᵀ. The axes T make the mean information Zᵢᵀ Vᵢ⁻¹ Zᵢ the identity and the
present L diagonal, with entries between zero and one that decrease within a covariance block. The
coordinates are the changes to each block's lower triangle of L. So they do not depend on the columns' units,
they have no bounds, and at a singular G the deviance curves downwards exactly when G should grow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.records import Floats, Indices
from .matrices import definite_root, transposed, triangle

#: An entry of L below this changes the deviance by rounding error, and stands for zero.
_NEGLIGIBLE = 1e-5


@dataclass(frozen=True, eq=False)
class CholeskyCoordinates:
    """Methods take arrays by group for the columns Z T, in which G is L Lᵀ."""

    axes: Floats  #: T
    spread: Floats  #: the diagonal of L
    rows: Indices  #: each coordinate's row in L
    columns: Indices  #: and its column

    @classmethod
    def at(cls, factor: Floats, root: Floats, blocks: Indices) -> CholeskyCoordinates:
        """The coordinates at G = factor factorᵀ, where rootᵀ root is the mean information.

        `factor` is zero between different `blocks`.
        """
        size = np.linalg.norm(root, axis=0)
        axes, spread = np.diag(1 / size), np.abs(np.diag(factor)) * size
        for block in np.flatnonzero(np.bincount(blocks) > 1):
            members = np.flatnonzero(blocks == block)
            within = members[:, None], members
            own = root if len(members) == len(root) else triangle(root[:, members])
            rotation, spread[members], _ = np.linalg.svd(own @ factor[within])
            axes[within] = np.linalg.solve(own, rotation)
        return cls(axes, spread, *free_entries(blocks))

    @classmethod
    def from_information(cls, factor: Floats, information: Floats, blocks: Indices) -> CholeskyCoordinates:
        """The same, from the mean information itself."""
        return cls.at(factor, definite_root(information), blocks)

    @property
    def singular(self) -> bool:
        return bool((self.spread < _NEGLIGIBLE).any())

    def factor(self, step: Floats) -> Floats:
        """T L after a step."""
        lower = np.diag(self.spread)
        lower[self.rows, self.columns] += step
        return self.axes @ lower

    def rounded_factor(self) -> Floats:
        """T L with the negligible variances exactly zero."""
        return self.axes * np.where(self.spread < _NEGLIGIBLE, 0.0, self.spread)

    def gradient(self, slope: Floats) -> Floats:
        """The gradient of a function whose differential is tr(slope dG)."""
        return 2 * self.spread[self.columns] * slope[self.rows, self.columns]

    def gradient_after(self, step: Floats, slope: Floats) -> Floats:
        """That gradient after a step, from the slope there, which is given for the columns Z."""
        return 2 * (self.axes.T @ slope @ self.factor(step))[self.rows, self.columns]

    def second_order(self, slope: Floats) -> Floats:
        """The part of that function's Hessian that comes from G being quadratic in L."""
        return 2 * slope[np.ix_(self.rows, self.rows)] * (self.columns[:, None] == self.columns)

    def traces(self, left: Floats, right: Floats) -> Floats:
        """Σᵢ tr(leftᵢ E rightᵢ F) for symmetric stacks; E and F are G's derivatives by two coordinates."""
        r, c, q = self.rows, self.columns, len(self.spread)
        scales = np.outer(self.spread[c], self.spread[c])
        if len(r) == q:
            return 4 * scales * np.einsum("iab,iab->ab", left, right)
        pairs = (left.reshape(-1, q * q).T @ right.reshape(-1, q * q)).reshape(q, q, q, q)
        a, b = r[:, None], c[:, None]
        return scales * (pairs[a, r, b, c] + pairs[a, c, b, r] + pairs[b, r, a, c] + pairs[b, c, a, r])

    def sandwiches(self, left: Floats, right: Floats) -> Floats:
        """Σᵢ leftᵢᵀ E rightᵢ, flattened, with a row for G's derivative E by each coordinate."""
        r, c, q = self.rows, self.columns, len(self.spread)
        if len(r) == q:
            sums = 2 * transposed(left.transpose(1, 0, 2)) @ right.transpose(1, 0, 2)
        else:
            pairs = np.tensordot(left, right, axes=(0, 0))
            sums = pairs[r, :, c] + pairs[c, :, r]
        return self.spread[c, None] * sums.reshape(len(r), left.shape[2] * right.shape[2])


def free_entries(blocks: Indices) -> tuple[Indices, Indices]:
    """The rows and columns of a lower-triangular factor that lie within covariance blocks."""
    order = np.arange(len(blocks))
    rows, columns = np.nonzero((blocks[:, None] == blocks) & (order[:, None] >= order))
    return rows, columns
