"""A criterion's own search, which goes on from the best model of a path.

A path minimises a penalty that only resembles the criterion, so the criterion's optimum can lie beside it.
Here every change of one term is fitted. If none pays, changes of two terms and the models of a backward
elimination are priced with V held, and the most promising are fitted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._core.criteria import Criterion
from .._core.records import Floats, Model
from .._solver import ABSENT, FIXED, Engine, Poll, Problem, Settings, Snapshot, Subsample, Units, roles_in

_MOST_FITTED = 12  # of the priced models, at each step
_MOST_PRICED_COLUMNS = 200  # past this, pricing all the pairs would take longer than the path did
_HEIRS = 3  # the most correlated terms, to which a term may pass its slope
_LEAST_GAIN = 1e-6

Change = tuple[int, int]  #: a term and its new role


def _slopes(role: int) -> int:
    """The mask of the factors by which a role varies."""
    return max(int(role) - FIXED, 0)


def _bits(mask: int) -> list[int]:
    """The factors of a mask, each as a mask of its own."""
    return [1 << factor for factor in range(mask.bit_length()) if mask >> factor & 1]


class Support(frozenset[Change]):
    """The selected terms, each with its role. The empty one is a model too, so it counts as true."""

    def __bool__(self) -> bool:
        return True


class Subset(NamedTuple):
    value: float
    model: Model
    snapshot: Snapshot


def search_subsets(
    problem: Problem,
    rows: Subsample,
    settings: Settings,
    criterion: Criterion,
    start: Model,
    candidates: Sequence[int],
    nested_slopes: bool,
    pairs: bool,
    poll: Poll,
) -> list[Subset]:
    """The models that were fitted on the way from `start`, best first. Only the candidates' roles change.

    With `nested_slopes`, an interaction or power varies by a factor only if those of its parents that may do.
    Without `pairs`, only one term changes at a time.
    """
    search = _Search(problem, rows, settings, criterion, candidates, nested_slopes, poll)
    support = search.begin(start)
    while support is not None:
        support = search.step(support, pairs)
    return sorted(filter(None, search.fitted.values()), key=lambda subset: subset.value)


class _Search:
    def __init__(
        self,
        problem: Problem,
        rows: Subsample,
        settings: Settings,
        criterion: Criterion,
        candidates: Sequence[int],
        nested_slopes: bool,
        poll: Poll,
    ) -> None:
        self.problem, self.settings, self.criterion, self.candidates = (
            problem,
            settings,
            criterion,
            candidates,
        )
        self.nested_slopes, self.poll = nested_slopes, poll
        self.engine = Engine(problem, rows, settings, poll)
        self.units, self.widths = Units(problem, self.engine), np.diff(problem.terms.start)
        self.ancestors = cache(problem.terms.ancestors)
        self.fitted: dict[Support, Subset | None] = {}
        self.here = Support((t, int(role)) for t, role in enumerate(problem.least_role) if role)
        self.start: Model | None = None

    def begin(self, start: Model) -> Support | None:
        """Fit the start, less any slope that the rules forbid."""
        had, roles = roles_in(start, self.problem.terms.count), {}
        for term in start.terms.tolist():
            slopes = _slopes(had[term])
            for other in self._nesting(term):
                slopes &= _slopes(had[other]) | ~self._allowed(other) | self._kept(term)
            if slopes or term < self.problem.terms.n_fixed:
                roles[term] = FIXED + slopes
        self.start, support = start, Support((dict(self.here) | roles).items())
        return support if self._fit(support) else None

    def step(self, support: Support, pairs: bool) -> Support | None:
        """A better support near this one, if one is found."""
        subset = self.fitted[support]
        assert subset is not None
        self.here = support
        self.engine.move_to(subset.snapshot)
        singles = {change: moved for change in self._changes() if (moved := self._changed(support, change))}
        for supports in (singles.values(), self._further(singles) if pairs else ()):
            best = min(supports, key=self._value, default=None)
            if best is not None and self._value(best) < subset.value - _LEAST_GAIN:
                return best
        return None

    def _changes(self) -> Iterator[Change]:
        """A term leaves, enters, loses all its slopes, or gains or loses one."""
        roles = dict(self.here)
        for term in self.candidates:
            now, least = roles.get(term, ABSENT), int(self.problem.least_role[term])
            flips = [FIXED + (_slopes(now) ^ bit) for bit in _bits(self._allowed(term) & ~self._kept(term))]
            yield from ((term, role) for role in sorted({least, max(least, FIXED), *flips} - {now}))

    def _allowed(self, term: int) -> int:
        return _slopes(self.problem.most_role[term])

    def _kept(self, term: int) -> int:
        return _slopes(self.problem.least_role[term])

    def _nesting(self, term: int) -> list[int]:
        """The terms whose slopes this one's need."""
        return self.ancestors(term) if self.nested_slopes and term < self.problem.terms.n_fixed else []

    def _changed(self, support: Support, *changes: Change) -> Support | None:
        """The support after the changes and all that the hierarchy adds to them; None if that is barred."""
        roles, n_fixed = dict(support), self.problem.terms.n_fixed
        for term, role in changes:
            role = ABSENT if role == FIXED and term >= n_fixed else role
            if role != ABSENT:
                roles = dict.fromkeys(self.ancestors(term), FIXED) | roles
                for other in self._nesting(term):
                    roles[other] = FIXED + (_slopes(roles[other]) | _slopes(role) & self._allowed(other))
            lacking = self._allowed(term) & ~_slopes(role)
            for other in roles:
                if role == ABSENT and term in self.ancestors(other):
                    roles[other] = ABSENT
                elif role != ABSENT and term in self._nesting(other):
                    roles[other] = FIXED + (_slopes(roles[other]) & (~lacking | self._kept(other)))
            roles = {other: held for other, held in (roles | {term: role}).items() if held != ABSENT}
        moved = Support(roles.items())
        parameters = sum(self.widths[term] * (1 + _slopes(role).bit_count()) for term, role in moved) + 2
        fits = (
            sum(term < n_fixed for term in roles) <= self.settings.max_terms
            and parameters < self.engine.rows.nobs
        )
        return moved if fits else None

    def _value(self, support: Support) -> float:
        subset = self._fit(support)
        return math.inf if subset is None else subset.value

    def _fit(self, support: Support) -> Subset | None:
        if support not in self.fitted:
            self.poll()
            leaving = [(term, ABSENT) for term in dict(self.here).keys() - dict(support).keys()]
            entering = sorted(support - self.here, key=lambda pair: (len(self.ancestors(pair[0])), pair))
            snapshot = self.engine.fit_changed(leaving + entering)
            self.fitted[support] = None if snapshot is None else self._judged(snapshot)
        return self.fitted[support]

    def _judged(self, snapshot: Snapshot) -> Subset | None:
        """A likelihood that ran away or did not settle is no evidence, unless the start's did so too."""
        assert self.start is not None
        model = self.units.model(snapshot, self.start.lam)
        unsound = model.saturated > self.start.saturated or (
            self.start.converged and not (model.converged or model.separated)
        )
        return (
            None
            if unsound or not math.isfinite(model.llf)
            else Subset(self.criterion(model), model, snapshot)
        )

    def _further(self, singles: dict[Change, Support]) -> Iterator[Support]:
        """The supports two or more changes away that are worth a fit."""
        absent = sorted(set(self.candidates) - dict(self.here).keys())
        if self.widths[[*dict(self.here), *absent]].sum() > _MOST_PRICED_COLUMNS:
            return
        held = _HeldCovariance(self.problem, self.engine, absent)
        # What a single change gains beyond its price with V held: from its slope, and as V adjusts.
        beyond = {change: self._beyond(held, moved) for change, moved in singles.items()}
        priced = {moved: held.deviance(moved) for moved in self._eliminated(held)}
        for first, second in combinations(singles, 2):
            if first[0] != second[0] and (moved := self._changed(self.here, first, second)):
                priced[moved] = held.deviance(moved) + beyond[first] + beyond[second]
        fresh = [moved for moved in priced if moved not in self.fitted]
        yield from sorted(fresh, key=lambda moved: priced[moved] + self._price(moved))[:_MOST_FITTED]
        yield from self._passed_on(held)

    def _beyond(self, held: _HeldCovariance, moved: Support) -> float:
        before, after = self.fitted[self.here], self.fitted[moved]
        if before is None or after is None:
            return 0.0
        return 2 * (before.model.llf - after.model.llf) - held.deviance(moved) + held.deviance(self.here)

    def _price(self, support: Support) -> float:
        fixed = {term: int(self.widths[term]) for term, _ in support if term < self.problem.terms.n_fixed}
        random = [
            {term: int(self.widths[term]) for term, role in support if _slopes(role) >> factor & 1}
            for factor in range(len(self.problem.terms.random))
        ]
        return self.criterion.price(fixed, random)

    def _eliminated(self, held: _HeldCovariance) -> Iterator[Support]:
        """From all the candidates down to none, dropping the cheapest term each time."""
        least = self.problem.least_role
        support = self._changed(self.here, *((t, FIXED) for t in self.candidates if t not in dict(self.here)))
        while support is not None:
            yield support
            smaller = (self._changed(support, (term, ABSENT)) for term, _ in support if not least[term])
            support = min(
                filter(None, smaller), key=lambda s: held.deviance(s) + self._price(s), default=None
            )

    def _passed_on(self, held: _HeldCovariance) -> Iterator[Support]:
        """A slope goes to a correlated term, or to another factor. Single changes cannot price that."""
        slopes = {term: _slopes(role) for term, role in self.here}
        for term, bit in ((t, b) for t, mask in slopes.items() for b in _bits(mask & ~self._kept(t))):
            rest = slopes[term] ^ bit
            heirs = [t for t in self.candidates if bit & self._allowed(t) & ~slopes.get(t, 0)]
            fates = sorted({FIXED + rest} | (set() if rest else {int(self.problem.least_role[term])}))
            moves = [
                self._changed(self.here, (term, fate), (heir, FIXED + (slopes.get(heir, 0) | bit)))
                for heir in held.nearest(term, heirs)[:_HEIRS]
                for fate in fates
            ]
            others = _bits(self._allowed(term) & ~slopes[term])
            moves += [self._changed(self.here, (term, FIXED + (rest | other))) for other in others]
            yield from filter(None, moves)


