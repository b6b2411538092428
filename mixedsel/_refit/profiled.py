"""The Gaussian deviance with β and σ² profiled out, whatever the grouping factors.

With V the covariance over σ², S the generalised residual sum of squares and ν the degrees of freedom, it is
log det V + ν log S, plus log det XᵀV⁻¹X for REML. Its argument is a factor of G, the covariance over σ².
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from .._core.records import Floats
from .coordinates import CholeskyCoordinates
from .matrices import invert, log_determinant
from .newton import LocalDeviance
from .working import WorkingData


@dataclass(frozen=True, eq=False)
class ProfiledFit:
    factor: Floats
    value: float  #: the profiled deviance, without its constants
    upper: Floats  #: the triangle of [X y]ᵀ V⁻¹ [X y]

    @property
    def root_cov_beta(self) -> Floats:
        return invert(self.upper[:-1, :-1])

    @property
    def beta(self) -> Floats:
        return self.root_cov_beta @ self.upper[:-1, -1]

    @property
    def contrast(self) -> Floats:
        """[X y] times this is the marginal residual."""
        return np.append(-self.beta, 1.0)


F = TypeVar("F", bound=ProfiledFit)


class ProfiledDeviance(ABC, Generic[F]):
    #: The steps to take before paying for the exact Hessian; None if it costs no more.
    cheap_steps: ClassVar[int | None] = None

    def __init__(self, data: WorkingData, reml: bool) -> None:
        self.data, self.reml = data, reml
        self.degrees = data.n - data.x.shape[1] * reml

    @abstractmethod
    def at(self, factor: Floats) -> F: ...

    @abstractmethod
    def blups(self, point: F) -> tuple[Floats, ...]:
        """(groups, q) by factor."""

    @abstractmethod
    def coordinates(self, point: F) -> CholeskyCoordinates: ...

    @abstractmethod
    def slope(self, point: F, scale: float) -> Floats:
        """The derivative by G of the deviance at the residual variance `scale`."""

    @abstractmethod
    def expand(self, point: F, exact: bool) -> LocalDeviance[F]: ...

    def try_at(self, factor: Floats) -> F | None:
        """None where the variances are too large for floating point."""
        try:
            return self.at(factor) if np.isfinite(factor).all() else None
        except np.linalg.LinAlgError:
            return None

    def value(self, log_det_v: float, upper: Floats) -> float:
        value = log_det_v + self.degrees * log_determinant(upper[-1:, -1:])
        return value + log_determinant(upper[:-1, :-1]) if self.reml else value

    def scale(self, point: F) -> float:
        return float(point.upper[-1, -1] ** 2 / self.degrees)

    def cov_beta(self, point: F) -> Floats:
        root = point.root_cov_beta
        return self.scale(point) * root @ root.T
