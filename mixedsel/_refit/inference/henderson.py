"""Henderson's equations at a fitted model: how well the rows determine each group's random effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.records import Floats, Groups, Model, Sample
from ..._families import Family
from ..matrices import block_diagonal, cholesky, invert_lower, square_root, transposed
from ..one_factor.batches import GroupBatches
from ..several_factors.pattern import transform
from ..several_factors.system import JointDesign, JointPrecision, Loadings
from ..working import gather


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """With C the covariance of all the random effects given the data and β, each factor's part of:"""

    conditional_cov: tuple[Floats, ...]  #: (groups, q, q) the blocks of C that belong to one group
    sensitivity: tuple[Floats, ...]  #: (groups, q, k) C ZᵀWX, or how much the BLUPs fall as β rises
    #: With several factors, ZᵀWZ over all the effects, ordered by factor, group and effect. It is what
    #: `CrossCovariance` needs for the blocks of C between factors.
    information: sparse.csr_array | None = None


def working_weights(sample: Sample, family: Family, model: Model, eta: Floats) -> Floats:
    """W, the precision of each row's working response."""
    eta = eta if family.is_linear else np.clip(eta, -300.0, 300.0)
    variance = family.variance(family.mean(eta), model.theta)
    return family.mean_slope(eta) ** 2 / variance * sample.weights / model.scale


def solve_henderson(sample: Sample, model: Model, weights: Floats) -> Uncertainty:
    """The uncertainty of the BLUPs, given the rows' `working_weights`."""
    if len(model.random) > 1:
        return _solve_jointly(sample, model, weights)
    (effects,), (groups,) = model.random, sample.groups
    rows, batches = np.arange(len(weights)), GroupBatches(groups.codes)
    z, x = (batches.pad(gather(sample, rows, each)) for each in (effects.columns, model.columns))
    covariance = np.tile(effects.cov, (groups.count, 1, 1))
    sensitivity = np.zeros((groups.count, z.shape[1], x.shape[1]))
    found = solve_by_group(batches, z, x, batches.pad(weights), effects.cov)
    covariance[batches.groups], sensitivity[batches.groups] = found
    return Uncertainty((covariance,), (sensitivity,))


def solve_by_group(
    batches: GroupBatches, z: Floats, x: Floats, weights: Floats, cov: Floats
) -> tuple[Floats, Floats]:
    """Each group's C = L (I + LᵀZᵀWZL)⁻¹ Lᵀ and C ZᵀWX, where `cov` = LLᵀ need not be invertible."""
    root = square_root(cov)
    loading = z @ root
    weighted = loading * weights[:, None]
    whiten = invert_lower(cholesky(np.eye(len(root)) + batches.cross(loading, weighted)))
    half = whiten @ root.T
    return transposed(half) @ half, transposed(half) @ (whiten @ batches.cross(weighted, x))


def _solve_jointly(sample: Sample, model: Model, weights: Floats) -> Uncertainty:
    shapes = [(each.count, len(e.columns)) for each, e in zip(sample.groups, model.random, strict=True)]
    covariances = [np.zeros((m, q, q)) for m, q in shapes]
    sensitivities = [np.zeros((m, q, len(model.columns))) for m, q in shapes]
    if not (varying := [factor for factor, (_, q) in enumerate(shapes) if q]):
        return Uncertainty(tuple(covariances), tuple(sensitivities), sparse.csr_array((0, 0)))
    rows = np.flatnonzero(sample.weights > 0)
    z = [gather(sample, rows, model.random[f].columns) for f in varying]
    ends = np.cumsum([each.shape[1] for each in z])
    spans = [slice(end - each.shape[1], end) for each, end in zip(z, ends, strict=True)]
    groups = [Groups(sample.groups[f].codes[rows], sample.groups[f].count) for f in varying]
    design = JointDesign(np.hstack(z), spans, groups, float(weights[rows].mean()) or 1.0)
    loadings = Loadings(design, block_diagonal([square_root(model.random[f].cov) for f in varying]))
    precision = JointPrecision(loadings, weights[rows])
    explained = loadings.effects(precision.regress(gather(sample, rows, model.columns)))
    for place, (factor, root) in enumerate(zip(varying, loadings.roots, strict=True)):
        covariances[factor] = root @ precision.inverse[place, place] @ root.T
        sensitivities[factor] = explained[place]
    information = design.pattern.to_sparse(transform(precision.gram, design.triangles))
    return Uncertainty(tuple(covariances), tuple(sensitivities), information)