class _HeldCovariance:
    """The deviance of any set of the candidates' fixed effects, up to a constant, at the present V."""

    def __init__(self, problem: Problem, engine: Engine, absent: Iterable[int]) -> None:
        products, terms = engine.cross_products(absent)
        size = np.sqrt(np.maximum(np.diag(products), 1e-300))
        self._total, self._n = products[-1, -1], engine.rows.nobs * problem.family.estimates_scale
        self._correlations: Floats = products / np.outer(size, size) + 1e-11 * np.eye(len(size))
        self._places = {term: np.flatnonzero(terms == term).tolist() for term in set(terms.tolist())}
        self._constant = [0] * problem.terms.intercept
        self._known: dict[frozenset[int], float] = {}

    def deviance(self, support: Support) -> float:
        terms = frozenset(term for term, _ in support)
        if terms not in self._known:
            places = [*self._constant, *(place for term in terms for place in self._places.get(term, ())), -1]
            factor, failed = lapack.dpotrf(self._correlations.take(places, 0).take(places, 1))
            squares = math.inf if failed else self._total * factor[-1, -1] ** 2
            self._known[terms] = self._n * math.log(squares) if self._n else squares
        return self._known[terms]

    def nearest(self, term: int, others: Iterable[int]) -> list[int]:
        """The others, by falling correlation with the term."""
        row = np.abs(self._correlations[self._places[term]]).max(axis=0)
        return sorted(others, key=lambda other: -row[self._places.get(other, [])].max(initial=0.0))
