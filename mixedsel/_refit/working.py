"""A model's columns in well-conditioned units, and the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.records import INTERCEPT, Floats, Indices, Model, Sample
from .matrices import triangle
from .one_factor.batches import GroupBatches

#: A standardised column is aliased when the earlier ones leave less than this of it.
_ALIASED = 1e-7
#: A spread this small beside a column's mean is rounding error.
_CONSTANT = 1e-14


@dataclass(frozen=True, eq=False)
class Basis:
    """A change of columns: the user's `columns` times `to_user` are the working columns."""

    columns: Indices
    to_user: Floats  #: (k, k) upper triangle; it takes working coefficients to the user's
    from_user: Floats  #: its inverse


@dataclass(frozen=True, eq=False)
class WorkingData:
    """The rows of positive weight, padded by `batches`. Each working column has a mean square of one."""

    batches: GroupBatches
    n: int  #: rows, without the padding
    x: Floats  #: orthogonal under the weights
    z: Floats  #: orthogonal too, if `correlated`
    y: Floats
    weights: Floats  #: zero on the padding
    offset: Floats
    fixed: Basis
    random: Basis
    correlated: bool

    @property
    def mean_weight(self) -> float:
        return float(self.weights.sum()) / self.n

    def project(self, values: Floats) -> Floats:
        """The weighted least-squares coefficients of a padded vector on `x`."""
        return (self.weights * values) @ self.x / self.weights.sum()


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """A fit in the working units of a `WorkingData`."""

    beta: Floats
    cov_beta: Floats
    factor: Floats  #: the random effects' covariance is this times its transpose
    blups: Floats  #: a row for each of `GroupBatches.groups`
    scale: float
    llf: float
    converged: bool
    theta: float | None = None
    separated: bool = False


def standardise(sample: Sample, model: Model, correlated: bool) -> WorkingData:
    """Gather the model's columns, leaving out any that these rows cannot tell from earlier ones."""
    rows = np.flatnonzero(sample.weights > 0)
    share = sample.weights[rows] / sample.weights.sum()
    x, fixed = _orthogonalise(gather(sample, rows, model.columns), model.columns, share)
    varying = np.setdiff1d(model.random[0].columns, np.setdiff1d(model.columns, fixed.columns))
    # Mixing the random columns would change a diagonal model, so those are only scaled.
    z, random = (_orthogonalise if correlated else _scale)(gather(sample, rows, varying), varying, share)
    batches = GroupBatches(sample.groups[0].codes[rows])
    return WorkingData(
        batches=batches,
        n=len(rows),
        x=batches.pad(x),
        z=batches.pad(z),
        y=batches.pad(sample.y[rows], fill=1.0),  # a response that every family can take
        weights=batches.pad(sample.weights[rows]),
        offset=batches.pad(sample.offset[rows]),
        fixed=fixed,
        random=random,
        correlated=correlated and z.shape[1] > 1,
    )


def starting_factor(data: WorkingData, model: Model) -> Floats:
    """The diagonal of the model's covariance, as a factor in working units."""
    listed = np.isin(model.random[0].columns, data.random.columns)
    return data.random.from_user * np.sqrt(np.maximum(np.diag(model.random[0].cov)[listed], 0.0))


def plain_factors(data: WorkingData) -> list[Floats]:
    """Starts that need no earlier fit, for residuals of unit variance.

    A diagonal model of columns far from orthogonal, such as an intercept and an age, can have two maxima:
    one where the slope only stands in for the intercept, and one where both variances are large enough for
    the slope to vary about the column's mean. It gets a start near each.
    """
    q = data.z.shape[1]
    upper = triangle(data.z * np.sqrt(data.weights / data.weights.sum())[:, None])
    if (np.abs(np.diag(upper)) > _ALIASED).all():
        inflation = np.linalg.norm(np.linalg.inv(upper), axis=1)
        if (inflation > 2).any():
            return [np.eye(q), np.diag(inflation)]
    return [np.eye(q)]


def gather(sample: Sample, rows: Indices, columns: Indices) -> Floats:
    values = np.ones((len(rows), len(columns)))
    plain = columns[columns != INTERCEPT]
    values[:, len(columns) - len(plain) :] = sample.x[np.ix_(rows, plain)]
    return values


def _root_mean_square(values: Floats, share: Floats) -> Floats:
    return np.sqrt(np.einsum("i,ij,ij->j", share, values, values))


def _scale(values: Floats, columns: Indices, share: Floats) -> tuple[Floats, Basis]:
    size = _root_mean_square(values, share)
    kept = size > 0
    return values[:, kept] / size[kept], Basis(columns[kept], np.diag(1 / size[kept]), np.diag(size[kept]))


def _orthogonalise(values: Floats, columns: Indices, share: Floats) -> tuple[Floats, Basis]:
    """Centre, scale and rotate `values`, which is overwritten."""
    centre = np.zeros(len(columns))
    if INTERCEPT in columns:
        for _ in range(2):  # the second pass removes the rounding error of the first
            mean = np.append(0.0, share @ values[:, 1:])
            values -= mean
            centre += mean
    spread = _root_mean_square(values, share)
    spread[spread <= _CONSTANT * np.abs(centre)] = np.inf
    values /= spread
    kept, upper = _independent(triangle(values * np.sqrt(share)[:, None]))
    rotation = np.linalg.inv(upper)
    centring = np.eye(len(kept))
    centring[:1] -= centre[kept]
    to_user = centring @ (rotation / spread[kept, None])
    from_user = (upper * spread[kept]) @ (2 * np.eye(len(kept)) - centring)
    return values[:, kept] @ rotation, Basis(columns[kept], to_user, from_user)


def _independent(upper: Floats) -> tuple[Indices, Floats]:
    """The columns of a triangle that earlier ones do not span, and their own triangle."""
    kept = np.arange(len(upper))
    while len(aliased := np.flatnonzero(np.abs(np.diag(upper)) < _ALIASED)):
        kept = np.delete(kept, aliased[0])
        upper = triangle(np.delete(upper, aliased[0], axis=1))
    return kept, upper
