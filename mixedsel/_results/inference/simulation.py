"""New responses drawn from a fitted model, and the residuals that come from ranking the data among them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import special

from ..._core.errors import MixedSelError
from ..._core.records import Floats, RandomEffects
from ..._refit import square_root
from ..predict.linear import linear_predictor
from ..training import Training

#: Ranks among this many draws resolve the central 98%; beyond that they are still exactly uniform.
_DRAWS = 100


def draw_responses(training: Training, kept: Collection[int], rng: np.random.Generator) -> Floats:
    """A draw for the sample's rows. The `kept` factors have their BLUPs, and the others get new effects."""
    family, model, sample = training.family, training.model, training.design.sample
    if not family.has_likelihood:
        raise MixedSelError(
            f"With dispersion='estimate' a {family.name} response has a mean and a variance but no "
            "distribution to draw from. Leave dispersion out (for counts, try family='negative_binomial')."
        )

    def redrawn(effects: RandomEffects) -> RandomEffects:
        return replace(effects, blups=rng.standard_normal(effects.blups.shape) @ square_root(effects.cov).T)

    random = tuple(each if factor in kept else redrawn(each) for factor, each in enumerate(model.random))
    eta = linear_predictor(replace(model, random=random), sample.x, sample.offset, sample.groups)
    return _draw(training, eta, rng)


def quantile_residuals(training: Training) -> Floats:
    """For the rows that count, each response's normal score among simulated ones, with ties broken at random.

    The random effects are one draw from their distribution given the data. BLUPs would take up some of the
    noise and leave the residuals too small, and new effects would hide a wrong distribution.
    """
    sample, rng = training.design.sample, np.random.default_rng(0)
    eta = training.eta + training.working_covariance().draw_error(rng)
    below, tied = np.zeros((2, len(eta)))
    for _ in range(_DRAWS):
        drawn = _draw(training, eta, rng)
        same = np.isclose(drawn, sample.y, rtol=1e-9, atol=0)
        below, tied = below + ((drawn < sample.y) & ~same), tied + same
    return special.ndtri((below + rng.random(len(eta)) * (tied + 1)) / (_DRAWS + 1))[sample.weights > 0]


def _draw(training: Training, eta: Floats, rng: np.random.Generator) -> Floats:
    sample, family = training.design.sample, training.family
    live = sample.weights > 0
    whole = replace(sample, weights=np.where(live, sample.weights, 1.0))
    return np.where(live, family.draw(rng, training.model, family.mean(eta), whole), np.nan)
