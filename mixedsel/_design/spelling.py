"""Between terms and text: find terms by name, and write a model as a formula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._core.errors import MixedSelError, did_you_mean
from .._core.records import INTERCEPT, Indices, Model, RandomEffects
from .._formula.algebra import Term, spell_term, term_key
from .._formula.syntax import children, is_chain, parse, spell, walk
from .records import Design


def find_terms(design: Design, names: Iterable[str] | str, argument: str) -> Indices:
    """The terms with these names, in the order given. Any spelling that a formula takes will do."""
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not wanted:
        return np.empty(0, dtype=np.intp)
    places = {name: place for place, name in enumerate(design.term_names)}
    found = (str(name) if str(name) in places else _respelt(design, name, argument) for name in wanted)
    return np.array([places[name] for name in found], dtype=np.intp)


def find_factor(names: Sequence[str], given: Any, argument: str) -> int:
    """The grouping factor with this name. The columns of `a:b` may come in any order.

    The inner factor of `a/b` also answers to `b`, if no other does.
    """
    if isinstance(given, str):
        columns = [name.split(":") for name in names]
        for matches in (
            [name == given for name in names],
            [set(each) == set(given.split(":")) for each in columns],
            [each[-1] == given for each in columns],
        ):
            if sum(matches) == 1:
                return matches.index(True)
    raise MixedSelError(
        f"{argument} names {given!r}, which is not one of the grouping factors {list(names)}."
        f"{did_you_mean(given, names)}"
    )


def lme4_formula(design: Design, model: Model) -> str:
    """The formula in lme4's syntax that gives this model when it is fitted as written."""
    recipe, terms, fixed_terms = design.recipe, design.terms, model.fixed_terms
    places = set(recipe.source[list(fixed_terms)].tolist())
    places.update(place for term in fixed_terms for place in recipe.silent_parents.get(term, ()))
    fixed = [spell_term(recipe.written[place]) for place in sorted(places)]
    if not (terms.intercept and fixed):
        fixed.insert(0, str(int(terms.intercept)))
    fixed += [f"offset({spell(offset.tree)})" for offset in design.encoder.offsets]
    bars = [bar for factor, effects in enumerate(model.random) for bar in _bars(design, factor, effects)]
    return f"{spell(recipe.response.tree)} ~ {' + '.join(fixed + bars)}"


def _bars(design: Design, factor: int, effects: RandomEffects) -> list[str]:
    """A bar for each covariance block that has correlations, and one for all the other effects."""
    recipe, group = design.recipe, spell_term(design.encoder.groupings[factor].columns)
    terms = [INTERCEPT] * design.terms.random[factor].intercept + effects.terms.tolist()
    owners, (names, sizes) = (
        design.terms.owners(effects.columns),
        np.unique(effects.blocks, return_counts=True),
    )
    blocks = [np.unique(owners[effects.blocks == name]).tolist() for name in names[sizes > 1]]
    if effects.has_correlations and not effects.correlated:
        blocks = [terms]
    rest = [term for term in terms if not any(term in block for block in blocks)]
    bars = [(block, "|") for block in blocks]
    if rest or not blocks:
        bars.append((rest, "|" if rest == [INTERCEPT] else "||"))

    def spelt(block: list[int]) -> str:
        slopes = [spell_term(recipe.written[recipe.source[term]]) for term in block if term != INTERCEPT]
        return " + ".join([str(int(INTERCEPT in block)), *slopes])

    return [f"({spelt(block)} {bar} {group})" for block, bar in sorted(bars)]


def _respelt(design: Design, given: Any, argument: str) -> str:
    """The name of the candidate that `given` is another spelling of."""
    recipe, name = design.recipe, str(given)
    if name not in design.set_aside:
        with suppress(MixedSelError):
            tree = parse(name)
            key = term_key(children(tree) if is_chain(tree, ":") else (tree,))
            pairs = zip(recipe.written, recipe.written_names, strict=True)
            name = next((written for term, written in pairs if term_key(term) == key), name)
    if name in design.term_names:
        return name
    raise MixedSelError(f"{argument} names {given!r}, {_why_not(design, name)}")


def _why_not(design: Design, name: str) -> str:
    if name in design.set_aside:
        return f"which is no candidate: it was set aside ({design.set_aside[name]}). Leave it out."
    if name in ("Intercept", "(Intercept)"):
        return "but the intercepts are never selected or penalised; the formula decides on them."
    if name in design.column_names:
        term = np.searchsorted(design.terms.start, design.column_names.index(name), side="right") - 1
        return f"which is one column of a term. Terms enter whole, so name {design.term_names[int(term)]!r}."
    users = (k for k, place in enumerate(design.recipe.source) if _uses(design.recipe.written[place], name))
    if (user := next(users, None)) is not None:
        return f"which is not a term by itself. Did you mean {design.term_names[user]!r}?"
    return f"which is not a term of the formula.{did_you_mean(name, design.term_names)}"


def _uses(term: Term, column: str) -> bool:
    return any(part == column for variable in term for part in walk(variable))
