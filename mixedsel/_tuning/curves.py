"""The held-out loss, or a criterion, along the path of one (α, ridge)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._criteria import criterion
from .._records import Floats, Model
from .._solver import Settings, Snapshot, list_from_top
from .legs import Leg, Point, Stretch, Study

_PATIENCE = 5  # terms past the best model before the loss can count as turned
_CLEAR_CRITERION = 20.0  # the rise in a criterion that counts as clear


@dataclass
class _Track:
    """One fold's path, or the path on all rows, as far as it has been run."""

    points: list[Point] = field(default_factory=list)
    end: Snapshot | None = None
    stop_reason: str | None = None
    top: float | None = None

    def matching(self, size: float) -> Point:
        """The model nearest in penalty size; of several, the last, which fits best."""
        return min(reversed(self.points), key=lambda point: round(abs(point.size - size), 9))


class Score(NamedTuple):
    """A model on all rows, with the loss that stands for it."""

    model: Model
    size: float
    loss: float
    se: float
    parts: Floats  #: these sum to the mean held-out deviance; empty for a criterion

    def lead(self, other: Score) -> float:
        """By how many paired standard errors this model's deviance is under the other's."""
        gaps = other.parts - self.parts
        error = _standard_error(gaps)
        return float(gaps.sum()) / error if error > 0 else 0.0


def _standard_error(parts: Floats) -> float:
    return float(parts.std(ddof=1)) * math.sqrt(len(parts)) if len(parts) > 1 else math.nan


class Curve:
    """Paths on all rows and on each fold, lengthened together until the loss has turned."""

    def __init__(self, study: Study, settings: Settings, method: str) -> None:
        self.settings, self._study, self._method = settings, study, method
        self._tracks = {fold: _Track() for fold in (None, *range(len(study.folds)))}
        self.scores: list[Score] = []
        self._until = int(np.count_nonzero(study.problem.least_role)) + 2 * _PATIENCE

    @property
    def best(self) -> Score:
        return min(self.scores, key=lambda score: score.loss)

    @property
    def stop_reason(self) -> str:
        return self._tracks[None].stop_reason or "turned"

    def legs(self) -> list[Leg]:
        """The tasks that lengthen the curve; none once it is finished."""
        if self.scores and (self._tracks[None].stop_reason or self._has_turned()):
            return []
        until = self._until if self._until < self.settings.max_terms else self.settings.max_terms + 1
        return [
            Leg(self.settings, fold, track.end, until)
            for fold, track in self._tracks.items()
            if track.stop_reason is None
        ]

    def extend(self, legs: list[Leg], stretches: list[Stretch]) -> None:
        for leg, stretch in zip(legs, stretches, strict=True):
            track = self._tracks[leg.fold]
            track.points += stretch.points
            track.end, track.stop_reason = stretch.end, stretch.stop_reason
            track.top = stretch.top if leg.start is None else track.top
        whole = self._tracks[None]
        models = list_from_top([point.model for point in whole.points if point.model], whole.top)
        self.scores = [self._score(point, model) for point, model in zip(whole.points, models, strict=True)]
        self._until += max(_PATIENCE, self._until // 3)

    def _score(self, point: Point, model: Model) -> Score:
        if self._method not in ("cv", "validation"):
            problem = self._study.problem
            value = criterion(self._method, model, problem.family, problem.sample, problem.terms)
            return Score(model, point.size, value, math.nan, point.parts)
        scored = [track.matching(point.size) for fold, track in self._tracks.items() if fold is not None]
        scored = scored or [point]
        weights, losses = np.array([p.weight for p in scored]), np.array([p.loss for p in scored])
        parts = np.concatenate([p.parts for p in scored]) / weights.sum()
        if self._study.loss is None:
            error = _standard_error(parts)
        else:
            error = _standard_error(losses / len(losses)) if np.isfinite(losses).all() else math.nan
        return Score(model, point.size, float(weights @ losses / weights.sum()), error, parts)

    def _has_turned(self) -> bool:
        """The path is well past its best model and clearly worse, or very far past it."""
        best, last = self.best, self.scores[-1]
        n_best = len(best.model.fixed_terms)
        past, patience = len(last.model.fixed_terms) - n_best, max(_PATIENCE, n_best // 3)
        if len(best.parts) == 0:
            return past >= 2 * patience and last.loss - best.loss > _CLEAR_CRITERION
        return past >= 3 * patience or (past >= patience and best.lead(last) > 2)
