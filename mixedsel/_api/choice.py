"""From a design and checked options to the chosen model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core.criteria import Criterion, best_of_size
from .._core.errors import MixedSelError
from .._core.records import Model, Terms
from .._design import Design, align_rows, find_terms, held_out_sample, with_lower_powers
from .._families import Family
from .._results import Path, Selection, make_path
from .._runtime.parallel import Pool, single_fit
from .._solver import FIXED, RANDOM, Problem, Settings, fit_adaptive, fit_as_written, fit_at, fit_of_size
from .._tuning import (
    AUTO_ALPHAS,
    FEW_CANDIDATES,
    Fold,
    Plan,
    Study,
    Tuned,
    choose_automatically,
    deal,
    find_group_level,
    find_optimum,
    from_labels,
    from_splitter,
    needs_folds,
    plausible_slopes,
    search,
)
from .options import Options

#: `size=` runs the path this many terms further, as a term that leaves can give a better model of the size.
_SIZE_MARGIN = 3
#: The most columns of a slope that is asked for, and of one that is a candidate only through `.` or `| g`.
_WIDEST_SLOPE, _WIDEST_CANDIDATE = 400, 100
_STOP_REASONS = {
    "max_terms": "max_terms: the next move would add a term too many",
    "exhausted": "exhausted: no term is left that improves the fit",
    "saturation": "saturation: the model has nearly as many parameters as the rows can carry",
    "separation": "separation: the model predicts every row perfectly",
    "lambdas": "lambdas: every given value was reached",
    "max_moves": "max_moves: the limit in Control was reached",
    "turned": "tuning: the loss had clearly turned",
}


def choose(design: Design, family: Family, options: Options) -> tuple[Model, Selection]:
    """Select a model. Its final estimates and any warnings are left to the caller."""
    terms = with_lower_powers(design) if options.select == "auto" else design.terms
    problem, settings = _problem(design, terms, family, options), _settings(options)
    selection = Selection(
        method=options.select,
        detail="",
        lam=None,
        alpha=None,
        ridge=settings.ridge,
        n_candidates=terms.n_fixed,
        kept=_kept(design, problem) if options.select else (),
        control=options.control,
    )
    if options.select is None:
        with single_fit(options.progress, 1) as (poll, _):
            return fit_as_written(problem, settings, poll), selection
    # Correlations will free each slope from its column's origin, so the search must not depend on it either.
    settings = replace(
        settings, centred_slopes=design.correlated and terms.intercept and terms.random_intercept
    )
    if options.select in ("lam", "size"):
        model, models, reason = _untuned(problem, settings, options)
        detail = f"lambda = {options.lam:g}" if options.size is None else f"size = {options.size}"
        selection = replace(selection, detail=detail)
    else:
        if options.select == "auto":
            problem, tuned, rule, detail = _by_default_rule(design, problem, settings, options)
        else:
            rule, (tuned, detail) = options.select, _tuned(design, problem, settings, options)
        model, models = tuned.score.model, [score.model for score in tuned.curve.scores]
        settings, reason = tuned.curve.settings, tuned.curve.stop_reason
        selection = replace(selection, method=rule, detail=detail, tuning=tuned.table())
    path = _path(design, problem, settings, models, reason)
    return model, replace(
        selection,
        lam=model.lam,
        alpha=settings.alpha,
        ridge=settings.ridge,
        unshrunk=_unshrunk(design, settings),
        path=path,
    )


def _by_default_rule(
    design: Design, problem: Problem, settings: Settings, options: Options
) -> tuple[Problem, Tuned, str, str]:
    """The problem without its implausible slopes, the choice, and the rule's name and description."""
    group_level = find_group_level(problem.sample, problem.terms)
    named = [*design.recipe.named_slopes, *np.flatnonzero(problem.least_role == RANDOM).tolist()]
    may_vary = plausible_slopes(problem.sample, problem.terms, group_level, named)
    problem = replace(problem, terms=replace(problem.terms, may_vary=may_vary))
    folds = _folds(design, problem, options.folds, False, options.seed) if needs_folds(problem) else ()
    study = Study(problem, tuple(folds))
    is_free = design.recipe.is_shorthand and problem.family.has_likelihood
    covariance = "correlated" if design.correlated else "free" if is_free else "diagonal"
    ridge = not (design.correlated or options.method)  # either refit would take a ridge away again
    with Pool(study, n_jobs=options.n_jobs, progress=options.progress, label="Tuning") as pool:
        return problem, *choose_automatically(pool, study, settings, group_level, covariance, ridge)


