"""Maximum likelihood and REML for a Gaussian response."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._core.control import Control
from .._core.errors import MixedSelError
from .._core.records import Floats, Model
from .matrices import log_determinant
from .newton import Minimum, minimise, minimise_from
from .one_factor.gaussian import GroupedGaussian
from .profiled import F, ProfiledDeviance
from .several_factors.gaussian import JointGaussian
from .working import WorkingData, WorkingFit, plain_factors, starting_factor

#: Residuals this small beside the response are rounding error.
_EXACT_FIT = 1e-14


def profiled_deviance(data: WorkingData, reml: bool) -> tuple[ProfiledDeviance[Any], Floats]:
    """The deviance of the least-squares residuals, which keep more digits, and the β that was taken out."""
    response = data.y - data.offset
    shift = data.project(response)
    kind = JointGaussian if len(data.varying) > 1 else GroupedGaussian
    return kind(data, response - data.x @ shift, reml), shift


def fit_gaussian(data: WorkingData, model: Model, reml: bool, control: Control) -> WorkingFit:
    """Maximise the likelihood, or the restricted one, starting from the model's variances."""
    rounding = _EXACT_FIT * float(np.sqrt(data.weights @ (data.y - data.offset) ** 2))
    deviance, shift = profiled_deviance(data, reml)
    minimum = _descend(deviance, model, rounding, control)
    point = minimum.point
    if minimum.near_boundary:
        point = deviance.try_at(deviance.coordinates(point).rounded_factor()) or point
    scale = deviance.scale(point)
    return WorkingFit(
        beta=point.beta + shift,
        cov_beta=deviance.cov_beta(point),
        factor=np.sqrt(scale) * point.factor,
        blups=deviance.blups(point),
        scale=scale,
        llf=-0.5 * (point.value + _constant(data, deviance.degrees, reml)),
        converged=bool(minimum.converged and abs(point.upper[-1, -1]) > rounding),
    )


def _descend(deviance: ProfiledDeviance[F], model: Model, rounding: float, control: Control) -> Minimum[F]:
    data = deviance.data
    first, *others = (each / np.sqrt(data.mean_weight) for each in plain_factors(data))
    plain = deviance.at(first)
    if abs(plain.upper[-1, -1]) <= rounding:
        raise MixedSelError(
            "The fixed effects reproduce the response exactly, so the likelihood has no maximum; "
            "leave out the terms that the response is computed from."
        )
    given = starting_factor(data, model) / np.sqrt(model.scale)
    starts = filter(None, [deviance.try_at(given), plain, *map(deviance.try_at, others)])
    cheap = min(deviance.cheap_steps or control.max_iter, control.max_iter)
    expand = partial(deviance.expand, exact=False)
    minimum = minimise_from(starts, expand, cheap, control.tol, try_all=bool(others))
    if minimum.converged or cheap == control.max_iter:
        return minimum
    return minimise(
        minimum.point, partial(deviance.expand, exact=True), control.max_iter - cheap, control.tol
    )


def _constant(data: WorkingData, degrees: int, reml: bool) -> float:
    """The rest of −2 log-likelihood. REML's depends on the units of X, and lme4 takes the user's."""
    constant = float(degrees * (1 + np.log(2 * np.pi / degrees)) - data.log_weights)
    return constant + reml * log_determinant(data.fixed.from_user)
