"""R's rule for coding the factors in each term, and the hierarchy of terms that follows from it.

A factor is coded by its contrast if the rest of its term, the margin, is spanned by an earlier term, and
otherwise in full. A boolean counts as a factor.

A term's parents are the terms that it contains and those that span its margins. So a model that respects
the hierarchy is coded the same when it is written as a formula of its own.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, combinations

from ..._formula.algebra import Term, spell_term, term_key
from ..._formula.limits import check_computed_size, check_term_width
from ..._formula.syntax import Tree
from .variables import CodedTerm, Variable, has_levels

#: A plain numeric column goes by its name.
Encoded = str | CodedTerm

_BY_INTERCEPT = -1


def code_terms(
    terms: Sequence[Term],
    plain: Collection[Tree],
    booleans: Collection[Tree],
    variables: Mapping[Tree, Variable],
    intercept: bool,
    n_rows: int,
) -> tuple[list[Encoded], dict[int, tuple[int, ...]]]:
    """Code terms that are in increasing order, and find the parents of each.

    `booleans` are those of the `plain` columns that lean on an earlier term, for want of an intercept.
    """
    encoded: list[Encoded] = [term[0] for term in terms]  # type: ignore[misc]
    if not variables:
        return encoded, {}
    places = {term_key(term): place for place, term in enumerate(terms)}
    spanned: dict[frozenset[Tree], int] = {frozenset(): _BY_INTERCEPT} if intercept else {}
    parents: dict[int, tuple[int, ...]] = {}
    width = 0
    for place, term in enumerate(terms):
        if len(term) == 1 and term[0] in plain:
            if term[0] in booleans:
                parents[place] = (spanned[frozenset()],)
            continue
        factors = [variable for variable in term if has_levels(variables[variable])]
        spans = {}
        for factor in factors:
            margin = tuple(variable for variable in term if variable != factor)
            spans[factor] = places.get(term_key(margin), spanned.get(frozenset(margin)))
        full = tuple(variable in spans and spans[variable] is None for variable in term)
        encoded[place] = coded = CodedTerm(tuple(variables[variable] for variable in term), full)
        check_term_width(spell_term(term), coded.width)
        check_computed_size(n_rows, width := width + coded.width)

        contained = (places.get(term_key(part)) for part in _subsets(term, len(term) - 1))
        found = {p for p in chain(contained, spans.values()) if p is not None and p != _BY_INTERCEPT}
        if found:
            parents[place] = tuple(sorted(found))
        for removed in _subsets(factors, len(factors)):
            spanned.setdefault(frozenset(term).difference(removed), place)
    return encoded, parents


def has_factor(term: Encoded) -> bool:
    return not isinstance(term, str) and any(map(has_levels, term.variables))


def _subsets(variables: Sequence[Tree], largest: int) -> Iterator[Term]:
    return chain.from_iterable(combinations(variables, size) for size in range(1, largest + 1))