def _tuned(design: Design, problem: Problem, settings: Settings, options: Options) -> tuple[Tuned, str]:
    study, detail = _study(design, problem, options)
    ridges = options.ridges or ((0.0,) if options.method else None)
    with Pool(study, n_jobs=options.n_jobs, progress=options.progress, label="Tuning") as pool:
        if options.select in ("cv", "validation"):
            return search(pool, study, None, settings, options.alphas, ridges), detail
        sample = problem.sample
        criterion = Criterion(
            str(options.select), problem.family, sample.weights, sample.group, problem.terms
        )
        # A criterion knows nothing of penalty factors, which act through the order of the path alone.
        beside = (
            options.local_search and problem.n_candidates <= FEW_CANDIDATES and not options.penalty_factor
        )
        covariance = "correlated" if design.correlated else "diagonal"
        plan = Plan(options.alphas, ridges, beside, False, (settings.centred_slopes,), covariance)
        return find_optimum(pool, study, criterion, settings, plan), detail


def whole_path(
    design: Design, family: Family, options: Options, lambdas: Sequence[float] | None
) -> tuple[Path, list[Model]]:
    """The path at one α and ridge: adaptive, or at the given λ."""
    problem, settings = _problem(design, design.terms, family, options), _settings(options)
    models, reason = _run_path(problem, settings, options, lambdas)
    return _path(design, problem, settings, models, reason), models


def _run_path(
    problem: Problem, settings: Settings, options: Options, lambdas: Sequence[float] | None
) -> tuple[list[Model], str]:
    with single_fit(options.progress, min(settings.max_terms, len(problem.least_role))) as (poll, report):
        if lambdas is None:
            return fit_adaptive(problem, settings, poll, report)
        return fit_at(problem, settings, sorted(lambdas, reverse=True), poll, report)


def _untuned(problem: Problem, settings: Settings, options: Options) -> tuple[Model, list[Model], str]:
    if options.size is None:
        assert options.lam is not None
        models, reason = _run_path(problem, settings, options, [options.lam])
        return models[0], models, reason
    models, reason = _run_path(
        problem, replace(settings, max_terms=options.size + _SIZE_MARGIN), options, None
    )
    sizes = [len(model.fixed_terms) for model in models]
    if options.size in sizes:
        return models[best_of_size(models, options.size, settings.alpha)], models, reason
    model = (
        _skipped_model(problem, settings, options.size) if min(sizes) < options.size < max(sizes) else None
    )
    if model is None:
        raise MixedSelError(
            f"No model on the path has size={options.size} terms: it runs from {min(sizes)} to {max(sizes)} "
            f"and ends by {_STOP_REASONS[reason]}. Choose a size in that range."
        )
    return model, models, reason


def _skipped_model(problem: Problem, settings: Settings, size: int) -> Model | None:
    with single_fit(False, 1) as (poll, _):
        return fit_of_size(problem, settings, size, poll)


def _path(design: Design, problem: Problem, settings: Settings, models: list[Model], reason: str) -> Path:
    return make_path(
        design,
        problem.family,
        models,
        alpha=settings.alpha,
        ridge=settings.ridge,
        stop_reason=_STOP_REASONS[reason],
        kept=_kept(design, problem),
        unshrunk=_unshrunk(design, settings),
        control=settings.control,
        skipped=partial(_skipped_model, problem, settings),
    )


def _kept(design: Design, problem: Problem) -> tuple[str, ...]:
    return tuple(design.term_names[term] for term in np.flatnonzero(problem.least_role).tolist())


def _unshrunk(design: Design, settings: Settings) -> tuple[str, ...]:
    return tuple(design.term_names[term] for term in settings.unshrunk)


def _settings(options: Options) -> Settings:
    alpha, ridge = (options.alphas or AUTO_ALPHAS)[0], (options.ridges or (0.0,))[0]
    return Settings(alpha, ridge, options.max_terms, options.local_search, options.control)


