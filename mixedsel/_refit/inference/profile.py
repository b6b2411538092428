"""Profile-likelihood intervals for standard deviations, correlations and σ.

A bound is where the deviance, minimised over all the other parameters, has risen by the χ² quantile. It is
a root of the signed square root of that rise, which is nearly linear.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._core.control import Control
from ..._core.errors import MixedSelError, check_probability, warn
from ..._core.records import Floats, Model, Sample
from ..._families import Family
from ..fit import refit
from ..newton import LocalDeviance, differenced, minimise
from ..working import standardise
from .constraints import Constraint, HeldCorrelation, HeldDeviation, HeldScale, Subspace
from .likelihoods import FullDeviance, full_deviance
from .variances import variance_rows

#: A bound is found when the root of the rise in deviance is this near its target.
_ROOT_TOLERANCE = 2e-6
#: The constrained minima are found to this, in units of −2 log-likelihood, unless `Control.tol` is looser.
_MINIMUM_TOLERANCE = 1e-7
#: Far more points than a profile needs to go from its first step to its limit, and then to a root.
_MAX_POINTS = 80
#: Until a bound is bracketed, each point is at most this many times as far from the estimate as the last.
_MOST_GROWTH = 3.0
#: A Hessian is kept for as long as each step cuts the gradient to this share.
_GOOD_CONTRACTION = 0.3
#: A free parameter below this may be a zero variance, whose saddle only a fresh Hessian can show.
_NEAR_ZERO = 1e-2
#: A profile that falls this far below the fit shows that the fit was only a local maximum.
_IMPROVEMENT = 1e-3


def profile_bounds(sample: Sample, family: Family, model: Model, level: float, control: Control) -> Floats:
    """(rows, 2) bounds for the `sdcor` of each of `variance_rows`.

    The likelihood is the model's own; for REML it is the full one, and for PQL the best that is available.
    Where the profile never reaches the cutoff the bound is 0, ±1 or infinite. One that cannot be found is
    NaN, with a warning.
    """
    check_probability("level", level, 0.95)
    rows, model = variance_rows(model, family), _maximum(sample, family, model, control)
    data, cutoff = standardise(sample, model, model.blocks), -float(special.ndtri((1 - level) / 2))
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
        deviance = full_deviance(data, family, model)
        bounds = np.empty((len(rows), 2))
        may_vanish: set[tuple[int | None, int | None]] = set()
        for row, out in zip(rows, bounds, strict=True):
            if row.factor is None or row.effect is None:
                constraint: Constraint = HeldScale(data, deviance, model.scale)
            elif row.other is None:
                constraint = HeldDeviation(data, deviance, data.spans[row.factor].start + row.effect)
            elif may_vanish & {(row.factor, row.effect), (row.factor, row.other)}:
                out[:] = -1.0, 1.0  # an effect without variance fits any correlation
                continue
            else:
                first = data.spans[row.factor].start
                constraint = HeldCorrelation(data, deviance, first + row.effect, first + row.other)
            out[:] = [
                _Profile(deviance, constraint, data.fewest_groups, control).bound(cutoff, side)
                for side in (0, 1)
            ]
            if row.other is None and out[0] == 0:
                may_vanish.add((row.factor, row.effect))
    if np.isnan(bounds).any():
        warn(
            "Some profile bounds are NaN: with a variance parameter held near them the fit did not converge, "
            "or found a higher likelihood than the model's. Centre the random slopes' columns, or use fewer "
            "random effects."
        )
    return bounds


def _maximum(sample: Sample, family: Family, model: Model, control: Control) -> Model:
    """The model at the maximum of the likelihood that is to be profiled."""
    method = "laplace" if model.method == "Laplace" else "ml"
    found = refit(sample, family, model, method=method, correlated=model.apparent_blocks, control=control)
    if found.n_random_effects != model.n_random_effects:
        fault = "has random effects that these rows cannot tell apart. Use refit() first"
    elif found.separated:
        fault = "is separated, so it has none. Leave out the term that separates the response"
    elif not found.converged:
        fault = "does not converge to one. Use fewer random effects, or a larger Control(max_iter=)"
    else:
        return found
    raise MixedSelError(f"Profile intervals start from a maximum of the likelihood, and this model {fault}.")


@dataclass(frozen=True, eq=False)
class _Constrained:
    """A point of a subspace, with the gradient there."""

    free: Floats
    value: float
    gradient: Floats


@dataclass(frozen=True, eq=False)
class _ProfilePoint:
    held: float
    parameters: Floats
    rise: float  #: the root of the rise in deviance; infinite where it cannot be evaluated
    sound: bool  #: the minimum converged, and is no lower than the model's


class _Profile:
    """The profile of one quantity, followed outwards from its estimate."""

    def __init__(
        self, deviance: FullDeviance, constraint: Constraint, n_groups: int, control: Control
    ) -> None:
        self.deviance, self.constraint, self.n_groups, self.control = deviance, constraint, n_groups, control
        self._hessian: Floats | None = None
        self._steepness = np.inf

    def bound(self, cutoff: float, side: int) -> float:
        """The lower bound for `side` 0, and the upper for 1."""
        constraint, limit = self.constraint, self.constraint.limits[side]
        inside, outside = _ProfilePoint(constraint.estimate, constraint.start, 0.0, True), None
        points, held = [inside], constraint.estimate + (2 * side - 1) * constraint.step
        for _ in range(_MAX_POINTS):
            if inside.held == limit:
                return constraint.reported(limit)
            held = float(np.clip(held, *constraint.limits))
            points.append(point := self._point(held, inside, points))
            if abs(point.rise - cutoff) < _ROOT_TOLERANCE:
                return constraint.reported(held) if point.sound else np.nan
            if point.rise < cutoff and not point.sound and point.rise == 0:
                break
            inside, outside = (point, outside) if point.rise < cutoff else (inside, point)
            held = _interpolate(points[-3:], cutoff)
            if outside is None:
                growth = (held - constraint.estimate) / (inside.held - constraint.estimate)
                growth = growth if 1 < growth < _MOST_GROWTH else _MOST_GROWTH
                held = constraint.estimate + growth * (inside.held - constraint.estimate)
            elif abs(outside.held - inside.held) < _ROOT_TOLERANCE * constraint.step:
                return constraint.reported(inside.held) if inside.sound and outside.sound else np.nan
            elif not (held - inside.held) * (outside.held - held) > 0:
                held = (inside.held + outside.held) / 2
        return np.nan

    def _point(self, held: float, inside: _ProfilePoint, points: list[_ProfilePoint]) -> _ProfilePoint:
        """Minimise with the quantity held, from `inside` or from the line through the last two points."""
        subspace, guesses = self.constraint.subspace(held), [inside.parameters]
        if len(points) > 1 and points[-1].held != points[-2].held:
            a, b = points[-2:]
            guesses.append(b.parameters + (held - b.held) / (b.held - a.held) * (b.parameters - a.parameters))
        starts = list(filter(None, (self._at(subspace, subspace.nearest(each)) for each in guesses)))
        if not starts:
            return _ProfilePoint(held, inside.parameters, np.inf, False)
        best, converged, self._steepness = min(starts, key=lambda each: each.value), True, np.inf
        if len(best.free):
            tolerance = max(self.control.tol, _MINIMUM_TOLERANCE)
            minimum = minimise(
                best, lambda each: self._expand(subspace, each), self.control.max_iter, tolerance
            )
            best, converged = minimum.point, minimum.converged
        rise = best.value - self.deviance.least
        return _ProfilePoint(
            held, subspace.point(best.free), np.sqrt(max(rise, 0.0)), converged and rise > -_IMPROVEMENT
        )

    def _at(self, subspace: Subspace, free: Floats) -> _Constrained | None:
        parameters, shape = subspace.point(free), self.deviance.factor.shape
        factor, rest = np.split(parameters, [self.deviance.factor.size])
        found = self.deviance.at(factor.reshape(shape), rest) if subspace.admits(parameters) else None
        if found is None or not np.isfinite(found.value):
            return None
        return _Constrained(
            free, found.value, np.append(found.by_factor, found.by_rest) @ subspace.directions
        )

    def _expand(self, subspace: Subspace, point: _Constrained) -> LocalDeviance[_Constrained]:
        def move(step: Floats) -> _Constrained | None:
            return self._at(subspace, point.free + step)

        def gradient_after(step: Floats) -> Floats | None:
            return None if (moved := move(step)) is None else moved.gradient

        steepness = float(np.linalg.norm(point.gradient))
        of_factor = subspace.directions[: self.deviance.factor.size].any(axis=0)
        slow = steepness > _GOOD_CONTRACTION * self._steepness
        if self._hessian is None or slow or (np.abs(point.free[of_factor]) < _NEAR_ZERO).any():
            hessian = differenced(gradient_after, point.gradient)
        else:
            hessian = self._hessian
        self._hessian, self._steepness = hessian if np.isfinite(hessian).all() else None, steepness
        return LocalDeviance(point.gradient, hessian, self.n_groups, None, move)


def _interpolate(points: list[_ProfilePoint], rise: float) -> float:
    """Where the rise has this value, by inverse interpolation; NaN if the points do not say."""
    total = 0.0
    for point in points:
        others = np.array([other.rise for other in points if other is not point])
        total += point.held * np.prod((rise - others) / (point.rise - others))
    return float(total)
