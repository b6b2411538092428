"""A model's columns in well-conditioned units, and the way back to the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._core.records import INTERCEPT, Blocks, Floats, Groups, Indices, Model, Sample
from .matrices import block_diagonal, square_root, triangle

#: A standardised column is aliased when the earlier ones leave less than this of it.
_ALIASED = 1e-7
#: A spread this small beside a column's mean is rounding error.
_CONSTANT = 1e-14
#: Random columns are far from orthogonal when one's spread is this many times what the others leave of it.
_INFLATED = 2.0


@dataclass(frozen=True, eq=False)
class Basis:
    """A change of columns: the user's `columns` times `to_user` are the working columns."""

    columns: Indices
    to_user: Floats  #: (k, k) upper triangle; it takes working coefficients to the user's
    from_user: Floats  #: its inverse


@dataclass(frozen=True, eq=False)
class WorkingData:
    """The rows of positive weight. Each working column has a mean square of one.

    The random columns of all the factors stand side by side, Q in all, and so have one covariance matrix.
    """

    n: int  #: the data's rows
    log_weights: float  #: the sum over those
    x: Floats  #: orthogonal under the weights
    z: Floats  #: (n, Q) orthogonal too, within each covariance block
    y: Floats
    weights: Floats
    offset: Floats
    fixed: Basis
    random: Basis
    groups: tuple[Groups, ...]  #: by factor
    spans: tuple[slice, ...]  #: each factor's random columns
    blocks: Indices  #: (Q,) each column's covariance block, named by its first column

    @property
    def varying(self) -> list[int]:
        """The factors that have random effects."""
        return [factor for factor, span in enumerate(self.spans) if span.stop > span.start]

    @property
    def fewest_groups(self) -> int:
        """The least number of groups with rows among the varying factors; one if there are none."""
        return min(
            (int(np.count_nonzero(np.bincount(self.groups[f].codes))) for f in self.varying), default=1
        )

    def by_factor(self, effects: Sequence[Floats]) -> tuple[Floats, ...]:
        """The varying factors' arrays (groups, q), with empty ones for the others."""
        found = dict(zip(self.varying, effects, strict=False))
        return tuple(found.get(f, np.zeros((each.count, 0))) for f, each in enumerate(self.groups))

    @property
    def mean_weight(self) -> float:
        return float(self.weights.sum()) / self.n

    def project(self, values: Floats) -> Floats:
        """The weighted least-squares coefficients of a vector on `x`."""
        return (self.weights * values) @ self.x / self.weights.sum()


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """A fit in the working units of a `WorkingData`."""

    beta: Floats
    cov_beta: Floats
    factor: Floats  #: the random effects' covariance is this times its transpose
    blups: tuple[Floats, ...]  #: (groups, q) by factor
    scale: float
    llf: float
    converged: bool
    theta: float | None = None
    separated: bool = False


def standardise(sample: Sample, model: Model, correlated: bool | Blocks) -> WorkingData:
    """Gather the model's columns, leaving out any that these rows cannot tell from earlier ones."""
    rows = np.flatnonzero(sample.weights > 0)
    share = sample.weights[rows] / sample.weights.sum()
    x, fixed = _orthogonalise(gather(sample, rows, model.columns), model.columns, share)
    if isinstance(correlated, bool):
        correlated = tuple(np.arange(len(each.columns)) * (not correlated) for each in model.random)
    aliased, parts = np.setdiff1d(model.columns, fixed.columns), []
    for effects, blocks in zip(model.random, correlated, strict=True):
        kept = ~np.isin(effects.columns, aliased)
        columns = effects.columns[kept]
        parts.append(_standardise_blocks(gather(sample, rows, columns), columns, blocks[kept], share))
    z, bases, labels = zip(*parts, strict=True)
    bounds = np.cumsum([0, *map(len, labels)]).tolist()
    return WorkingData(
        n=sample.nobs,
        log_weights=sample.log_weights,
        x=x,
        z=np.hstack(z),
        y=sample.y[rows],
        weights=sample.weights[rows],
        offset=sample.offset[rows],
        fixed=fixed,
        random=Basis(
            np.concatenate([each.columns for each in bases]),
            block_diagonal([each.to_user for each in bases]),
            block_diagonal([each.from_user for each in bases]),
        ),
        groups=tuple(Groups(each.codes[rows], each.count) for each in sample.groups),
        spans=tuple(slice(*each) for each in pairwise(bounds)),
        blocks=np.concatenate([each + start for each, start in zip(labels, bounds, strict=False)]),
    )


