"""Check that a refit makes sense, run it, and return to the user's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.control import Control
from .._core.errors import MixedSelError
from .._core.records import Blocks, Model, RandomEffects, Sample
from .._families import Family
from .gaussian import fit_gaussian
from .glmm import fit_glmm
from .working import WorkingData, WorkingFit, standardise

#: What `method=` takes, with the name that a model keeps.
METHODS = {"ml": "ML", "reml": "REML", "laplace": "Laplace", "quadrature": "quadrature"}
#: An unstructured covariance of this order has 1,275 parameters; the cost grows as their cube.
_MAX_CORRELATED = 50


def refit(
    sample: Sample, family: Family, model: Model, *, method: str, correlated: bool | Blocks, control: Control
) -> Model:
    """Fit the model's columns to `sample` with no penalty and no ridge, by one of `METHODS`.

    `correlated` says whether each factor's effects are all correlated, or gives their covariance blocks.
    The model's estimates serve only as a start, so they may come from other rows. A column that is aliased
    in `sample` is left out of the result's columns; the lists of terms are passed on as they are.
    """
    check_method(family, method)
    if not (sample.weights > 0).any():
        raise MixedSelError("Every row has zero weight, so there is nothing to refit.")
    data = standardise(sample, model, correlated)
    _check_size(data, family)
    method = _resolve(method, family, data)
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
        if family.is_linear:
            estimates = fit_gaussian(data, model, method == "reml", control)
        else:
            estimates = fit_glmm(data, sample, family, model, method == "quadrature", control)
    return replace(_in_user_units(data, estimates, model), method=METHODS[method])


def check_method(family: Family, method: str) -> None:
    """Refuse a method that the family does not have."""
    if method == "reml" and not family.is_linear:
        raise MixedSelError(
            f"REML is for the Gaussian family only. Fit this {family.name} model with reml=False, "
            "method='laplace' or method='quadrature'."
        )
    if method in ("laplace", "quadrature") and family.is_linear:
        raise MixedSelError(
            f"method={method!r} approximates a likelihood, and the Gaussian family's is exact. "
            "Use method='ml' or method='reml'."
        )
    if not family.has_likelihood:
        other = f', or use family="{family.overdispersed_form}"' if family.overdispersed_form else ""
        raise MixedSelError(
            f'A {family.name} model with dispersion="estimate" has no likelihood, so it cannot be refitted '
            f"or given correlated random effects. Leave out `dispersion`{other}."
        )


def plain_method(family: Family) -> str:
    """What lme4 would use, short of REML."""
    return "ml" if family.is_linear else "laplace"


def _resolve(method: str, family: Family, data: WorkingData) -> str:
    """For a GLMM, "ml" is the closest approximation that its random effects allow."""
    q, n_factors = data.z.shape[1], len(data.varying)
    if method == "quadrature" and q > 1:
        where = f", on {n_factors} grouping factors" if n_factors > 1 else ""
        raise MixedSelError(
            f"Quadrature takes one random effect a group, and this model has {q}{where}. "
            "Use method='laplace', or a formula whose random part is (1 | g)."
        )
    if method == "ml" and not family.is_linear:
        return "quadrature" if q == 1 else "laplace"
    return method


def _check_size(data: WorkingData, family: Family) -> None:
    k = data.x.shape[1]
    if family.estimates_scale and data.n <= k:
        raise MixedSelError(
            f"{data.n} rows cannot carry {k} unpenalised fixed effects and a residual variance; "
            "refit a model with fewer terms."
        )
    for factor in data.varying:
        if (q := int(np.bincount(data.blocks[data.spans[factor]]).max())) > 1:
            _check_block(data, family, factor, q)


def _check_block(data: WorkingData, family: Family, factor: int, q: int) -> None:
    """Refuse a factor's largest covariance block, of q effects, if the rows cannot carry it."""
    k, parameters = data.x.shape[1], q * (q + 1) // 2
    sizes = np.bincount(data.groups[factor].codes)
    sizes = sizes[sizes > 0]
    if q > len(sizes):
        reason = f"needs at least {q} groups, and there are {len(sizes)}"
    elif parameters + k >= data.n:
        reason = f"is too much for {data.n} rows and {k} fixed effects"
    elif family.estimates_scale and sizes.max() <= q:
        reason = f"cannot be told from the residual variance, since no group has more than {q} rows"
    elif q > _MAX_CORRELATED:
        reason = f"is past the limit of {_MAX_CORRELATED} random effects"
    else:
        return
    whose = f" for the formula's grouping factor number {factor + 1}" if len(data.groups) > 1 else ""
    raise MixedSelError(
        f"An unstructured covariance of {q} random effects ({parameters} parameters){whose} {reason}. "
        "Use fewer random slopes, or uncorrelated ones: correlated=False, or `||` in the formula."
    )


def _in_user_units(data: WorkingData, estimates: WorkingFit, model: Model) -> Model:
    fixed, random = data.fixed.to_user, []
    cov_beta = fixed @ estimates.cov_beta @ fixed.T
    for effects, span, blups in zip(model.random, data.spans, estimates.blups, strict=True):
        to_user = data.random.to_user[span, span]
        factor = to_user @ estimates.factor[span, span]
        columns, blocks = data.random.columns[span], data.blocks[span] - span.start
        random.append(RandomEffects(effects.terms, columns, factor @ factor.T, blups @ to_user.T, blocks))
    return replace(
        model,
        columns=data.fixed.columns,
        beta=fixed @ estimates.beta,
        cov_beta=(cov_beta + cov_beta.T) / 2,
        random=tuple(random),
        scale=estimates.scale,
        llf=estimates.llf,
        converged=estimates.converged,
        theta=estimates.theta,
        separated=estimates.separated,
    )
