"""From the terms that a formula writes to the candidates: what is left once the redundant ones are gone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..._core.errors import MixedSelError, warn
from ..._core.records import Flags, Floats, Indices, Terms
from ..._data.names import effect_names
from ..._formula.algebra import Term, spell_term, term_key
from ..._formula.formula import Expansion, Outline
from ..._formula.syntax import label, spell
from .coding import Encoded, has_factor
from .matrix import drop_columns, term_starts
from .redundancy import Redundancy, find_redundancy
from .variables import CodedTerm, Factor

Parents = Mapping[int, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The terms that can be selected, with their columns and names."""

    x: Floats
    terms: Terms
    encoded: list[Encoded]
    term_names: list[str]
    column_names: list[str]
    set_aside: dict[str, str]
    written_names: list[str]
    source: Indices  #: each candidate's place among the written terms
    silent_parents: Parents


def find_candidates(
    expansion: Expansion, encoded: Sequence[Encoded], parents: Parents, x: Floats, live: Flags
) -> Candidates:
    """Set aside what is constant or repeated in the `live` rows. This overwrites `x`."""
    starts = term_starts(encoded)
    coded = {place: term for place, term in enumerate(encoded) if isinstance(term, CodedTerm)}
    may_alias = [place for place, term in coded.items() if len(term.full) > 1 or not _is_clean(term, live)]
    found = find_redundancy(x, starts, np.flatnonzero(live), expansion.intercept, may_alias)
    names, column_names = _names(expansion.terms, encoded, coded, starts)

    stays = np.ones(len(encoded), dtype=bool)
    stays[list(found.twins)] = False
    reasons = {names[place]: _reason(twin, names) for place, twin in sorted(found.twins.items())}
    trimmed = list(encoded)
    for place, term in coded.items():
        kept = found.keep[starts[place] : starts[place + 1]]
        if stays[place] and not kept.all():
            trimmed[place] = replace(term, kept=tuple(np.flatnonzero(kept).tolist()))
            for column in starts[place] + np.flatnonzero(~kept):
                reasons[column_names[column]] = "empty, or aliased within its term"

    trimmed = list(compress(trimmed, stays.tolist()))
    hierarchy, silent = _renumbered(parents, found, stays, encoded)
    may_vary = _may_vary(expansion, found, names)[stays]
    return Candidates(
        x=drop_columns(x, found.keep),
        terms=Terms(
            term_starts(trimmed), may_vary, hierarchy, expansion.intercept, expansion.random_intercept
        ),
        encoded=trimmed,
        term_names=list(compress(names, stays.tolist())),
        column_names=list(compress(column_names, found.keep.tolist())),
        set_aside=reasons,
        written_names=names,
        source=np.flatnonzero(stays),
        silent_parents=silent,
    )


def check_random_part(parts: Outline, expansion: Expansion, candidates: Candidates) -> bool:
    """Refuse random effects that cannot be fitted as written, and say whether they are correlated."""
    terms, group = candidates.terms, spell_term(parts.group)
    declined = [bar.text for bar in parts.bars] == [f"0 || {group}"]
    if not (terms.random_intercept or terms.may_vary.any() or declined):
        raise MixedSelError(
            f"The formula leaves {group} with no possible random effect: no intercept, and no slope that is "
            f"not set aside. Add (1 | {group}), or write (0 || {group}) if you mean to have none."
        )
    if not expansion.slopes:
        return False
    varying = {term_key(expansion.terms[candidates.source[k]]): k for k in np.flatnonzero(terms.may_vary)}
    if terms.intercept and not terms.random_intercept:
        _check_reference_levels([candidates.encoded[k] for k in varying.values()], group)
    widths = np.diff(terms.start)
    sizes = [
        intercept + sum(widths[varying[key]] for key in map(term_key, slopes) if key in varying)
        for intercept, slopes in expansion.blocks
    ]
    correlated = bool(max(sizes, default=0) > 1)
    if correlated and len(parts.bars) > 1:
        raise MixedSelError(
            "The random effects must be all correlated or all uncorrelated, but "
            f"{' + '.join(f'({bar.text})' for bar in parts.bars)} correlates only some. Write one part: "
            f"(1 + a + b | {group}) or (1 + a + b || {group})."
        )
    return correlated


