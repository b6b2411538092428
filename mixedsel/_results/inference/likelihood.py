"""Models refitted by maximum likelihood, for the inference that needs one."""

from __future__ import annotations

from ..._core.errors import warn
from ..._core.records import Model
from ..._refit import METHODS, plain_method, refit
from ..._runtime.parallel import single_fit
from ..selection import Selection
from ..training import Training


def likelihood_method(training: Training) -> str:
    """The model's own way of maximising the likelihood, or else the usual one."""
    return "quadrature" if training.model.method == "quadrature" else plain_method(training.family)


def by_likelihood(training: Training, selection: Selection, method: str) -> Model:
    """The same terms and covariance blocks with no ridge; the model itself if it is that already."""
    model = training.model
    if model.method == METHODS[method] and not selection.ridge and model.correlated == model.has_correlations:
        return model
    with single_fit(False, 1):
        sample, blocks = training.design.sample, model.apparent_blocks
        model = refit(
            sample, training.family, model, method=method, correlated=blocks, control=selection.control
        )
    if model.separated or not model.converged:
        trouble = "met separation" if model.separated else "did not converge"
        warn(
            f"A refit by maximum likelihood {trouble}, so what rests on it may be wrong. Try a simpler model."
        )
    return model
