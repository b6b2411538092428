"""What a result works out from its training rows, each thing once and only when asked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.records import INTERCEPT, Floats, Indices, Model, Sample
from .._families import Family
from .fitted import Uncertainty, Variation
from .predict.linear import blocks, gather, linear_predictor, random_variance

if TYPE_CHECKING:
    from .._design.records import Design


@dataclass(frozen=True, eq=False)
class Training:
    """A model beside the design that it was fitted to. Arrays are in the order of the design's sample."""

    design: Design
    family: Family
    model: Model

    def __reduce__(self) -> tuple[Any, ...]:
        return Training, (self.design, self.family, self.model)

    @cached_property
    def eta(self) -> Floats:
        sample = self.design.sample
        return linear_predictor(self.model, sample.x, sample.offset, sample.group)

    @property
    def mean(self) -> Floats:
        return self.family.mean(self.eta)

    @property
    def response_residuals(self) -> Floats:
        return self.design.sample.y - self.mean

    @property
    def pearson_residuals(self) -> Floats:
        variance = np.maximum(self.family.variance(self.mean, self.model.theta), 1e-300)
        return self.response_residuals * np.sqrt(self.design.sample.weights) / np.sqrt(variance)

    @property
    def deviance_residuals(self) -> Floats:
        sample = self.design.sample
        deviance = sample.weights * self.family.unit_deviance(sample.y, self.mean, self.model.theta)
        return np.sign(self.response_residuals) * np.sqrt(np.maximum(deviance, 0.0))

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return _solve_henderson(self.design.sample, self.model, self._working_weights())

    @cached_property
    def variation(self) -> Variation:
        sample, model = self.design.sample, self.model
        share = sample.weights / sample.weights.sum()
        nobs = int(np.count_nonzero(share))
        fixed = linear_predictor(model, sample.x, np.zeros(len(share)), None)
        return Variation(
            fixed=float(share @ (fixed - share @ fixed) ** 2) * nobs / max(nobs - 1, 1),
            random=float(share @ random_variance(model, sample.x)),
            noise=self.family.noise_variance(model, float(share @ sample.y), sample.weights.sum() / nobs),
            column_sd=column_sd(sample, model.columns),
        )

    def series(self, values: Floats) -> pd.Series:
        """One value a training row, on the caller's index."""
        return pd.Series(in_callers_order(self.design, values), index=self.design.index.copy())

    def _working_weights(self) -> Floats:
        eta = self.eta if self.family.is_linear else np.clip(self.eta, -300.0, 300.0)
        variance = self.family.variance(self.family.mean(eta), self.model.theta)
        return self.family.mean_slope(eta) ** 2 / variance * self.design.sample.weights / self.model.scale


def in_callers_order(design: Design, values: Floats) -> Floats:
    """Put values of the sample's rows where those rows stand in the caller's data, with NaN for the rest."""
    placed = np.full((len(design.index), *values.shape[1:]), np.nan)
    placed[design.position] = values
    return placed


def column_sd(sample: Sample, columns: Indices) -> Floats:
    """The weighted standard deviation of each listed column."""
    share = sample.weights / sample.weights.sum()
    mean, variance = np.zeros(len(columns)), np.zeros(len(columns))
    for rows in blocks(len(share), len(columns)):
        mean += share[rows] @ gather(sample.x[rows], columns)
    for rows in blocks(len(share), len(columns)):
        variance += share[rows] @ (gather(sample.x[rows], columns) - mean) ** 2
    return np.where(columns == INTERCEPT, 0.0, np.sqrt(variance))


def _solve_henderson(sample: Sample, model: Model, weights: Floats) -> Uncertainty:
    """For each group, C = L (I + L'Z'WZL)⁻¹ L' and B = C Z'WX, where LL' = cov_re need not be invertible."""
    root = _square_root(model.cov_re)
    q, k = len(root), len(model.columns)
    products = _group_products(sample, model, root, weights)
    conditional_cov, sensitivity = np.zeros((sample.n_groups, q, q)), np.zeros((sample.n_groups, q, k))
    for groups in blocks(sample.n_groups if q else 0, q * (q + k)):
        gain = np.linalg.solve(products[groups, :, :q] + np.eye(q), root.T[np.newaxis]).swapaxes(1, 2)
        covariance = gain @ root.T
        conditional_cov[groups] = (covariance + covariance.swapaxes(1, 2)) / 2
        sensitivity[groups] = gain @ products[groups, :, q:]
    return Uncertainty(conditional_cov, sensitivity)


def _square_root(covariance: Floats) -> Floats:
    """A factor L with LL' = covariance, found from the correlations so that units don't matter."""
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return sd[:, np.newaxis] * vectors * np.sqrt(np.maximum(values, 0.0))


def _group_products(sample: Sample, model: Model, root: Floats, weights: Floats) -> Floats:
    """(ZL)'W[ZL X] for each group, as an array of shape (n_groups, q, q + k)."""
    q, k = len(root), len(model.columns)
    products = np.zeros((sample.n_groups, q, q + k))
    for rows in blocks(len(weights), 4 * (q + k)):
        codes = sample.group[rows]
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        scaled = gather(sample.x[rows], model.random_columns) @ root
        both = np.hstack([scaled, gather(sample.x[rows], model.columns)]) * weights[rows, np.newaxis]
        for effect in range(q):
            products[codes[starts], effect] += np.add.reduceat(both * scaled[:, [effect]], starts, axis=0)
    return products
