"""The Laplace deviance of one factor, where each group has a mode and a determinant of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.records import Floats
from ..._families import Derivatives, Family
from ..coordinates import CholeskyCoordinates
from ..laplace import ConditionalModes, LaplaceDeviance, LaplaceGradient
from ..matrices import apply, cholesky, invert_lower, log_determinant, transposed
from ..working import WorkingData
from .batches import PaddedRows


@dataclass(frozen=True, eq=False)
class GroupPrecision:
    """What a vector of row weights W makes of each group's random effects."""

    gram: Floats  #: (m, q, q) ZᵢᵀWᵢZᵢ
    whiten: Floats  #: (m, q, q) (I + Λᵀ gram Λ)^(-1/2)

    @classmethod
    def of(cls, gram: Floats, factor: Floats) -> GroupPrecision:
        return cls(gram, invert_lower(cholesky(np.eye(len(factor)) + factor.T @ gram @ factor)))

    def solve(self, vectors: Floats) -> Floats:
        return apply(transposed(self.whiten), apply(self.whiten, vectors))


GroupModes = ConditionalModes[GroupPrecision]


class GroupedLaplace(LaplaceDeviance[GroupPrecision]):
    """Its rows are padded, and a point's `effects` are (m, q), for the groups of `batches`."""

    def __init__(self, data: WorkingData, family: Family) -> None:
        self.padded = PaddedRows(data)
        self.batches, self.z = self.padded.batches, self.padded.data.z
        super().__init__(self.padded.data, family, np.array([len(self.batches.groups)]))

    def blups(self, point: GroupModes) -> tuple[Floats, ...]:
        return self.padded.blups(point.effects)

    def _modes(
        self, beta: Floats, dispersion: float, factor: Floats, near: GroupModes | None
    ) -> GroupModes | None:
        u = np.zeros((self.m, len(factor))) if near is None else self._guess(beta, factor, near)
        return self._climb(beta, dispersion, factor, u)

    def _gram(self, weight: Floats) -> Floats:
        return self.batches.cross(self.z, self.z * weight[:, None])

    def _guess(self, beta: Floats, factor: Floats, near: GroupModes) -> Floats:
        """The modes if the loss were the quadratic that it is at `near`."""
        by_row = near.rows.score - near.rows.curvature * (self.x @ (beta - near.beta))
        score = self.batches.cross(self.z, by_row) + apply(near.observed.gram, near.effects)
        return GroupPrecision.of(near.observed.gram, factor).solve(score @ factor)

    def _climb(self, beta: Floats, dispersion: float, factor: Floats, u: Floats) -> GroupModes | None:
        """Newton's method in every group at once, each halving its own step."""
        fixed = self.x @ beta + self.data.offset

        def evaluate(u: Floats) -> tuple[Floats, Derivatives, Floats]:
            eta = fixed + self.batches.times(self.z, u @ factor.T)
            rows = self.density.rows(eta, dispersion)
            return eta, rows, 2 * self.batches.total(rows.loss) + np.einsum("ia,ia->i", u, u)

        (eta, rows, losses), before = evaluate(u), np.inf
        for _ in range(self._MAX_MODE_STEPS):
            if not np.isfinite(losses).all():
                return None
            observed = GroupPrecision.of(self._gram(rows.curvature), factor)
            score = self.batches.cross(self.z, rows.score) @ factor - u
            step = observed.solve(score)
            promises = np.einsum("ia,ia->i", step, score)
            promise = promises.max()
            if self._at_mode(promise, before):
                same = rows.weight is rows.curvature
                determinant = observed if same else GroupPrecision.of(self._gram(rows.weight), factor)
                value = self._value(
                    float(losses.sum()) - log_determinant(determinant.whiten), beta, dispersion
                )
                return ConditionalModes(
                    beta, dispersion, factor, value, u @ factor.T, eta, rows, observed, determinant
                )
            for _ in range(self._MAX_HALVINGS):
                eta, rows, trial = evaluate(u + step)
                worse = ~self._no_worse(trial, losses)
                if not worse.any():
                    break
                step[worse] /= 2
            u, losses, before = u + step, trial, promise
        return None

    def _scores(self, values: Floats) -> list[Floats]:
        return [self.batches.cross(self.z, values)]

    def _response(self, point: GroupModes, values: Floats) -> Floats:
        score = self.batches.cross(self.z, values) @ point.factor
        return self.batches.times(self.z, point.observed.solve(score) @ point.factor.T)

    def _determinant_slopes(self, point: GroupModes) -> tuple[Floats, Floats]:
        root, gram = point.determinant.whiten @ point.factor.T, point.determinant.gram
        whitened, absorbed = self.batches.times(self.z, transposed(root)), root @ gram
        return np.einsum("ia,ia->i", whitened, whitened), gram - transposed(absorbed) @ absorbed

    def _fixed_residuals(self, point: GroupModes) -> Floats:
        weight, root = point.rows.weight[:, None], point.determinant.whiten @ point.factor.T
        explained = transposed(root) @ (root @ self.batches.cross(self.z, self.x * weight))
        return self.x - self.batches.times(self.z, explained)

    def _working_curvature(
        self,
        point: GroupModes,
        slopes: LaplaceGradient,
        coordinates: CholeskyCoordinates,
        weighted: Floats,
        axes: Floats,
    ) -> tuple[Floats, Floats]:
        information = coordinates.axes.T @ slopes.information @ coordinates.axes
        score = (slopes.scores[0] @ coordinates.axes)[:, :, None]
        shared = coordinates.axes.T @ (self.batches.cross(self.z, weighted) @ axes)
        own = coordinates.traces(information, 2 * score @ transposed(score) - information)
        return 2 * coordinates.sandwiches(shared, score), own
