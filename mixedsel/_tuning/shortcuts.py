"""What tuning may pass over in a large design, because it cannot win. In a small one all is tried."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core.criteria import count_units
from .._solver import Problem
from .curves import Curve
from .segments import Study

_LARGE_DESIGN = 500_000  # entries
#: An automatic ridge must save this share of the deviance, or large data would buy a trifle with a bias.
LEAST_RIDGE_GAIN = 0.005
#: Another α or a longer search only reorders moves of like strength. Across such a fall in λ there are none.
_WIDE_GAP = 2.5
#: The deviance that chance gives a slope that a path has picked, and each further column of a picked term.
_CHANCE_SLOPE, _CHANCE_COLUMN = 3.0, 1.5


def _is_large(problem: Problem) -> bool:
    return problem.sample.nobs * problem.sample.x.shape[1] >= _LARGE_DESIGN


def is_ridge_futile(study: Study, plain: Curve) -> bool:
    """A ridge can only save the cost of estimation, which is about one unit's deviance for each column."""
    problem, (n_rows, n_groups) = study.problem, count_units(study.problem.sample)
    units: float = n_rows if study.by is None else n_groups[study.by]
    if not problem.family.estimates_scale:  # a column costs 1, however small a row's deviance is
        units = min(units, -2 * plain.best.model.llf)
    few = problem.sample.x.shape[1] < LEAST_RIDGE_GAIN * units
    return few and study.loss is None and _is_large(problem)


def stands_out(problem: Problem, curve: Curve) -> bool:
    """Whether the moves that led to the best model gained far more than any that were left."""
    best = curve.best
    later = [score.model.lam or 0.0 for score in curve.scores if score.size > best.size]
    is_wide = bool(later) and best.size > 0 and (best.model.lam or 0.0) > _WIDE_GAP * max(later)
    return is_wide and _is_large(problem)


def is_ridge_needless(study: Study, plain: Curve) -> bool:
    """Whether a ridge is futile, or has neither weak terms to shrink nor others to let in."""
    return is_ridge_futile(study, plain) or (study.loss is None and leaves_only_noise(study, plain))


def leaves_only_noise(study: Study, curve: Curve) -> bool:
    """Whether no model could predict clearly better than a curve's best one.

    A gain of G in deviance has a standard error of 2√G. Each later model must be within that of what the
    best of so many unrelated terms would gain. A ridge can use effects too weak to show in this way, so it
    must be futile, or the best model must have no weak effects either.
    """
    problem, best = study.problem, curve.best.model
    if not (is_ridge_futile(study, curve) or stands_out(problem, curve)):
        return False
    left = max(problem.terms.n_fixed - len(best.fixed_terms), 1)
    for model in (score.model for score in curve.scores if score.model.llf > best.llf):
        terms = len(model.fixed_terms) - len(best.fixed_terms)
        chance = special.chdtri(1, (np.arange(terms) + 0.5) / left).sum()
        chance += _CHANCE_COLUMN * (len(model.columns) - len(best.columns) - terms)
        chance += _CHANCE_SLOPE * (model.n_random_effects - best.n_random_effects)
        gain = 2 * (model.llf - best.llf)
        if gain - chance > 2 * np.sqrt(gain):
            return False
    return True
