"""From the chosen model to the estimates that are reported."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from .._core.control import Control
from .._core.errors import MixedSelError, warn
from .._core.records import INTERCEPT, Model, count_covariances
from .._design import Design
from .._families import Family
from .._refit import plain_method, refit, warn_about_laplace
from .._results import Selection
from .._runtime.parallel import single_fit
from .._solver import fit_terms
from .options import Options

#: An effect is clearly significant at this level, once it is divided among the candidates.
_CLEAR_LEVEL = 1e-3


def final_estimates(
    design: Design, family: Family, model: Model, selection: Selection, options: Options
) -> tuple[Model, Selection]:
    """Refit by the method asked for, with the correlations that the formula asks for, or out of PQL."""
    blocks = model.blocks if model.correlated else design.terms.written_blocks(model)
    correlated = count_covariances(blocks) > 0
    method = options.method or (plain_method(family) if correlated and not model.correlated else None)
    with single_fit(False, 1) as (poll, _):
        if method is not None:
            model = refit(
                design.sample, family, model, method=method, correlated=blocks, control=options.control
            )
            if selection.ridge and options.select is None:
                warn("ridge= has no effect on a fit with correlations. Leave it out, or write `||` for `|`.")
            selection = replace(selection, ridge=0.0)
        elif selection.ridge:
            _warn_about_shrinkage(
                design, model, fit_terms(design.sample, design.terms, family, model, options.control, poll)
            )
        elif options.select == "auto" and not family.is_linear and not correlated:
            model = _by_likelihood(design, family, model, options.control)
        warn_about_laplace(design.sample, family, model, options.control)
    return model, selection


def _by_likelihood(design: Design, family: Family, model: Model, control: Control) -> Model:
    """By quadrature or else Laplace, unless there is no likelihood or its fit fails.

    A model whose PQL fit did not converge stays as it is, and so keeps the warning that its choice deserves.
    """
    is_final = model.method == "Laplace" and model.n_random_effects > 1
    if is_final or model.separated or not (model.converged and family.has_likelihood):
        return model
    try:
        fit = refit(design.sample, family, model, method="ml", correlated=False, control=control)
    except MixedSelError:
        return model
    return fit if fit.converged and not fit.separated else model


def _warn_about_shrinkage(design: Design, model: Model, unshrunk: Model) -> None:
    columns, here, there = np.intersect1d(model.columns, unshrunk.columns, return_indices=True)
    shrunk, whole = model.beta[here], unshrunk.beta[there]
    n = design.sample.nobs
    spare = max(n - len(unshrunk.columns), 1)  # maximum likelihood ignores the rows that the columns use up
    z = np.abs(whole) / np.sqrt(np.diag(unshrunk.cov_beta)[there] * n / spare)
    clear = z > -special.stdtrit(spare, _CLEAR_LEVEL / 2 / max(len(design.term_names), 1))
    lost = np.flatnonzero(clear & (shrunk * whole < whole**2 / 2) & (columns != INTERCEPT))
    if len(lost) and not (unshrunk.separated or unshrunk.saturated):
        worst = lost[z[lost].argmax()]
        others = f" It does so to {len(lost)} clear effects." if len(lost) > 1 else ""
        warn(
            f"The ridge has shrunk the effect of {design.column_names[columns[worst]]!r} to under half: "
            f"it is {shrunk[worst]:.3g}, and {whole[worst]:.3g} (z = {z[worst]:.1f}) without the ridge."
            f"{others} The model may predict well, but to report effects use res.refit() or ridge=0."
        )
