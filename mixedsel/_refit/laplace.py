"""The Laplace approximation to a generalised linear mixed model's deviance, and its derivatives.

With G = Λ Λᵀ, the random effects Λ u, and u at its mode,

    deviance = 2 Σ loss + ‖u‖² + log det(I + Λᵀ ZᵀWZ Λ) − 2 saturated log-likelihood.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .._core.records import Floats, Indices
from .._families import Density, Derivatives, Family
from .coordinates import CholeskyCoordinates
from .matrices import block_diagonal, definite_root, invert
from .newton import LocalDeviance, differenced
from .working import WorkingData

#: The modes are found when a Newton step promises less than the first, or stops improving below the second.
_MODE_TOLERANCE, _MODE_ROUNDING = 1e-18, 1e-10

#: What some row weights W make of the random effects: a factorisation of I + Λᵀ ZᵀWZ Λ.
A = TypeVar("A")


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior on the working coefficients; a precision of zero is no prior."""

    centre: Floats
    precision: float

    def penalty(self, beta: Floats) -> float:
        return self.precision * float(np.sum((beta - self.centre) ** 2))

    def slope(self, beta: Floats) -> Floats:
        return 2 * self.precision * (beta - self.centre)


@dataclass(frozen=True, eq=False)
class ConditionalModes(Generic[A]):
    """The parameters, with the random effects at their modes."""

    beta: Floats
    dispersion: float
    factor: Floats
    value: float
    effects: Floats  #: laid out as the deviance that found them chooses
    eta: Floats
    rows: Derivatives
    observed: A  #: of `rows.curvature`
    determinant: A  #: of `rows.weight`


@dataclass(frozen=True, eq=False)
class LaplaceGradient:
    """The deviance's derivatives by β, the dispersion (if estimated) and G, and two of their parts."""

    beta: Floats
    dispersion: Floats
    covariance: Floats
    information: Floats  #: (parts, Q, Q), whose sum is that of the groups' ZᵢᵀV⁻¹Zᵢ in the working model
    scores: list[Floats]  #: (groups, q) Zᵢᵀ score, by factor


