"""The linear predictor and its variance, in blocks of rows so that temporaries stay small."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._core.records import INTERCEPT, Floats, Indices, Model
from ..fitted import Uncertainty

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


def linear_predictor(model: Model, x: Floats, offset: Floats, group: Indices | None) -> Floats:
    """offset + x'β + z'u, without z'u for a new group or when `group` is None.

    Sums run along each row, not through BLAS, so a row's value doesn't depend on the rows beside it.
    """
    eta = np.array(offset, dtype=float)
    for rows in blocks(len(x), len(model.columns) + len(model.random_columns)):
        eta[rows] += (gather(x[rows], model.columns) * model.beta).sum(axis=1)
        if group is not None and len(model.random_columns):
            codes = group[rows]
            shift = (gather(x[rows], model.random_columns) * model.blups[np.maximum(codes, 0)]).sum(axis=1)
            eta[rows] += np.where(codes >= 0, shift, np.where(codes == MISSING_GROUP, np.nan, 0.0))
    return eta


def fixed_variance(model: Model, x: Floats) -> Floats:
    """The variance of x'β̂."""
    variance = np.empty(len(x))
    for rows in blocks(len(x), len(model.columns)):
        variance[rows] = _quadratic(gather(x[rows], model.columns), model.cov_beta)
    return variance


def random_variance(model: Model, x: Floats) -> Floats:
    """The variance of z'u over all groups."""
    variance = np.empty(len(x))
    for rows in blocks(len(x), len(model.random_columns)):
        variance[rows] = _quadratic(gather(x[rows], model.random_columns), model.cov_re)
    return variance


def error_variance(model: Model, uncertainty: Uncertainty, x: Floats, group: Indices) -> Floats:
    """The variance of x'(β̂ − β) + z'(û − u).

    With C a group's conditional covariance and B its sensitivity, this is d' cov(β̂) d + z'Cz for d = x − B'z.
    A new group has B = 0 and C = cov_re.
    """
    k, q = len(model.columns), len(model.random_columns)
    variance = np.empty(len(x))
    for rows in blocks(len(x), (q + 1) * (q + k)):
        fixed, random = gather(x[rows], model.columns), gather(x[rows], model.random_columns)
        spread = _quadratic(random, model.cov_re)
        known = group[rows] >= 0
        codes, z = group[rows][known], random[known]
        fixed[known] -= np.einsum("nq,nqk->nk", z, uncertainty.sensitivity[codes])
        spread[known] = (np.einsum("nq,nqr->nr", z, uncertainty.conditional_cov[codes]) * z).sum(axis=1)
        variance[rows] = _quadratic(fixed, model.cov_beta) + np.maximum(spread, 0.0)
    return variance


def _quadratic(rows: Floats, matrix: Floats) -> Floats:
    return np.maximum(((rows @ np.ascontiguousarray(matrix)) * rows).sum(axis=1), 0.0)
