"""The likelihood of a model with one random effect, by adaptive Gauss–Hermite quadrature.

With u standard normal and η = xᵀβ + σ z u, a group's likelihood is ∫ exp(−Σ loss) φ(u) du. Its nodes are
centred on the mode of the integrand and scaled by its curvature, so a single node is Laplace's approximation.
Writing s for the slope of Σ loss in the parameters, and E for the mean over a group's nodes given its rows,

    gradient of the deviance = 2 Σ E s,    Hessian = 2 Σ (E ∂s − Cov s).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from ..._core.records import Floats
from ..._families import Derivatives
from ..newton import LocalDeviance, Minimum, minimise
from .laplace import GroupedLaplace, GroupModes

#: Odd, so that the mode is a node. Groups of all zeros or all ones under a large variance need the most.
_NODE_COUNTS = (5, 9, 17, 33, 65, 129, 257)
#: A rule has settled when the next changes the deviance by less than this, for each hundred groups.
_SETTLED = 1e-5
#: If even the last two rules are this far apart, the fit has not converged.
_UNSETTLED = 0.1
#: A profile interval seldom reaches beyond this many times the estimated standard deviation.
_AMPLE = 2.0
#: The step, in the dispersion's coordinate, of the gradient difference that gives its row of the Hessian.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class Integral:
    """The parameters and modes, with the deviance by one rule."""

    mode: GroupModes
    value: float
    nodes: Floats  #: (number of nodes, m) values of u
    shares: Floats  #: the same shape: each node's share of its group's likelihood


@cache
def _rule(count: int) -> tuple[Floats, Floats]:
    """Nodes, and log weights for integrating f(t) / √(2π) over the line."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


