"""The profiled Gaussian deviance of several factors.

[X y]ᵀV⁻¹[X y] is the cross-product of the columns' weighted residuals stacked on their spherical effects.
Taking its triangle from those subtracts nothing, and leaves the error of the solve at second order.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.records import Floats
from ..coordinates import CholeskyCoordinates
from ..matrices import block_diagonal, triangle
from ..newton import LocalDeviance, differenced
from ..profiled import ProfiledDeviance, ProfiledFit
from ..working import WorkingData
from .average_information import marginal_gram, working_variates
from .system import JointDesign, JointPrecision, Loadings


@dataclass(frozen=True, eq=False)
class JointFit(ProfiledFit):
    precision: JointPrecision
    spherical: Floats  #: (effects, k + 1) of each column of [X y]
    residuals: Floats  #: (n, k + 1) what those leave of the columns


class JointGaussian(ProfiledDeviance[JointFit]):
    #: Average information converges linearly, and only slowly where the groups are few.
    cheap_steps = 15

    def __init__(self, data: WorkingData, response: Floats, reml: bool) -> None:
        super().__init__(data, reml)
        self.design = JointDesign.of(data)
        self.xy, self.gram = np.column_stack([data.x, response]), self.design.gram(data.weights)

    def at(self, factor: Floats) -> JointFit:
        precision = JointPrecision(Loadings(self.design, factor), self.data.weights, self.gram)
        spherical = precision.regress(self.xy)
        residuals = self.xy - precision.loadings.times(spherical)
        upper = triangle(np.vstack([residuals * np.sqrt(self.data.weights)[:, None], spherical]))
        value = self.value(precision.cholesky.log_determinant, upper)
        return JointFit(factor, value, upper, precision, spherical, residuals)

    def blups(self, point: JointFit) -> tuple[Floats, ...]:
        effects = point.precision.loadings.effects(point.spherical @ point.contrast[:, None])
        return self.data.by_factor([each[:, :, 0] for each in effects])

    def coordinates(self, point: JointFit) -> CholeskyCoordinates:
        mean = point.precision.information / self.design.n_groups
        return CholeskyCoordinates.from_information(point.factor, mean, self.data.blocks)

    def _weighted(self, point: JointFit, scale: float) -> Floats:
        """V⁻¹ times X (XᵀV⁻¹X)^(-1/2), and then times r / σ."""
        combinations = block_diagonal([point.root_cov_beta, np.ones((1, 1))])
        combinations[:, -1] = point.contrast / np.sqrt(scale)
        return (point.residuals @ combinations) * self.data.weights[:, None]

    def slope(self, point: JointFit, scale: float) -> Floats:
        weighted = self._weighted(point, scale)
        scores = self.design.sums(weighted if self.reml else weighted[:, -1:], self.design.triangles)
        seen = [np.tensordot(each, each, axes=([0, 2], [0, 2])) for each in scores]
        return point.precision.information - block_diagonal(seen)

    def expand(self, point: JointFit, exact: bool) -> LocalDeviance[JointFit]:
        """The exact gradient, with the Hessian from its differences or else the average information."""
        coordinates = self.coordinates(point)

        def move(step: Floats) -> JointFit | None:
            return self.try_at(coordinates.factor(step))

        def gradient_after(step: Floats) -> Floats | None:
            moved = move(step)
            if moved is None:
                return None
            return coordinates.gradient_after(step, self.slope(moved, self.scale(moved)))

        slope = coordinates.axes.T @ self.slope(point, self.scale(point)) @ coordinates.axes
        gradient = coordinates.gradient(slope)
        if exact:
            hessian = differenced(gradient_after, gradient)
        else:
            hessian = coordinates.second_order(slope) + self._average_information(point, coordinates)
        return LocalDeviance(gradient, hessian, int(self.design.n_groups.min()), coordinates, move)

    def _average_information(self, point: JointFit, coordinates: CholeskyCoordinates) -> Floats:
        weighted = self._weighted(point, self.scale(point))
        variates = working_variates(self.design, coordinates, self.design.scores(weighted[:, -1]))
        profiled = variates.T @ weighted
        profiled[:, -1] /= np.sqrt(self.degrees)
        return marginal_gram(point.precision, variates) - profiled @ profiled.T
