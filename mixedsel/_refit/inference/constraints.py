"""The parameters that remain when one standard deviation, one correlation or σ is held.

A block's factor is taken lower triangular, in an orthonormal basis that starts with the effects concerned.
With their standard deviation or correlation held, it is then linear in what remains.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._core.records import Floats, Indices
from ..coordinates import free_entries
from ..matrices import triangle
from ..working import WorkingData
from .likelihoods import FullDeviance

#: The first step away from an estimate, as a share of the range in which it is likely to lie.
_FIRST_STEP = 0.2
#: No profile is followed beyond this many times the standard deviation that starts to matter.
_FARTHEST = 1e6


@dataclass(frozen=True, eq=False)
class Subspace:
    """An affine set of parameter vectors, each the flattened factor and then the rest."""

    origin: Floats
    directions: Floats  #: (parameters, free), orthogonal
    signs: Floats  #: (2 or 0, parameters) linear forms whose product must be positive

    def nearest(self, parameters: Floats) -> Floats:
        return (parameters - self.origin) @ self.directions / (self.directions**2).sum(axis=0)

    def point(self, free: Floats) -> Floats:
        return self.origin + self.directions @ free

    def admits(self, parameters: Floats) -> bool:
        return bool(np.prod(self.signs @ parameters) > 0)


class Constraint(ABC):
    """One quantity to be held, on a scale on which its profile is nearly quadratic.

    `effects` are the random columns concerned, which share a block.
    """

    estimate: float
    limits: tuple[float, float]
    step: float

    def __init__(self, data: WorkingData, deviance: FullDeviance, effects: list[int]) -> None:
        size, self._n_rest = len(data.blocks), deviance.n_rest
        self._basis, lower = np.eye(size), np.zeros((size, size))
        #: The places in the triangle of the effects concerned, and their lengths along the basis.
        self._places, self._loadings = np.zeros(0, np.intp), np.zeros((0, 0))
        for block in np.unique(data.blocks):
            members = np.flatnonzero(data.blocks == block)
            within = np.ix_(members, members)
            if effects and effects[0] in members:
                basis, upper = np.linalg.qr(data.random.to_user[effects][:, members].T, mode="complete")
                basis[:, : len(effects)] *= np.sign(np.diag(upper))
                self._basis[within], self._places = basis, members[: len(effects)]
                self._loadings = upper[: len(effects)].T * np.sign(np.diag(upper))
            root = triangle(deviance.factor[within].T @ self._basis[within]).T
            lower[within] = root * np.where(np.diag(root) < 0, -1, 1)
        self._entries, self._lower = free_entries(data.blocks), lower
        self._typical = np.sqrt(deviance.typical**2 @ self._basis**2)  # of each row of the triangle
        self.start = np.append(self._basis @ lower, np.zeros(self._n_rest))

    @abstractmethod
    def subspace(self, held: float) -> Subspace: ...

    def reported(self, held: float) -> float:
        """The standard deviation or correlation itself."""
        return np.inf if held == self.limits[1] else held

    def _entry(self, row: int, column: int) -> Floats:
        """The parameter vector of a triangle with a single one."""
        factor = np.zeros_like(self._basis)
        factor[:, column] = self._basis[:, row]
        return np.append(factor, np.zeros(self._n_rest))

    def _others(self, held_rows: Indices) -> Floats:
        """The directions of the triangle's other rows, and of the rest."""
        entries = zip(*(each.tolist() for each in self._entries), strict=True)
        found = [
            self._typical[row] * self._entry(row, column) for row, column in entries if row not in held_rows
        ]
        rest = np.eye(len(self.start))[self._basis.size :]
        return np.vstack([*found, rest]).T


class HeldDeviation(Constraint):
    def __init__(self, data: WorkingData, deviance: FullDeviance, effect: int) -> None:
        super().__init__(data, deviance, [effect])
        (place,), length = self._places.tolist(), self._loadings[0, 0]
        self._unit, self._free = self._entry(place, place) / length, self._others(self._places)
        self.estimate, typical = length * self._lower[place, place], length * self._typical[place]
        self.limits, self.step = (0.0, _FARTHEST * typical), _FIRST_STEP * typical

    def subspace(self, held: float) -> Subspace:
        return Subspace(held * self._unit, self._free, np.zeros((0, len(self.start))))


class HeldCorrelation(Constraint):
    """It holds the correlation's arcsine. The two standard deviations stay free, but keep their signs."""

    limits = (-np.pi / 2, np.pi / 2)

    def __init__(self, data: WorkingData, deviance: FullDeviance, effect: int, other: int) -> None:
        super().__init__(data, deviance, [effect, other])
        along, across = self._loadings[1] @ self._lower[np.ix_(self._places, self._places)]
        self.estimate = float(np.arctan2(along, across))
        self.step = _FIRST_STEP * max(float(np.cos(self.estimate)), _FIRST_STEP**4)

    def subspace(self, held: float) -> Subspace:
        (a, b), (shared, own) = self._places.tolist(), self._loadings[1]
        first = self._entry(a, a) - shared / own * self._entry(b, a)
        second = np.sin(held) * self._entry(b, a) + np.cos(held) * self._entry(b, b)
        pair = np.column_stack([first, second])
        directions = np.linalg.qr(pair)[0]
        directions *= np.sign((directions * pair).sum(axis=0)) * self._typical[self._places].max()
        free = np.hstack([directions, self._others(self._places)])
        return Subspace(np.zeros(len(self.start)), free, np.linalg.pinv(pair))

    def reported(self, held: float) -> float:
        return float(np.sin(held))


class HeldScale(Constraint):
    """It holds σ, the root of the model's scale."""

    def __init__(self, data: WorkingData, deviance: FullDeviance, scale: float) -> None:
        super().__init__(data, deviance, [])
        self._deviance, self._free = deviance, self._others(self._places)
        self.estimate = float(np.sqrt(scale))
        self.limits = (self.estimate / np.sqrt(_FARTHEST), self.estimate * _FARTHEST)
        self.step = self.estimate / np.sqrt(data.n)

    def subspace(self, held: float) -> Subspace:
        origin = self._free[:, -1] * self._deviance.rest_for(held**2)
        return Subspace(origin, self._free[:, :-1], np.zeros((0, len(origin))))

    def reported(self, held: float) -> float:
        return 0.0 if held == self.limits[0] else super().reported(held)
