"""From a design and checked options to the chosen model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.criteria import Criterion, best_of_size, count_units
from .._core.errors import MixedSelError
from .._core.records import Groups, Model, is_nested
from .._design import Design, align_rows, find_factor, held_out_sample, with_lower_powers
from .._families import Family
from .._results import Path, PathRecord, Result, Selection, make_result
from .._runtime.parallel import Pool, single_fit
from .._solver import Problem, Settings, fit_adaptive, fit_as_written, fit_at, fit_of_size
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
    make_study,
    plausible_slopes,
    search,
)
from .options import Options
from .problem import make_problem

#: `size=` runs the path this many terms further, as a term that leaves can give a better model of the size.
_SIZE_MARGIN = 3
_STOP_REASONS = {
    "max_terms": "max_terms: the next move would add a term too many",
    "exhausted": "exhausted: no term is left that improves the fit",
    "saturation": "saturation: the model has nearly as many parameters as the rows can carry",
    "separation": "separation: the model predicts every row perfectly",
    "lambdas": "lambdas: every given value was reached",
    "max_moves": "max_moves: the limit in Control was reached",
    "turned": "tuning: the loss had clearly turned",
}


class Choice(NamedTuple):
    model: Model
    selection: Selection
    path: Path[Result] | None


def choose(design: Design, family: Family, options: Options) -> Choice:
    """Select a model. Its final estimates and any warnings are left to the caller."""
    terms = with_lower_powers(design) if options.select == "auto" else design.terms
    problem, settings = make_problem(design, terms, family, options), _settings(options)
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
            return Choice(fit_as_written(problem, settings, poll), selection, None)
    # Correlations will free each slope from its column's origin, so the search must not depend on it either.
    settings = replace(settings, centred_slopes=terms.correlated and terms.may_centre_slopes)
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
    path = _path(design, problem, settings, models, reason, model)
    selection = replace(
        selection,
        lam=model.lam,
        alpha=settings.alpha,
        ridge=settings.ridge,
        unshrunk=_unshrunk(design, settings),
        stop_reason=path.stop_reason,
    )
    return Choice(model, selection, path)


def _by_default_rule(
    design: Design, problem: Problem, settings: Settings, options: Options
) -> tuple[Problem, Tuned, str, str]:
    """The problem without its implausible slopes, the choice, and the rule's name and description."""
    group_level = find_group_level(problem.sample, problem.terms)
    named = design.recipe.named_slopes | problem.kept_slopes
    may_vary = plausible_slopes(problem.sample, problem.terms, group_level, named)
    problem = replace(problem, terms=problem.terms.with_slopes(may_vary))
    is_free = design.recipe.is_shorthand and problem.family.has_likelihood
    covariance = "correlated" if design.terms.correlated else "free" if is_free else "diagonal"
    ridge = not (design.terms.correlated or options.method)  # either refit would take a ridge away again
    folds, pool = partial(_folds, design, problem, options), partial(_open_pool, options=options)
    return problem, *choose_automatically(problem, settings, group_level, covariance, ridge, folds, pool)


def _open_pool(study: Study, options: Options) -> Pool[Study]:
    return Pool(study, n_jobs=options.n_jobs, progress=options.progress, label="Tuning")


def _tuned(design: Design, problem: Problem, settings: Settings, options: Options) -> tuple[Tuned, str]:
    study, detail = _study(design, problem, options)
    ridges = options.ridges or ((0.0,) if options.method else None)
    with _open_pool(study, options) as pool:
        if options.select in ("cv", "validation"):
            return search(pool, study, None, settings, options.alphas, ridges), detail
        n_dispersions = problem.family.n_dispersions
        criterion = Criterion(str(options.select), n_dispersions, *count_units(problem.sample), problem.terms)
        # A criterion knows nothing of penalty factors, which act through the order of the path alone.
        beside = (
            options.local_search and problem.n_candidates <= FEW_CANDIDATES and not options.penalty_factor
        )
        covariance = "correlated" if design.terms.correlated else "diagonal"
        plan = Plan(options.alphas, ridges, beside, False, (settings.centred_slopes,), covariance)
        return find_optimum(pool, study, criterion, settings, plan), detail


