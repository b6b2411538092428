"""Warnings about a fitted model. Each cause gives one warning, which says what to do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.errors import warn
from .._core.records import INTERCEPT, Indices, Model
from .._design import Design
from .._families import Family
from .._formula.algebra import spell_term
from .._formula.syntax import spell
from .._results import Selection
from .counts import offset_looks_unlogged, overdispersion
from .leaks import copies_of_response, row_counters
from .nesting import reused_labels

#: Separation by more terms than this is just where a long path ends, and its stop reason says so.
_FEW_TERMS = 3


def warn_about_fit(design: Design, family: Family, model: Model, selection: Selection) -> None:
    _warn_about_aliases(design, model, selection)
    if selection.method == "lam" and not selection.stop_reason.startswith("lambdas"):
        warn(
            f"The path stopped before the solution at lam={model.lam:g} ({selection.stop_reason}), "
            "so this is its last model. Use a larger lam, or a larger max_terms."
        )
    for outer, inner in reused_labels(design.sample, family, model):
        _warn_about_labels(design, outer, inner)
    counters = _unmeant(design, _terms_of(design, row_counters(design, model)), selection)
    for term in counters:
        _warn_about_counter(design, term)
    if offset_looks_unlogged(design, family):
        _warn_about_offset(design, family)
    elif model.separated:
        _warn_about_separation(_separating_terms(design, model))
    elif copies := [t for t in _terms_of(design, copies_of_response(design, model)) if t not in counters]:
        _warn_about_copies(design, copies)
    elif model.saturated:
        warn(
            "The model leaves almost no residual variation, so its variances were held at a bound, and they, "
            "the standard errors and the likelihood are unreliable. Check for a column that leaks the "
            "response, or allow fewer terms or random slopes."
        )
    elif not model.converged:
        _warn_about_convergence("The fit")
    elif dispersion := overdispersion(design.sample, family, model):
        _warn_about_dispersion(family, dispersion)


def warn_about_path(design: Design, models: Sequence[Model]) -> None:
    first = next((model for model in models if model.separated), None)
    if first is not None and len(terms := _separating_terms(design, first)) <= _FEW_TERMS:
        _warn_about_separation(terms)
    if count := sum(not (model.converged or model.separated or model.saturated) for model in models):
        _warn_about_convergence(f"The fit of {count} of the path's {len(models)} models (see path.table)")


def _warn_about_aliases(design: Design, model: Model, selection: Selection) -> None:
    names, start, kept = design.term_names, design.terms.start, set(selection.kept)
    wanted = set(model.fixed_terms)
    if selection.method is None or kept:
        wanted |= {
            term
            for term, name in enumerate(names[: design.terms.n_fixed])
            if selection.method is None or name in kept
        }
    lost = {column for term in wanted for column in range(start[term], start[term + 1])} - set(model.columns)
    if lost:
        warn(
            "Left out of the model as linear combinations of its other columns: "
            f"{_listed([design.column_names[column] for column in sorted(lost)])}. "
            "Remove the redundant terms from the formula, or centre the variables of a polynomial."
        )


def _unmeant(design: Design, terms: Indices, selection: Selection) -> list[int]:
    """Time can count the rows too, so a term that is kept, or named and fitted as written, is meant."""
    recipe, named = design.recipe, design.recipe.named if selection.method is None else ()
    free = (term for term in terms.tolist() if design.term_names[term] not in selection.kept)
    return [term for term in free if recipe.written[recipe.source[term]][0] not in named]


def _warn_about_counter(design: Design, term: int) -> None:
    name, written = design.term_names[term], design.recipe.written[design.recipe.source[term]]
    warn(
        f"{name!r} is in the model, but only counts the rows, so it stands for the order of the data, which "
        f"can leak the response. Leave it out with '- {spell_term(written)}' or, if it is a real variable "
        f"such as time, pass keep=[{name!r}]."
    )


def _warn_about_labels(design: Design, outer: int, inner: int) -> None:
    big, small = (spell_term(design.encoder.groupings[factor].columns) for factor in (outer, inner))
    warn(
        f"The labels of {small} are reused in different groups of {big}, and the formula crosses the two, so "
        f"it takes the same label for the same group. The data suggest otherwise: if {small} is nested in "
        f"{big}, write {big}/{small} after the bar. If they are crossed, add the factor {big}:{small}."
    )


def _warn_about_copies(design: Design, terms: Sequence[int]) -> None:
    names = [design.term_names[term] for term in terms]
    warn(
        f"The model has a copy of the response {design.response_name!r}, perhaps in other units or "
        f"transformed: {_listed(names)}. That leaves almost no residual variation for real predictors to "
        "explain, so the other estimates mean nothing. Remove it from the formula or from the data."
    )


def _warn_about_offset(design: Design, family: Family) -> None:
    offset, parts = design.sample.offset, design.encoder.offsets
    name = spell(parts[0].tree) if len(parts) == 1 else "exposure"
    warn(
        f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, and looks like an exposure that was "
        f"not logged. An offset is added on the scale of the {family.link.name} link, so these estimates are "
        f"likely to be wrong. Write offset(log({name})) in the formula, or pass the logarithm as offset=."
    )


def _warn_about_dispersion(family: Family, dispersion: float) -> None:
    other = f"family={family.overdispersed_form!r} or " if family.overdispersed_form else ""
    warn(
        f"Overdispersion: the residuals vary {dispersion:,.1f} times as much as the {family.name} family "
        "allows, so the standard errors are too small and selection keeps too many terms. "
        f"Use {other}dispersion='estimate'."
    )


def _warn_about_separation(terms: Sequence[str]) -> None:
    warn(
        f"Separation: some rows are predicted perfectly by {_listed(terms)}. The estimates were held finite, "
        "but under separation their size and standard errors mean little. Check for a column that leaks the "
        "response, merge rare levels, or use ridge=0.05."
    )


def _warn_about_convergence(subject: str) -> None:
    warn(
        f"{subject} did not converge, so the estimates may be off. Raise the limits, as in "
        "control=mixedsel.Control(max_iter=1000, max_pql_iter=1000), or allow fewer random slopes."
    )


def _separating_terms(design: Design, model: Model) -> list[str]:
    """The terms whose standard errors, per standard deviation of their columns, are the vast ones."""
    slopes = model.columns != INTERCEPT
    columns = model.columns[slopes]
    spread = np.array([design.sample.x[:, column].std() for column in columns])
    errors = np.sqrt(np.abs(np.diag(model.cov_beta)[slopes])) * spread
    vast = columns[errors >= 0.05 * errors.max(initial=0)]
    return [design.term_names[term] for term in _terms_of(design, vast)] or ["Intercept"]


def _terms_of(design: Design, columns: Sequence[int] | Indices) -> Indices:
    return np.unique(design.terms.owners(np.asarray(columns, np.intp)))


def _listed(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
