"""Small problems with several grouping factors, given straight to the solver, and their dense algebra."""

import numpy as np
from scipy import optimize

from mixedsel import Control
from mixedsel._core.records import Groups, RandomPart, Sample, Terms
from mixedsel._families import resolve_family
from mixedsel._solver import FIXED, Problem, Settings

DESIGNS = [
    "crossed",
    "three crossed",
    "nested",
    "four nested",
    "nested and crossed",
    "crossed within nested",
    "partly crossed",
    "cells",
]


def no_poll():
    pass


def role(*factors):
    return FIXED + sum(1 << factor for factor in factors)


def settings(alpha=0.8, ridge=0.0, max_terms=100, local_search=True, centred_slopes=False, **control):
    return Settings(alpha, ridge, max_terms, local_search, Control(**control), centred_slopes)


def draw_codes(design, rng, n=150):
    """Unbalanced groups, as (factors, n). The factors are not listed by size."""
    fine, other, third = rng.integers(36, size=n), rng.integers(9, size=n), rng.integers(5, size=n)
    codes = {
        "crossed": [other, fine],
        "three crossed": [third, fine, other],
        "nested": [fine // 4, fine],
        "four nested": [fine // 3, fine // 9, fine * 2 + third % 2, fine],
        "nested and crossed": [fine // 3, other, fine],
        "crossed within nested": [fine, fine // 12 * 9 + other, fine // 12],
        "partly crossed": [np.where(rng.random(n) < 0.9, fine // 4, other), fine],
        "cells": [fine // 3, third, fine // 3 * 5 + third],
    }[design]
    return np.array([np.unique(each, return_inverse=True)[1] for each in codes])


def make_problem(x, y, codes, family="gaussian", least=(), weights=None, penalty=None, **terms):
    """Sorts the rows as the design would. `terms` has fields of `Terms`, `may_vary` or `intercepts`."""
    order = np.argsort(codes[np.argmax(codes.max(axis=1))], kind="stable")
    groups = tuple(Groups(each[order], int(each.max()) + 1) for each in codes)
    weights = np.ones(len(y)) if weights is None else weights
    sample = Sample(np.ascontiguousarray(x[order]), y[order] * 1.0, weights[order], np.zeros(len(y)), groups)
    start = np.array(terms.pop("start", range(x.shape[1] + 1)))
    count = len(start) - 1
    may_vary = np.broadcast_to(terms.pop("may_vary", True), (len(codes), count))
    parts = tuple(map(RandomPart, may_vary, terms.pop("intercepts", [True] * len(codes))))
    roles = np.zeros(count, np.intp)
    roles[: len(least)] = least
    record = Terms(**{"start": start, "parents": {}, "intercept": True, "random": parts} | terms)
    penalty = np.ones(count) if penalty is None else np.array(penalty, float)
    return Problem(sample, record, resolve_family(family), roles, penalty)


def with_ones(sample):
    """The design, where column -1 is the intercept."""
    return np.column_stack([sample.x, np.ones(len(sample.y))])


def indicators(sample, factor):
    return sample.groups[factor].codes[:, None] == np.arange(sample.groups[factor].count)


def random_covariance(sample, model):
    """Z G Zᵀ over the scale."""
    x, total = with_ones(sample), 0
    for groups, effects in zip(sample.groups, model.random, strict=True):
        z = x[:, effects.columns]
        total = total + (groups.codes[:, None] == groups.codes) * (z @ effects.cov @ z.T)
    return total / model.scale


def linear_predictor(sample, model):
    x = with_ones(sample)
    eta = x[:, model.columns] @ model.beta
    for groups, effects in zip(sample.groups, model.random, strict=True):
        eta += (x[:, effects.columns] * effects.blups[groups.codes]).sum(axis=1) * (groups.codes >= 0)
    return eta


def dense_deviance(sample, fixed, slopes):
    """The least -2 log-likelihood with these fixed columns and each factor's slopes, by L-BFGS-B."""
    n, x = len(sample.y), with_ones(sample)
    blocks = [indicators(sample, f) * x[:, [c]] for f, own in enumerate(slopes) for c in (-1, *own)]
    parts, x = np.array([z @ z.T for z in blocks]), x[:, [-1, *fixed]]

    def objective(gamma):
        inverse = np.linalg.inv(np.eye(n) + np.tensordot(gamma, parts, 1))
        residual = sample.y - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ sample.y)
        solved = inverse @ residual
        scale = residual @ solved / n
        value = n * np.log(2 * np.pi * np.e * scale) - np.linalg.slogdet(inverse)[1]
        return value, np.tensordot(parts, inverse - np.outer(solved, solved) / scale)

    start, bounds = np.full(len(parts), 0.3), [(0, None)] * len(parts)
    return optimize.minimize(objective, start, jac=True, bounds=bounds, tol=1e-12).fun


def study(design, seed, family="gaussian", widths=(20, 20, 60)):
    """Candidates of two factors' groups and of rows, five clear effects, and a slope on each factor.

    Returns the problem and the true `Model.roles`.
    """
    rng = np.random.default_rng(seed)
    if design == "crossed":
        codes = np.array(np.divmod(np.flatnonzero(rng.random(3600) < 0.5), 60))
    else:
        codes = np.arange(3600) // np.array([[120], [30], [10]])
    parts = [rng.normal(size=(codes[f].max() + 1, widths[f]))[codes[f]] for f in range(2)]
    x = np.column_stack([*parts, rng.normal(size=(codes.shape[1], widths[2]))])
    rows = widths[0] + widths[1]
    fixed = (0, widths[0], rows, rows + 1, rows + 2)
    eta = x[:, fixed] @ [1, -1, 0.8, -0.8, 0.8]
    for factor, each in enumerate(codes):
        intercept, slope = rng.normal(size=(2, each.max() + 1))[:, each]
        eta += 0.6 * intercept + (0.5 if family == "gaussian" else 0.8) * slope * x[:, rows + factor]
    y = eta + (rng.normal(size=len(eta)) if family == "gaussian" else rng.logistic(size=len(eta)))
    varying = [np.abs(x - x[np.unique(c, return_index=True)[1]][c]).max(axis=0) > 0 for c in codes]
    problem = make_problem(x, y if family == "gaussian" else y > 0, codes, family, may_vary=varying)
    return problem, (fixed, *((rows + factor,) for factor in range(len(codes))))
