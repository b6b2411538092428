"""The profiled Gaussian deviance of one factor.

One pass over the rows splits each group's weighted data by Zᵢ = Qᵢ Rᵢ into Cᵢ = Qᵢᵀ [Xᵢ yᵢ] and a remainder
that the random effects cannot reach, which is pooled into one triangle. With G the covariance over σ²,

    log det V = Σ log det Mᵢ,    [X y]ᵀ V⁻¹ [X y] = remainder + Σ Cᵢᵀ Mᵢ⁻¹ Cᵢ,    Mᵢ = I + Rᵢ G Rᵢᵀ.

Nothing is subtracted, so a tiny residual variance keeps its digits, and an iteration never sees the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.records import Floats
from ..coordinates import CholeskyCoordinates
from ..matrices import apply, cholesky, invert_lower, log_determinant, stacked, transposed, triangle
from ..newton import LocalDeviance
from ..profiled import ProfiledDeviance, ProfiledFit
from ..working import WorkingData
from .batches import PaddedRows


@dataclass(frozen=True, eq=False)
class GroupedFit(ProfiledFit):
    z: Floats  #: (m, q, q) Mᵢ^(-1/2) Rᵢ
    xy: Floats  #: (m, q, k + 1) Mᵢ^(-1/2) Cᵢ

    @property
    def residual(self) -> Floats:
        return self.xy @ self.contrast


class GroupedGaussian(ProfiledDeviance[GroupedFit]):
    def __init__(self, data: WorkingData, response: Floats, reml: bool) -> None:
        self.padded = PaddedRows(data)
        data, batches = self.padded.data, self.padded.batches
        super().__init__(data, reml)
        (_, k), (_, q) = data.x.shape, data.z.shape
        self.m = len(batches.groups)
        root_weights = np.sqrt(data.weights)[:, None]
        rest = np.column_stack([data.x, batches.pad(response)])
        rest *= root_weights
        self.z, self.xy = np.zeros((self.m, q, q)), np.zeros((self.m, q, k + 1))
        for groups, (z, xy) in batches.views(data.z * root_weights, rest) if q else ():
            span, upper = np.linalg.qr(z)
            inside = transposed(span) @ xy
            xy -= span @ inside
            self.z[groups, : span.shape[2]], self.xy[groups, : span.shape[2]] = upper, inside
        self.remainder = triangle(rest)

    def at(self, factor: Floats) -> GroupedFit:
        root = self._root(self.z @ factor)
        whiten = invert_lower(root)
        xy = whiten @ self.xy
        upper = triangle(np.vstack([self.remainder, stacked(xy)]))
        return GroupedFit(factor, self.value(log_determinant(root), upper), upper, whiten @ self.z, xy)

    def blups(self, point: GroupedFit) -> tuple[Floats, ...]:
        return self.padded.blups(apply(transposed(point.z @ point.factor), point.residual) @ point.factor.T)

    @staticmethod
    def _root(loading: Floats) -> Floats:
        """The lower triangle of I + loading loadingᵀ."""
        identity = np.broadcast_to(np.eye(loading.shape[1]), loading.shape)
        if np.abs(loading).max(initial=0.0) < 100:
            return cholesky(identity + loading @ transposed(loading))
        # Slower, but forming the product would round the identity away.
        tall = np.concatenate([transposed(loading), identity], axis=1)
        return transposed(np.asarray(np.linalg.qr(tall, mode="r")))

    def coordinates(self, point: GroupedFit) -> CholeskyCoordinates:
        return CholeskyCoordinates.at(
            point.factor, triangle(stacked(point.z)) / np.sqrt(self.m), self.data.blocks
        )

    def slope(self, point: GroupedFit, scale: float) -> Floats:
        information, _, _, seen = self._by_group(point, transposed(point.z), scale)
        return (information - seen).sum(axis=0)

    def _by_group(self, point: GroupedFit, z: Floats, scale: float) -> tuple[Floats, Floats, Floats, Floats]:
        """A, b and B as `expand` defines them, and what the slope takes from A; `z` is (Mᵢ^(-1/2) Rᵢ)ᵀ."""
        score = apply(z, point.residual)[:, :, None] / np.sqrt(scale)
        fixed = z @ (point.xy[:, :, :-1] @ point.root_cov_beta)
        seen = score @ transposed(score)
        if self.reml:
            seen += fixed @ transposed(fixed)
        return z @ transposed(z), score, fixed, seen

    def expand(self, point: GroupedFit, exact: bool = True) -> LocalDeviance[GroupedFit]:
        """The gradient and Hessian, which are always exact.

        They are made of Aᵢ = ZᵢᵀVᵢ⁻¹Zᵢ, bᵢ = ZᵢᵀVᵢ⁻¹rᵢ / σ and Bᵢ = ZᵢᵀVᵢ⁻¹Xᵢ (XᵀV⁻¹X)^(-1/2).
        The slope by G is Σ (Aᵢ − bᵢbᵢᵀ), less Σ BᵢBᵢᵀ for REML.
        """
        coordinates = self.coordinates(point)
        z = transposed(point.z @ coordinates.axes)
        information, score, fixed, seen = self._by_group(point, z, self.scale(point))
        slope = (information - seen).sum(axis=0)
        hessian = coordinates.second_order(slope) + coordinates.traces(information, 2 * seen - information)
        profiled = [np.sqrt(2) * coordinates.sandwiches(fixed, score)]
        profiled.append(coordinates.sandwiches(score, score) / np.sqrt(self.degrees))
        if self.reml:
            profiled.append(coordinates.sandwiches(fixed, fixed))
        hessian -= sum(each @ each.T for each in profiled)
        return LocalDeviance(
            coordinates.gradient(slope),
            hessian,
            self.m,
            coordinates,
            lambda s: self.at(coordinates.factor(s)),
        )
