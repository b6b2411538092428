"""Standard errors that hold when the random effects are misspecified."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._core.records import Floats, Model, Sample
from ..._families import Family
from ..matrices import cholesky, invert, transposed
from ..working import WorkingData, standardise
from .henderson import solve_by_group

#: The most numbers held at once in the groups' information matrices.
_CHUNK = 2**22


def widen_by_jackknife(sample: Sample, family: Family, model: Model) -> Model:
    """Raise each standard error to the leave-one-group-out estimate, where that is the larger.

    The model's own is too small if a slope varies but was given no random effect. The jackknife allows for
    that but is noisy with few groups; the larger of the two covers well in both cases.
    """
    data = standardise(sample, model, correlated=False)
    if model.separated or not np.array_equal(data.fixed.columns, model.columns):
        return model
    try:
        shifts = _shifts(data, *_working_model(data, family, model)) @ data.fixed.to_user.T
    except np.linalg.LinAlgError:
        return replace(model, converged=False)  # the residual variance has collapsed to rounding error
    widening = np.sqrt(np.fmax((shifts**2).sum(axis=0) / np.diag(model.cov_beta), 1.0))
    return replace(model, cov_beta=model.cov_beta * np.outer(widening, widening))


def _working_model(data: WorkingData, family: Family, model: Model) -> tuple[Floats, Floats]:
    """V⁻¹X and V⁻¹r of the linear model that approximates the fit, padded."""
    batches, x, z = data.batches, data.x, data.z
    listed = np.isin(model.random[0].columns, data.random.columns)
    scaling = np.diag(data.random.from_user)
    effects = model.random[0].blups[np.ix_(batches.groups, listed)] * scaling
    eta = x @ (data.fixed.from_user @ model.beta) + batches.times(z, effects) + data.offset
    mean, slope = family.mean(eta), family.mean_slope(eta)
    gain = data.weights * slope / (model.scale * np.maximum(family.variance(mean, model.theta), 1e-300))
    weight = (gain * slope)[:, None]

    cov = model.random[0].cov[np.ix_(listed, listed)] * np.outer(scaling, scaling)
    _, sensitivity = solve_by_group(batches, z, x, weight[:, 0], cov)
    return weight * (x - batches.times(z, sensitivity)), gain * (data.y - mean)


def _shifts(data: WorkingData, weighted_x: Floats, weighted_residual: Floats) -> Floats:
    """(m, k) how far β moves, to first order and up to sign, when each group is left out."""
    batches, k = data.batches, data.x.shape[1]
    axes = invert(cholesky(data.x.T @ weighted_x)).T
    x, weighted_x = data.x @ axes, weighted_x @ axes  # the total information is now the identity
    # Laplace's estimates do not quite solve the working model; move the residuals to where they do.
    shifts = batches.cross(x, weighted_residual - weighted_x @ (weighted_residual @ x))
    step = _CHUNK // max(k * k, 1) + 1
    for groups, (left, right) in batches.views(x, weighted_x):
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            # The small excess keeps a column that only one group has from making this singular.
            others = (1 + 1e-6) * np.eye(k) - transposed(left[part]) @ right[part]
            shifts[groups][part] = np.linalg.solve(others, shifts[groups][part, :, None])[:, :, 0]
    return shifts @ axes.T
