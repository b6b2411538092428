"""`select="auto"`: which rule decides, and which terms may vary."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._core.criteria import ModifiedBIC, count_units
from .._core.records import Flags, Indices, Sample, Terms
from .._runtime.parallel import Pool
from .._solver import FIXED, Problem, Settings
from .folds import Fold
from .optimum import FEW_CANDIDATES, Plan, covariance_forms, find_optimum
from .search import AUTO_ALPHAS, Tuned, search
from .segments import Study, make_study
from .shortcuts import leaves_only_noise

_ROWS_PER_CANDIDATE = 2.5  # with fewer, a few candidates are too many for a criterion alone
_FEW_ROWS = 150  # under this, a criterion is no guide among more candidates than rows
_CLEAR_LEAD = 2.0  # paired standard errors
_OFF_CENTRE = 0.5  # standard deviations; a slope about a nearer zero is as good as one about the mean
_WIDEST_SLOPE = 20  # columns of a term whose slope the formula does not name
_ROUNDING = 1e-12
_BLOCK = 1 << 18  # entries of the design matrix that are worked on at once


def may_need_folds(n_candidates: int, nobs: int) -> bool:
    """Whether the candidates are so many that cross-validation can overrule the criterion."""
    return n_candidates > FEW_CANDIDATES or nobs < _ROWS_PER_CANDIDATE * n_candidates > 25


def find_group_level(sample: Sample, terms: Terms) -> Flags:
    """(factors, t) the terms that are constant within every group of each factor."""
    return np.array([_constant_within(sample, terms, groups.codes) for groups in sample.groups])


def _constant_within(sample: Sample, terms: Terms, codes: Indices) -> Flags:
    """Most columns are cleared by the first rows."""
    rows = np.flatnonzero(sample.weights > 0)
    rows = rows[np.argsort(codes[rows], kind="stable")]
    later = np.flatnonzero(np.diff(codes[rows]) == 0) + 1
    suspects, start, step = np.arange(sample.x.shape[1]), 0, 2
    while len(suspects) and start < len(later):
        here, before = (sample.x[np.ix_(rows[later[start : start + step] - lag], suspects)] for lag in (0, 1))
        suspects = suspects[(np.abs(here - before) <= _ROUNDING * np.abs(here)).all(axis=0)]
        start, step = start + step, min(8 * step, _BLOCK // (len(suspects) + 1) + 1)
    return np.diff(np.searchsorted(suspects, terms.start)) == np.diff(terms.start)


def plausible_slopes(sample: Sample, terms: Terms, group_level: Flags, named: Flags) -> Flags:
    """(factors, t) the slopes that the groups can show, and those that the user named.

    Within a group, a group-level term is another intercept, and its interaction with x another slope on x.
    A term of w columns needs more than w groups with rows to spare beyond its slopes and the intercept.
    """
    plausible, widths = ~group_level, np.diff(terms.start)
    for term, parents in terms.parents.items():
        plausible[:, term] &= ~group_level[:, list(parents)].any(axis=1)
    for factor, flags in enumerate(plausible):
        sizes = np.sort(sample.group_sizes(factor))
        roomy = len(sizes) - np.searchsorted(sizes, widths + 1, side="right")
        flags &= (roomy > widths) & (widths <= _WIDEST_SLOPE)
    return terms.may_vary & (plausible | named)


def choose_automatically(
    problem: Problem,
    settings: Settings,
    group_level: Flags,
    covariance: str,
    ridge: bool,
    deal_folds: Callable[[], Sequence[Fold]],
    open_pool: Callable[[Study], Pool[Study]],
) -> tuple[Tuned, str, str]:
    """The choice, the name of the rule that made it, and that rule in words."""
    criterion = ModifiedBIC(
        "mbic",
        problem.family.n_dispersions,
        *count_units(problem.sample),
        problem.terms,
        group_level=group_level,
        fixed_factor=problem.penalty_factor
        * (problem.least_role < FIXED)
        * (np.arange(problem.terms.count) < problem.terms.n_fixed),
        random_factor=problem.penalty_factor * ~problem.kept_slopes,
    )
    both = covariance == "free" and _has_off_centre_slope(problem)
    plan = Plan(
        alphas=AUTO_ALPHAS[:1] if settings.local_search else None,
        ridges=(0.0,),
        beside_path=settings.local_search,
        nested_slopes=True,
        centrings=(False, True) if both else (settings.centred_slopes,),
        covariance=covariance,
    )
    with open_pool(study := make_study(problem)) as pool:
        sparse = find_optimum(pool, study, criterion, settings, plan)
    if not may_need_folds(problem.n_candidates, problem.sample.nobs):
        return sparse, "mbic", "modified BIC, as the candidates are few"
    if leaves_only_noise(study, sparse.curve):
        return sparse, "mbic", "modified BIC, as the terms left out gain no more than chance would"

    with open_pool(study := make_study(problem, deal_folds())) as pool:
        validated = search(pool, study, None, settings, None, None if ridge else (0.0,))
    folds, plain = f"{len(study.folds)}-fold cross-validation", validated.curves[0]
    if validated.score.beats(plain.stand_in(sparse.score.model), _CLEAR_LEAD):
        detail = f"{folds}, whose model predicted clearly better than the modified BIC's"
    elif problem.sample.nobs < min(_FEW_ROWS, problem.n_candidates) and _shows_signal(
        problem, sparse, validated
    ):
        detail = f"{folds}, as the rows are few and the candidates many"
    else:
        return sparse, "mbic", f"modified BIC; {folds} found no clearly better model"
    model = validated.score.model
    if covariance == "free" and not validated.curve.settings.ridge and model.may_correlate:
        model = min(covariance_forms(problem, model, True, settings.control), key=criterion, default=model)
    return replace(validated, score=validated.score._replace(model=model)), "cv", detail


def _shows_signal(problem: Problem, sparse: Tuned, validated: Tuned) -> bool:
    """Among many losses the least is below the empty model's by chance, so that alone is no evidence."""
    has_terms = len(sparse.score.model.fixed_terms) > problem.terms.n_fixed - problem.n_candidates
    return has_terms or validated.score.lead(validated.curves[0].scores[0]) > _CLEAR_LEAD


def _has_off_centre_slope(problem: Problem) -> bool:
    terms = problem.terms
    if not (terms.may_centre_slopes and terms.may_vary.any()):
        return False
    x, rows = problem.compared
    rows = rows[:: len(rows) // 4096 + 1]
    columns = np.flatnonzero(np.repeat(terms.may_vary.any(axis=0), np.diff(terms.start)))
    blocks = (
        x[np.ix_(rows, part)] for part in np.array_split(columns, len(columns) * len(rows) // _BLOCK + 1)
    )
    return any((np.abs(block.mean(axis=0)) > _OFF_CENTRE * block.std(axis=0)).any() for block in blocks)
