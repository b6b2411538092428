"""Select on one half of the groups, and estimate on the other."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._api.fitting import prepare
from .._api.options import Options
from .._api.problem import kept_slopes
from .._core.criteria import count_units
from .._core.errors import MixedSelError, warn
from .._core.records import INTERCEPT, Flags, Indices, Model, RandomEffects, Sample, Terms, count_covariances
from .._design import Design, find_terms, take_rows
from .._families import Family
from .._refit import check_method, refit, warn_about_laplace, widen_by_jackknife
from .._results import Result, Selection, make_result
from .._runtime.parallel import single_fit
from .._solver import fit_terms
from .._tuning import find_group_level, plausible_slopes
from .halves import Halves, selection_options

_MOST_EFFECTS = 10  # slopes are added to the selected random effects only up to this many in all


def split_inference(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    weights: Any = None,
    offset: Any = None,
    dispersion: str | None = None,
    missing: str = "drop",
    **options: Any,
) -> Result:
    """Select on a random half of the groups and refit on the other, for intervals valid after selection.

    Unless `method` says otherwise, the refit is by REML for a Gaussian response, and for others by the
    Laplace likelihood or, under ``select="auto"`` with one random effect, by quadrature. A standard error is
    raised to the leave-one-group-out jackknife's where that is larger, in case a random slope was missed.
    With any link but the identity, a missed slope would also bias the coefficients. So there the selected
    terms all get the random slopes that the formula allows, as far as the groups can carry them.

    With several grouping factors, the groups of the first are halved, or of the one named by `by`. A factor
    that crosses or contains it has groups in both halves. The intervals of a term that is constant within
    those groups, or has a slope by them, then do not allow for the selection, and a warning names it.

    Parameters
    ----------
    formula, data, family, weights, offset, dispersion, missing
        As in `fit`. There must be at least 6 groups, and 20 or more are best.
    **options
        Any other keyword of `fit`. `seed` also draws the halves; fix it before looking at any result.

    Returns
    -------
    Result
        The selected terms, with estimates, rows and groups from the second half alone. Its `path` and
        `tuning` are those of the first half.
    """
    checked = selection_options("split_inference", options)
    design, resolved = prepare(
        formula, data, family, weights=weights, offset=offset, dispersion=dispersion, missing=missing
    )
    if checked.method:
        check_method(resolved, checked.method)
    halves = Halves.of("split_inference", design, resolved, checked)
    first, second = halves.draw(np.random.default_rng(checked.seed))
    chosen, selection, path = halves.select_on(first)

    rest = take_rows(design, halves.rows(second))
    fixed, varying = _with_kept_terms(design, chosen, selection, checked)
    if not resolved.is_linear and checked.method != "quadrature":
        varying = _with_more_slopes(_slope_candidates(design, checked), rest.sample, chosen, fixed, varying)
    start = _unfitted(design.terms, chosen, fixed, varying)
    try:
        model = widen_by_jackknife(
            rest.sample, resolved, _estimate(rest, resolved, start, checked), halves.factor
        )
    except MixedSelError as error:
        raise MixedSelError(
            f"Refitting on {len(second)} of the {len(halves.groups)} groups: {error}"
        ) from None
    _warn_about(rest, model, start.columns)
    factor = f" of {design.group_names[halves.factor]}" * (len(design.group_names) > 1)
    detail = f"on {len(first)} of the {len(halves.groups)} groups{factor}, by {selection.detail}"
    selection = _with_shared_groups(halves, first, model, selection)
    selection = replace(selection, method="split", detail=detail, ridge=0.0)
    return make_result(rest, resolved, model, selection, path)


def _with_shared_groups(halves: Halves, first: Indices, model: Model, selection: Selection) -> Selection:
    """Note the factors with groups in both halves, and the terms that the split therefore cannot protect.

    A term that is constant within such groups, or varies by them, was selected on the same random effects
    that now decide its estimate.
    """
    design, sample = halves.design, halves.design.sample
    is_first, live = np.isin(sample.groups[halves.factor].codes, first), sample.weights > 0
    shared = [
        factor
        for factor, groups in enumerate(sample.groups)
        if len(model.random[factor].columns)
        and len(np.intersect1d(groups.codes[live & is_first], groups.codes[live & ~is_first]))
    ]
    if not shared:
        return selection
    at_risk = np.array(find_group_level(sample, design.terms)[shared].any(axis=0))
    for factor in shared:
        at_risk[model.random[factor].terms] = True
    names = (design.term_names[term] for term in model.fixed_terms if at_risk[term])
    exposed = tuple(name for name in names if name not in selection.kept)
    groups = tuple(design.group_names[factor] for factor in shared)
    if exposed:
        warn(
            f"Both halves have the same groups of {', '.join(map(repr, groups))}, so the intervals of "
            f"{', '.join(map(repr, exposed))}, which are constant within those groups or vary by them, do "
            f"not allow for the selection. For those terms, split with by={groups[0]!r}."
        )
    return replace(selection, shared=groups, exposed=exposed)


def _with_kept_terms(
    design: Design, model: Model, selection: Selection, options: Options
) -> tuple[Indices, Flags]:
    """The fixed terms and (factors, t) the slopes, with any kept ones that the first half could not fit."""
    kept, varying = find_terms(design, selection.kept, "keep"), kept_slopes(design, options.keep_random)
    for flags, effects in zip(varying, model.random, strict=True):
        flags[effects.terms] = True
    return np.union1d(model.fixed_terms, kept[kept < design.terms.n_fixed]), varying


def _slope_candidates(design: Design, options: Options) -> Terms:
    terms = design.terms
    if options.select != "auto":
        return terms
    group_level = find_group_level(design.sample, terms)
    return terms.with_slopes(plausible_slopes(design.sample, terms, group_level, design.recipe.named_slopes))


def _with_more_slopes(terms: Terms, sample: Sample, model: Model, fixed: Indices, varying: Flags) -> Flags:
    """Let fixed terms vary, the most significant first, as far as each factor's groups can carry them."""
    sizes, strength, varying = np.diff(terms.start), np.zeros(terms.count), varying.copy()
    plain = model.columns != INTERCEPT
    np.add.at(strength, terms.owners(model.columns[plain]), (model.beta**2 / np.diag(model.cov_beta))[plain])
    n_rows, n_groups = count_units(sample)
    for part, flags, m in zip(terms.random, varying, n_groups, strict=True):
        room = min(_MOST_EFFECTS, m // 2, n_rows // m // 2) - part.intercept - sizes[flags].sum()
        for term in sorted(fixed[~flags[fixed]], key=lambda term: -strength[term]):
            if part.may_vary[term] and sizes[term] <= room:
                flags[term] = True
                room -= sizes[term]
    return varying


def _unfitted(terms: Terms, model: Model, fixed: Indices, varying: Flags) -> Model:
    """These terms, whole, with no estimates. A factor's effects are correlated if the model chose so."""
    random = []
    for part, flags, effects in zip(terms.random, varying, model.random, strict=True):
        slopes = np.flatnonzero(flags)
        q = len(columns := terms.columns_of(slopes, part.intercept))
        blocks = np.arange(q) * (terms.correlated or not effects.correlated)
        random.append(RandomEffects(slopes, columns, np.zeros((q, q)), np.zeros((0, q)), blocks))
    columns = terms.columns_of(fixed, terms.intercept)
    return replace(
        model, fixed_terms=fixed, columns=columns, beta=np.zeros(len(columns)), random=tuple(random)
    )


def _estimate(design: Design, family: Family, start: Model, options: Options) -> Model:
    sample, control = design.sample, options.control
    blocks = start.blocks if start.correlated else design.terms.written_blocks(start)
    usual = "reml" if family.is_linear else "ml" if options.select == "auto" else "laplace"
    with single_fit(options.progress, 1) as (poll, _):
        if not (count_covariances(blocks) or family.has_likelihood):
            return fit_terms(sample, design.terms, family, start, control, poll)
        model = refit(
            sample, family, start, method=options.method or usual, correlated=blocks, control=control
        )
        warn_about_laplace(sample, family, model, control)
        return model


def _warn_about(design: Design, model: Model, wanted: Indices) -> None:
    if lost := [design.column_names[column] for column in np.setdiff1d(wanted, model.columns)]:
        warn(
            f"No estimate for {', '.join(map(repr, lost))}: empty, constant or collinear in the half of the "
            "groups used for inference. If a factor's reference level is missing there, its other "
            "coefficients are contrasts with the level named here. Merge rare levels, or drop the term."
        )
    if model.separated:
        warn(
            "Separation in the half of the groups used for inference: some terms predict the response "
            "perfectly there, so their intervals are not valid. Merge rare levels, or lower max_terms."
        )
    elif not model.converged:
        warn("The refit did not converge, so its intervals may be wrong. Allow fewer random slopes.")
