"""Standard errors that hold when the random effects are misspecified."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.records import Floats, Model, Sample
from .._families import Family
from .blocks import cholesky, invert, invert_lower, transposed
from .problem import Problem, make_problem

#: The most numbers held at once in the groups' information matrices.
_CHUNK = 2**22


def widen_by_jackknife(sample: Sample, family: Family, model: Model) -> Model:
    """Raise each standard error to the leave-one-group-out estimate, where that is the larger.

    The model's own is too small if a slope varies but was given no random effect. The jackknife allows for
    that but is noisy with few groups; the larger of the two covers well in both cases.
    """
    problem = make_problem(sample, model, correlated=False)
    if model.separated or not np.array_equal(problem.fixed.columns, model.columns):
        return model
    try:
        shifts = _shifts(problem, *_working_model(problem, family, model)) @ problem.fixed.to_user.T
    except np.linalg.LinAlgError:
        return replace(model, converged=False)  # the residual variance has collapsed to rounding error
    widening = np.sqrt(np.fmax((shifts**2).sum(axis=0) / np.diag(model.cov_beta), 1.0))
    return replace(model, cov_beta=model.cov_beta * np.outer(widening, widening))


def _working_model(problem: Problem, family: Family, model: Model) -> tuple[Floats, Floats]:
    """V⁻¹X and V⁻¹r of the linear model that approximates the fit, padded."""
    blocks, x, z = problem.blocks, problem.x, problem.z
    listed = np.isin(model.random[0].columns, problem.random.columns)
    scaling = np.diag(problem.random.from_user)
    effects = model.random[0].blups[np.ix_(blocks.groups, listed)] * scaling
    eta = x @ (problem.fixed.from_user @ model.beta) + blocks.times(z, effects) + problem.offset
    mean, slope = family.mean(eta), family.mean_slope(eta)
    gain = problem.weights * slope / (model.scale * np.maximum(family.variance(mean, model.theta), 1e-300))
    weight = (gain * slope)[:, None]

    variances, axes = np.linalg.eigh(model.random[0].cov[np.ix_(listed, listed)] * np.outer(scaling, scaling))
    loading = z @ (axes * np.sqrt(np.maximum(variances, 0.0)))
    whiten = invert_lower(cholesky(np.eye(len(axes)) + blocks.cross(loading, loading * weight)))
    explained = transposed(whiten) @ (whiten @ blocks.cross(loading, x * weight))
    return weight * (x - blocks.times(loading, explained)), gain * (problem.y - mean)


def _shifts(problem: Problem, weighted_x: Floats, weighted_residual: Floats) -> Floats:
    """(m, k) how far β moves, to first order and up to sign, when each group is left out."""
    blocks, k = problem.blocks, problem.x.shape[1]
    axes = invert(cholesky(problem.x.T @ weighted_x)).T
    x, weighted_x = problem.x @ axes, weighted_x @ axes  # the total information is now the identity
    # Laplace's estimates do not quite solve the working model; move the residuals to where they do.
    shifts = blocks.cross(x, weighted_residual - weighted_x @ (weighted_residual @ x))
    step = _CHUNK // max(k * k, 1) + 1
    for groups, (left, right) in blocks.batches(x, weighted_x):
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            # The small excess keeps a column that only one group has from making this singular.
            others = (1 + 1e-6) * np.eye(k) - transposed(left[part]) @ right[part]
            shifts[groups][part] = np.linalg.solve(others, shifts[groups][part, :, None])[:, :, 0]
    return shifts @ axes.T
