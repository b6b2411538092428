"""Standard errors that hold when the random effects are misspecified."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._core.records import Floats, Indices, Model, Sample, is_nested
from ..._families import Family
from ..matrices import cholesky, invert, transposed
from ..one_factor.batches import GroupBatches
from ..several_factors.system import JointDesign, JointPrecision, Loadings
from ..working import WorkingData, fitted_factor, listed_effects, standardise
from .deletion import CHUNK, Deletion, SharedEffects
from .henderson import solve_by_group

#: Added to the information of the other groups, which a column that only one group has would make singular.
_EXCESS = 1e-6


def widen_by_jackknife(sample: Sample, family: Family, model: Model, factor: int) -> Model:
    """Raise each standard error to its estimate from leaving out each group of `factor`, if that is larger.

    The model's own is too small if a slope varies but was given no random effect. The jackknife allows for
    that but is noisy with few groups; the larger of the two covers well in both cases.
    """
    data = standardise(sample, model, correlated=False)
    if model.separated or not len(model.columns) or not np.array_equal(data.fixed.columns, model.columns):
        return model
    try:
        shifts = _shifts(data, family, model, data.groups[factor].codes) @ data.fixed.to_user.T
    except np.linalg.LinAlgError:
        return replace(model, converged=False)  # the residual variance has collapsed to rounding error
    widening = np.sqrt(np.fmax((shifts**2).sum(axis=0) / np.diag(model.cov_beta), 1.0))
    return replace(model, cov_beta=model.cov_beta * np.outer(widening, widening))


def _working_rows(data: WorkingData, family: Family, model: Model) -> tuple[Floats, Floats]:
    """W and V⁻¹r of the linear model that approximates the fit."""
    eta = data.x @ (data.fixed.from_user @ model.beta) + data.offset
    parts = zip(model.random, listed_effects(data, model), data.spans, data.groups, strict=True)
    for effects, listed, span, groups in parts:
        blups = effects.blups[:, listed] @ data.random.from_user[span, span].T
        eta += np.einsum("ia,ia->i", data.z[:, span], blups[groups.codes])
    mean, slope = family.mean(eta), family.mean_slope(eta)
    gain = data.weights * slope / (model.scale * np.maximum(family.variance(mean, model.theta), 1e-300))
    return gain * slope, gain * (data.y - mean)


def _shifts(data: WorkingData, family: Family, model: Model, codes: Indices) -> Floats:
    """(groups, k) how far β moves, to first order and up to sign, when each group is left out."""
    weights, residual = _working_rows(data, family, model)
    # With a block for each factor, the covariance comes whole.
    whole = np.repeat([span.start for span in data.spans], [span.stop - span.start for span in data.spans])
    root, precision, left = fitted_factor(replace(data, blocks=whole), model), None, data.x
    nested = all(is_nested(data.groups[factor].codes, codes) for factor in data.varying)
    if len(data.varying) > 1 or not nested:
        precision = JointPrecision(Loadings(JointDesign.of(data), root), weights)
        left = precision.residuals(data.x)
    elif data.varying:
        left = _residuals_by_group(data, weights, root @ root.T)
    axes = invert(cholesky(data.x.T @ (left * weights[:, None]))).T
    x, left = data.x @ axes, left @ axes  # the total information is now the identity
    weighted = left * weights[:, None]
    # Laplace's estimates do not quite solve the working model; move the residuals to where they do.
    residual = residual - weighted @ (residual @ x)
    if nested or precision is None:
        deletions = _independent_groups(codes, x, weighted, residual)
    else:
        deletions = SharedEffects(precision, codes, x, left, residual).deletions()
    identity = (1 + _EXCESS) * np.eye(len(axes))
    shifts = [np.linalg.solve(identity - each.information, each.score[:, :, None]) for each in deletions]
    return np.concatenate(shifts)[:, :, 0] @ axes.T


def _residuals_by_group(data: WorkingData, weights: Floats, cov: Floats) -> Floats:
    """W⁻¹V⁻¹X where one factor varies."""
    batches = GroupBatches(data.groups[data.varying[0]].codes)
    z = batches.pad(data.z)
    _, sensitivity = solve_by_group(batches, z, batches.pad(data.x), batches.pad(weights), cov)
    return data.x - batches.unpad(batches.times(z, sensitivity))


def _independent_groups(codes: Indices, x: Floats, weighted: Floats, residual: Floats) -> Iterator[Deletion]:
    """Where V has a block for each group, a group takes away its own rows of XᵀV⁻¹X and XᵀV⁻¹r."""
    batches, step = GroupBatches(codes), CHUNK // x.shape[1] ** 2 + 1
    for _, (left, right) in batches.views(batches.pad(x), batches.pad(np.column_stack([weighted, residual]))):
        for start in range(0, len(left), step):
            sums = transposed(left[start : start + step]) @ right[start : start + step]
            yield Deletion(sums[:, :, :-1], sums[:, :, -1])
