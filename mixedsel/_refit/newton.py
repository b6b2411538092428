"""A trust-region Newton method whose coordinates may change from one iterate to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._core.records import Floats
from .coordinates import Chart

#: When rounding error hides all further gain, the fit has converged if the promise is below this.
_STALLED_TOLERANCE = 1e-5
#: Curvature below this, for each group, counts as none.
_FLAT = 1e-7


class Point(Protocol):
    @property
    def value(self) -> float:
        """The deviance to be minimised."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Expansion(Generic[P]):
    """The deviance near a point, in coordinates whose curvature is about `n_groups`."""

    gradient: Floats
    hessian: Floats
    n_groups: int
    chart: Chart
    move: Callable[[Floats], P | None]  #: the point after a step; None if it cannot be evaluated


@dataclass(frozen=True, eq=False)
class Outcome(Generic[P]):
    point: P
    expanded: P  #: where the last expansion was made: `point`, or the iterate before it
    expansion: Expansion[P]
    converged: bool


class _Quadratic:
    """An expansion along the eigenvectors of its Hessian."""

    def __init__(self, expansion: Expansion[P]) -> None:
        curvature, self.axes = np.linalg.eigh(expansion.hessian)
        flat = _FLAT * expansion.n_groups
        self.curvature = np.where(np.abs(curvature) < flat, flat, curvature)
        self.slope = expansion.gradient @ self.axes
        self.convex = bool((self.curvature > 0).all())
        self.promise = float(self.slope**2 @ (0.5 / np.abs(self.curvature)))

    def step(self, radius: float) -> tuple[Floats, float]:
        """The best step no longer than `radius`, and the gain that it should bring."""
        step = -self.slope / self.curvature
        if not self.convex or np.linalg.norm(step) > radius:
            step = self._step_to_edge(radius)
        return self.axes @ step, -float(step @ (self.slope + 0.5 * self.curvature * step))

    def _step_to_edge(self, radius: float) -> Floats:
        lowest = self.curvature[0]
        shifted = self.curvature + max(0.0, -lowest) + 1e-10 * abs(lowest)
        for _ in range(50):  # Newton's method on 1 / length, which approaches the edge from outside
            step = -self.slope / shifted
            length = float(np.linalg.norm(step))
            if length < 1.01 * radius:
                break
            shifted = shifted + (length / radius - 1) * length**2 / (step**2 @ (1 / shifted))
        if length < radius and not self.convex:  # a saddle: leave along the downward curve
            step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
        return step


def minimise(start: P, expand: Callable[[P], Expansion[P]], max_steps: int, tolerance: float) -> Outcome[P]:
    """Descend from `start` until there is no downward curvature, and a step promises under `tolerance`."""
    point, radius = start, 1.0
    for _ in range(max_steps):
        expanded, expansion = point, expand(point)
        if not (np.isfinite(expansion.hessian).all() and np.isfinite(expansion.gradient).all()):
            break
        quadratic = _Quadratic(expansion)
        noise = 1e-11 + 1e-14 * abs(point.value)
        if quadratic.convex and quadratic.promise < tolerance + noise:
            last = expansion.move(quadratic.step(radius)[0])
            if last is not None and last.value < point.value + 100 * noise:
                point = last
            return Outcome(point, expanded, expansion, True)
        advanced, radius = _advance(point, expansion, quadratic, radius, noise)
        if advanced is None:
            return Outcome(point, expanded, expansion, quadratic.promise < _STALLED_TOLERANCE)
        point = advanced
    return Outcome(point, expanded, expansion, False)


def _advance(
    point: P, expansion: Expansion[P], quadratic: _Quadratic, radius: float, noise: float
) -> tuple[P | None, float]:
    """Shorten the step until it pays. Returns the new point, if there is one, and the next radius."""
    while True:
        step, promised = quadratic.step(radius)
        if not promised > noise:
            return None, radius
        trial = expansion.move(step)
        kept = -np.inf if trial is None else (point.value - trial.value) / promised
        length = float(np.linalg.norm(step))
        if kept > 0.75:
            return trial, max(radius, 2 * length)
        if kept > 0.05:
            return trial, radius if kept > 0.25 else length / 2
        radius = length / 4


def minimise_from(
    starts: Iterable[P],
    expand: Callable[[P], Expansion[P]],
    max_steps: int,
    tolerance: float,
    *,
    try_all: bool,
) -> Outcome[P]:
    """Descend from the best start; a minimum on the boundary may be local, so then try the others."""
    outcomes = []
    for start in sorted(starts, key=lambda point: point.value):
        outcomes.append(minimise(start, expand, max_steps, tolerance))
        if outcomes[-1].converged and not (try_all or outcomes[-1].expansion.chart.singular):
            break
    return min(outcomes, key=lambda each: each.point.value - _STALLED_TOLERANCE * each.converged)
