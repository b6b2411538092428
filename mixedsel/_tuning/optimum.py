"""The model that minimises a criterion: along a path, then beside it, then over the forms of covariance."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core.control import Control
from .._core.criteria import Criterion
from .._core.errors import MixedSelError
from .._core.records import Blocks, Model, count_covariances
from .._refit import plain_method, refit
from .._runtime.parallel import Pool
from .._solver import Poll, Problem, Settings
from .search import Tuned, search
from .segments import Study
from .shortcuts import stands_out
from .subsets import search_subsets

#: With this many candidates or fewer, every change of one term is fitted.
FEW_CANDIDATES = 25
_RUNNERS_UP = 10  # of more candidates, the path's next few are tried beside those that it chose
_MOST_FINALISTS = 4  # models that are refitted with correlations
_WRITTEN_MARGIN = 10.0  # what correlations that the formula asks for may add to a slope's gain
_MOST_CORRELATED = 8  # random effects; the price of more correlations is out of any sample's reach


@dataclass(frozen=True)
class Plan:
    """How far to search for a criterion's optimum."""

    alphas: Sequence[float] | None
    ridges: Sequence[float] | None
    beside_path: bool  #: go on from the path's best model
    nested_slopes: bool  #: a term varies only if its parents do
    centrings: tuple[bool, ...]  #: a search for each: are slopes priced about their columns' means?
    covariance: str  #: "diagonal", "correlated", or "free" for whichever has the lower BIC


def find_optimum(
    pool: Pool[Study], study: Study, criterion: Criterion, settings: Settings, plan: Plan
) -> Tuned:
    searches = []
    for centred in plan.centrings:
        priced = replace(criterion, correlated=centred or plan.covariance == "correlated")
        tuned = search(
            pool, study, priced, replace(settings, centred_slopes=centred), plan.alphas, plan.ridges
        )
        models = [tuned.score.model]
        if plan.beside_path and (candidates := _candidates(study.problem, tuned)):
            pairs = study.problem.n_candidates <= FEW_CANDIDATES or not stands_out(study.problem, tuned.curve)
            task = (tuned.curve.settings, priced, models[0], candidates, plan.nested_slopes, pairs)
            models = pool.map(_search_beside, [task])[0] or models
        searches.append((tuned.ending_in(models[0], priced(models[0])), models))
    home = searches[0][0]
    if plan.covariance == "diagonal" or home.curve.settings.ridge or not home.score.model.converged:
        return home
    return _settle_covariance(study.problem, criterion, searches, plan.covariance == "free")


def _candidates(problem: Problem, tuned: Tuned) -> list[int]:
    """All the terms if they are few; or else the chosen ones and the next on the path, if those are."""
    open_terms = np.flatnonzero(problem.least_role != problem.most_role)
    if problem.n_candidates <= FEW_CANDIDATES:
        return open_terms.tolist()
    chosen = tuned.score.model.terms.tolist()
    if np.count_nonzero(problem.least_role[chosen] == 0) > FEW_CANDIDATES:
        return []
    seen = dict.fromkeys(chosen)
    for score in tuned.curve.scores:
        if len(seen) < len(chosen) + _RUNNERS_UP:
            seen.update(dict.fromkeys(score.model.terms.tolist()))
    return np.intersect1d(open_terms, np.array([*seen], np.intp)).tolist()


def _search_beside(
    study: Study, task: tuple[Settings, Criterion, Model, list[int], bool, bool], poll: Poll
) -> list[Model]:
    return [subset.model for subset in search_subsets(study.problem, study.whole, *task, poll)]


def _settle_covariance(
    problem: Problem, criterion: Criterion, searches: list[tuple[Tuned, list[Model]]], free: bool
) -> Tuned:
    """Refit the best few models with correlations, and take the lowest criterion."""
    home = searches[0][0]
    finalists: dict[Hashable, tuple[Tuned, Model]] = {}
    reach = min(tuned.score.loss for tuned, _ in searches) + (1e-6 if free else _WRITTEN_MARGIN)
    for tuned, models in searches:
        for model in _finalists(models, criterion, reach, free):
            finalists.setdefault(model.roles, (tuned, model))
    if not any(model.may_correlate for _, model in finalists.values()):
        return min((tuned for tuned, _ in searches), key=lambda tuned: tuned.score.loss)
    control = home.curve.settings.control
    fits = [
        (tuned, fit)
        for tuned, model in finalists.values()
        for fit in covariance_forms(problem, model, free, control)
    ]
    if not any(fit.roles[1:] == home.score.model.roles[1:] for _, fit in fits):
        return home  # its own refit failed, so there is nothing to compare with
    tuned, best = min(fits, key=lambda pair: criterion(pair[1]))
    return tuned.ending_in(best, criterion(best))


def _finalists(models: list[Model], criterion: Criterion, reach: float, free: bool) -> list[Model]:
    """A search's best model, the best without slopes, and those that correlations could lift past them.

    Correlations that the formula did not ask for settle the slopes only, and bring in no fixed effect.
    """
    varying = [model for model in models if model.may_correlate and criterion(model) <= reach]
    if free:
        varying = [model for model in varying if model.roles[0] == models[0].roles[0]]
    plain = [model for model in models if not model.may_correlate]
    return [models[0], *sorted(varying, key=criterion)[:_MOST_FINALISTS], *plain[:1]]


def covariance_forms(problem: Problem, model: Model, free: bool, control: Control) -> list[Model]:
    """The sound fits by likelihood of a model's terms: with the formula's correlations or, if `free`, any."""
    family, method, fits = problem.family, plain_method(problem.family), []
    forms = _free_forms(model) if free else [problem.terms.written_blocks(model)]
    for blocks in forms if family.has_likelihood else ():
        if family.is_linear and not (count_covariances(blocks) or model.has_correlations):
            fits.append(model)
            continue
        try:
            fit = refit(problem.sample, family, model, method=method, correlated=blocks, control=control)
        except MixedSelError:  # the rows cannot carry the correlations
            continue
        if fit.converged and not fit.separated:
            fits.append(fit)
    return fits


def _free_forms(model: Model) -> list[Blocks]:
    """The diagonal model; each factor's effects correlated by themselves; and those of all the factors."""
    diagonal = [np.arange(len(effects.columns)) for effects in model.random]
    able = [factor for factor, blocks in enumerate(diagonal) if 1 < len(blocks) <= _MOST_CORRELATED]
    choices = [[], *([factor] for factor in able), *[able] * (len(able) > 1)]
    return [tuple(blocks * (f not in chosen) for f, blocks in enumerate(diagonal)) for chosen in choices]
