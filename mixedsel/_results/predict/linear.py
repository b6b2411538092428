"""The linear predictor and its variance, in blocks of rows so that temporaries stay small."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._core.records import INTERCEPT, Floats, Groups, Indices, Model, RandomEffects
from ..._refit import CrossCovariance, Uncertainty

NEW_GROUP = -1
MISSING_GROUP = -2

_BLOCK_CELLS = 1 << 19


def blocks(length: int, width: int) -> Iterator[slice]:
    """Cut `length` items, each taking `width` numbers of working space, into slices."""
    step = max(1, _BLOCK_CELLS // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def gather(x: Floats, columns: Indices) -> Floats:
    """The listed columns of `x` in C order, with ones for the intercept."""
    if len(columns) == 0 or columns[0] != INTERCEPT:
        return x.take(columns, axis=1)
    gathered = np.ones((len(x), len(columns)))
    gathered[:, 1:] = x[:, columns[1:]]
    return gathered


def linear_predictor(model: Model, x: Floats, offset: Floats, groups: Sequence[Groups]) -> Floats:
    """offset + x'β + Σ z'u, without a factor's z'u for a new group, and without any if there are no `groups`.

    Sums run along each row, not through BLAS, so a row's value doesn't depend on the rows beside it.
    """
    eta = np.array(offset, dtype=float)
    varying = [pair for pair in zip(model.random, groups, strict=False) if len(pair[0].columns)]
    for rows in blocks(len(x), len(model.columns) + model.n_random_effects):
        eta[rows] += (gather(x[rows], model.columns) * model.beta).sum(axis=1)
        for effects, each in varying:
            codes = each.codes[rows]
            shift = (gather(x[rows], effects.columns) * effects.blups[np.maximum(codes, 0)]).sum(axis=1)
            eta[rows] += np.where(codes >= 0, shift, np.where(codes == MISSING_GROUP, np.nan, 0.0))
    return eta


def fixed_variance(model: Model, x: Floats) -> Floats:
    """The variance of x'β̂."""
    variance = np.empty(len(x))
    for rows in blocks(len(x), len(model.columns)):
        variance[rows] = _quadratic(gather(x[rows], model.columns), model.cov_beta)
    return variance


def random_variance(effects: RandomEffects, x: Floats) -> Floats:
    """The variance of one factor's z'u over all its groups."""
    variance = np.empty(len(x))
    for rows in blocks(len(x), len(effects.columns)):
        variance[rows] = _quadratic(gather(x[rows], effects.columns), effects.cov)
    return variance


class ErrorVariance:
    """The variance of x'(β̂ − β) + z'(û − u). With several factors, making one costs a factorisation."""

    def __init__(self, model: Model, uncertainty: Uncertainty) -> None:
        self._uncertainty, information = uncertainty, uncertainty.information
        self._cross = None if information is None else CrossCovariance(model, information)

    def variance(self, model: Model, x: Floats, groups: Sequence[Groups], factors: Sequence[int]) -> Floats:
        """For the random effects of some factors. The model's columns are numbered as those of `x` are.

        With C their conditional covariance and B their sensitivity, it is d' cov(β̂) d + z'Cz for
        d = x − B'z. A new group has B = 0, and its own covariance in place of C.
        """
        k, q, uncertainty = len(model.columns), model.n_random_effects, self._uncertainty
        variance = np.empty(len(x))
        for rows in blocks(len(x), (q + 1) * (q + k)):
            fixed, random = gather(x[rows], model.columns), [gather(x[rows], e.columns) for e in model.random]
            codes = [np.where(f in factors, each.codes[rows], NEW_GROUP) for f, each in enumerate(groups)]
            spread = np.zeros(len(fixed)) if self._cross is None else self._cross.variance(random, codes)
            for factor in factors:
                own, known = _quadratic(random[factor], model.random[factor].cov), codes[factor] >= 0
                z, seen = random[factor][known], codes[factor][known]
                fixed[known] -= np.einsum("nq,nqk->nk", z, uncertainty.sensitivity[factor][seen])
                own[known] = (np.einsum("nq,nqr->nr", z, uncertainty.conditional_cov[factor][seen]) * z).sum(
                    1
                )
                spread += own
            variance[rows] = _quadratic(fixed, model.cov_beta) + np.maximum(spread, 0.0)
        return variance


def _quadratic(rows: Floats, matrix: Floats) -> Floats:
    return np.maximum(((rows @ np.ascontiguousarray(matrix)) * rows).sum(axis=1), 0.0)
