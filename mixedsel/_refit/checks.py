"""Holds a Laplace fit against quadrature, where the model allows it."""

from __future__ import annotations

import numpy as np

from .._core.control import Control
from .._core.errors import warn
from .._core.records import Model, Sample
from .._families import Family
from .fit import refit

#: A material gap: in standard errors of a fixed effect; and in the random effect's spread on the scale of
#: the link, both as a ratio and as a difference.
_MOST_SHIFT, _MOST_RATIO, _MOST_DIFFERENCE = 1.0, 1.25, 0.25


def warn_about_laplace(sample: Sample, family: Family, model: Model, control: Control) -> None:
    if model.method != "Laplace" or model.n_random_effects != 1 or model.separated:
        return
    exact = refit(sample, family, model, method="quadrature", correlated=False, control=control)
    if not (exact.converged and np.array_equal(exact.columns, model.columns)):
        return
    shift = (np.abs(exact.beta - model.beta) / np.sqrt(np.diag(exact.cov_beta))).max(initial=0.0)
    factor = next(f for f, effects in enumerate(model.random) if len(effects.columns))
    column = model.random[factor].columns[0]
    size = 1.0 if column < 0 else np.sqrt(np.mean(sample.x[:, column] ** 2))
    rough, true = (float(np.sqrt(each.random[factor].cov[0, 0])) for each in (model, exact))
    apart = max(rough, true) > _MOST_RATIO * min(rough, true) and size * abs(rough - true) > _MOST_DIFFERENCE
    if apart or shift > _MOST_SHIFT:
        warn(
            "The Laplace approximation is poor for these data: it gives the random effect a standard "
            f"deviation of {rough:.3g}, where adaptive quadrature gives {true:.3g} and moves a fixed effect "
            f"by {shift:.1f} standard errors. Use method='quadrature'."
        )
