"""Turns the engine's snapshots into models in the user's units."""

from __future__ import annotations

import math

import numpy as np

from .._core.records import Indices, Model, RandomEffects
from .engine import Engine
from .problem import Problem, Snapshot


def _distinct(terms: Indices) -> Indices:
    """Of terms in order, without the constant. On so few values `np.unique` takes several times as long."""
    is_new = terms >= 0
    is_new[1:] &= terms[1:] != terms[:-1]
    return terms[is_new]


class Units:
    """The scaling of one engine that runs on all rows of a problem."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._problem, self._n = problem, engine.rows.nobs
        self._unit, self._weight_unit = engine.response.unit, engine.response.weight_unit
        self._centred_slopes = engine.settings.centred_slopes
        # The constant goes last, where its column number of -1 finds it.
        self._centre = np.append(engine.rows.centre, 0.0)
        self._factor = np.append(engine.rows.factor, 1.0)
        self._random_factor = self._factor * np.append(engine.rows.slope, 1.0)
        self._saturated_at_one = problem.family.saturated_llf(problem.sample, 1.0, 1.0)

    def model(self, snapshot: Snapshot, lam: float | None) -> Model:
        family = self._problem.family
        scale = max(snapshot.squares, 1e-30) / self._n if family.estimates_scale else 1.0
        user_scale = scale * self._unit**2 * self._weight_unit
        theta = snapshot.theta if family.has_theta else None

        factor = self._unit * self._factor[snapshot.column]
        beta, cov_beta = snapshot.beta * factor, snapshot.inverse * (scale * factor[:, None] * factor)
        centre = self._centre[snapshot.column]
        beta[0] -= centre @ beta
        cov_beta[0] -= centre @ cov_beta
        cov_beta[:, 0] -= cov_beta @ centre
        order = snapshot.column.argsort()[0 if self._problem.terms.intercept else 1 :]
        if self._problem.terms.n_slope_only:
            order = order[snapshot.term[order] < self._problem.terms.n_fixed]

        return Model(
            fixed_terms=_distinct(snapshot.term[order]),
            columns=snapshot.column[order],
            beta=beta[order],
            cov_beta=cov_beta.take(order, 0).take(order, 1),
            random=tuple(self._effects(snapshot, f, scale) for f in range(len(self._problem.terms.random))),
            scale=user_scale,
            llf=self._saturated(user_scale, theta) - (snapshot.deviance / scale + snapshot.log_det) / 2,
            converged=snapshot.converged,
            method="ML" if family.is_linear else "PQL",
            theta=theta,
            separated=snapshot.separated,
            saturated=snapshot.saturated,
            lam=lam,
        )

    def _effects(self, snapshot: Snapshot, factor: int, scale: float) -> RandomEffects:
        order = snapshot.column[snapshot.random_slot].argsort()
        order = order[snapshot.random_factor[order] == factor]
        slots = snapshot.random_slot[order]
        columns = snapshot.column[slots]
        units = self._unit * self._random_factor[columns]
        to_user = np.diag(units)
        if self._centred_slopes:
            to_user[:1] -= self._centre[columns] * units
        return RandomEffects(
            terms=_distinct(snapshot.term[slots]),
            columns=columns,
            cov=(to_user * (scale * snapshot.variance_ratio[order])) @ to_user.T,
            blups=snapshot.blup[order, : self._problem.sample.groups[factor].count].T @ to_user.T,
            blocks=np.arange(len(columns)),
        )

    def _saturated(self, scale: float, theta: float | None) -> float:
        family = self._problem.family
        if family.has_theta or (family.has_scale and not family.is_linear):  # the scale is no mere factor
            return family.saturated_llf(self._problem.sample, scale, theta)
        return self._saturated_at_one - self._n * math.log(scale) / 2
