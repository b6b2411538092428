"""Whole fits: one model as written, the adaptive path, or the solutions at given λ."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._core.control import Control
from .._core.criteria import best_of_size
from .._core.records import Model, Sample, Terms
from .._families import Family
from .engine import Engine
from .problem import Problem, Settings, Snapshot, roles_in
from .subsample import Poll, Subsample, make_subsamples, read_rows
from .units import Units

#: With local search, the solution at a given λ may start from a model this many moves further down the path.
_LOOK_AHEAD = 3


class Walk:
    """The adaptive path on some rows, from its top or from a snapshot."""

    def __init__(
        self, problem: Problem, rows: Subsample, settings: Settings, poll: Poll, start: Snapshot | None = None
    ) -> None:
        self.engine = Engine(problem, rows, settings, poll, start)
        self.stop_reason: str | None = None
        self.top: float | None = None  #: the λ below which the first penalised move pays
        self._moves_left = settings.control.max_moves

    def step(self, floor: float = 0.0) -> bool:
        """Make one move at a λ of at least `floor`, or set `stop_reason`."""
        self.stop_reason = self.engine.advance(floor) if self._moves_left else "max_moves"
        self._moves_left -= self.stop_reason is None
        if self.top is None and (self.stop_reason or self.engine.lam < math.inf):
            self.top = self.engine.threshold
        return self.stop_reason is None

    def snapshots(self) -> Iterator[Snapshot]:
        yield self.engine.snapshot()
        while self.step():
            yield self.engine.snapshot()


def list_from_top(models: Sequence[Model], top: float | None) -> list[Model]:
    """Models before the first penalised move hold for every λ above its threshold; list them there."""
    return [replace(model, lam=top or 0.0) if model.lam == math.inf else model for model in models]


def fit_as_written(problem: Problem, settings: Settings, poll: Poll) -> Model:
    """The model of the forced terms alone."""
    engine = Engine(problem, read_rows(problem, problem.rows, poll), settings, poll)
    return Units(problem, engine).model(engine.snapshot(), None)


def fit_terms(
    sample: Sample, terms: Terms, family: Family, model: Model, control: Control, poll: Poll
) -> Model:
    """A model's terms fitted afresh, with uncorrelated random effects and no ridge."""
    problem = Problem(sample, terms, family, roles_in(model, terms.count), np.ones(terms.count))
    settings = Settings(1.0, 0.0, len(model.fixed_terms), False, control)
    return replace(fit_as_written(problem, settings, poll), lam=model.lam)


def fit_adaptive(
    problem: Problem, settings: Settings, poll: Poll, report: Callable[[int], None]
) -> tuple[list[Model], str]:
    """Every model on the path, and the reason why it ends. `report` hears each model's number of terms."""
    walk = Walk(problem, make_subsamples(problem, (), poll)[0], settings, poll)
    units, models = Units(problem, walk.engine), []
    for snapshot in walk.snapshots():
        models.append(units.model(snapshot, snapshot.lam))
        report(walk.engine.n_terms)
    assert walk.stop_reason is not None
    return list_from_top(models, walk.top), walk.stop_reason


def fit_of_size(problem: Problem, settings: Settings, size: int, poll: Poll) -> Model | None:
    """The best model of a size that a joint move skipped, from a path that may not pass that size."""
    models, _ = fit_adaptive(problem, replace(settings, max_terms=size), poll, lambda _: None)
    if not any(len(model.fixed_terms) == size for model in models):
        return None
    return models[best_of_size(models, size, settings.alpha)]


def fit_at(
    problem: Problem, settings: Settings, lambdas: Sequence[float], poll: Poll, report: Callable[[int], None]
) -> tuple[list[Model], str]:
    """The solution at each of some falling λ, and the reason why they end.

    Unless that is "lambdas", the last model is where the path stopped, short of the solution at its λ.
    """
    walk = Walk(problem, make_subsamples(problem, (), poll)[0], settings, poll)
    units, models, seen = Units(problem, walk.engine), [], []
    ahead = _LOOK_AHEAD if settings.local_search else 0
    for snapshot in walk.snapshots():
        seen.append(snapshot)
        report(walk.engine.n_terms)
        if len(seen) > ahead and seen[-1 - ahead].lam < lambdas[-1]:
            break
    for lam in lambdas:
        reached = sum(snapshot.lam >= lam for snapshot in seen)
        sound = [s for s in seen[reached : reached + ahead] if not (s.saturated or s.separated)]
        walk.engine.restore(min(seen[:reached] + sound, key=lambda s: s.loss + lam * s.penalty), lam)
        while walk.step(lam):
            pass
        models.append(units.model(walk.engine.snapshot(), lam))
        if walk.stop_reason not in ("lambdas", "exhausted"):
            assert walk.stop_reason is not None
            return models, walk.stop_reason
    return models, "lambdas"
