"""The held-out loss, or a criterion, along the path of one (α, ridge)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._core.criteria import Criterion
from .._core.records import Floats, Indices, Model
from .._solver import Settings, Snapshot, list_from_top
from .deviances import pool
from .segments import HeldOut, PathPoint, Segment, SegmentFit, Study

_PATIENCE = 5  # terms past the best model before the loss can count as turned
_CLEAR_CRITERION = 20.0  # the rise in a criterion that counts as clear
_LARGE_GAIN = 0.1  # a skewed response gives even this share of the loss a wide standard error
_SAME = 1e-5  # of the loss
_NEGLIGIBLE = 0.003  # of the loss
_BANDWIDTH = 0.35  # for smoothing, in the logarithm of the number of terms


@dataclass
class _FoldPath:
    """One fold's path, or the path on all rows, as far as it has been run."""

    points: list[PathPoint] = field(default_factory=list)
    end: Snapshot | None = None
    stop_reason: str | None = None
    top: float | None = None

    def matching(self, sizes: Floats) -> list[PathPoint]:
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
    population: Floats  #: the same for predictions without BLUPs

    def lead(self, other: Score) -> float:
        """By how many paired standard errors this model's deviance is under the other's."""
        gaps = other.parts - self.parts
        # Fits of the same terms differ by their tolerance, which is no evidence however small its spread.
        error = max(_standard_error(gaps), _SAME * abs(float(self.parts.sum())))
        return float(gaps.sum()) / error if error > 0 else 0.0

    def beats(self, other: Score, errors: float) -> bool:
        """Whether it leads by this many standard errors, or by half as many and a large share of the loss."""
        is_large = self.parts.sum() < (1 - _LARGE_GAIN) * other.parts.sum()
        return self.lead(other) > (errors / 2 if is_large else errors)


def _standard_error(parts: Floats) -> float:
    """Of the sum."""
    n = len(parts)
    gaps = parts - parts.sum() / max(n, 1)
    return math.sqrt(gaps @ gaps * n / (n - 1)) if n > 1 else math.nan


