"""What every family must say. A class that leaves out an abstract method cannot be made."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from .._core.errors import MixedSelError
from .._core.records import Flags, Floats, Model, Sample
from .links import Link

_RARE_EVENT = 4.0  #: the deviance of an outcome that has one chance in seven


@dataclass(frozen=True)
class Family(ABC):
    """A distribution with its link.

    Methods that take `theta` need the negative binomial's shape, and ignore it for other families.
    """

    link: Link
    estimates_scale: bool
    theta: float | None = None  #: a shape that the user fixed

    name: ClassVar[str]
    links: ClassVar[tuple[Link, ...]]  #: the first is the default
    is_linear: ClassVar[bool] = False  #: the model is a linear mixed model, whose likelihood is exact
    has_scale: ClassVar[bool] = False  #: the distribution has a scale parameter
    has_theta: ClassVar[bool] = False  #: it has a shape parameter
    has_trials: ClassVar[bool] = False  #: the response is the share of successes in some trials
    #: `dispersion="estimate"` may give it a scale, and so a quasi-likelihood.
    takes_dispersion: ClassVar[bool] = False
    overdispersed_form: ClassVar[str | None] = None  #: the family to recommend against overdispersion

    @property
    def kernel(self) -> str:
        """Its name in the solver."""
        return self.name

    @property
    def estimates_theta(self) -> bool:
        return self.has_theta and self.theta is None

    @property
    def n_dispersions(self) -> int:
        """The scales and shapes that are estimated."""
        return self.estimates_scale + self.estimates_theta

    @property
    def has_likelihood(self) -> bool:
        return self.has_scale or not self.estimates_scale

    def mean(self, eta: Floats) -> Floats:
        return self.link.mean(eta)

    def mean_slope(self, eta: Floats) -> Floats:
        return self.link.slope(eta)

    @abstractmethod
    def check_range(self, y: Floats, name: str, spelt: str) -> None:
        """Refuse values that the response cannot have. `spelt` is its name as a formula writes it."""

    @abstractmethod
    def check_whole(self, y: Floats, weights: Floats, trials: Floats | None, name: str) -> None:
        """Refuse a response to be fitted that is not the whole numbers which the likelihood needs."""

    @abstractmethod
    def variance(self, mean: Floats, theta: float | None = None) -> Floats:
        """The variance of a response of unit weight and unit scale."""

    @abstractmethod
    def unit_deviance(self, y: Floats, mean: Floats, theta: float | None = None) -> Floats:
        """Each row's deviance at unit weight."""

    def held_out_deviance(self, y: Floats, mean: Floats, theta: float | None) -> Floats:
        """The same, in a form that compares models with different θ."""
        return self.unit_deviance(y, mean, theta)

    def ordinary_deviance(self, mean: Floats) -> float:
        """A deviance that makes no row an outlier among these predictions, however small the others are."""
        return 0.0 if self.estimates_scale else _RARE_EVENT

    def saturated_llf(self, sample: Sample, scale: float, theta: float | None = None) -> float:
        """The log-likelihood at mean = y, over the rows of positive weight.

        The log-likelihood at any mean is this less the weighted deviance over twice the scale. A binomial or
        Poisson model with an estimated scale has no likelihood, and gets the extended quasi-likelihood.
        """
        used = sample.weights > 0
        trials = None if sample.trials is None else sample.trials[used]
        return float(self._saturated_llf(sample.y[used], sample.weights[used], trials, scale, theta))

    @abstractmethod
    def _saturated_llf(
        self, y: Floats, weights: Floats, trials: Floats | None, scale: float, theta: Any
    ) -> float: ...

    @abstractmethod
    def noise_variance(self, model: Model, mean: float, mean_weight: float) -> float:
        """Nakagawa's observation-level variance, on the scale of the link, for a response of this mean."""

    def noise_is_known(self, y: Floats) -> bool:
        """Whether one row can show that its group differs: true of counts and of several trials."""
        return not self.estimates_scale

    def sizes(self, sample: Sample) -> Floats | None:
        """The weights or trials, if they change a response's distribution and do not just repeat its row."""
        return sample.weights if self.has_scale else None

    @abstractmethod
    def draw(self, rng: np.random.Generator, model: Model, mean: Floats, sample: Sample) -> Floats:
        """New responses of these means, for rows like the sample's, whose weights are all positive."""

    @abstractmethod
    def prediction_bounds(
        self, model: Model, eta: Floats, variance: Floats, sizes: Floats, tail: float
    ) -> tuple[Floats, Floats]:
        """The quantiles that leave `tail` at each end of a new response whose η is normal."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows of a likelihood, with what is worth computing only once."""

    y: Floats
    weights: Floats

    @cached_property
    def nonzero_y(self) -> Floats:
        return np.where(self.y > 0, self.y, 1.0)

    @cached_property
    def log_y(self) -> Floats:
        return np.log(self.nonzero_y)

    @cached_property
    def typical_count(self) -> float:
        return max(float(np.average(self.y, weights=self.weights)), 1.0)

    @cached_property
    def distinct_y(self) -> tuple[Floats, Floats]:
        """The values of the response, and the total weight of each."""
        values, place = np.unique(self.y, return_inverse=True)
        return values, np.bincount(place, self.weights).astype(float)

    @cached_property
    def distinct_weights(self) -> tuple[Floats, Floats]:
        """The positive weights, and how many rows have each."""
        values, counts = np.unique(self.weights[self.weights > 0], return_counts=True)
        return values, counts.astype(float)

    @cached_property
    def outcomes(self) -> tuple[Floats, Floats, Floats]:
        """For proportions: the weighted successes, failures and entropy."""
        y, weights = self.y, self.weights
        return weights * y, weights * (1 - y), weights * (special.entr(y) + special.entr(1 - y))


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The rows at one linear predictor, with their prior weights applied."""

    loss: Floats  #: the saturated log-likelihood less the log-likelihood
    score: Floats  #: −∂loss/∂η
    curvature: Floats  #: ∂²loss/∂η²
    weight: Floats  #: the curvature that enters the determinant; the same array where they are equal
    weight_slope: Floats  #: ∂weight/∂η


class GeneralisedFamily(Family):
    """A family whose random effects are integrated out approximately.

    Derivatives are written in η, not in the mean, so that they keep their digits in the tails. `dispersion`
    is an unbounded parameter that stands for a scale or a shape; the defaults are for a family with neither.
    """

    @abstractmethod
    def derivatives(self, rows: Observed, eta: Floats, dispersion: float) -> Derivatives: ...

    def null_eta(self, mean: float) -> float:
        """A finite η for a response of this mean."""
        return float(self.link.eta(max(mean, 1e-6)))

    def escape(self, y: Floats) -> Floats:
        """The sign of the infinite η at which each row's loss vanishes; zero if there is none."""
        return -1.0 * (y == 0)

    def from_dispersion(self, rows: Observed, dispersion: float) -> tuple[float, float | None]:
        """The scale and θ."""
        return 1.0, None

    def to_dispersion(self, scale: float, theta: float | None) -> float:
        return 0.0

    def dispersion_unit(self, rows: Observed, dispersion: float) -> float:
        """The size of a bold step in the dispersion."""
        return 1.0

    def saturated(self, rows: Observed, dispersion: float) -> tuple[float, float]:
        """The saturated log-likelihood up to a constant, and its derivative by the dispersion."""
        return 0.0, 0.0

    def dispersion_slopes(
        self, rows: Observed, eta: Floats, dispersion: float, at: Derivatives
    ) -> tuple[Floats, Floats, Floats]:
        """The derivatives of loss, score and weight by the dispersion."""
        raise NotImplementedError(f"The {self.name} family has no derivatives by a dispersion.")


def refuse(wrong: Flags, values: Floats, name: str, rule: str) -> None:
    """Name the first wrong value of a response, and the rule that it breaks."""
    if wrong.any():
        raise MixedSelError(f"The response {name!r} has the value {values[wrong][0]:.10g}, but {rule}")


def is_fractional(values: Floats) -> Flags:
    return np.abs(values - np.round(values)) > 1e-6 * np.maximum(np.abs(values), 1.0)
