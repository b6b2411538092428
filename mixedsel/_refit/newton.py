"""A trust-region Newton method whose coordinates may change from one iterate to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._core.records import Floats
from .coordinates import CholeskyCoordinates

#: When rounding error hides all further gain, the fit has converged if the promise is below this.
_STALLED_TOLERANCE = 1e-5
#: Curvature below this, for each group, counts as none.
_FLAT = 1e-7
#: The step, in the local coordinates, of the gradient differences that make up a Hessian.
_DIFFERENCE = 1e-5
#: A converged fit's last step cannot take an entry of L from above this to a negligible one.
_INTERIOR = 1e-2


class Iterate(Protocol):
    @property
    def value(self) -> float:
        """The deviance to be minimised."""


P = TypeVar("P", bound=Iterate)


@dataclass(frozen=True, eq=False)
class LocalDeviance(Generic[P]):
    """The deviance near a point, in coordinates whose curvature is about `n_groups`."""

    gradient: Floats
    hessian: Floats
    n_groups: int
    coordinates: CholeskyCoordinates | None  #: the covariance's, unless it is constrained
    move: Callable[[Floats], P | None]  #: the point after a step; None if it cannot be evaluated


@dataclass(frozen=True, eq=False)
class Minimum(Generic[P]):
    point: P
    expanded: P  #: where `local` was made: `point`, or the iterate before it
    local: LocalDeviance[P]
    converged: bool

    @property
    def singular(self) -> bool:
        return self.local.coordinates is not None and self.local.coordinates.singular

    @property
    def near_boundary(self) -> bool:
        """Whether `point` may have a negligible variance."""
        coordinates = self.local.coordinates
        return not (self.converged and coordinates is not None and (coordinates.spread > _INTERIOR).all())


class _TrustRegionModel:
    """A local deviance along the eigenvectors of its Hessian."""

    def __init__(self, local: LocalDeviance[P]) -> None:
        curvature, self.axes = np.linalg.eigh(local.hessian)
        flat = _FLAT * local.n_groups
        self.curvature = np.where(np.abs(curvature) < flat, flat, curvature)
        self.slope = local.gradient @ self.axes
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


def differenced(
    gradient_after: Callable[[Floats], Floats | None],
    gradient: Floats,
    hessian: Floats | None = None,
    indices: Iterable[int] | None = None,
) -> Floats:
    """The Hessian by forward differences of the gradient; or `hessian` with only `indices` so found."""
    size = len(gradient)
    hessian = np.empty((size, size)) if hessian is None else hessian
    for index in range(size) if indices is None else indices:
        moved = gradient_after(_DIFFERENCE * (np.arange(size) == index))
        hessian[index] = hessian[:, index] = np.nan if moved is None else (moved - gradient) / _DIFFERENCE
    return hessian


def minimise(
    start: P, expand: Callable[[P], LocalDeviance[P]], max_steps: int, tolerance: float
) -> Minimum[P]:
    """Descend from `start` until there is no downward curvature, and a step promises under `tolerance`."""
    point, radius = start, 1.0
    for _ in range(max_steps):
        expanded, local = point, expand(point)
        if not (np.isfinite(local.hessian).all() and np.isfinite(local.gradient).all()):
            break
        quadratic = _TrustRegionModel(local)
        noise = 1e-11 + 1e-14 * abs(point.value)
        if quadratic.convex and quadratic.promise < tolerance + noise:
            last = local.move(quadratic.step(radius)[0])
            if last is not None and last.value < point.value + 100 * noise:
                point = last
            return Minimum(point, expanded, local, True)
        advanced, radius = _advance(point, local, quadratic, radius, noise)
        if advanced is None:
            return Minimum(point, expanded, local, quadratic.promise < _STALLED_TOLERANCE)
        point = advanced
    return Minimum(point, expanded, local, False)


def _advance(
    point: P, local: LocalDeviance[P], quadratic: _TrustRegionModel, radius: float, noise: float
) -> tuple[P | None, float]:
    """Shorten the step until it pays. Returns the new point, if there is one, and the next radius."""
    while True:
        step, promised = quadratic.step(radius)
        if not promised > noise:
            return None, radius
        trial = local.move(step)
        kept = -np.inf if trial is None else (point.value - trial.value) / promised
        length = float(np.linalg.norm(step))
        if kept > 0.75:
            return trial, max(radius, 2 * length)
        if kept > 0.05:
            return trial, radius if kept > 0.25 else length / 2
        radius = length / 4


def minimise_from(
    starts: Iterable[P],
    expand: Callable[[P], LocalDeviance[P]],
    max_steps: int,
    tolerance: float,
    *,
    try_all: bool,
) -> Minimum[P]:
    """Descend from the best start; a minimum on the boundary may be local, so then try the others."""
    minima = []
    for start in sorted(starts, key=lambda point: point.value):
        minima.append(minimise(start, expand, max_steps, tolerance))
        if minima[-1].converged and not (try_all or minima[-1].singular):
            break
    return min(minima, key=lambda each: each.point.value - _STALLED_TOLERANCE * each.converged)
