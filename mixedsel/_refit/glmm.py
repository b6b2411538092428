"""Maximise a generalised linear mixed model's likelihood, by Laplace's approximation or by quadrature."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._core.control import Control
from .._core.errors import MixedSelError
from .._core.records import Floats, Model, Sample
from .._families import Family
from .laplace import A, ConditionalModes, LaplaceDeviance, Prior
from .newton import LocalDeviance, minimise, minimise_from
from .one_factor.laplace import GroupedLaplace
from .one_factor.quadrature import settle
from .pooled import fit_pooled, null_coefficients
from .several_factors.laplace import JointLaplace
from .working import WorkingData, WorkingFit, plain_factors, starting_factor

#: The shares of `Control.max_iter` for steps with the working model's Hessian, and with the true one.
_CHEAP_SHARE, _EXACT_SHARE = 0.2, 0.3
#: Under separation each standardised coefficient gets a normal prior with a standard deviation of ten.
_SEPARATED_PRECISION = 0.01


def laplace_deviance(data: WorkingData, family: Family) -> LaplaceDeviance[Any]:
    return JointLaplace(data, family) if len(data.varying) > 1 else GroupedLaplace(data, family)


def fit_glmm(
    data: WorkingData, sample: Sample, family: Family, model: Model, quadrature: bool, control: Control
) -> WorkingFit:
    """Descend with the working model's Hessian, then finish and certify with the true one."""
    deviance = laplace_deviance(data, family)
    data, density = deviance.data, deviance.density
    dispersion = density.family.to_dispersion(1.0, 1.0)
    null = null_coefficients(data, density)
    pooled = fit_pooled(data, density, null, dispersion)
    deviance.prior = Prior(null, _SEPARATED_PRECISION if pooled is None else 0.0)
    plain = plain_factors(data)
    starts = _starts(deviance, model, null if pooled is None else pooled, dispersion, plain)
    cheap, exact = (math.ceil(share * control.max_iter) for share in (_CHEAP_SHARE, _EXACT_SHARE))
    expand = partial(deviance.expand, exact=False)
    rough = minimise_from(starts, expand, cheap, control.tol, try_all=len(plain) > 1).point
    if quadrature and isinstance(deviance, GroupedLaplace) and data.varying:
        integrated = settle(deviance, rough, exact, control.tol)
        point, value = _rounded(deviance, integrated.point.mode), integrated.point.value
        converged = integrated.converged
        cov_beta = _cov_beta(deviance, integrated.expanded.mode, integrated.local, converged)
    else:
        minimum = minimise(rough, partial(deviance.expand, exact=True), exact, control.tol)
        point = _rounded(deviance, minimum.point) if minimum.near_boundary else minimum.point
        converged = minimum.converged
        value, cov_beta = point.value, _cov_beta(deviance, minimum.expanded, minimum.local, converged)
    constant = family.saturated_llf(sample, 1.0, density.theta(dispersion)) - density.saturated(dispersion)[0]
    return WorkingFit(
        beta=point.beta,
        cov_beta=cov_beta,
        factor=point.factor,
        blups=deviance.blups(point),
        scale=density.scale(point.dispersion),
        llf=constant - 0.5 * (value - deviance.prior.penalty(point.beta)),
        converged=converged,
        theta=density.theta(point.dispersion),
        separated=pooled is None,
    )


def _starts(
    deviance: LaplaceDeviance[A], model: Model, beta: Floats, dispersion: float, plain: list[Floats]
) -> list[ConditionalModes[A]]:
    """The points at the plain guesses and at the given model."""
    data = deviance.data
    candidates = [deviance.at(beta, dispersion, each / np.sqrt(2 * len(each))) for each in plain]
    if len(model.columns) == len(beta):
        beta = data.fixed.from_user @ model.beta
    dispersion = deviance.density.family.to_dispersion(model.scale, model.theta)
    candidates.append(deviance.at(beta, dispersion, starting_factor(data, model)))
    starts = [point for point in candidates if point is not None and np.isfinite(point.value)]
    if not starts:
        raise MixedSelError(
            "The Laplace likelihood overflows at every starting value; "
            "check that the offset is on the scale of the link (a logarithm, for counts)."
        )
    return starts


def _rounded(deviance: LaplaceDeviance[A], point: ConditionalModes[A]) -> ConditionalModes[A]:
    coordinates = deviance.coordinates(point, deviance.gradient(point).information)
    return deviance.at(point.beta, point.dispersion, coordinates.rounded_factor(), point) or point


def _cov_beta(
    deviance: LaplaceDeviance[A], point: ConditionalModes[A], local: LocalDeviance[Any], converged: bool
) -> Floats:
    """β's block of the inverse Hessian, which counts the uncertainty of the variances as glmer does.

    Away from a maximum that block need not be a covariance, and the working model's stands in.
    """
    root_cov, _ = deviance.working_model(point)
    k, hessian = len(root_cov), local.hessian / (2 * deviance.m)
    if converged:
        curvature, axes = np.linalg.eigh(hessian[k:, k:])
        curved = curvature > 1e-4  # other directions are not identified
        shared = hessian[:k, k:] @ axes[:, curved] / np.sqrt(curvature[curved])
        information, axes = np.linalg.eigh(hessian[:k, :k] - shared @ shared.T)
        if (information > 0).all():
            root_cov = root_cov @ axes / np.sqrt(information)
    return root_cov @ root_cov.T
