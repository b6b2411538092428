"""One task of the search: a segment of one path, scored on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._core.errors import MixedSelError
from .._core.records import Floats, Indices, Model, Sample
from .._runtime.parallel import single_fit
from .._solver import (
    Engine,
    Poll,
    Predictor,
    Problem,
    Settings,
    Snapshot,
    Subsample,
    Units,
    Walk,
    make_subsamples,
)
from .deviances import Deviances, rank_of_reference, summarise
from .folds import Fold

Loss = Callable[[Floats, Floats], float]

_MOST_PARTS = 1000  # rows are pooled into this many parts for standard errors
_FOLD_TOLERANCE = 1e-4  # a fold's models only predict, so need not converge as far


@dataclass(frozen=True, eq=False)
class Study:
    """What all tasks share."""

    problem: Problem
    whole: Subsample
    training: tuple[Subsample, ...]  #: by fold
    folds: tuple[Fold, ...] = ()
    validation: Sample | None = None
    loss: Loss | None = None
    by: int | None = None  #: the factor whose groups are held out whole

    @cached_property
    def rank_of_reference(self) -> int:
        if self.validation is not None:
            return rank_of_reference(int(np.count_nonzero(self.validation.weights)))
        if self.problem.sample.surrogate is not None:  # a single row of those means nothing
            return 1
        return rank_of_reference(sum(len(fold.held_out) for fold in self.folds))


def make_study(
    problem: Problem,
    folds: Sequence[Fold] = (),
    validation: Sample | None = None,
    loss: Loss | None = None,
    by: int | None = None,
) -> Study:
    rows = problem.rows
    parts = [
        np.setdiff1d(rows, fold.held_out, assume_unique=True) if fold.train is None else fold.train
        for fold in folds
    ]
    with single_fit(False, 1) as (poll, _):
        whole, *training = make_subsamples(problem, parts, poll)
    return Study(problem, whole, tuple(training), tuple(folds), validation, loss, by)


class Segment(NamedTuple):
    """Go on from `start` until the path has `until` terms. With `fold=None` it runs on all rows."""

    settings: Settings
    fold: int | None
    start: Snapshot | None
    until: int


class HeldOut(NamedTuple):
    """A model's scores on the rows of one fold."""

    deviances: Deviances
    population: Deviances  #: of the predictions without BLUPs
    loss: float  #: the caller's own; NaN if there is none
    weight: float  #: of the rows


class PathPoint(NamedTuple):
    """A model on a path, with its held-out scores where there are rows to score."""

    size: float  #: the penalty per unit of λ
    model: Model | None  #: on all rows only
    held_out: HeldOut | None


class SegmentFit(NamedTuple):
    points: list[PathPoint]
    end: Snapshot
    stop_reason: str | None
    top: float | None


class _Scorer:
    """Scores an engine's present model on some rows of a sample."""

    def __init__(self, study: Study, engine: Engine, sample: Sample, rows: Indices) -> None:
        self._family, self._loss = study.problem.family, study.loss
        self._engine, self._predict = engine, Predictor(engine, sample, rows)
        self._y, self._weights = sample.y[rows], sample.weights[rows]
        self._y.flags.writeable = False
        units = np.arange(len(rows))
        if study.by is not None:
            units = np.unique(sample.groups[study.by].codes[rows], return_inverse=True)[1]
        elif sample.surrogate is not None:
            units = np.unique(sample.surrogate.cell[rows], return_inverse=True)[1]
        self._weight = float(self._weights.sum())
        self._summarise = partial(
            summarise,
            weights=self._weights,
            mean_weight=self._weight / len(rows),
            part=units % _MOST_PARTS,
            n_parts=min(int(units.max()) + 1, _MOST_PARTS),
            rank=study.rank_of_reference,
        )

    def score(self) -> HeldOut:
        means = self._family.mean(self._predict())
        with np.errstate(over="ignore"):
            deviance = self._family.held_out_deviance(self._y, means, self._engine.theta)
        within, population = (
            self._summarise(each, self._family.ordinary_deviance(mean))
            for each, mean in zip(deviance, means, strict=True)
        )
        return HeldOut(within, population, self._custom(means[0]) if self._loss else np.nan, self._weight)

    def _custom(self, mean: Floats) -> float:
        assert self._loss is not None
        value = self._loss(self._y, mean)
        if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "fiu" or np.isnan(value):
            raise MixedSelError(
                f"loss(y, mean) must return one number that is not NaN; it returned {value!r}."
            )
        return float(value)


def fit_segment(study: Study, segment: Segment, poll: Poll) -> SegmentFit:
    problem, settings, rows, scored = study.problem, segment.settings, study.whole, None
    if segment.fold is not None:
        rows, scored = study.training[segment.fold], (problem.sample, study.folds[segment.fold].held_out)
        control = replace(settings.control, tol=max(settings.control.tol, _FOLD_TOLERANCE))
        settings = replace(settings, control=control)
    elif study.validation is not None:
        scored = study.validation, np.flatnonzero(study.validation.weights > 0)
    walk = Walk(problem, rows, settings, poll, segment.start)
    scorer = _Scorer(study, walk.engine, *scored) if scored else None
    units = Units(problem, walk.engine) if segment.fold is None else None

    def point() -> PathPoint:
        model = units.model(walk.engine.snapshot(), walk.engine.lam) if units else None
        return PathPoint(walk.engine.penalty, model, scorer.score() if scorer else None)

    points = [point()] if segment.start is None else []
    while (walk.engine.n_terms < segment.until or walk.top is None) and walk.step():
        points.append(point())
    return SegmentFit(points, walk.engine.snapshot(), walk.stop_reason, walk.top)
