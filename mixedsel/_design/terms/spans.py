"""Random slopes without a fixed term of their own, as in `poly(t, 2) + (t | g)`.

Such a slope is a term of the design that has no fixed effect. Its parents are the terms that span it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices, Terms
from ..._formula.algebra import Term, spell_term
from ..._formula.formula import Expansion, Outline
from ..._formula.syntax import spell, walk
from .candidates import Candidates
from .redundancy import MOST_QR_WORK, triangle_of

_SPANNED = 1e-6  # of a column's spread; single precision leaves about a tenth of this


def with_spanning_parents(
    parts: Outline, expansion: Expansion, found: Candidates, live: Indices
) -> Candidates:
    """Mark the slopes that have no fixed term, and refuse any that the fixed terms do not span."""
    n_fixed = int(np.searchsorted(found.source, expansion.n_fixed))
    if n_fixed == len(found.source):
        return found
    written = [expansion.terms[place] for place in found.source]
    terms, parents = found.terms, dict(found.terms.parents)
    for slope in range(n_fixed, len(written)):
        names = _names(written[slope])
        related = [term for term in range(n_fixed) if names & _names(written[term])]
        choices = (
            {*related, *(other for term in related for other in terms.ancestors(term))},
            range(n_fixed),
        )
        needed = (_spanning(found.x, live, terms, slope, sorted(each)) for each in choices)
        if (first := next((each for each in needed if each is not None), None)) is None:
            raise _not_spanned(parts, written[slope])
        parents[slope] = first
    terms = replace(terms, parents=parents, n_slope_only=len(written) - n_fixed)
    return replace(found, terms=terms)


def _names(term: Term) -> set[str]:
    return {part for variable in term for part in walk(variable) if isinstance(part, str)}


def _spanning(
    x: Floats, live: Indices, terms: Terms, slope: int, given: Sequence[int]
) -> tuple[int, ...] | None:
    """Some of the `given` terms that span the slope and of which none can be spared; None if all do not."""
    columns = terms.columns_of((*given, slope))
    owners = terms.owners(columns)
    if (
        not given
        or np.sum(owners != slope) + terms.intercept >= len(live)
        or len(live) * len(columns) ** 2 > 10 * MOST_QR_WORK
    ):
        return None
    # Past the intercept's row and column, the triangle is that of the centred columns.
    triangle = triangle_of(x, live, columns, terms.intercept)[int(terms.intercept) :, int(terms.intercept) :]
    triangle /= np.linalg.norm(triangle, axis=0)
    wanted = triangle[:, owners == slope]

    def spans(chosen: Sequence[int]) -> bool:
        basis = triangle[:, np.isin(owners, chosen)]
        return bool(np.abs(wanted - basis @ np.linalg.lstsq(basis, wanted, rcond=1e-10)[0]).max() < _SPANNED)

    if not spans(given):
        return None
    weights = np.linalg.lstsq(triangle[:, owners != slope], wanted, rcond=1e-10)[0]
    needed = np.unique(owners[owners != slope][np.abs(weights).max(axis=1) > _SPANNED / 100]).tolist()
    for term in reversed(needed):
        if (rest := [other for other in needed if other != term]) and spans(rest):
            needed = rest
    return tuple(needed)


def _not_spanned(parts: Outline, slope: Term) -> MixedSelError:
    name, bars = spell_term(slope), " + ".join(f"({bar.text})" for bar in parts.bars)
    return MixedSelError(
        f"{name} has a random slope but no fixed effect, of its own or within other terms. A slope varies "
        "round its fixed effect, so add the term to the fixed part: "
        f"'{spell(parts.response)} ~ ... + {name} + {bars}'."
    )
