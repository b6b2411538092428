"""The held-out loss, or a criterion, along the path of one (α, ridge)."""

from __future__ import annotations

import math
from collections.abc import Sequence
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

    def matching(self, sizes: Floats) -> list[Point]:
        """The model nearest to each penalty size; of several, the last, which fits best."""
        gaps = np.abs(sizes[:, None] - [point.size for point in reversed(self.points)]).round(9)
        return [self.points[-1 - place] for place in gaps.argmin(axis=1).tolist()]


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
    """Of the sum."""
    n = len(parts)
    gaps = parts - parts.sum() / max(n, 1)
    return math.sqrt(gaps @ gaps * n / (n - 1)) if n > 1 else math.nan


def _patience(best: Score) -> int:
    return max(_PATIENCE, len(best.model.fixed_terms) // 3)


class Curve:
    """Paths on all rows and on each fold, lengthened together until the loss has turned.

    A curve that only refines another's best model goes a little past that model, and then on for as long as
    it gains.
    """

    def __init__(self, study: Study, settings: Settings, method: str, refines: Score | None = None) -> None:
        self.settings, self._study, self._method = settings, study, method
        self._tracks = {fold: _Track() for fold in (None, *range(len(study.folds)))}
        self.scores: list[Score] = []
        self._until = int(np.count_nonzero(study.problem.least_role)) + 2 * _PATIENCE
        self._refining = refines is not None
        if refines is not None:
            self._until = len(refines.model.fixed_terms) + _patience(refines)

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
        sizes = np.array([point.size for point in whole.points])
        folds = [track.matching(sizes) for fold, track in self._tracks.items() if fold is not None]
        matches = zip(*folds or [whole.points], strict=True)
        self.scores = [self._score(*entry) for entry in zip(whole.points, models, matches, strict=True)]
        self._until += max(_PATIENCE, self._until // 3)

    def _score(self, point: Point, model: Model, scored: Sequence[Point]) -> Score:
        if self._method not in ("cv", "validation"):
            problem = self._study.problem
            value = criterion(self._method, model, problem.family, problem.sample, problem.terms)
            return Score(model, point.size, value, math.nan, point.parts)
        weight = sum(p.weight for p in scored)
        parts = np.concatenate([p.parts for p in scored]) / weight
        if self._study.loss is None:
            error = _standard_error(parts)
        else:
            losses = np.array([p.loss for p in scored])
            error = _standard_error(losses / len(losses)) if np.isfinite(losses).all() else math.nan
        return Score(model, point.size, sum(p.weight * p.loss for p in scored) / weight, error, parts)

    def _has_turned(self) -> bool:
        """The path is well past its best model and clearly worse, or very far past it."""
        best, last = self.best, self.scores[-1]
        past, patience = len(last.model.fixed_terms) - len(best.model.fixed_terms), _patience(best)
        if self._refining:
            return past >= patience
        if len(best.parts) == 0:
            return past >= 2 * patience and last.loss - best.loss > _CLEAR_CRITERION
        return past >= 3 * patience or (past >= patience and best.lead(last) > 2)
