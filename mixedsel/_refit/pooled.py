"""The model without its random effects, which gives a start and reveals separation.

Separation is a property of the fixed columns and the response alone: a direction of β along which no
row's likelihood falls. Newton's steps turn into that direction if there is one, and vanish otherwise.
"""

from __future__ import annotations

import numpy as np

from .._core.records import Floats
from .._families import Density
from .working import WorkingData

_MAX_STEPS = 100


def null_coefficients(data: WorkingData, density: Density) -> Floats:
    """The coefficients that come nearest to giving every row the mean response."""
    level = density.family.null_eta(float(np.average(data.y, weights=data.weights)))
    return data.project(level - data.offset)


def fit_pooled(data: WorkingData, density: Density, beta: Floats, dispersion: float) -> Floats | None:
    """The generalised linear model's coefficients, from the start `beta`; None under separation."""
    x, escape = data.x, density.family.escape(data.y)
    rows = density.rows(x @ beta + data.offset, dispersion)
    for _ in range(_MAX_STEPS):
        information = x.T @ (x * rows.curvature[:, None])
        if not np.isfinite(information).all():
            break
        step = np.linalg.lstsq(information, rows.score @ x, rcond=None)[0]
        change = x @ step
        if np.abs(change).max() < 1e-6:
            break
        if _separates(change, escape) or _separates(x @ beta, escape):
            return None
        for _ in range(60):
            trial = density.rows(x @ (beta + step) + data.offset, dispersion)
            if trial.loss.sum() <= rows.loss.sum() * (1 + 1e-12):
                beta, rows = beta + step, trial
                break
            step /= 2
        else:
            break
    return beta


def _separates(change: Floats, escape: Floats) -> bool:
    """Whether this change of η moves some rows towards a perfect fit and, to rounding, harms none."""
    harm = np.where(escape == 0, np.abs(change), -escape * change)
    return bool(harm.max() < 1e-7 * np.abs(change).max())
