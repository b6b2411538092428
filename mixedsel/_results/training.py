"""What a result works out from its training rows, each thing once and only when asked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError
from .._core.records import INTERCEPT, Floats, Indices, Model, Sample
from .._design import Design
from .._families import Family
from .._refit import (
    Satterthwaite,
    Uncertainty,
    WorkingCovariance,
    satterthwaite,
    solve_henderson,
    working_weights,
)
from .predict.linear import blocks, gather, linear_predictor, random_variance


@dataclass(frozen=True, eq=False)
class Variation:
    """How the training rows vary, on the scale of the link."""

    fixed: float  #: the variance of x'β
    by_factor: tuple[float, ...]  #: the mean variance of z'u
    noise: float
    column_sd: Floats  #: (k,) zero for the intercept

    @property
    def total(self) -> float:
        return self.fixed + sum(self.by_factor) + self.noise

    @property
    def marginal_share(self) -> float:
        return self.fixed / self.total

    @property
    def conditional_share(self) -> float:
        return (self.fixed + sum(self.by_factor)) / self.total


@dataclass(frozen=True, eq=False)
class TrainingSummary:
    """All that a saved model keeps of its training rows."""

    uncertainty: Uncertainty
    variation: Variation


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
        return linear_predictor(self.model, sample.x, sample.offset, sample.groups)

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
        return solve_henderson(self.design.sample, self.model, self._working_weights)

    def working_covariance(self) -> WorkingCovariance:
        return WorkingCovariance(self.design.sample, self.model, self._working_weights)

    @property
    def _working_weights(self) -> Floats:
        return working_weights(self.design.sample, self.family, self.model, self.eta)

    @cached_property
    def satterthwaite(self) -> Satterthwaite | None:
        return satterthwaite(self.design.sample, self.model) if self.family.is_linear else None

    @cached_property
    def variation(self) -> Variation:
        sample, model = self.design.sample, self.model
        share = sample.weights / sample.weights.sum()
        nobs = sample.nobs
        fixed = linear_predictor(model, sample.x, np.zeros(len(share)), ())
        return Variation(
            fixed=float(share @ (fixed - share @ fixed) ** 2) * nobs / max(nobs - 1, 1),
            by_factor=tuple(float(share @ random_variance(effects, sample.x)) for effects in model.random),
            noise=self.family.noise_variance(model, float(share @ sample.y), sample.weights.sum() / nobs),
            column_sd=column_sd(sample, model.columns),
        )

    def series(self, values: Floats) -> pd.Series:
        """One value a training row, on the caller's index."""
        return pd.Series(in_callers_order(self.design, values), index=self.design.index.copy())


Source = Training | TrainingSummary


def training_of(source: Source, wanted: str, sums_suffice: bool) -> Training:
    if isinstance(source, TrainingSummary):
        raise MixedSelError(
            f"{wanted} needs the training rows, which a saved model doesn't hold. "
            "Fit the model again from its formula, or for predictions use predict(data)."
        )
    if not sums_suffice:
        check_has_rows(source.design, wanted)
    return source


def check_has_rows(design: Design, wanted: str) -> None:
    if design.sample.surrogate is not None:
        raise MixedSelError(
            f"{wanted} needs the training rows, and a fit to a Dask frame keeps only their sums. For fitted "
            "values and residuals use predict(data). Or bring the chosen model's columns into memory, and "
            "fit its formula there: mixedsel.fit(res.formula, data[columns].compute(), select=None)."
        )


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
