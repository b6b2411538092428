"""Information criteria for a model on the path."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ._families import Family
from ._records import INTERCEPT, Model, Sample, Terms


def count_parameters(model: Model, family: Family) -> int:
    """Fixed effects, variances, covariances, and the scale or shape where it was estimated, as in lme4."""
    q = len(model.random_columns)
    covariance = q * (q + 1) // 2 if model.correlated else q
    return len(model.columns) + covariance + family.estimates_scale + family.estimates_theta


def criterion(name: str, model: Model, family: Family, sample: Sample, terms: Terms) -> float:
    """-2 log-likelihood plus the penalty of "aic", "bic" or "ebic".

    EBIC charges log n for a fixed effect, log m for a variance, and 2 log C(t, s) for choosing s of the t
    candidate terms. It leaves out the intercepts and the scale, which every model on a path has.
    """
    log_n = math.log(np.count_nonzero(sample.weights))
    if name != "ebic":
        return -2 * model.llf + count_parameters(model, family) * (2 if name == "aic" else log_n)
    n_fixed = int(np.count_nonzero(model.columns != INTERCEPT))
    n_random = int(np.count_nonzero(model.random_columns != INTERCEPT))
    t, s = len(terms.start) - 1, len(model.fixed_terms)
    log_choices = math.lgamma(t + 1) - math.lgamma(s + 1) - math.lgamma(t - s + 1)
    return -2 * model.llf + n_fixed * log_n + n_random * math.log(sample.n_groups) + 2 * log_choices


def best_of_size(models: Sequence[Model], size: int, alpha: float) -> int:
    """The position of the best model with `size` terms, with variances priced at the largest of their λ."""
    positions = [i for i, model in enumerate(models) if len(model.fixed_terms) == size]
    price = max(models[i].lam or 0.0 for i in positions) * (1 - alpha)
    return min(positions, key=lambda i: -2 * models[i].llf + price * len(models[i].random_columns))