class LaplaceDeviance(ABC, Generic[A]):
    """The Laplace deviance of one model. Its coordinates are β, the dispersion, then the covariance's.

    `n_groups` counts the groups of each random column's factor. There is no prior until one is assigned.
    """

    #: Far from its mode, an exponential loss lets η move by only one a step.
    _MAX_MODE_STEPS = 200
    #: By then a step is below rounding error.
    _MAX_HALVINGS = 60

    def __init__(self, data: WorkingData, family: Family, n_groups: Indices) -> None:
        self.data, self.x, self.density = data, data.x, Density(family, data.y, data.weights)
        self.prior = Prior(np.zeros(data.x.shape[1]), 0.0)
        self.n_groups, self.m = n_groups, int(n_groups.min())

    @abstractmethod
    def blups(self, point: ConditionalModes[A]) -> tuple[Floats, ...]:
        """(groups, q) by factor."""

    @abstractmethod
    def _modes(
        self, beta: Floats, dispersion: float, factor: Floats, near: ConditionalModes[A] | None
    ) -> ConditionalModes[A] | None: ...

    @abstractmethod
    def _scores(self, values: Floats) -> list[Floats]:
        """Zᵀ values, as (groups, q) by factor."""

    @abstractmethod
    def _response(self, point: ConditionalModes[A], values: Floats) -> Floats:
        """How η moves with the modes when `values` are added to the rows' scores."""

    @abstractmethod
    def _determinant_slopes(self, point: ConditionalModes[A]) -> tuple[Floats, Floats]:
        """The log determinant's derivatives by the rows' weights and, in parts, by G."""

    @abstractmethod
    def _fixed_residuals(self, point: ConditionalModes[A]) -> Floats:
        """W⁻¹V⁻¹X of the working model."""

    @abstractmethod
    def _working_curvature(
        self,
        point: ConditionalModes[A],
        slopes: LaplaceGradient,
        coordinates: CholeskyCoordinates,
        weighted: Floats,
        axes: Floats,
    ) -> tuple[Floats, Floats]:
        """The covariance's rows of the working model's Hessian, were G linear in its coordinates.

        First the columns of β along `axes`, then the covariance's own. `weighted` is V⁻¹X.
        """

    def at(
        self, beta: Floats, dispersion: float, factor: Floats, near: ConditionalModes[A] | None = None
    ) -> ConditionalModes[A] | None:
        """Find the modes, starting from those of a point nearby. None if they cannot be found."""
        try:
            return self._modes(beta, dispersion, factor, near)
        except np.linalg.LinAlgError:
            return None

    @staticmethod
    def _at_mode(promise: float, before: float) -> bool:
        """Whether to stop, given what this Newton step and the last one promised."""
        return bool(promise < _MODE_TOLERANCE or before / 4 < promise < _MODE_ROUNDING)

    @staticmethod
    def _no_worse(trial: Any, losses: Any) -> Any:
        """Whether a step of the modes keeps each loss from rising, to rounding error."""
        return trial <= losses + 1e-6 + 1e-12 * np.abs(losses)

    def _value(self, integrated: float, beta: Floats, dispersion: float) -> float:
        return integrated + (self.prior.penalty(beta) - 2 * self.density.saturated(dispersion)[0])

    def gradient(self, point: ConditionalModes[A]) -> LaplaceGradient:
        """The exact gradient, which counts how the determinant moves with the modes."""
        rows, (leverage, information) = point.rows, self._determinant_slopes(point)
        tilt = leverage * rows.weight_slope  # ∂ log det / ∂η
        carried = self._response(point, tilt)
        tilt -= rows.curvature * carried

        scores = self._scores(rows.score)
        mixed = block_diagonal([(a - b).T @ b for a, b in zip(self._scores(tilt), scores, strict=True)])
        by_covariance = information.sum(axis=0) + (mixed + mixed.T) / 2
        by_beta = (tilt - 2 * rows.score) @ self.x + self.prior.slope(point.beta)
        by_dispersion = []
        if self.density.has_dispersion:
            loss, by_score, weight = self.density.dispersion_slopes(point.eta, point.dispersion, rows)
            direct = 2 * (loss.sum() - self.density.saturated(point.dispersion)[1])
            by_dispersion.append(direct + leverage @ weight + carried @ by_score)
        return LaplaceGradient(by_beta, np.array(by_dispersion), by_covariance, information, scores)

    def coordinates(self, point: ConditionalModes[A], information: Floats) -> CholeskyCoordinates:
        mean = information.sum(axis=0) / self.n_groups
        return CholeskyCoordinates.from_information(point.factor, mean, self.data.blocks)

    def working_model(self, point: ConditionalModes[A]) -> tuple[Floats, Floats]:
        """A root of (XᵀV⁻¹X)⁻¹, and V⁻¹X, with the row weights held as they are."""
        weighted = self._fixed_residuals(point)
        weighted *= point.rows.weight[:, None]
        information = self.x.T @ weighted + self.prior.precision * np.eye(self.x.shape[1])
        return invert(definite_root(information)), weighted

    def expand(self, point: ConditionalModes[A], exact: bool) -> LocalDeviance[ConditionalModes[A]]:
        """The exact gradient, with the Hessian from its differences or, more cheaply, the working model's."""
        slopes = self.gradient(point)
        coordinates = self.coordinates(point, slopes.information)
        root_cov, weighted = self.working_model(point)
        axes, unit = np.sqrt(self.m) * root_cov, self.density.dispersion_unit(point.dispersion)
        k, first = len(axes), len(axes) + len(slopes.dispersion)

        def move(step: Floats) -> ConditionalModes[A] | None:
            dispersion = point.dispersion + unit * float(step[k:first].sum())
            factor = coordinates.factor(step[first:]) if step[first:].any() else point.factor
            return self.at(point.beta + axes @ step[:k], dispersion, factor, point)

        def in_coordinates(slopes: LaplaceGradient, step: Floats) -> Floats:
            by_coordinates = coordinates.gradient_after(step[first:], slopes.covariance)
            return np.concatenate([slopes.beta @ axes, unit * slopes.dispersion, by_coordinates])

        def gradient_after(step: Floats) -> Floats | None:
            moved = move(step)
            return None if moved is None else in_coordinates(self.gradient(moved), step)

        gradient = in_coordinates(slopes, np.zeros(first + len(coordinates.rows)))
        if exact:
            return LocalDeviance(gradient, differenced(gradient_after, gradient), self.m, coordinates, move)
        hessian = 2.0 * self.m * np.eye(len(gradient))
        shared, own = self._working_curvature(point, slopes, coordinates, weighted, axes)
        hessian[first:, :k], hessian[:k, first:] = shared, shared.T
        slope = coordinates.axes.T @ slopes.covariance @ coordinates.axes
        hessian[first:, first:] = own + coordinates.second_order(slope)
        hessian = differenced(gradient_after, gradient, hessian, range(k, first))
        return LocalDeviance(gradient, hessian, self.m, coordinates, move)
