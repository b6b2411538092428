"""The Laplace approximation to a generalised linear mixed model's deviance, and its derivatives.

With G = Λ Λᵀ, the random effects Λ uᵢ, and uᵢ at the mode of its group,

    deviance = 2 Σ loss + Σ ‖uᵢ‖² + Σ log det(I + Λᵀ ZᵢᵀWᵢZᵢ Λ) − 2 saturated log-likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.records import Floats
from ..._families import Density, Derivatives
from ..coordinates import CholeskyCoordinates
from ..matrices import apply, cholesky, invert, invert_lower, log_determinant, transposed
from ..newton import LocalDeviance
from ..working import WorkingData

_MAX_MODE_STEPS = 200
#: The modes are found when no group's Newton step promises more than this.
_MODE_TOLERANCE = 1e-18
#: The step, in the local coordinates, of the gradient differences that make up the Hessian.
_DIFFERENCE = 1e-5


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
class GroupPrecision:
    """What a vector of row weights W makes of each group's random effects."""

    gram: Floats  #: (m, q, q) ZᵢᵀWᵢZᵢ
    whiten: Floats  #: (m, q, q) (I + Λᵀ gram Λ)^(-1/2)

    @classmethod
    def of(cls, gram: Floats, factor: Floats) -> GroupPrecision:
        return cls(gram, invert_lower(cholesky(np.eye(len(factor)) + factor.T @ gram @ factor)))

    def solve(self, vectors: Floats) -> Floats:
        return apply(transposed(self.whiten), apply(self.whiten, vectors))


@dataclass(frozen=True, eq=False)
class ConditionalModes:
    """The parameters, with the random effects at their modes."""

    beta: Floats
    dispersion: float
    factor: Floats
    value: float
    effects: Floats  #: (m, q)
    eta: Floats
    rows: Derivatives
    observed: GroupPrecision  #: of `rows.curvature`
    determinant: GroupPrecision  #: of `rows.weight`


@dataclass(frozen=True, eq=False)
class LaplaceGradient:
    """The deviance's derivatives by β, the dispersion (if estimated) and G, and two of their parts."""

    beta: Floats
    dispersion: Floats
    covariance: Floats
    information: Floats  #: (m, q, q) ZᵢᵀVᵢ⁻¹Zᵢ of the working model
    score: Floats  #: (m, q) Zᵢᵀ score


