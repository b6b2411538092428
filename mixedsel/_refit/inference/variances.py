"""A model's variances and covariances, in the order of lme4's `as.data.frame(VarCorr())`."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..._core.records import Model
from ..._families import Family


@dataclass(frozen=True)
class VarianceRow:
    """One variance or covariance. An effect is given by its place in `RandomEffects.columns`."""

    factor: int | None  #: None for the residual
    effect: int | None  #: None for the residual
    other: int | None  #: None for a variance
    vcov: float
    sdcor: float  #: the standard deviation or the correlation; NaN for a correlation with a constant


def variance_rows(model: Model, family: Family) -> list[VarianceRow]:
    """For each factor and block the variances and then the covariances; last any estimated residual.

    Correlations that come from slopes varying about their columns' means make their factor one block.
    """
    rows = []
    for factor, (effects, blocks) in enumerate(zip(model.random, model.apparent_blocks, strict=True)):
        cov, sd = effects.cov, np.sqrt(np.diag(effects.cov))
        for block in np.unique(blocks):
            members = np.flatnonzero(blocks == block).tolist()
            rows += [VarianceRow(factor, a, None, float(cov[a, a]), float(sd[a])) for a in members]
            for a, b in combinations(members, 2):
                correlation = np.clip(cov[a, b] / sd[a] / sd[b], -1, 1) if sd[a] and sd[b] else np.nan
                rows.append(VarianceRow(factor, a, b, float(cov[a, b]), float(correlation)))
    if family.estimates_scale:
        rows.append(VarianceRow(None, None, None, model.scale, float(np.sqrt(model.scale))))
    return rows
