"""Henderson's equations at a fitted model: how well the rows determine each group's random effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._core.records import Floats, Groups, Indices, Model, Sample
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
    precision = _joint_precision(sample, model, weights, rows)
    loadings = precision.loadings
    explained = loadings.effects(precision.regress(gather(sample, rows, model.columns)))
    for place, (factor, root) in enumerate(zip(varying, loadings.roots, strict=True)):
        covariances[factor] = root @ precision.inverse[place, place] @ root.T
        sensitivities[factor] = explained[place]
    information = loadings.design.pattern.to_sparse(transform(precision.gram, loadings.design.triangles))
    return Uncertainty(tuple(covariances), tuple(sensitivities), information)


def _joint_precision(sample: Sample, model: Model, weights: Floats, rows: Indices) -> JointPrecision:
    """Of the factors that have random effects, on some rows."""
    varying = [pair for pair in zip(model.random, sample.groups, strict=True) if len(pair[0].columns)]
    z = [gather(sample, rows, effects.columns) for effects, _ in varying]
    ends = np.cumsum([each.shape[1] for each in z])
    spans = [slice(end - each.shape[1], end) for each, end in zip(z, ends, strict=True)]
    groups = [Groups(each.codes[rows], each.count) for _, each in varying]
    design = JointDesign(np.hstack(z), spans, groups, float(weights[rows].mean()) or 1.0)
    loadings = Loadings(design, block_diagonal([square_root(effects.cov) for effects, _ in varying]))
    return JointPrecision(loadings, weights[rows])


class WorkingCovariance:
    """V = W⁻¹ + ZGZᵀ at a fitted model, for every row of its sample and their `working_weights`."""

    def __init__(self, sample: Sample, model: Model, weights: Floats) -> None:
        self.weights, rows = weights, np.arange(len(weights))
        self._precision = _joint_precision(sample, model, weights, rows) if model.n_random_effects else None

    def solve(self, x: Floats) -> Floats:
        """V⁻¹x."""
        return self.weights[:, None] * (x if self._precision is None else self._precision.residuals(x))

    def draw_error(self, rng: np.random.Generator) -> Floats:
        """A draw of Z (u − û), from the normal approximation to the random effects given the data."""
        if self._precision is None:
            return np.zeros(len(self.weights))
        loadings = self._precision.loadings
        scores = loadings.cross(rng.normal(0, np.sqrt(self.weights))[:, None])
        return loadings.times(self._precision.cholesky.solve(rng.normal(scores)))[:, 0]
