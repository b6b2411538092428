"""Select on one half of the groups, and estimate on the other."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._api.fitting import prepare
from .._api.options import Options
from .._core.errors import MixedSelError, warn
from .._core.records import INTERCEPT, Indices, Model, Terms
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
    chosen, selection = halves.select_on(first)

    rest = take_rows(design, halves.rows(second))
    chosen = _with_kept_terms(design, chosen, selection, checked)
    if not resolved.is_linear and checked.method != "quadrature":
        n_rows = int(np.count_nonzero(rest.sample.weights))
        room = min(_MOST_EFFECTS, len(second) // 2, n_rows // len(second) // 2)
        chosen = _with_more_slopes(_slope_candidates(design, checked), chosen, room)
    start = _with_whole_terms(design.terms, chosen)
    try:
        model = widen_by_jackknife(rest.sample, resolved, _estimate(rest, resolved, start, checked))
    except MixedSelError as error:
        raise MixedSelError(
            f"Refitting on {len(second)} of the {len(halves.groups)} groups: {error}"
        ) from None
    _warn_about(rest, model, start.columns)
    detail = f"{selection.detail} on {len(first)} of the {len(halves.groups)} groups"
    return make_result(rest, resolved, model, replace(selection, method="split", detail=detail, ridge=0.0))


def _with_kept_terms(design: Design, model: Model, selection: Selection, options: Options) -> Model:
    """Put back any kept term that the first half could not estimate."""
    kept = find_terms(design, selection.kept, "keep")
    return replace(
        model,
        fixed_terms=np.union1d(model.fixed_terms, kept[kept < design.terms.n_fixed]),
        random_terms=np.union1d(model.random_terms, find_terms(design, options.keep_random, "keep_random")),
    )


def _slope_candidates(design: Design, options: Options) -> Terms:
    terms = design.terms
    if options.select != "auto":
        return terms
    group_level = find_group_level(design.sample, terms)
    return replace(
        terms, may_vary=plausible_slopes(design.sample, terms, group_level, design.recipe.named_slopes)
    )


def _with_more_slopes(terms: Terms, model: Model, room: int) -> Model:
    """Let fixed terms vary, the most significant first, while there are at most `room` random effects."""
    sizes, strength = np.diff(terms.start), np.zeros(len(terms.may_vary))
    plain = model.columns != INTERCEPT
    owners = terms.owners(model.columns[plain])
    np.add.at(strength, owners, (model.beta**2 / np.diag(model.cov_beta))[plain])
    varying = list(model.random_terms)
    room -= terms.random_intercept + sizes[model.random_terms].sum()
    for term in sorted(np.setdiff1d(model.fixed_terms, varying), key=lambda term: -strength[term]):
        if terms.may_vary[term] and sizes[term] <= room:
            varying.append(term)
            room -= sizes[term]
    return replace(model, random_terms=np.array(sorted(varying), dtype=np.intp))


def _with_whole_terms(terms: Terms, model: Model) -> Model:
    """The model's terms with no estimates, and with the columns that were aliased in its half put back."""

    def columns(chosen: Indices, intercept: bool) -> Indices:
        plain = [column for term in chosen for column in range(terms.start[term], terms.start[term + 1])]
        return np.array([INTERCEPT] * intercept + plain, dtype=np.intp)

    fixed = columns(model.fixed_terms, terms.intercept)
    random = columns(model.random_terms, terms.random_intercept)
    return replace(
        model,
        columns=fixed,
        beta=np.zeros(len(fixed)),
        random_columns=random,
        cov_re=np.zeros((len(random), len(random))),
    )


def _estimate(design: Design, family: Family, start: Model, options: Options) -> Model:
    sample, control = design.sample, options.control
    correlated = (design.correlated or start.correlated) and len(start.random_columns) > 1
    usual = "reml" if family.is_linear else "ml" if options.select == "auto" else "laplace"
    with single_fit(options.progress, 1) as (poll, _):
        if not (correlated or family.has_likelihood):
            return fit_terms(sample, design.terms, family, start, control, poll)
        model = refit(
            sample, family, start, method=options.method or usual, correlated=correlated, control=control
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
