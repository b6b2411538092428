"""Why each candidate term is in the model or out of it, and what else would have done as well.

Every change is priced with the variances held. Those that matter most are then refitted, as far as a budget
allows. The budget counts work and not time, so the table is the same on every machine.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._core.criteria import count_parameters
from ..._core.errors import MixedSelError
from ..._core.records import INTERCEPT, Indices, Model, RandomEffects
from ..._refit import refit
from ..._runtime.parallel import single_fit
from ..fitted import NamedModel
from ..report.sections import listed
from ..selection import Selection
from ..training import Training
from .likelihood import by_likelihood, likelihood_method
from .pricing import Prices
from .table import with_notes

#: A refit's work is its rows times its columns, plus a fixed part; the budget is about a second's worth.
_BUDGET, _FIXED_WORK = 4e6, 3e4
_LAPLACE_WORK = 5  #: times a Gaussian fit's
_FIRST_ABSENT = 5  #: the absent terms that are refitted ahead of the stand-ins
_SHORTLIST = 3  #: the cheapest stand-ins that are refitted, beside the one most like the term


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
        work = (len(training.design.sample.y) * width + _FIXED_WORK) * (
            1 if training.family.is_linear else _LAPLACE_WORK
        )
        self._refits_left = int(_BUDGET // work) if method else 0

    def columns(self) -> dict[str, np.ndarray]:
        terms, names, t = self._terms, self._training.design.term_names, self._terms.n_fixed
        selected, absent = self._model.fixed_terms.tolist(), self._absent
        statistic, cost, df = np.zeros(t), np.full(t, np.nan), np.zeros(t, np.intp)
        role, stand_in, together = np.full(t, "absent", object), np.full(t, None), np.full(t, None)
        statistic[absent], df[absent] = self._prices.entries()
        for term in selected:
            role[term] = "random" if term in self._model.random_terms else "fixed"
            statistic[term] = self._prices.exit(self._positions(self._moving(term)))
            df[term] = count_parameters(self._model, 0) - count_parameters(
                self._changed(self._moving(term), ()), 0
            )
        for term in [*terms.parents, *selected]:
            if term < t:
                together[term] = (
                    ", ".join(names[other] for other in self._moving(term) if other != term) or None
                )

        refitted = np.zeros(t, bool)

        def settle(term: int) -> None:
            moves = (self._moving(term), ()) if term in self._selected else ((), self._moving(term))
            if (change := self._refit(self._changed(*moves))) is not None:
                statistic[term], refitted[term] = max(change if moves[0] else -change, 0.0), True

        nearest = sorted(absent, key=lambda term: -statistic[term])
        for term in sorted(selected, key=lambda term: role[term] == "fixed") + nearest[:_FIRST_ABSENT]:
            settle(term)
        for term in selected:
            if (found := self._stand_in(term)) is not None:
                stand_in[term], cost[term] = names[found[0]], found[1]
                refitted[term] &= found[2]
        for term in nearest[_FIRST_ABSENT : _FIRST_ABSENT + self._refits_left]:
            settle(term)
        columns = {"role": role, "statistic": statistic, "df": df, "stand_in": stand_in, "cost": cost}
        return columns | {"together_with": together, "refitted": refitted}

    @cached_property
    def _prices(self) -> Prices:
        return Prices(self._training, [self._terms.columns_of(self._moving(term)) for term in self._absent])

    def _moving(self, term: int) -> list[int]:
        """A term with those that must enter with it, or leave with it."""
        if term in self._selected:
            return [
                term,
                *(other for other in sorted(self._selected) if term in self._terms.ancestors(other)),
            ]
        return [*(other for other in self._terms.ancestors(term) if other not in self._selected), term]

    def _positions(self, terms: Collection[int]) -> Indices:
        return np.flatnonzero(np.isin(self._terms.owners(self._model.columns), list(terms)))

    def _stand_in(self, term: int) -> tuple[int, float, bool] | None:
        """The absent term that best takes this one's place, its cost, and whether that is from a refit."""
        if len(self._moving(term)) > 1 or not self._absent:
            return None
        cost, likeness = self._prices.swaps(self._positions([term]))
        for place, other in self._with_parents:
            if term in self._terms.ancestors(other) or len(self._moving(other)) > 1:
                cost[place], likeness[place] = np.inf, -np.inf
        places = dict.fromkeys(
            [int(cost.argmin()), int(likeness.argmax()), *np.argsort(cost)[:_SHORTLIST].tolist()]
        )
        shortlist = [self._absent[place] for place in places if np.isfinite(cost[place])]
        if not shortlist:
            return None
        if refits := list(self._refit_swaps(term, shortlist)):
            return *min(refits, key=lambda pair: pair[1]), True
        return shortlist[0], float(cost.min()), False

    @cached_property
    def _with_parents(self) -> list[tuple[int, int]]:
        return [(place, term) for place, term in enumerate(self._absent) if term in self._terms.parents]

    def _refit_swaps(self, term: int, shortlist: list[int]) -> Iterator[tuple[int, float]]:
        for other in shortlist:
            if (change := self._refit(self._changed([term], [other], heir=other))) is not None:
                yield other, change

    def _refit(self, start: Model) -> float | None:
        """The rise in −2 log-likelihood; None if the budget is spent or the fit fails."""
        if self._refits_left <= 0 or self._method is None:
            return None
        self._refits_left -= 1
        sample, family = self._training.design.sample, self._training.family
        method = "laplace" if self._method == "quadrature" and start.n_random_effects > 1 else self._method
        try:
            fit = refit(sample, family, start, method=method, correlated=start.blocks, control=self._control)
        except MixedSelError:
            return None
        return 2 * (self._model.llf - fit.llf) if fit.converged and method == self._method else None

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
