"""The search over the path, α and ridge."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from .._core.criteria import Criterion
from .._core.records import Model
from .._runtime.parallel import Pool
from .._solver import Settings
from .curves import Curve, Score
from .segments import Study, fit_segment
from .shortcuts import LEAST_RIDGE_GAIN, is_ridge_needless, stands_out

#: What "auto" tries. The first value stays unless another wins by more than a paired standard error.
AUTO_ALPHAS = (0.8, 0.65, 0.95)
#: Two are always tried; 1 unless 0.3 was clearly beaten; and each later one if the one before it won.
_RIDGES = (0.05, 0.3, 1.0, 3.0, 10.0)
#: Of ridges within a standard error of the best, the nearest to this is taken, as chance ranks them.
_USUAL_RIDGE = 1.0
#: A ridge shrinks β but not γ. At this α a slope costs 32 fixed effects, so few can stand in for them.
_RIDGE_ALPHA = 0.03
#: It spares a term that explains this much deviance: the bias would cost more than 100 weak terms can gain.
_DOMINANT_GAIN = 250.0


@dataclass(frozen=True, eq=False)
class Tuned:
    """The curves that were compared, and the choice."""

    curves: list[Curve]  #: the first has no automatic ridge, and the first α
    curve: Curve  #: of the chosen α and ridge
    score: Score  #: one of that curve's, or of a model found beside it

    def ending_in(self, model: Model, loss: float) -> Tuned:
        """With another model chosen, whose criterion is `loss`."""
        return replace(self, score=self.score._replace(model=model, loss=loss, size=self.curve.size(model)))

    def table(self) -> pd.DataFrame:
        """A row for each model of each curve, and a last one for a choice that is on none."""
        listed = [(curve, score) for curve in self.curves for score in curve.scores]
        same = (
            i for i, (curve, score) in enumerate(listed) if curve is self.curve and _alike(score, self.score)
        )
        chosen = next(same, len(listed))
        listed[chosen : chosen + 1] = [(self.curve, self.score)]
        rows = [
            (
                curve.settings.alpha,
                curve.settings.ridge,
                score.model.lam,
                len(score.model.fixed_terms),
                score.model.n_slopes,
                round(score.size, 9),
                score.loss,
                score.se,
                place == chosen,
            )
            for place, (curve, score) in enumerate(listed)
        ]
        names = ["alpha", "ridge", "lam", "n_fixed", "n_random", "size", "loss", "se", "chosen"]
        return pd.DataFrame(rows, columns=names)


def _alike(first: Score, second: Score) -> bool:
    return first.model.roles == second.model.roles and math.isclose(first.loss, second.loss, abs_tol=1e-3)


def search(
    pool: Pool[Study],
    study: Study,
    criterion: Criterion | None,
    settings: Settings,
    alphas: Sequence[float] | None,
    ridges: Sequence[float] | None,
) -> Tuned:
    """Tune by the criterion, or else by held-out loss, over the given values; `None` means "auto"."""
    grid = [replace(settings, alpha=a, ridge=r) for r in ridges or (0.0,) for a in alphas or AUTO_ALPHAS[:1]]
    curves = _trace(pool, [Curve(study, point, criterion) for point in grid])
    chosen, slopes = _lowest(curves), study.problem.terms.may_vary.any()
    if ridges is None and criterion is None and not is_ridge_needless(study, chosen):
        ridge_alphas = alphas or (_RIDGE_ALPHA if slopes else AUTO_ALPHAS[0],)
        shrunk, best = _try_ridges(pool, study, chosen, ridge_alphas)
        curves += shrunk
        if best is not chosen:
            return Tuned(curves, best, best.best)
    if alphas is None and slopes and not (criterion is None and stands_out(study.problem, chosen)):
        grid = [replace(chosen.settings, alpha=alpha) for alpha in AUTO_ALPHAS[1:]]
        others = _trace(pool, [Curve(study, point, criterion, chosen.best) for point in grid])
        curves, chosen = curves + others, _unless_beaten(chosen, _lowest([chosen, *others]))
    return Tuned(curves, chosen, chosen.best)


def _try_ridges(
    pool: Pool[Study], study: Study, plain: Curve, alphas: Sequence[float]
) -> tuple[list[Curve], Curve]:
    """The curves under a ridge, and the winner among them and the `plain` one.

    Their paths make no swaps, which under a ridge double the time and predict no better.
    """
    curves: list[Curve] = []
    spared = replace(plain.settings, local_search=False, unshrunk=_dominant_terms(plain))
    for ridges in (_RIDGES[:2], *zip(_RIDGES[2:])):
        grid = [replace(spared, alpha=alpha, ridge=ridge) for ridge in ridges for alpha in alphas]
        curves += _trace(pool, [Curve(study, point, None, rival=plain.best) for point in grid])
        eligible = [curve for curve in curves if _is_eligible(curve, plain)]
        best, last = _lowest([plain, *eligible]), _lowest(curves[-len(alphas) :])
        if not (last is best or (ridges[-1] < _USUAL_RIDGE and best.best.lead(last.lowest) < 1)):
            break
    if best is not plain:
        close = [curve for curve in eligible if best.best.lead(curve.best) < 1]
        best = min(
            close, key=lambda curve: (abs(math.log(curve.settings.ridge / _USUAL_RIDGE)), curve.least_loss)
        )
    matters = best.best.parts.sum() < (1 - LEAST_RIDGE_GAIN) * plain.best.parts.sum()
    return curves, best if matters and best.best.beats(plain.best, 1) else plain


def _dominant_terms(plain: Curve) -> tuple[int, ...]:
    """The terms of the best model whose entry on the path lowered the deviance by a great deal."""
    dominant: set[int] = set()
    for before, after in pairwise(score.model for score in plain.scores):
        if 2 * (after.llf - before.llf) > _DOMINANT_GAIN:
            dominant.update(np.setdiff1d(after.fixed_terms, before.fixed_terms).tolist())
    return tuple(sorted(dominant.intersection(plain.best.model.fixed_terms.tolist())))


def _is_eligible(shrunk: Curve, plain: Curve) -> bool:
    """Held-out rows of known groups do not notice an effect that has moved into the random effects.

    Population predictions do, so a ridge may not make them worse.
    """
    shrinks = not set(shrunk.best.model.fixed_terms.tolist()) <= set(shrunk.settings.unshrunk)
    return shrinks and shrunk.best.population.sum() <= plain.best.population.sum()


def _trace(pool: Pool[Study], curves: list[Curve]) -> list[Curve]:
    """Lengthen the curves in rounds. Whole rounds decide when to stop, so the thread count never matters."""
    while any(plan := [curve.segments() for curve in curves]):
        fits = iter(pool.map(fit_segment, [segment for segments in plan for segment in segments]))
        for curve, segments in zip(curves, plan, strict=True):
            if segments:
                curve.extend(segments, [next(fits) for _ in segments])
    return curves


def _lowest(curves: list[Curve]) -> Curve:
    """The first curve whose best loss is the lowest, up to rounding."""
    least = min(curve.least_loss for curve in curves)
    return next(
        curve for curve in curves if curve.least_loss <= least + 1e-7 * abs(least) or least == -float("inf")
    )


def _unless_beaten(default: Curve, rival: Curve) -> Curve:
    return rival if len(rival.best.parts) == 0 or rival.best.lead(default.best) > 1 else default
