"""Maximise the Laplace likelihood of a generalised linear mixed model."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._errors import MixedSelError
from .._families import Family
from .._records import Floats, Model, Sample
from .densities import make_density
from .laplace import Deviance, Point, Prior
from .newton import Outcome, minimise, minimise_from
from .pooled import fit_pooled, null_coefficients
from .problem import Estimates, Problem, plain_factors, starting_factor

_CHEAP_STEPS = 40
_EXACT_STEPS = 60
#: Under separation each standardised coefficient gets a normal prior with a standard deviation of ten.
_SEPARATED_PRECISION = 0.01


def fit_glmm(problem: Problem, sample: Sample, family: Family, model: Model) -> Estimates:
    """Descend with the working model's Hessian, then finish and certify with the true one."""
    density = make_density(family, problem.y, problem.weights)
    dispersion = density.dispersion_of(1.0, 1.0)
    null = null_coefficients(problem, family)
    pooled = fit_pooled(problem, density, null, dispersion)
    deviance = Deviance(problem, density, Prior(null, _SEPARATED_PRECISION if pooled is None else 0.0))
    plain = plain_factors(problem)
    starts = _starts(deviance, model, null if pooled is None else pooled, dispersion, plain)
    rough = minimise_from(starts, partial(deviance.expand, exact=False), _CHEAP_STEPS, try_all=len(plain) > 1)
    outcome = minimise(rough.point, partial(deviance.expand, exact=True), _EXACT_STEPS)
    point = _rounded(deviance, outcome.point)
    constant = family.saturated_llf(sample, 1.0, density.theta(dispersion)) - density.saturated(dispersion)[0]
    return Estimates(
        beta=point.beta,
        cov_beta=_cov_beta(deviance, outcome),
        factor=point.factor,
        blups=point.effects,
        scale=density.scale(point.dispersion),
        llf=constant - 0.5 * (point.value - deviance.prior.penalty(point.beta)),
        converged=outcome.converged,
        theta=density.theta(point.dispersion),
        separated=pooled is None,
    )


def _starts(
    deviance: Deviance, model: Model, beta: Floats, dispersion: float, plain: list[Floats]
) -> list[Point]:
    """The points at the plain guesses and at the given model."""
    problem = deviance.problem
    candidates = [deviance.at(beta, dispersion, each / np.sqrt(2 * len(each))) for each in plain]
    if len(model.columns) == len(beta):
        beta = problem.fixed.from_user @ model.beta
    dispersion = deviance.density.dispersion_of(model.scale, model.theta)
    candidates.append(deviance.at(beta, dispersion, starting_factor(problem, model)))
    starts = [point for point in candidates if point is not None and np.isfinite(point.value)]
    if not starts:
        raise MixedSelError(
            "The Laplace likelihood overflows at every starting value; "
            "check that the offset is on the scale of the link (a logarithm, for counts)."
        )
    return starts


def _rounded(deviance: Deviance, point: Point) -> Point:
    chart = deviance.chart(point, deviance.slopes(point).information)
    return deviance.at(point.beta, point.dispersion, chart.rounded_factor(), point) or point


def _cov_beta(deviance: Deviance, outcome: Outcome[Point]) -> Floats:
    """β's block of the inverse Hessian, which counts the uncertainty of the variances as glmer does.

    Away from a maximum that block need not be a covariance, and the working model's stands in.
    """
    root_cov, _ = deviance.working_model(outcome.expanded)
    k, hessian = len(root_cov), outcome.expansion.hessian / (2 * deviance.m)
    if outcome.converged:
        curvature, axes = np.linalg.eigh(hessian[k:, k:])
        curved = curvature > 1e-4  # other directions are not identified
        shared = hessian[:k, k:] @ axes[:, curved] / np.sqrt(curvature[curved])
        information, axes = np.linalg.eigh(hessian[:k, :k] - shared @ shared.T)
        if (information > 0).all():
            root_cov = root_cov @ axes / np.sqrt(information)
    return root_cov @ root_cov.T
