"""What goes into the solver's engine, and what comes out of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._control import Control
from .._families import Family
from .._records import Floats, Indices, Sample, Terms

ABSENT, FIXED, RANDOM = range(3)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data and the candidates. Every fold and grid point shares one."""

    sample: Sample
    terms: Terms
    family: Family
    least_role: NDArray[np.uint8]  #: (t,) the role that each term has at least
    penalty_factor: Floats  #: (t,)

    @property
    def rows(self) -> Indices:
        """The rows that count: those of positive weight."""
        return np.flatnonzero(self.sample.weights > 0)


@dataclass(frozen=True)
class Settings:
    """What sets one path apart."""

    alpha: float
    ridge: float
    max_terms: int
    local_search: bool
    control: Control


class Snapshot(NamedTuple):
    """A model in the engine's own units and order. Slot 0 is the constant, whose column and term are -1."""

    column: Indices  #: by slot, as are the next three
    term: Indices
    role: NDArray[np.uint8]
    beta: Floats
    inverse: Floats  #: the covariance of beta over the scale
    random_slot: Indices
    variance_ratio: Floats
    blup: Floats  #: (random effect, group)
    theta: float
    lam: float
    loss: float  #: the objective without the l0 penalty, up to a constant
    penalty: float  #: per unit of λ
    squares: float  #: S without the ridge
    deviance: float  #: the deviance plus uᵀΓ⁻¹u
    log_det: float
    converged: bool
    saturated: bool
    separated: bool
