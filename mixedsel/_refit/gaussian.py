"""Maximum likelihood and REML for a Gaussian response.

One pass over the rows splits each group's weighted data by Zᵢ = Qᵢ Rᵢ into Cᵢ = Qᵢᵀ [Xᵢ yᵢ] and a remainder
that the random effects cannot reach, which is pooled into one triangle. With G the covariance over σ²,

    log det V = Σ log det Mᵢ,    [X y]ᵀ V⁻¹ [X y] = remainder + Σ Cᵢᵀ Mᵢ⁻¹ Cᵢ,    Mᵢ = I + Rᵢ G Rᵢᵀ.

Nothing is subtracted, so a tiny residual variance keeps its digits, and an iteration never sees the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.control import Control
from .._core.errors import MixedSelError
from .._core.records import Floats, Model
from .coordinates import CholeskyCoordinates
from .matrices import apply, cholesky, invert, invert_lower, log_determinant, stacked, transposed, triangle
from .newton import LocalDeviance, minimise_from
from .working import WorkingData, WorkingFit, plain_factors, starting_factor

#: Residuals this small beside the response are rounding error.
_EXACT_FIT = 1e-14


@dataclass(frozen=True, eq=False)
class ProfiledFit:
    factor: Floats
    value: float  #: the profiled deviance, without its constants
    z: Floats  #: (m, q, q) Mᵢ^(-1/2) Rᵢ
    xy: Floats  #: (m, q, k + 1) Mᵢ^(-1/2) Cᵢ
    upper: Floats  #: the triangle of [X y]ᵀ V⁻¹ [X y]

    @property
    def root_cov_beta(self) -> Floats:
        return invert(self.upper[:-1, :-1])

    @property
    def beta(self) -> Floats:
        return self.root_cov_beta @ self.upper[:-1, -1]

    @property
    def residual(self) -> Floats:
        return self.xy @ np.append(-self.beta, 1.0)


class ProfiledDeviance:
    """Σ log det Mᵢ + ν log S, plus log det XᵀV⁻¹X for REML, with β and σ² profiled out."""

    def __init__(self, data: WorkingData, response: Floats, reml: bool) -> None:
        (_, k), (_, q) = data.x.shape, data.z.shape
        self.reml, self.correlated = reml, data.correlated
        self.degrees = data.n - k * reml
        self.m = len(data.batches.groups)
        root_weights = np.sqrt(data.weights)[:, None]
        rest = np.column_stack([data.x, response])
        rest *= root_weights
        self.z, self.xy = np.zeros((self.m, q, q)), np.zeros((self.m, q, k + 1))
        for groups, (z, xy) in data.batches.views(data.z * root_weights, rest) if q else ():
            span, upper = np.linalg.qr(z)
            inside = transposed(span) @ xy
            xy -= span @ inside
            self.z[groups, : span.shape[2]], self.xy[groups, : span.shape[2]] = upper, inside
        self.remainder = triangle(rest)

    def at(self, factor: Floats) -> ProfiledFit:
        root = self._root(self.z @ factor)
        whiten = invert_lower(root)
        xy = whiten @ self.xy
        upper = triangle(np.vstack([self.remainder, stacked(xy)]))
        value = log_determinant(root) + self.degrees * log_determinant(upper[-1:, -1:])
        if self.reml:
            value += log_determinant(upper[:-1, :-1])
        return ProfiledFit(factor, value, whiten @ self.z, xy, upper)

    @staticmethod
    def _root(loading: Floats) -> Floats:
        """The lower triangle of I + loading loadingᵀ."""
        identity = np.broadcast_to(np.eye(loading.shape[1]), loading.shape)
        if np.abs(loading).max(initial=0.0) < 100:
            return cholesky(identity + loading @ transposed(loading))
        # Slower, but forming the product would round the identity away.
        tall = np.concatenate([transposed(loading), identity], axis=1)
        return transposed(np.asarray(np.linalg.qr(tall, mode="r")))

    def coordinates(self, point: ProfiledFit) -> CholeskyCoordinates:
        return CholeskyCoordinates.at(
            point.factor, triangle(stacked(point.z)) / np.sqrt(self.m), self.correlated
        )

    def expand(self, point: ProfiledFit) -> LocalDeviance[ProfiledFit]:
        """The exact gradient and Hessian.

        They are made of Aᵢ = ZᵢᵀVᵢ⁻¹Zᵢ, bᵢ = ZᵢᵀVᵢ⁻¹rᵢ / σ and Bᵢ = ZᵢᵀVᵢ⁻¹Xᵢ (XᵀV⁻¹X)^(-1/2).
        The slope by G is Σ (Aᵢ − bᵢbᵢᵀ), less Σ BᵢBᵢᵀ for REML.
        """
        coordinates = self.coordinates(point)
        z = transposed(point.z @ coordinates.axes)
        information = z @ transposed(z)
        score = apply(z, point.residual)[:, :, None] * (np.sqrt(self.degrees) / point.upper[-1, -1])
        fixed = z @ (point.xy[:, :, :-1] @ point.root_cov_beta)
        seen = score @ transposed(score)
        if self.reml:
            seen += fixed @ transposed(fixed)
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


def fit_gaussian(data: WorkingData, model: Model, reml: bool, control: Control) -> WorkingFit:
    """Maximise the likelihood, or the restricted one, starting from the model's variances."""
    response = data.y - data.offset
    rounding = _EXACT_FIT * np.sqrt(data.weights @ response**2)
    shift = data.project(response)
    deviance = ProfiledDeviance(data, response - data.x @ shift, reml)
    plain = [deviance.at(each / np.sqrt(data.mean_weight)) for each in plain_factors(data)]
    if abs(plain[0].upper[-1, -1]) <= rounding:
        raise MixedSelError(
            "The fixed effects reproduce the response exactly, so the likelihood has no maximum; "
            "leave out the terms that the response is computed from."
        )
    given = starting_factor(data, model) / np.sqrt(model.scale)
    starts = [deviance.at(given), *plain] if np.isfinite(given).all() else plain
    minimum = minimise_from(starts, deviance.expand, control.max_iter, control.tol, try_all=len(plain) > 1)
    point = deviance.at(deviance.coordinates(minimum.point).rounded_factor())
    scale = float(point.upper[-1, -1] ** 2 / deviance.degrees)
    return WorkingFit(
        beta=point.beta + shift,
        cov_beta=scale * point.root_cov_beta @ point.root_cov_beta.T,
        factor=np.sqrt(scale) * point.factor,
        blups=apply(transposed(point.z @ point.factor), point.residual) @ point.factor.T,
        scale=scale,
        llf=-0.5 * (point.value + _constant(data, deviance.degrees, reml)),
        converged=bool(minimum.converged and abs(point.upper[-1, -1]) > rounding),
    )


def _constant(data: WorkingData, degrees: int, reml: bool) -> float:
    """The rest of −2 log-likelihood. REML's depends on the units of X, and lme4 takes the user's."""
    weights = data.weights[data.weights > 0]
    constant = float(degrees * (1 + np.log(2 * np.pi / degrees)) - np.log(weights).sum())
    return constant + reml * log_determinant(data.fixed.from_user)