class LaplaceDeviance:
    """The Laplace deviance of one model. Its coordinates are β, the dispersion, then the covariance's."""

    def __init__(self, data: WorkingData, density: Density, prior: Prior) -> None:
        self.data, self.density, self.prior = data, density, prior
        self.batches, self.x, self.z = data.batches, data.x, data.z
        self.m = len(self.batches.groups)

    def at(
        self, beta: Floats, dispersion: float, factor: Floats, near: ConditionalModes | None = None
    ) -> ConditionalModes | None:
        """Find the modes, starting from those of a point nearby. None if they cannot be found."""
        try:
            u = np.zeros((self.m, len(factor))) if near is None else self._guess(beta, factor, near)
            return self._climb(beta, dispersion, factor, u)
        except np.linalg.LinAlgError:
            return None

    def _gram(self, weight: Floats) -> Floats:
        return self.batches.cross(self.z, self.z * weight[:, None])

    def _guess(self, beta: Floats, factor: Floats, near: ConditionalModes) -> Floats:
        """The modes if the loss were the quadratic that it is at `near`."""
        by_row = near.rows.score - near.rows.curvature * (self.x @ (beta - near.beta))
        score = self.batches.cross(self.z, by_row) + apply(near.observed.gram, near.effects)
        return GroupPrecision.of(near.observed.gram, factor).solve(score @ factor)

    def _climb(self, beta: Floats, dispersion: float, factor: Floats, u: Floats) -> ConditionalModes | None:
        """Newton's method in every group at once, each halving its own step."""
        fixed = self.x @ beta + self.data.offset

        def evaluate(u: Floats) -> tuple[Floats, Derivatives, Floats]:
            eta = fixed + self.batches.times(self.z, u @ factor.T)
            rows = self.density.rows(eta, dispersion)
            return eta, rows, 2 * self.batches.total(rows.loss) + np.einsum("ia,ia->i", u, u)

        (eta, rows, losses), before = evaluate(u), np.inf
        for _ in range(_MAX_MODE_STEPS):
            if not np.isfinite(losses).all():
                return None
            observed = GroupPrecision.of(self._gram(rows.curvature), factor)
            score = self.batches.cross(self.z, rows.score) @ factor - u
            step = observed.solve(score)
            promises = np.einsum("ia,ia->i", step, score)
            promise = promises.max()
            if promise < _MODE_TOLERANCE or before / 4 < promise < 1e-10:  # or at the limit of rounding
                same = rows.weight is rows.curvature
                determinant = observed if same else GroupPrecision.of(self._gram(rows.weight), factor)
                value = float(losses.sum()) - log_determinant(determinant.whiten)
                value += self.prior.penalty(beta) - 2 * self.density.saturated(dispersion)[0]
                return ConditionalModes(
                    beta, dispersion, factor, value, u @ factor.T, eta, rows, observed, determinant
                )
            for _ in range(60):
                eta, rows, trial = evaluate(u + step)
                worse = ~(trial <= losses + 1e-6 + 1e-12 * np.abs(losses))
                if not worse.any():
                    break
                step[worse] /= 2
            u, losses, before = u + step, trial, promise
        return None

    def gradient(self, point: ConditionalModes) -> LaplaceGradient:
        """The exact gradient, which counts how the determinant moves with the modes."""
        batches, z, rows, factor = self.batches, self.z, point.rows, point.factor

        def response(score: Floats) -> Floats:
            return batches.times(z, point.observed.solve(score @ factor) @ factor.T)

        root = point.determinant.whiten @ factor.T
        whitened = batches.times(z, transposed(root))
        leverage = np.einsum("ia,ia->i", whitened, whitened)
        tilt = leverage * rows.weight_slope  # ∂ log det / ∂η
        carried = response(batches.cross(z, tilt))
        tilt -= rows.curvature * carried

        score = batches.cross(z, rows.score)
        absorbed = root @ point.determinant.gram
        information = point.determinant.gram - transposed(absorbed) @ absorbed
        mixed = batches.cross(z, tilt).T @ score
        by_covariance = information.sum(axis=0) - score.T @ score + (mixed + mixed.T) / 2
        by_beta = (tilt - 2 * rows.score) @ self.x + self.prior.slope(point.beta)
        by_dispersion = []
        if self.density.has_dispersion:
            loss, by_score, weight = self.density.dispersion_slopes(point.eta, point.dispersion, rows)
            direct = 2 * (loss.sum() - self.density.saturated(point.dispersion)[1])
            by_dispersion.append(direct + leverage @ weight + carried @ by_score)
        return LaplaceGradient(by_beta, np.array(by_dispersion), by_covariance, information, score)

    def coordinates(self, point: ConditionalModes, information: Floats) -> CholeskyCoordinates:
        return CholeskyCoordinates.at(point.factor, _root(information.mean(axis=0)), self.data.correlated)

    def working_model(self, point: ConditionalModes) -> tuple[Floats, Floats]:
        """A root of (XᵀV⁻¹X)⁻¹, and each group's ZᵢᵀVᵢ⁻¹Xᵢ, with the row weights held as they are."""
        weight, root = point.rows.weight[:, None], point.determinant.whiten @ point.factor.T
        explained = transposed(root) @ (root @ self.batches.cross(self.z, self.x * weight))
        left = self.x - self.batches.times(self.z, explained)
        left *= weight
        information = self.x.T @ left + self.prior.precision * np.eye(self.x.shape[1])
        return invert(_root(information)), self.batches.cross(self.z, left)

    def expand(self, point: ConditionalModes, exact: bool) -> LocalDeviance[ConditionalModes]:
        """The exact gradient, with the Hessian from its differences or, more cheaply, the working model's."""
        slopes = self.gradient(point)
        coordinates = self.coordinates(point, slopes.information)
        root_cov, shared = self.working_model(point)
        axes, unit = np.sqrt(self.m) * root_cov, self.density.dispersion_unit(point.dispersion)
        k, first = len(axes), len(axes) + len(slopes.dispersion)

        def move(step: Floats) -> ConditionalModes | None:
            dispersion = point.dispersion + unit * float(step[k:first].sum())
            return self.at(point.beta + axes @ step[:k], dispersion, coordinates.factor(step[first:]), point)

        def gradient_at(slopes: LaplaceGradient, step: Floats) -> Floats:
            slope = coordinates.axes.T @ slopes.covariance @ coordinates.axes
            by_coordinates = coordinates.gradient(slope) + coordinates.second_order(slope) @ step[first:]
            return np.concatenate([slopes.beta @ axes, unit * slopes.dispersion, by_coordinates])

        hessian = self._working_hessian(slopes, coordinates, shared @ axes)
        gradient = gradient_at(slopes, np.zeros(len(hessian)))
        for index in range(len(hessian)) if exact else range(k, first):
            step = _DIFFERENCE * (np.arange(len(hessian)) == index)
            moved = move(step)
            change = np.nan if moved is None else gradient_at(self.gradient(moved), step) - gradient
            hessian[index] = hessian[:, index] = change / _DIFFERENCE
        return LocalDeviance(gradient, hessian, self.m, coordinates, move)

    def _working_hessian(
        self, slopes: LaplaceGradient, coordinates: CholeskyCoordinates, shared: Floats
    ) -> Floats:
        k, first = len(slopes.beta), len(slopes.beta) + len(slopes.dispersion)
        information = coordinates.axes.T @ slopes.information @ coordinates.axes
        score = (slopes.score @ coordinates.axes)[:, :, None]
        hessian = 2.0 * self.m * np.eye(first + len(coordinates.rows))
        hessian[first:, :k] = 2 * coordinates.sandwiches(coordinates.axes.T @ shared, score)
        hessian[:k, first:] = hessian[first:, :k].T
        hessian[first:, first:] = coordinates.traces(information, 2 * score @ transposed(score) - information)
        hessian[first:, first:] += coordinates.second_order(
            coordinates.axes.T @ slopes.covariance @ coordinates.axes
        )
        return hessian


def _root(information: Floats) -> Floats:
    """R with RᵀR = information, kept invertible where rounding has left the matrix indefinite."""
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    return (vectors * np.sqrt(np.maximum(values, 1e-14))).T * size
