"""The search over the path, α and ridge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from .._parallel import Pool
from .._solver import Settings
from .curves import Curve, Score
from .legs import Study, run_leg

#: What "auto" tries. The first value stays unless another wins by more than a paired standard error.
AUTO_ALPHAS = (0.8, 0.65, 0.95)
AUTO_RIDGES = (0.0, 0.05, 0.3)
#: An automatic ridge must also save this share of the deviance. Random slopes can stand in for shrunk fixed
#: effects, so on large data a negligible gain could otherwise cost the estimates all their meaning.
_LEAST_RIDGE_GAIN = 0.005


@dataclass(frozen=True, eq=False)
class Tuned:
    curve: Curve  #: of the chosen α and ridge
    score: Score
    table: pd.DataFrame


def search(
    pool: Pool[Study],
    study: Study,
    method: str,
    settings: Settings,
    alphas: Sequence[float] | None,
    ridges: Sequence[float] | None,
) -> Tuned:
    """Tune over the given values; `None` means "auto". An automatic α is tuned last, at the chosen ridge."""
    automatic_ridges = AUTO_RIDGES if method in ("cv", "validation") else AUTO_RIDGES[:1]
    grid = [
        replace(settings, alpha=alpha, ridge=ridge)
        for ridge in ridges or automatic_ridges
        for alpha in alphas or AUTO_ALPHAS[:1]
    ]
    curves = _trace(pool, [Curve(study, point, method) for point in grid])
    chosen = _lowest(curves)
    if ridges is None:
        plain = _lowest([curve for curve in curves if curve.settings.ridge == 0])
        matters = chosen.best.parts.sum() < (1 - _LEAST_RIDGE_GAIN) * plain.best.parts.sum()
        chosen = _unless_beaten(plain, chosen) if matters else plain
    if alphas is None and study.problem.terms.may_vary.any():
        grid = [replace(chosen.settings, alpha=alpha) for alpha in AUTO_ALPHAS[1:]]
        others = _trace(pool, [Curve(study, point, method, chosen.best) for point in grid])
        curves, chosen = curves + others, _unless_beaten(chosen, _lowest([chosen, *others]))
    return Tuned(chosen, chosen.best, _table(curves, chosen.best))


def _trace(pool: Pool[Study], curves: list[Curve]) -> list[Curve]:
    """Lengthen the curves in rounds. Whole rounds decide when to stop, so the thread count never matters."""
    while any(plan := [curve.legs() for curve in curves]):
        stretches = iter(pool.map(run_leg, [leg for legs in plan for leg in legs]))
        for curve, legs in zip(curves, plan, strict=True):
            if legs:
                curve.extend(legs, [next(stretches) for _ in legs])
    return curves


def _lowest(curves: list[Curve]) -> Curve:
    """The first curve whose best loss is the lowest, up to rounding."""
    least = min(curve.best.loss for curve in curves)
    return next(
        curve for curve in curves if curve.best.loss <= least + 1e-7 * abs(least) or least == -float("inf")
    )


def _unless_beaten(default: Curve, rival: Curve) -> Curve:
    return rival if len(rival.best.parts) == 0 or rival.best.lead(default.best) > 1 else default


def _table(curves: list[Curve], chosen: Score) -> pd.DataFrame:
    rows = [
        (
            curve.settings.alpha,
            curve.settings.ridge,
            score.model.lam,
            len(score.model.fixed_terms),
            len(score.model.random_terms),
            round(score.size, 9),
            score.loss,
            score.se,
            score is chosen,
        )
        for curve in curves
        for score in curve.scores
    ]
    names = ["alpha", "ridge", "lam", "n_fixed", "n_random", "size", "loss", "se", "chosen"]
    return pd.DataFrame(rows, columns=names)