def listed_effects(data: WorkingData, model: Model) -> list[Indices]:
    """By factor, the places among the model's random effects of those that `data` kept."""
    pairs = zip(model.random, data.spans, strict=True)
    return [np.searchsorted(effects.columns, data.random.columns[span]) for effects, span in pairs]


def starting_factor(data: WorkingData, model: Model) -> Floats:
    """The diagonal of the model's covariance, as a factor in working units."""
    parts = zip(model.random, listed_effects(data, model), strict=True)
    variances = np.concatenate([np.diag(effects.cov)[kept] for effects, kept in parts])
    return data.random.from_user * np.sqrt(np.maximum(variances, 0.0))


def fitted_factor(data: WorkingData, model: Model) -> Floats:
    """The model's covariance within the blocks of `data`, as a factor in working units."""
    parts = zip(model.random, listed_effects(data, model), strict=True)
    root = data.random.from_user @ block_diagonal(
        [square_root(e.cov[np.ix_(kept, kept)]) for e, kept in parts]
    )
    factor = np.zeros_like(root)
    for block in np.unique(data.blocks):
        members = np.flatnonzero(data.blocks == block)
        factor[members[:, None], members] = triangle(root[members].T).T
    return factor


def plain_factors(data: WorkingData) -> list[Floats]:
    """Starts that need no earlier fit, for residuals of unit variance.

    A diagonal model of columns far from orthogonal, such as an intercept and an age, can have two maxima:
    one where the slope only stands in for the intercept, and one where both variances are large enough for
    the slope to vary about the column's mean. Each such factor gets a start near the second, and then all.
    """
    ones, inflated = np.ones(data.z.shape[1]), []
    for span in data.spans:
        upper = triangle(data.z[:, span] * np.sqrt(data.weights / data.weights.sum())[:, None])
        if (np.abs(np.diag(upper)) > _ALIASED).all():
            spread = ones.copy()
            spread[span] = np.linalg.norm(np.linalg.inv(upper), axis=1)
            if (spread > _INFLATED).any():
                inflated.append(spread)
    together = [np.prod(inflated, axis=0)] if len(inflated) > 1 else []
    return [np.diag(each) for each in (ones, *inflated, *together)]


def gather(sample: Sample, rows: Indices, columns: Indices) -> Floats:
    values = np.ones((len(rows), len(columns)))
    plain = columns[columns != INTERCEPT]
    values[:, len(columns) - len(plain) :] = sample.x[np.ix_(rows, plain)]
    return values


def _root_mean_square(values: Floats, share: Floats) -> Floats:
    return np.sqrt(np.einsum("i,ij,ij->j", share, values, values))


def _standardise_blocks(
    values: Floats, columns: Indices, blocks: Indices, share: Floats
) -> tuple[Floats, Basis, Indices]:
    """One factor's working columns, their basis and their blocks; `values` is overwritten.

    Mixing the columns of different blocks would change the model, so a column on its own is only scaled.
    """
    size = _root_mean_square(values, share)
    shared = np.bincount(blocks)[blocks] > 1
    kept = ~shared & (size > 0)
    size[~kept] = 1.0
    values /= size
    to_user, from_user = np.diag(1 / size), np.diag(size)
    for block in np.unique(blocks[shared]):
        members = np.flatnonzero(blocks == block)
        rotated, basis = _orthogonalise(values.take(members, axis=1), columns[members], share)
        members = np.searchsorted(columns, basis.columns)
        within = members[:, None], members
        kept[members], values[:, members] = True, rotated
        to_user[within], from_user[within] = basis.to_user, basis.from_user
    _, first, label = np.unique(blocks[kept], return_index=True, return_inverse=True)
    basis = Basis(columns[kept], to_user[kept][:, kept], from_user[kept][:, kept])
    return values if kept.all() else values.compress(kept, axis=1), basis, first[label]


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
