"""Information criteria for a model on the path."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ._records import INTERCEPT, Model, Sample, Terms


def criterion(name: str, sample: Sample, terms: Terms, model: Model) -> float:
    """-2 log-likelihood plus the penalty of "aic", "bic" or "ebic".

    AIC and BIC count parameters as lme4 does. EBIC charges log n for a fixed effect, log m for a variance,
    and 2 log C(t, s) for choosing s of the t candidate terms. It leaves out the intercepts and the scale,
    which every model on a path has.
    """
    n = int(np.count_nonzero(sample.weights))
    if name != "ebic":
        has_scale = model.scale != 1 or model.method in ("ML", "REML")
        count = len(model.columns) + len(model.random_columns) + (has_scale or model.theta is not None)
        return -2 * model.llf + count * (2 if name == "aic" else math.log(n))
    n_fixed = np.count_nonzero(model.columns != INTERCEPT)
    n_random = np.count_nonzero(model.random_columns != INTERCEPT)
    t, s = len(terms.start) - 1, len(model.fixed_terms)
    log_choices = math.lgamma(t + 1) - math.lgamma(s + 1) - math.lgamma(t - s + 1)
    return float(
        -2 * model.llf + n_fixed * math.log(n) + n_random * math.log(sample.n_groups) + 2 * log_choices
    )


def best_of_size(models: Sequence[Model], size: int, alpha: float) -> int:
    """The position of the best model with `size` terms, with variances priced at the largest of their λ."""
    positions = [i for i, model in enumerate(models) if len(model.fixed_terms) == size]
    price = max(models[i].lam or 0.0 for i in positions) * (1 - alpha)
    return min(positions, key=lambda i: -2 * models[i].llf + price * len(models[i].random_columns))
