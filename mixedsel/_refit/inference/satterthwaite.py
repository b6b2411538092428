"""Satterthwaite's degrees of freedom for the fixed effects of a Gaussian model.

They do not depend on how the variances are parametrised. Here the parameters are the covariance's local
coordinates, and then the logarithm of σ² over its profiled value, which is independent of them. At a zero
variance `cov_beta` has no slope, so that variance counts as known, as it does in lmerTest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import INTERCEPT, Floats, Model, Sample
from ..gaussian import profiled_deviance
from ..matrices import block_diagonal
from ..working import WorkingData, fitted_factor, standardise

#: The step, in the local coordinates, of the central differences of `cov_beta`.
_DIFFERENCE = 1e-4
#: A direction with less curvature than this, for each group, is not identified and is left out.
_IDENTIFIED = 1e-5
#: A model is at its maximum if a Newton step would gain less than this in −2 log-likelihood.
_AT_MAXIMUM = 1e-2


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """How uncertain `cov_beta` is, through r variance parameters."""

    #: (r, k, k) the derivative of `cov_beta` in each parameter. The last is log σ², so that one is `cov_beta`
    #: itself, as the likelihood gives it and before any jackknife.
    jacobian: Floats
    cov_parameters: Floats  #: (r, r) twice the inverse of the deviance's observed Hessian

    def df(self, contrasts: Floats) -> Floats:
        """The degrees of freedom of each row of `contrasts` (c, k); NaN for a row of zeros."""
        slopes = ((contrasts @ self.jacobian) * contrasts).sum(axis=2)
        relative = slopes / np.where(slopes[-1] > 0, slopes[-1], np.nan)
        return 2 / ((self.cov_parameters @ relative) * relative).sum(axis=0)


def satterthwaite(sample: Sample, model: Model) -> Satterthwaite:
    """For a Gaussian model that maximises the likelihood of `sample`, or the restricted one."""
    if model.method not in ("ML", "REML"):
        raise MixedSelError(
            f"Satterthwaite's degrees of freedom are for Gaussian models, and this one was fitted by "
            f"{model.method}. Use normal quantiles."
        )
    data = standardise(sample, model, model.blocks)
    if not np.array_equal(data.fixed.columns, model.columns):
        raise _not_a_maximum("has columns that these rows cannot tell apart")
    data = _about_centres(data, model)
    deviance, _ = profiled_deviance(data, model.method == "REML")
    point = deviance.try_at(fitted_factor(data, model) / np.sqrt(model.scale))
    local = None if point is None else deviance.expand(point, exact=True)
    if point is None or local is None or not np.isfinite(local.hessian).all():
        raise _not_a_maximum("has almost no residual variance")
    curvature, axes = np.linalg.eigh(local.hessian)
    identified = curvature > _IDENTIFIED * local.n_groups
    root = axes[:, identified] / np.sqrt(curvature[identified])
    misfit = np.log(model.scale / deviance.scale(point))
    if (np.sum((local.gradient @ root) ** 2) + deviance.degrees * misfit**2) / 2 > _AT_MAXIMUM:
        raise _not_a_maximum("is not at one, as happens under a ridge or without convergence")

    coordinates, slopes = deviance.coordinates(point), []
    for step in _DIFFERENCE * np.eye(len(curvature)):
        above, below = (deviance.cov_beta(deviance.at(coordinates.factor(each))) for each in (step, -step))
        slopes.append((above - below) / (2 * _DIFFERENCE))
    jacobian = data.fixed.to_user @ np.array([*slopes, deviance.cov_beta(point)]) @ data.fixed.to_user.T
    return Satterthwaite(jacobian, 2 * block_diagonal([root @ root.T, np.full((1, 1), 1 / deviance.degrees)]))


def _not_a_maximum(fault: str) -> MixedSelError:
    return MixedSelError(
        f"Satterthwaite's degrees of freedom need a maximum of the likelihood, and this model {fault}. "
        "Use refit() first, or normal quantiles."
    )


def _about_centres(data: WorkingData, model: Model) -> WorkingData:
    """Where uncorrelated slopes vary about their columns' means, the columns in which they are uncorrelated.

    A slope about c has the covariance −c times its variance with the intercept, which reveals c.
    """
    change = np.eye(data.z.shape[1])
    for effects, span in zip(model.random, data.spans, strict=True):
        columns = data.random.columns[span]
        if effects.has_correlations and not effects.correlated and columns[0] == INTERCEPT:
            slopes = np.searchsorted(effects.columns, columns[1:])
            variances = np.diag(effects.cov)[slopes]
            change[span, span][0, 1:] = effects.cov[0, slopes] / np.where(variances > 0, variances, np.inf)
    if not np.triu(change, 1).any():
        return data
    basis = data.random
    working = basis.from_user @ change @ basis.to_user
    inverse = 2 * np.eye(len(change)) - working
    basis = replace(basis, to_user=basis.to_user @ working, from_user=inverse @ basis.from_user)
    return replace(data, z=data.z @ working, random=basis)
