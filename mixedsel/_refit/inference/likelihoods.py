"""Every likelihood as one kind of function, for profiling: of a factor of the covariance, and of the rest.

The rest are a GLMM's β and then any dispersion, measured from their estimates in units whose curvature is
about the number of groups. A Gaussian model's β is profiled out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Model
from ..._families import Family
from ..coordinates import CholeskyCoordinates
from ..gaussian import profiled_deviance
from ..glmm import laplace_deviance
from ..one_factor.laplace import GroupedLaplace
from ..one_factor.quadrature import ample_rule
from ..working import WorkingData, fitted_factor


@dataclass(frozen=True, eq=False)
class SlopedDeviance:
    value: float
    by_factor: Floats  #: (Q, Q); only the entries within covariance blocks have a meaning
    by_rest: Floats


class FullDeviance(ABC):
    """−2 log-likelihood, up to a constant, for a model that maximises it."""

    n_rest: int
    least: float  #: the value at the estimates
    factor: Floats  #: at the estimates, in working units
    typical: Floats  #: (Q,) the standard deviation at which each random column would start to matter

    @abstractmethod
    def at(self, factor: Floats, rest: Floats) -> SlopedDeviance | None:
        """None where it cannot be evaluated."""

    @abstractmethod
    def rest_for(self, scale: float) -> float:
        """The last of the rest, at which the model has this scale."""


def full_deviance(data: WorkingData, family: Family, model: Model) -> FullDeviance:
    return _GaussianDeviance(data, model) if family.is_linear else _GeneralisedDeviance(data, family, model)


def _typical(coordinates: CholeskyCoordinates) -> Floats:
    return np.linalg.norm(coordinates.axes, axis=1)


class _GaussianDeviance(FullDeviance):
    n_rest = 1

    def __init__(self, data: WorkingData, model: Model) -> None:
        self._deviance, self._scale = profiled_deviance(data, reml=False)[0], model.scale
        self._unit = float(np.sqrt(data.fewest_groups / data.n))
        self.factor = fitted_factor(data, model)
        point = self._deviance.at(self.factor / np.sqrt(model.scale))
        self.least = point.value
        self.typical = np.sqrt(model.scale) * _typical(self._deviance.coordinates(point))

    def at(self, factor: Floats, rest: Floats) -> SlopedDeviance | None:
        scale, n = self._scale * np.exp(self._unit * rest[0]), self._deviance.degrees
        if (point := self._deviance.try_at(factor / np.sqrt(scale))) is None:
            return None
        ratio = self._deviance.scale(point) / scale
        by_factor = 2 * self._deviance.slope(point, scale) @ factor / scale
        by_log_scale = n * (1 - ratio) - np.vdot(by_factor, factor) / 2
        value = point.value + n * (ratio - 1 - np.log(ratio))
        return SlopedDeviance(value, by_factor, np.array([self._unit * by_log_scale]))

    def rest_for(self, scale: float) -> float:
        return float(np.log(scale / self._scale)) / self._unit


class _GeneralisedDeviance(FullDeviance):
    def __init__(self, data: WorkingData, family: Family, model: Model) -> None:
        self._deviance = deviance = laplace_deviance(data, family)
        self._beta, self.factor = data.fixed.from_user @ model.beta, fitted_factor(data, model)
        self._dispersion = deviance.density.family.to_dispersion(model.scale, model.theta)
        if (point := deviance.at(self._beta, self._dispersion, self.factor)) is None:
            raise MixedSelError("The likelihood overflows at the model's estimates. Use refit() first.")
        self._last: Any = point
        self._axes = np.sqrt(deviance.m) * deviance.working_model(point)[0]
        self._unit = deviance.density.dispersion_unit(self._dispersion) * np.sqrt(deviance.m / data.n)
        self._rule, self.least = None, point.value
        if model.method == "quadrature" and isinstance(deviance, GroupedLaplace) and data.varying:
            self._rule, self.least = ample_rule(deviance, point)
        self.n_rest = len(self._beta) + deviance.density.has_dispersion
        self.typical = _typical(deviance.coordinates(point, deviance.gradient(point).information))

    def at(self, factor: Floats, rest: Floats) -> SlopedDeviance | None:
        k = len(self._beta)
        beta, dispersion = self._beta + self._axes @ rest[:k], self._dispersion + self._unit * rest[k:].sum()
        point = self._deviance.at(beta, dispersion, factor, self._last) or self._deviance.at(
            beta, dispersion, factor
        )
        if point is None:
            return None
        self._last = point
        if self._rule is None:
            slopes = self._deviance.gradient(point)
            value, by_factor = point.value, 2 * slopes.covariance @ factor
            by_beta, by_dispersion = slopes.beta, slopes.dispersion
        elif (integral := self._rule.around(point)) is not None:
            value, gradient = integral.value, self._rule.derivatives(integral)[0]
            by_beta, by_factor, by_dispersion = gradient[:k], gradient[k].reshape(1, 1), gradient[k + 1 :]
        else:
            return None
        return SlopedDeviance(value, by_factor, np.append(by_beta @ self._axes, self._unit * by_dispersion))

    def rest_for(self, scale: float) -> float:
        return (self._deviance.density.family.to_dispersion(scale, None) - self._dispersion) / self._unit
