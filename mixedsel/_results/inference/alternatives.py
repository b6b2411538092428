"""Why each candidate term is in the model or out of it, and what else would have done as well.

Every change is priced with the variances held. Those that matter most are then refitted, as far as a budget
allows. The budget counts work and not time, so the table is the same on every machine.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cache, cached_property
from itertools import chain

import numpy as np
import pandas as pd

from ..._core.criteria import count_parameters
from ..._core.errors import MixedSelError
from ..._core.records import INTERCEPT, Flags, Floats, Indices, Model, RandomEffects
from ..._refit import refit
from ..._runtime.parallel import single_fit
from ..fitted import NamedModel
from ..report.sections import listed
from ..selection import Selection
from ..training import Training
from .likelihood import by_likelihood, likelihood_method
from .pricing import Prices
from .table import with_notes

#: A refit's work is its rows times its columns, plus a fixed part; the budget is under a second's worth.
_BUDGET, _FIXED_WORK = 4e6, 3e4
_LAPLACE_WORK = 5  #: times a Gaussian fit's
#: Among so few candidates every row will be read, so they get this many budgets.
_FEW_CANDIDATES, _FEW_BUDGETS = 100, 8
_FIRST_ABSENT = 5  #: the absent terms that are refitted ahead of the second-best stand-ins
_SHORTLIST = 3  #: the cheapest stand-ins that are refitted, beside the one most like the term

#: A term that enters or leaves, and any other that takes its place.
Swap = tuple[int, int | None]


def find_alternatives(training: Training, named: NamedModel, selection: Selection) -> pd.DataFrame:
    method = likelihood_method(training) if training.family.has_likelihood else None
    if method is not None:
        training = replace(training, model=by_likelihood(training, selection, method))
    with single_fit(False, 1):
        columns = Neighbourhood(training, selection, method).columns()
    notes = [
        "statistic is the likelihood ratio for dropping a selected term, slopes and all, or for adding the "
        "fixed effect of an absent one. cost is the rise in -2 log-likelihood if stand_in takes its place."
    ]
    if not columns["refitted"].all():
        notes.append(
            "A row that is not refitted is priced with the variances held. That leaves random slopes out, "
            "and tends to overstate a drop and understate an entry."
        )
    if named.set_aside:
        notes.append(f"No candidates: {listed([f'{name} ({reason})' for name, reason in named.set_aside])}.")
    index = pd.Index(training.design.term_names[: training.design.terms.n_fixed], name="term")
    return with_notes(columns, index, notes, selection)


class Neighbourhood:
    """The models that are one change away from a fitted one. Without a `method`, none is refitted."""

    def __init__(self, training: Training, selection: Selection, method: str | None) -> None:
        self._training, self._control, self._method = training, selection.control, method
        self._terms, self._model = training.design.terms, training.model
        self._selected = set(self._model.terms.tolist())
        self._absent = [term for term in range(self._terms.n_fixed) if term not in self._selected]
        width = len(self._model.columns) + self._model.n_random_effects**2
        work = len(training.design.sample.y) * width + _FIXED_WORK
        work *= 1 if training.family.is_linear else _LAPLACE_WORK
        budget = _BUDGET * (_FEW_BUDGETS if self._terms.n_fixed <= _FEW_CANDIDATES else 1)
        self._n_refits = int(budget // work) if method else 0
        self._moving = cache(self._find_moving)

    def columns(self) -> dict[str, np.ndarray]:
        t, names = self._terms.n_fixed, self._training.design.term_names
        statistic, df = self._priced()
        stand_ins = {term: self._stand_ins(term) for term in self._model.fixed_terms.tolist()}
        changes = self._by_priority(statistic, stand_ins)[: self._n_refits]
        fits = {change: rise for change in changes if (rise := self._refit(*change)) is not None}

        role, refitted = np.full(t, "absent", object), np.zeros(t, bool)
        for (term, other), rise in fits.items():
            if other is None:
                statistic[term], refitted[term] = max(rise if term in self._selected else -rise, 0.0), True
        stand_in, cost, together = np.full(t, None), np.full(t, np.nan), np.full(t, None)
        for term, priced in stand_ins.items():
            role[term] = "random" if term in self._model.random_terms else "fixed"
            fitted = {other: fits[term, other] for other in priced if (term, other) in fits}
            if costs := fitted or priced:
                best = min(costs, key=costs.__getitem__)
                stand_in[term], cost[term] = names[best], costs[best]
                refitted[term] &= bool(fitted)
        for term in (term for term in (*self._terms.parents, *stand_ins) if term < t):
            together[term] = ", ".join(names[other] for other in self._moving(term) if other != term) or None
        columns = {"role": role, "statistic": statistic, "df": df, "stand_in": stand_in, "cost": cost}
        return columns | {"together_with": together, "refitted": refitted}

    def _priced(self) -> tuple[Floats, Indices]:
        """Each term's statistic with the variances held, and its degrees of freedom."""
        statistic, df = np.zeros(self._terms.n_fixed), np.zeros(self._terms.n_fixed, np.intp)
        statistic[self._absent], df[self._absent] = self._prices.entries()
        for term in self._model.fixed_terms.tolist():
            statistic[term] = self._prices.exit(self._positions(self._moving(term)))
            smaller = self._changed(self._moving(term), ())
            df[term] = count_parameters(self._model, 0) - count_parameters(smaller, 0)
        return statistic, df

    def _by_priority(self, statistic: Floats, stand_ins: dict[int, dict[int, float]]) -> list[Swap]:
        """Dropping a varying term comes first, as its price leaves out the slopes."""
        selected = sorted(stand_ins, key=lambda term: term not in self._model.random_terms)
        entries: list[Swap] = [
            (term, None) for term in sorted(self._absent, key=lambda term: -statistic[term])
        ]
        first, second, *rest = (
            [(term, other) for term in selected for other in list(stand_ins[term])[rank : rank + 1]]
            for rank in range(_SHORTLIST + 1)
        )
        drops = [(term, None) for term in selected]
        return [*drops, *first, *entries[:_FIRST_ABSENT], *second, *chain(*rest), *entries[_FIRST_ABSENT:]]

    @cached_property
    def _prices(self) -> Prices:
        return Prices(self._training, [self._terms.columns_of(self._moving(term)) for term in self._absent])

    def _find_moving(self, term: int) -> list[int]:
        """A term with those that must enter with it, or leave with it."""
        if term in self._selected:
            return [
                term,
                *(other for other in sorted(self._selected) if term in self._terms.ancestors(other)),
            ]
        return [*(other for other in self._terms.ancestors(term) if other not in self._selected), term]

    def _positions(self, terms: Collection[int]) -> Indices:
        return np.flatnonzero(np.isin(self._terms.owners(self._model.columns), list(terms)))

    def _stand_ins(self, term: int) -> dict[int, float]:
        """The absent terms that could best take this one's place, with their priced costs.

        A price ignores slopes, so the term most like this one comes second, or first if this one varies.
        """
        if len(self._moving(term)) > 1 or not self._absent:
            return {}
        cost, likeness = self._prices.swaps(self._positions([term]))
        barred = ~self._enters_alone
        barred[[place for place, needed in self._needs.items() if term in needed]] = True
        cost[barred], likeness[barred] = np.inf, -np.inf
        places = np.argsort(cost, kind="stable")[:_SHORTLIST].tolist()
        places.insert(int(term not in self._model.random_terms), int(likeness.argmax()))
        return {self._absent[place]: float(cost[place]) for place in places if not barred[place]}

    @cached_property
    def _enters_alone(self) -> Flags:
        return np.array([len(self._moving(term)) == 1 for term in self._absent])

    @cached_property
    def _needs(self) -> dict[int, list[int]]:
        """The ancestors of each absent term that could enter alone, by its place."""
        alone = ((place, self._absent[place]) for place in np.flatnonzero(self._enters_alone).tolist())
        return {place: self._terms.ancestors(term) for place, term in alone if term in self._terms.parents}

    def _refit(self, term: int, other: int | None) -> float | None:
        """The rise in −2 log-likelihood from a change; None if its fit fails."""
        assert self._method is not None
        if term in self._selected:
            start = self._changed(self._moving(term), [] if other is None else [other], heir=other)
        else:
            start = self._changed((), self._moving(term))
        sample, family = self._training.design.sample, self._training.family
        try:
            fit = refit(
                sample, family, start, method=self._method, correlated=start.blocks, control=self._control
            )
        except MixedSelError:
            return None
        return 2 * (self._model.llf - fit.llf) if fit.converged else None

    def _changed(self, leaving: Collection[int], entering: Collection[int], heir: int | None = None) -> Model:
        """A start for the model without some terms and with others. An `heir` gets the slopes that leave."""
        terms, model = self._terms, self._model
        stays = ~np.isin(terms.owners(model.columns), list(leaving))
        columns = np.union1d(model.columns[stays], terms.columns_of(entering))
        beta = np.zeros(len(columns))
        beta[np.searchsorted(columns, model.columns[stays])] = model.beta[stays]
        random = tuple(
            self._changed_effects(
                effects, leaving, heir if heir is not None and part.may_vary[heir] else None
            )
            for effects, part in zip(model.random, terms.random, strict=True)
        )
        fixed_terms = np.union1d(np.setdiff1d(model.fixed_terms, list(leaving)), list(entering)).astype(
            np.intp
        )
        return replace(model, fixed_terms=fixed_terms, columns=columns, beta=beta, random=random)

    def _changed_effects(
        self, effects: RandomEffects, leaving: Collection[int], heir: int | None
    ) -> RandomEffects:
        leaves = np.isin(self._terms.owners(effects.columns), list(leaving))
        added = self._terms.columns_of([heir] if heir is not None and leaves.any() else [])
        # The heir's effects join the block of those that leave, or else stand alone.
        block = effects.blocks[leaves][:1]
        joins = np.isin(effects.blocks, block).sum() > 1
        labels = np.concatenate(
            [effects.blocks[~leaves], np.repeat(block, len(added)) if joins else -1 - added]
        )
        columns = np.concatenate([effects.columns[~leaves], added])
        order, padding = np.argsort(columns), (0, len(added))
        _, first, which = np.unique(labels[order], return_index=True, return_inverse=True)
        return RandomEffects(
            terms=np.unique(self._terms.owners(columns[columns != INTERCEPT])),
            columns=columns[order],
            cov=np.pad(effects.cov[np.ix_(~leaves, ~leaves)], padding)[np.ix_(order, order)],
            blups=np.pad(effects.blups[:, ~leaves], [(0, 0), padding])[:, order],
            blocks=first[which],
        )