class Quadrature:
    """The deviance by a rule of `count` nodes, in the coordinates of the Laplace deviance."""

    def __init__(self, deviance: GroupedLaplace, count: int) -> None:
        self.deviance, self.count = deviance, count
        self.batches, self.x, self.z = deviance.batches, deviance.x, deviance.z[:, 0]

    def around(self, mode: GroupModes | None) -> Integral | None:
        """Integrate about the modes of a point. None if there are none, or the integrand overflows."""
        if mode is None:
            return None
        standard, log_weights = _rule(self.count)
        width, sd = mode.observed.whiten[:, 0, 0], float(mode.factor[0, 0])
        nodes = (mode.effects[:, 0] / sd if sd else 0.0) + standard[:, None] * width
        losses = np.array([self.batches.total(rows.loss) for _, rows in self._rows(mode, nodes)])
        logs = (
            log_weights[:, None] + np.log(width) - nodes**2 / 2 - np.where(np.isnan(losses), np.inf, losses)
        )
        totals = special.logsumexp(logs, axis=0)
        value = -2 * float(totals.sum()) + self.deviance.prior.penalty(mode.beta)
        value -= 2 * self.deviance.density.saturated(mode.dispersion)[0]
        return Integral(mode, value, nodes, np.exp(logs - totals)) if np.isfinite(value) else None

    def _rows(self, mode: GroupModes, nodes: Floats) -> Iterator[tuple[Floats, Derivatives]]:
        fixed = self.x @ mode.beta + self.deviance.data.offset
        for u in nodes:
            eta = fixed + mode.factor[0, 0] * self.z * u[self.batches.owner]
            yield eta, self.deviance.density.rows(eta, mode.dispersion)

    def derivatives(self, point: Integral) -> tuple[Floats, Floats]:
        """The gradient by β, σ and the dispersion, and the Hessian by β and σ."""
        mode, batches, density, k = point.mode, self.batches, self.deviance.density, self.x.shape[1]
        mean, spread = np.zeros((self.deviance.m, k + 1)), np.zeros((k + 1, k + 1))
        curvature, by_dispersion = np.zeros((3, len(self.z))), 0.0
        nodes = np.where(point.shares > 0, point.nodes, point.nodes[self.count // 2])  # those may overflow
        for u, share, (eta, rows) in zip(nodes, point.shares, self._rows(mode, nodes), strict=True):
            random, row_share = self.z * u[batches.owner], share[batches.owner]
            score = np.column_stack([batches.cross(self.x, rows.score), batches.total(random * rows.score)])
            mean += share[:, None] * score
            spread += score.T @ (share[:, None] * score)
            curvature += row_share * rows.curvature * np.vander(random, 3, increasing=True).T
            if density.has_dispersion:
                by_dispersion += row_share @ density.dispersion_slopes(eta, mode.dispersion, rows)[0]
        hessian = mean.T @ mean - spread
        hessian[:k, :k] += self.x.T @ (self.x * curvature[0, :, None])
        hessian[:k, :k] += self.deviance.prior.precision * np.eye(k)
        hessian[k] += np.append(curvature[1] @ self.x, curvature[2].sum())
        hessian[:k, k] = hessian[k, :k]
        gradient = np.append(self.deviance.prior.slope(mode.beta), 0.0) - 2 * mean.sum(axis=0)
        if density.has_dispersion:
            gradient = np.append(gradient, 2 * (by_dispersion - density.saturated(mode.dispersion)[1]))
        return gradient, 2 * hessian

    def expand(self, point: Integral) -> LocalDeviance[Integral]:
        """The coordinates are β, then σ, then the dispersion."""
        mode, deviance, k = point.mode, self.deviance, self.x.shape[1]
        coordinates = deviance.coordinates(mode, deviance.gradient(mode).information)
        gradient, inner = self.derivatives(point)
        axes = np.eye(len(gradient)) * deviance.density.dispersion_unit(mode.dispersion)
        axes[:k, :k], axes[k, k] = (
            np.sqrt(deviance.m) * deviance.working_model(mode)[0],
            coordinates.axes[0, 0],
        )

        def move(step: Floats) -> Integral | None:
            change = axes @ step
            dispersion = mode.dispersion + float(change[k + 1 :].sum())
            return self.around(deviance.at(mode.beta + change[:k], dispersion, mode.factor + change[k], mode))

        hessian = np.zeros_like(axes)
        hessian[: k + 1, : k + 1] = inner
        if deviance.density.has_dispersion:
            moved = move(_DIFFERENCE * np.eye(len(axes))[-1])
            change = np.nan if moved is None else self.derivatives(moved)[0] - gradient
            hessian[-1] = hessian[:, -1] = change / (_DIFFERENCE * axes[-1, -1])
        return LocalDeviance(gradient @ axes, axes.T @ hessian @ axes, deviance.m, coordinates, move)


def settle(deviance: GroupedLaplace, start: GroupModes, steps: int, tolerance: float) -> Minimum[Integral]:
    """Maximise with the fewest nodes that more would not improve on, at the maximum itself."""
    place, point, _ = _settled_rule(deviance, start, 0)
    while True:
        minimum = minimise(point, Quadrature(deviance, _NODE_COUNTS[place]).expand, steps, tolerance)
        needed, point, gap = _settled_rule(deviance, minimum.point.mode, min(place, len(_NODE_COUNTS) - 2))
        if needed <= place:
            return replace(minimum, converged=minimum.converged and gap < _UNSETTLED)
        place = needed


def ample_rule(deviance: GroupedLaplace, mode: GroupModes) -> tuple[Quadrature, float]:
    """A rule that has settled even at a much larger variance, and its deviance at `mode`."""
    wider = deviance.at(mode.beta, mode.dispersion, _AMPLE * mode.factor, mode) or mode
    place = min(_settled_rule(deviance, wider, 0)[0] + 1, len(_NODE_COUNTS) - 1)
    return Quadrature(deviance, _NODE_COUNTS[place]), _integral(deviance, mode, place).value


def _settled_rule(deviance: GroupedLaplace, mode: GroupModes, first: int) -> tuple[int, Integral, float]:
    """The place of the first rule that agrees with the next, or of the last; its integral; and the gap."""
    allowed = _SETTLED * max(deviance.m / 100, 1)
    point = _integral(deviance, mode, first)
    for place in range(first, len(_NODE_COUNTS) - 1):
        finer = _integral(deviance, mode, place + 1)
        if (gap := abs(finer.value - point.value)) < allowed:
            return place, point, gap
        point = finer
    return len(_NODE_COUNTS) - 1, point, gap


def _integral(deviance: GroupedLaplace, mode: GroupModes, place: int) -> Integral:
    point = Quadrature(deviance, _NODE_COUNTS[place]).around(mode)
    assert point is not None  # the integrand is finite at the mode, which is a node
    return point