def whole_path(
    design: Design, family: Family, options: Options, lambdas: Sequence[float] | None
) -> tuple[Path[Result], list[Model]]:
    """The path at one α and ridge: adaptive, or at the given λ."""
    problem, settings = make_problem(design, design.terms, family, options), _settings(options)
    models, reason = _run_path(problem, settings, options, lambdas)
    return _path(design, problem, settings, models, reason, None), models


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


def _path(
    design: Design,
    problem: Problem,
    settings: Settings,
    models: list[Model],
    reason: str,
    chosen: Model | None,
) -> Path[Result]:
    selection = Selection(
        method="path",
        detail="",
        lam=None,
        alpha=settings.alpha,
        ridge=settings.ridge,
        n_candidates=design.terms.n_fixed,
        kept=_kept(design, problem),
        unshrunk=_unshrunk(design, settings),
        stop_reason=_STOP_REASONS[reason],
        control=settings.control,
    )
    skipped = partial(_skipped_model, problem, settings)
    return Path(PathRecord(design, problem.family, models, selection, skipped, make_result, chosen))


def _kept(design: Design, problem: Problem) -> tuple[str, ...]:
    return tuple(design.term_names[term] for term in np.flatnonzero(problem.least_role).tolist())


def _unshrunk(design: Design, settings: Settings) -> tuple[str, ...]:
    return tuple(design.term_names[term] for term in settings.unshrunk)


def _settings(options: Options) -> Settings:
    alpha, ridge = (options.alphas or AUTO_ALPHAS)[0], (options.ridges or (0.0,))[0]
    return Settings(alpha, ridge, options.max_terms, options.local_search, options.control)


def named_factor(design: Design, options: Options) -> int:
    """The factor whose groups are held out or halved."""
    return 0 if options.by is None else find_factor(design.group_names, options.by, "by")


def _study(design: Design, problem: Problem, options: Options) -> tuple[Study, str]:
    by = named_factor(design, options) if options.holdout == "groups" else None
    if options.select == "cv":
        folds, units = _folds(design, problem, options), options.holdout
        if by is not None and len(design.group_names) > 1:
            units = f"groups of {design.group_names[by]}"
        study = make_study(problem, folds, loss=options.loss, by=by)
        return study, f"{len(folds)}-fold cross-validation ({units} held out)"
    if options.select != "validation":
        return make_study(problem), str(options.select).upper()
    held_out = held_out_sample(design, options.validation, problem.family)
    if by is not None:  # a new group's subgroups are new too
        outer = problem.sample.groups[by].codes
        groups = (
            Groups(np.full_like(new.codes, -1), new.count) if is_nested(old.codes, outer) else new
            for old, new in zip(problem.sample.groups, held_out.groups, strict=True)
        )
        held_out = replace(held_out, groups=tuple(groups))
    detail = f"{np.count_nonzero(held_out.weights)} validation rows"
    return make_study(problem, validation=held_out, loss=options.loss), detail


def _folds(design: Design, problem: Problem, options: Options) -> list[Fold]:
    sample, rows, folds, factor = problem.sample, problem.rows, options.folds, named_factor(design, options)
    if sample.surrogate is not None and not (isinstance(folds, int) and options.holdout == "groups"):
        return from_labels(rows, sample.surrogate.fold)  # the data's rows got them before they were summed
    if isinstance(folds, int):
        binary = problem.family.has_trials and bool(np.isin(sample.y, (0, 1)).all())
        by = factor if options.holdout == "groups" else None
        return deal(sample, rows, folds, by=by, binary=binary, seed=options.seed)
    if isinstance(folds, str):
        raise MixedSelError(
            f"folds must be a count, one label a row (such as data['fold']) or a splitter, not {folds!r}."
        )
    if hasattr(folds, "get_n_splits") or hasattr(folds, "split"):
        return from_splitter(folds, sample, rows, design.position, factor)
    return from_labels(rows, align_rows(design, folds, "folds")[rows])
