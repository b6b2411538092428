"""Henderson's equations at a fitted model: how well the rows determine each group's random effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.records import Floats, Model, Sample
from .._families import Family
from .blocks import Blocks
from .problem import gather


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
    """For each group, C = L (I + LᵀZᵀWZL)⁻¹ Lᵀ, where the covariance LLᵀ need not be invertible."""
    (effects,), (groups,) = model.random, sample.groups
    root, rows, blocks = _square_root(effects.cov), np.arange(len(weights)), Blocks(groups.codes)
    q, k = len(root), len(model.columns)
    loading = gather(sample, rows, effects.columns) @ root
    both = np.hstack([loading, gather(sample, rows, model.columns)]) * weights[:, None]
    products = np.zeros((groups.count, q, q + k))
    products[blocks.groups] = blocks.cross(blocks.pad(loading), blocks.pad(both))
    gain = np.linalg.solve(products[:, :, :q] + np.eye(q), root.T[None]).swapaxes(1, 2)
    covariance = gain @ root.T
    return Uncertainty(((covariance + covariance.swapaxes(1, 2)) / 2,), (gain @ products[:, :, q:],))


def _square_root(covariance: Floats) -> Floats:
    """A factor L with LL' = covariance, found from the correlations so that units don't matter."""
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return sd[:, np.newaxis] * vectors * np.sqrt(np.maximum(values, 0.0))