def _patience(best: Score) -> int:
    return max(_PATIENCE, len(best.model.fixed_terms) // 3)


def _smoothed(losses: Floats, counts: Indices) -> Floats:
    """Among many shrunk terms one more or less changes little but the noise, so average over like sizes."""
    place = np.log(counts + 3) / _BANDWIDTH
    weights = np.exp(-0.5 * (place[:, None] - place) ** 2)
    return weights @ losses / weights.sum(axis=1)


class Curve:
    """Paths on all rows and on each fold, lengthened together until the loss has turned.

    A curve that only refines another's best model goes a little past that model, and then on for as long as
    it gains. An automatic ridge's curve is smoothed, and goes on while it beats its `rival`, the
    best model without a ridge. With a criterion there are no folds.
    """

    def __init__(
        self,
        study: Study,
        settings: Settings,
        criterion: Criterion | None,
        refines: Score | None = None,
        rival: Score | None = None,
    ) -> None:
        self.settings, self._study, self._criterion = settings, study, criterion
        self._tracks = {fold: _FoldPath() for fold in (None, *range(0 if criterion else len(study.folds)))}
        self.scores: list[Score] = []
        self._rival, self._losses = rival, np.zeros(0)
        self._until = int(np.count_nonzero(study.problem.least_role)) + 2 * _PATIENCE
        self._refining = refines is not None
        if refines is not None:
            self._until = len(refines.model.fixed_terms) + _patience(refines)

    @property
    def best(self) -> Score:
        """The model of least loss; on a smoothed curve, the first that is as good as makes no difference."""
        least = self.least_loss
        reach = least if self._rival is None or math.isinf(least) else least + _NEGLIGIBLE * abs(least)
        return self.scores[int(np.argmax(self._losses <= reach))]

    @property
    def lowest(self) -> Score:
        """The model of least loss, without any smoothing."""
        return min(self.scores, key=lambda score: score.loss)

    @property
    def least_loss(self) -> float:
        return float(self._losses.min())

    def size(self, model: Model) -> float:
        return self._study.problem.size(model, self.settings.alpha)

    def stand_in(self, model: Model) -> Score:
        """The score that stands for a model chosen otherwise: the best from a third of its size up to it.

        A fold has fewer rows and so supports fewer terms. Held to the model's size, it would add false ones.
        """
        size = self.size(model)
        nearest = min(reversed(self.scores), key=lambda score: round(abs(score.size - size), 9))
        smaller = (score for score in self.scores if size / 3 <= score.size <= size)
        return min([nearest, *smaller], key=lambda score: score.loss)

    @property
    def stop_reason(self) -> str:
        return self._tracks[None].stop_reason or "turned"

    def segments(self) -> list[Segment]:
        """The tasks that lengthen the curve; none once it is finished."""
        if self.scores and (self._tracks[None].stop_reason or self._has_turned()):
            return []
        until = self._until if self._until < self.settings.max_terms else self.settings.max_terms + 1
        return [
            Segment(self.settings, fold, track.end, until)
            for fold, track in self._tracks.items()
            if track.stop_reason is None
        ]

    def extend(self, segments: list[Segment], fits: list[SegmentFit]) -> None:
        for segment, fit in zip(segments, fits, strict=True):
            track = self._tracks[segment.fold]
            track.points += fit.points
            track.end, track.stop_reason = fit.end, fit.stop_reason
            track.top = fit.top if segment.start is None else track.top
        whole = self._tracks[None]
        models = list_from_top([point.model for point in whole.points if point.model], whole.top)
        sizes = np.array([point.size for point in whole.points])
        folds = [track.matching(sizes) for fold, track in self._tracks.items() if fold is not None]
        matches = zip(*folds or [whole.points], strict=True)
        self.scores = [
            self._score(point.size, model, [match.held_out for match in matched if match.held_out])
            for point, model, matched in zip(whole.points, models, matches, strict=True)
        ]
        self._losses = np.array([score.loss for score in self.scores])
        if self._rival is not None and np.isfinite(self._losses).all():
            self._losses = _smoothed(self._losses, np.array([len(model.fixed_terms) for model in models]))
        self._until += max(_PATIENCE, self._until // 3)

    def _score(self, size: float, model: Model, folds: Sequence[HeldOut]) -> Score:
        if self._criterion is not None:
            return Score(model, size, self._criterion(model), math.nan, np.zeros(0), np.zeros(0))
        study, weight = self._study, sum(fold.weight for fold in folds)
        parts, population = (
            pool(deviances, study.rank_of_reference) / weight
            for deviances in ([fold.deviances for fold in folds], [fold.population for fold in folds])
        )
        if study.loss is None:
            return Score(model, size, float(parts.sum()), _standard_error(parts), parts, population)
        losses = np.array([fold.loss for fold in folds])
        error = _standard_error(losses / len(losses)) if np.isfinite(losses).all() else math.nan
        return Score(
            model, size, sum(fold.weight * fold.loss for fold in folds) / weight, error, parts, population
        )

    def _has_turned(self) -> bool:
        """The path is well past its best model and clearly worse, or very far past it."""
        best, last = self.lowest, self.scores[-1]
        past, patience = len(last.model.fixed_terms) - len(best.model.fixed_terms), _patience(best)
        if self._refining:
            return past >= patience
        if len(best.parts) == 0:
            return past >= 2 * patience and last.loss - best.loss > _CLEAR_CRITERION
        if past >= patience and best.lead(last) > 2:
            return True
        # Under a ridge the loss falls slowly and unevenly, so while the ridge gains, a dip is no turn.
        gains = self._rival is None or best.loss < (1 - _NEGLIGIBLE) * self._rival.loss
        return past >= 3 * patience and not (self.settings.ridge > 0 and gains)
