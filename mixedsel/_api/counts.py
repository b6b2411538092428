"""Signs of a wrong model for counts or trials: overdispersion, and an offset without its logarithm."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core.records import Floats, Groups, Indices, Model, Sample
from .._design import Design
from .._families import Family
from .._results.fitted import renumber
from .._results.predict.linear import linear_predictor

#: Textbook counts that are modelled as Poisson reach 2.7. At 3, standard errors are over 40% too small.
_OVERDISPERSED = 3.0
_BY_CHANCE = 1e-4
_MOST_ROWS = 20_000  # a sample of this many decides as well as all rows would
_LARGEST_LOG = 30.0  # an exposure of 10¹³
_CLEARLY_WORSE = 1.5  # a ratio of deviances


def overdispersion(sample: Sample, family: Family, model: Model) -> float | None:
    """Pearson's dispersion about the groups' own means, if the family fixes it at 1 and it is far above."""
    if family.estimates_scale or family.has_theta:
        return None
    rows = _some_rows(sample)
    y, weights = sample.y[rows], sample.weights[rows]
    # Weights repeat a row, unless they are the trials of a proportion or the exposure of a rate.
    sizes = weights if (y != y.round()).any() else np.ones(len(y))
    sizes = sizes if sample.trials is None else sample.trials[rows]
    freedom = len(y) - len(model.columns)
    if freedom < 2 or (family.has_trials and (sizes <= 1).all()):
        return None
    mean = family.mean(_linear_predictor(sample, model, rows))
    squares = sizes * (y - mean) ** 2 / np.maximum(family.variance(mean), 1e-100)
    squares *= (repeats := weights / sizes) / repeats.mean()
    robust = squares.sum() - squares.max()  # one odd row is no overdispersion
    if robust < _OVERDISPERSED * freedom or special.chdtrc(freedom, robust) > _BY_CHANCE:
        return None
    return float(squares.sum() / freedom)


def offset_looks_unlogged(design: Design, family: Family) -> bool:
    """Whether the offset is too large for a logarithm, or its logarithm explains the response better."""
    sample, parts = design.sample, design.encoder.offsets
    logged = parts and design.encoder.offset_is_known and all(part.takes_log for part in parts)
    if family.is_linear or logged or not sample.offset.any():
        return False
    rows = _some_rows(sample)
    offset, y, weights = sample.offset[rows], sample.y[rows], sample.weights[rows]
    if offset.max() > _LARGEST_LOG:
        return True
    if not family.link.takes_exposure or offset.min() < 0 or np.ptp(offset) == 0:
        return False
    offset, y, weights = offset[offset > 0], y[offset > 0], weights[offset > 0]
    as_given, in_logs = (_deviance(y, weights, exposure) for exposure in (np.exp(offset), offset))
    if (offset == offset.round()).all():  # as logarithms hardly ever are
        return as_given > in_logs
    # Events that end their own exposure, as deaths do, fall with it even if it is logged.
    return bool(y.max() > 1 and as_given > _CLEARLY_WORSE * in_logs)


def _some_rows(sample: Sample) -> Indices:
    live = np.flatnonzero(sample.weights > 0)
    if len(live) <= _MOST_ROWS:
        return live
    return live[np.sort(np.random.default_rng(0).choice(len(live), _MOST_ROWS, replace=False))]


def _linear_predictor(sample: Sample, model: Model, rows: Indices) -> Floats:
    """In those rows, without a copy of the columns that the model leaves out."""
    used = model.used_columns
    local = renumber(model, model.fixed_terms, used)
    groups = [Groups(each.codes[rows], each.count) for each in sample.groups]
    return linear_predictor(local, sample.x[np.ix_(rows, used)], sample.offset[rows], groups)


def _deviance(y: Floats, weights: Floats, exposure: Floats) -> float:
    """Poisson's, for one rate in all rows."""
    return float(weights @ special.kl_div(y, exposure * (weights @ y) / (weights @ exposure)))
