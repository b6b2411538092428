"""Henderson's equations at a fitted model: how well the rows determine each group's random effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._core.records import Floats, Model, Sample
from ..._families import Family
from ..matrices import cholesky, invert_lower, transposed
from ..one_factor.batches import GroupBatches
from ..working import gather


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """With C the covariance of all the random effects given the data and β, each factor's part of:"""

    conditional_cov: tuple[Floats, ...]  #: (groups, q, q) the blocks of C that belong to one group
    sensitivity: tuple[Floats, ...]  #: (groups, q, k) C ZᵀWX, or how much the BLUPs fall as β rises


def working_weights(sample: Sample, family: Family, model: Model, eta: Floats) -> Floats:
    """W, the precision of each row's working response."""
    eta = eta if family.is_linear else np.clip(eta, -300.0, 300.0)
    variance = family.variance(family.mean(eta), model.theta)
    return family.mean_slope(eta) ** 2 / variance * sample.weights / model.scale


def solve_henderson(sample: Sample, model: Model, weights: Floats) -> Uncertainty:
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
    root = _square_root(cov)
    loading = z @ root
    weighted = loading * weights[:, None]
    whiten = invert_lower(cholesky(np.eye(len(root)) + batches.cross(loading, weighted)))
    half = whiten @ root.T
    return transposed(half) @ half, transposed(half) @ (whiten @ batches.cross(weighted, x))


def _square_root(covariance: Floats) -> Floats:
    """A factor L with LL' = covariance, found from the correlations so that units don't matter."""
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return sd[:, np.newaxis] * vectors * np.sqrt(np.maximum(values, 0.0))