def _problem(design: Design, terms: Terms, family: Family, options: Options) -> Problem:
    least_role, factors = np.zeros(len(terms.may_vary), np.uint8), np.ones(len(terms.may_vary))
    factors[find_terms(design, list(options.penalty_factor), "penalty_factor")] = [
        *options.penalty_factor.values()
    ]
    for term in find_terms(design, options.keep, "keep"):
        if term >= terms.n_fixed:
            raise MixedSelError(
                f"keep names {design.term_names[term]!r}, which is only a slope; use keep_random."
            )
        least_role[term] = FIXED
    for term in find_terms(design, options.keep_random, "keep_random"):
        if not terms.may_vary[term]:
            name = design.term_names[term]
            raise MixedSelError(
                f"keep_random names {name!r}, but the formula gives it no random slope; "
                f"add it inside the bars, as in (1 + {name} || {design.group_name})."
            )
        least_role[term] = RANDOM
    needed = [other for term in np.flatnonzero(least_role).tolist() for other in terms.ancestors(term)]
    least_role[needed] = np.maximum(least_role[needed], FIXED)
    if options.select is None:
        least_role = FIXED + terms.may_vary.astype(np.uint8)
        _refuse_too_wide(design)
    elif options.size is None and (kept := np.count_nonzero(least_role[: terms.n_fixed])) > options.max_terms:
        raise MixedSelError(f"{kept} terms are kept, but max_terms={options.max_terms}; raise max_terms.")
    return Problem(
        design.sample, _without_wide_slopes(design, terms, least_role), family, least_role, factors
    )


def _without_wide_slopes(design: Design, terms: Terms, least_role: np.ndarray) -> Terms:
    """A variance for each of hundreds of levels takes minutes to fit, and no selection could afford them."""
    widths, wanted = np.diff(terms.start), least_role == RANDOM
    wanted[list(design.recipe.named_slopes)] = True
    for term in np.flatnonzero(wanted & (widths > _WIDEST_SLOPE)).tolist():
        raise MixedSelError(
            f"A random slope on {design.term_names[term]!r} would have {widths[term]:,} variances, one for "
            f"each column; the limit is {_WIDEST_SLOPE}. Name the slopes that you want, as in (1 + x || "
            f"{design.group_name}), or merge levels."
        )
    return replace(terms, may_vary=terms.may_vary & (wanted | (widths <= _WIDEST_CANDIDATE)))


def _refuse_too_wide(design: Design) -> None:
    n, k = (
        np.count_nonzero(design.sample.weights),
        design.terms.start[design.terms.n_fixed] + design.terms.intercept,
    )
    if k >= n:
        raise MixedSelError(
            f"select=None fits every term, but the formula has {k} fixed effects for {n} rows. "
            "Leave select out, so that terms are selected, or name fewer."
        )


def _study(design: Design, problem: Problem, options: Options) -> tuple[Study, str]:
    by_group = options.holdout == "groups"
    study = Study(problem, loss=options.loss, by_group=by_group)
    if options.select == "cv":
        folds = _folds(design, problem, options.folds, by_group, options.seed)
        return replace(
            study, folds=tuple(folds)
        ), f"{len(folds)}-fold cross-validation ({options.holdout} held out)"
    if options.select != "validation":
        return study, str(options.select).upper()
    held_out = held_out_sample(design, options.validation, problem.family)
    if not held_out.weights.any():
        raise MixedSelError("validation= has no complete row of positive weight.")
    if by_group:
        held_out = replace(held_out, group=np.full_like(held_out.group, -1))
    return replace(
        study, validation=held_out, by_group=False
    ), f"{np.count_nonzero(held_out.weights)} validation rows"


def _folds(design: Design, problem: Problem, folds: Any, by_group: bool, seed: int) -> list[Fold]:
    sample, rows = problem.sample, problem.rows
    if isinstance(folds, int):
        binary = problem.family.has_trials and bool(np.isin(sample.y, (0, 1)).all())
        return deal(sample, rows, folds, by_group=by_group, binary=binary, seed=seed)
    if isinstance(folds, str):
        raise MixedSelError(
            f"folds must be a count, one label a row (such as data['fold']) or a splitter, not {folds!r}."
        )
    if hasattr(folds, "get_n_splits") or hasattr(folds, "split"):
        return from_splitter(folds, sample, rows, design.position)
    return from_labels(rows, align_rows(design, folds, "folds")[rows])