def named_slopes(expansion: Expansion, candidates: Candidates) -> list[int]:
    """The candidates whose slopes are written out, not brought in by the dot or the shorthand."""
    named = set(map(term_key, expansion.named_slopes))
    places = enumerate(candidates.source.tolist()) if named else ()
    return [term for term, place in places if term_key(expansion.terms[place]) in named]


def _check_reference_levels(slopes: list[Encoded], group: str) -> None:
    for term in slopes:
        if isinstance(term, CodedTerm) and len(term.full) == 1 and isinstance(term.variables[0], Factor):
            name = spell(term.variables[0].expression.tree)
            raise MixedSelError(
                f"Without a random intercept, the reference level of {name} would have no random effect. "
                f"Write (1 + {name} || {group}), or give each level its own effects with "
                f"'0 + {name} + (0 + {name} || {group})'."
            )


def _is_clean(main_effect: CodedTerm, live: Flags) -> bool:
    """A factor by itself has independent columns, unless some level has no weight."""
    return has_factor(main_effect) and bool(live.all())


def _reason(twin: int | None, names: Sequence[str]) -> str:
    return "constant" if twin is None else f"duplicate of {names[twin]}"


def _names(
    written: Sequence[Term], encoded: Sequence[Encoded], coded: Mapping[int, CodedTerm], starts: Indices
) -> tuple[list[str], list[str]]:
    """The names of the written terms and of their columns. A data column has first claim to its own."""
    names = [
        e if isinstance(e, str) else ":".join(map(label, t)) for t, e in zip(written, encoded, strict=True)
    ]
    own = (place for place, term in enumerate(written) if len(term) == 1 and isinstance(term[0], str))
    names = effect_names(names, own)
    if not coded:
        return names, names
    columns: list[str] = []
    for place, name in enumerate(names):
        columns += coded[place].column_names() if place in coded else [name]
    return names, effect_names(columns, (starts[k] for k in range(len(names)) if k not in coded))


def _renumbered(
    parents: Parents, found: Redundancy, stays: Flags, encoded: Sequence[Encoded]
) -> tuple[Parents, Parents]:
    """The parents among the candidates, where a duplicate's twin stands in for it, and those set aside."""

    def ancestors(place: int) -> Iterator[int]:
        pending, seen = list(parents[place]), set(parents[place])
        while pending:
            yield (parent := pending.pop())
            if not stays[parent]:
                more = {*parents.get(parent, ()), found.twins[parent]} - seen - {None}
                seen |= more  # type: ignore[arg-type]
                pending += more  # type: ignore[arg-type]

    number = (np.cumsum(stays) - 1).tolist()
    hierarchy, silent = {}, {}
    for place in filter(stays.__getitem__, parents):
        above = sorted(ancestors(place))
        if present := tuple(number[parent] for parent in above if stays[parent]):
            hierarchy[number[place]] = present
        leans = isinstance(encoded[place], str) or has_factor(encoded[place])  # a column, only if boolean
        if leans and (absent := tuple(p for p in above if not stays[p])):
            silent[number[place]] = absent
    return hierarchy, silent


def _may_vary(expansion: Expansion, found: Redundancy, names: Sequence[str]) -> Flags:
    """Which written terms may vary. A duplicate hands its slope to its twin."""
    if expansion.slopes is None:
        return np.ones(len(names), dtype=bool)
    if not expansion.slopes:
        return np.zeros(len(names), dtype=bool)
    may_vary = np.array([term_key(term) in expansion.slopes for term in expansion.terms], dtype=bool)
    named = set(map(term_key, expansion.named_slopes))
    for place, twin in found.twins.items():
        if twin is not None:
            may_vary[twin] |= may_vary[place]
        if term_key(expansion.terms[place]) in named:
            fate = "has no random slope" if twin is None else f"its random slope goes to {names[twin]}"
            warn(f"{names[place]!r} is set aside ({_reason(twin, names)}), and {fate}.")
    return may_vary
