"""From the terms that a formula writes to the candidates: what is left once the redundant ones are gone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from ..._core.errors import MixedSelError, warn
from ..._core.records import INTERCEPT, Flags, Floats, Indices, RandomPart, Terms
from ..._data.names import effect_names
from ..._formula.algebra import Term, TermSet, spell_term, term_key
from ..._formula.formula import Expansion, Outline, Varying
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
    random = tuple(_random_part(varying, expansion, found, stays, trimmed) for varying in expansion.random)
    _warn_of_lost_slopes(expansion, found, names)
    return Candidates(
        x=drop_columns(x, found.keep),
        terms=Terms(term_starts(trimmed), hierarchy, expansion.intercept, random),
        encoded=trimmed,
        term_names=list(compress(names, stays.tolist())),
        column_names=list(compress(column_names, found.keep.tolist())),
        set_aside=reasons,
        written_names=names,
        source=np.flatnonzero(stays),
        silent_parents=silent,
    )


def check_random_part(parts: Outline, expansion: Expansion, candidates: Candidates) -> None:
    """Refuse random effects that cannot be fitted as written."""
    for factor, (varying, part) in enumerate(zip(expansion.random, candidates.terms.random, strict=True)):
        group, bars = spell_term(parts.groups[factor]), [bar.text for bar in parts.bars_of(factor)]
        if not (part.intercept or part.may_vary.any() or bars == [f"0 || {group}"]):
            raise MixedSelError(
                f"The formula leaves {group} with no possible random effect: no intercept, and no slope that "
                f"is not set aside. Add (1 | {group}), or write (0 || {group}) if you mean to have none."
            )
        if varying.slopes and expansion.intercept and not part.intercept:
            _check_reference_levels([candidates.encoded[k] for k in np.flatnonzero(part.may_vary)], group)
        if part.bars:
            _check_overlap(varying, bars)


def _check_overlap(varying: Varying, bars: Sequence[str]) -> None:
    """An effect in two bars would have two variances, which only their sum could identify."""
    effects = [{**bar.slopes, **({(): ("1",)} if bar.intercept else {})} for bar in varying.bars]
    for first, second in combinations(range(len(bars)), 2):
        if shared := [term for key, term in effects[first].items() if key in effects[second]]:
            name = "the intercept" if shared[-1] == ("1",) else spell_term(shared[-1])
            raise MixedSelError(
                f"({bars[first]}) and ({bars[second]}) both give {name} a random effect. Each effect belongs "
                "in one bar; a bar has an intercept unless it starts with '0 +'."
            )


def named_slopes(expansion: Expansion, candidates: Candidates) -> Flags:
    """(factors, t) the slopes that are written out, not brought in by the dot or the shorthand."""
    named = np.zeros((len(expansion.random), len(candidates.source)), bool)
    for flags, varying in zip(named, expansion.random, strict=True):
        if keys := set(map(term_key, varying.named_slopes)):
            flags[:] = [term_key(expansion.terms[place]) in keys for place in candidates.source.tolist()]
    return named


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


def _random_part(
    varying: Varying, expansion: Expansion, found: Redundancy, stays: Flags, encoded: Sequence[Encoded]
) -> RandomPart:
    may_vary, bars = _may_vary(varying.slopes, expansion, found)[stays], []
    for bar in (bar for bar in varying.bars if bar.correlated):
        terms = np.flatnonzero(_may_vary(bar.slopes, expansion, found)[stays]).tolist()
        if bar.intercept + term_starts([encoded[term] for term in terms])[-1] > 1:
            bars.append((*[INTERCEPT] * bar.intercept, *terms))
    return RandomPart(may_vary, varying.intercept, tuple(bars))


def _may_vary(slopes: TermSet | None, expansion: Expansion, found: Redundancy) -> Flags:
    """Which written terms are among the slopes. A duplicate hands its slope to its twin."""
    if not slopes:
        return np.full(len(expansion.terms), slopes is None)
    may_vary = np.array([term_key(term) in slopes for term in expansion.terms], dtype=bool)
    for place, twin in found.twins.items():
        if twin is not None:
            may_vary[twin] |= may_vary[place]
    return may_vary


def _warn_of_lost_slopes(expansion: Expansion, found: Redundancy, names: Sequence[str]) -> None:
    named = {term_key(term) for varying in expansion.random for term in varying.named_slopes}
    for place, twin in found.twins.items() if named else ():
        if term_key(expansion.terms[place]) in named:
            fate = "has no random slope" if twin is None else f"its random slope goes to {names[twin]}"
            warn(f"{names[place]!r} is set aside ({_reason(twin, names)}), and {fate}.")
