"""The Laplace deviance of several factors, whose effects have one joint mode."""

from __future__ import annotations

import numpy as np

from ..._core.records import Floats
from ..._families import Derivatives, Family
from ..coordinates import CholeskyCoordinates
from ..laplace import ConditionalModes, LaplaceDeviance, LaplaceGradient
from ..working import WorkingData
from .average_information import marginal_gram, working_variates
from .system import JointDesign, JointPrecision, Loadings

#: An earlier step's factorisation serves for as long as each step cuts the promise to this share.
_GOOD_CONTRACTION = 1e-3

JointModes = ConditionalModes[JointPrecision]


class JointLaplace(LaplaceDeviance[JointPrecision]):
    """A point's `effects` are the spherical ones, in one column."""

    def __init__(self, data: WorkingData, family: Family) -> None:
        self.design = JointDesign.of(data)
        super().__init__(data, family, self.design.n_groups)

    def blups(self, point: JointModes) -> tuple[Floats, ...]:
        return self.data.by_factor([each[:, :, 0] for each in point.observed.loadings.effects(point.effects)])

    def _modes(
        self, beta: Floats, dispersion: float, factor: Floats, near: JointModes | None
    ) -> JointModes | None:
        fixed = self.x @ beta + self.data.offset
        if near is None:
            loadings, precision = Loadings(self.design, factor), None
            u = np.zeros((self.design.pattern.fronts.n_effects, 1))
        else:
            precision, u = self._guess(fixed, factor, near)
            loadings = precision.loadings

        def evaluate(u: Floats) -> tuple[Floats, Derivatives, float]:
            eta = fixed + loadings.times(u)[:, 0]
            rows = self.density.rows(eta, dispersion)
            return eta, rows, 2 * float(rows.loss.sum()) + float(np.vdot(u, u))

        (eta, rows, loss), before = evaluate(u), np.inf
        for _ in range(self._MAX_MODE_STEPS):
            if not np.isfinite(loss):
                return None
            score = loadings.cross(rows.score[:, None]) - u
            if precision is not None:
                promise = float(np.vdot(step := precision.cholesky.solve(score), score))
            if (
                precision is None
                or self._at_mode(promise, before)
                or promise > min(_GOOD_CONTRACTION * before, 1)
            ):
                precision = JointPrecision(loadings, rows.curvature)
                promise = float(np.vdot(step := precision.cholesky.solve(score), score))
                if self._at_mode(promise, before):
                    same = rows.weight is rows.curvature
                    determinant = precision if same else JointPrecision(loadings, rows.weight)
                    value = self._value(loss + determinant.cholesky.log_determinant, beta, dispersion)
                    return ConditionalModes(
                        beta, dispersion, factor, value, u, eta, rows, precision, determinant
                    )
            for _ in range(self._MAX_HALVINGS):
                eta, rows, trial = evaluate(u + step)
                if self._no_worse(trial, loss):
                    break
                step /= 2
            u, loss, before = u + step, trial, promise
        return None

    def _guess(self, fixed: Floats, factor: Floats, near: JointModes) -> tuple[JointPrecision, Floats]:
        """The precision and the modes if the loss were the quadratic that it is at `near`."""
        precision = near.observed
        if factor is not near.factor:
            precision = JointPrecision(Loadings(self.design, factor), precision.weights, precision.gram)
        by_row = near.rows.score + near.rows.curvature * (near.eta - fixed)
        return precision, precision.cholesky.solve(precision.loadings.cross(by_row[:, None]))

    def _scores(self, values: Floats) -> list[Floats]:
        return self.design.scores(values)

    def _response(self, point: JointModes, values: Floats) -> Floats:
        loadings = point.observed.loadings
        return loadings.times(point.observed.cholesky.solve(loadings.cross(values[:, None])))[:, 0]

    def _determinant_slopes(self, point: JointModes) -> tuple[Floats, Floats]:
        return point.determinant.leverage(), point.determinant.information[None]

    def _fixed_residuals(self, point: JointModes) -> Floats:
        return point.determinant.residuals(self.x)

    def _working_curvature(
        self,
        point: JointModes,
        slopes: LaplaceGradient,
        coordinates: CholeskyCoordinates,
        weighted: Floats,
        axes: Floats,
    ) -> tuple[Floats, Floats]:
        """By average information, with what β will take out of it put back, so that the whole is definite."""
        variates = working_variates(self.design, coordinates, slopes.scores)
        shared = variates.T @ weighted @ axes
        return 2 * shared, marginal_gram(point.determinant, variates) + shared @ shared.T / self.m
