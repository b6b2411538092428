"""From a design and the options to the solver's problem: what each term must do, and what it may."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.errors import MixedSelError
from .._core.records import Flags, Terms
from .._design import Design, find_factor, find_terms
from .._families import Family
from .._solver import Nesting, Problem, roles_of
from .options import Options

#: The most columns of a slope that is asked for, and of one that is a candidate only through `.` or `| g`.
_WIDEST_SLOPE, _WIDEST_CANDIDATE = 400, 100
#: Crossed effects outside the largest factor form a dense matrix: at this order, 800 MB and seconds a step.
_MOST_CROSSED = 10_000


def make_problem(design: Design, terms: Terms, family: Family, options: Options) -> Problem:
    present, factors = np.zeros(terms.count, bool), np.ones(terms.count)
    factors[find_terms(design, list(options.penalty_factor), "penalty_factor")] = [
        *options.penalty_factor.values()
    ]
    for term in find_terms(design, options.keep, "keep"):
        if term >= terms.n_fixed:
            raise MixedSelError(
                f"keep names {design.term_names[term]!r}, which is only a slope; use keep_random."
            )
        present[term] = True
    varying = kept_slopes(design, options.keep_random)
    present |= varying.any(axis=0)
    present[[other for term in np.flatnonzero(present).tolist() for other in terms.ancestors(term)]] = True
    if options.select is None:
        present[:], varying = True, terms.may_vary
        _refuse_too_wide(design)
    elif options.size is None and (kept := np.count_nonzero(present[: terms.n_fixed])) > options.max_terms:
        raise MixedSelError(f"{kept} terms are kept, but max_terms={options.max_terms}; raise max_terms.")
    terms = _without_wide_slopes(design, terms, varying)
    _refuse_too_many_crossed(design, varying)
    return Problem(design.sample, terms, family, roles_of(present, varying), factors)


def kept_slopes(design: Design, keep_random: Any) -> Flags:
    """(factors, t) the slopes that `keep_random` names: by factor, or for every factor that allows each."""
    allowed, names = design.terms.may_vary, design.group_names
    kept = np.zeros_like(allowed)
    is_by_factor = isinstance(keep_random, Mapping) and (
        len(names) > 1 or any(name in names for name in keep_random)
    )
    for group, listed in keep_random.items() if is_by_factor else [(None, keep_random)]:
        factors = [find_factor(names, group, "keep_random")] if is_by_factor else list(range(len(names)))
        for term in find_terms(design, listed, "keep_random"):
            if not allowed[factors, term].any():
                name = design.term_names[term]
                raise MixedSelError(
                    f"keep_random names {name!r}, but the formula gives it no random slope; "
                    f"add it inside the bars, as in (1 + {name} || {names[factors[0]]})."
                )
            kept[factors, term] = allowed[factors, term]
    return kept


def _without_wide_slopes(design: Design, terms: Terms, kept: Flags) -> Terms:
    """A variance for each of hundreds of levels takes minutes to fit, and no selection could afford them."""
    widths, wanted = np.diff(terms.start), kept | design.recipe.named_slopes
    for factor, term in np.argwhere(wanted & (widths > _WIDEST_SLOPE)).tolist():
        raise MixedSelError(
            f"A random slope on {design.term_names[term]!r} would have {widths[term]:,} variances, one for "
            f"each column; the limit is {_WIDEST_SLOPE}. Name the slopes that you want, as in (1 + x || "
            f"{design.group_names[factor]}), or merge levels."
        )
    return terms.with_slopes(terms.may_vary & (wanted | (widths <= _WIDEST_CANDIDATE)))


def _refuse_too_wide(design: Design) -> None:
    n = design.sample.nobs
    k = design.terms.start[design.terms.n_fixed] + design.terms.intercept
    if k >= n:
        raise MixedSelError(
            f"select=None fits every term, but the formula has {k} fixed effects for {n} rows. "
            "Leave select out, so that terms are selected, or name fewer."
        )


def _refuse_too_many_crossed(design: Design, kept: Flags) -> None:
    terms, sample = design.terms, design.sample
    widths = kept @ np.diff(terms.start) + [part.intercept for part in terms.random]
    sizes = np.array([groups.count for groups in sample.groups], np.intp)
    counts = widths * sizes
    if counts.sum() - counts.max() <= _MOST_CROSSED:
        return
    nesting = Nesting(np.array([each.codes[sample.weights > 0] for each in sample.groups]), sizes)
    if (crossed := nesting.n_dense(tuple(widths.tolist()))) > _MOST_CROSSED:
        listed = ", ".join(f"{n:,} by {g!r}" for g, n in zip(design.group_names, counts, strict=True))
        raise MixedSelError(
            f"The grouping factors are crossed, with {crossed:,} random effects outside the largest factor "
            f"({listed}); the limit is {_MOST_CROSSED:,}. Drop a factor or its slopes, or merge its groups. "
            "Nested factors, as in school/class, have no such limit."
        )
