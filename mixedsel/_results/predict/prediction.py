"""Predictions and their intervals, for training rows or new ones."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..._core.errors import MixedSelError, check_choice, warn
from ..._core.records import Floats, Indices, Model, Sample
from ..._families import Family
from ..fitted import Core, Uncertainty
from .linear import NEW_GROUP, error_variance, fixed_variance, linear_predictor, random_variance

if TYPE_CHECKING:
    from ..._design.encoder import Encoder
    from ..._design.records import NewRows


@dataclass(frozen=True)
class Request:
    """The checked arguments of `predict`."""

    type: str
    random: bool
    new_groups: str
    interval: str | None = None
    level: float = 0.95

    def __post_init__(self) -> None:
        check_choice("type", self.type, ("response", "link"))
        check_flag("random", self.random)
        check_choice("new_groups", self.new_groups, ("population", "raise"))
        check_choice("interval", self.interval, (None, "confidence", "prediction"))
        check_probability("level", self.level, example=0.95)


def check_flag(argument: str, value: Any) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, (bool, np.bool_)):
        raise MixedSelError(f"{argument} must be True or False, not {value!r}.")


def check_probability(argument: str, value: Any, example: float) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise MixedSelError(f"{argument} must be a number between 0 and 1, such as {example}, not {value!r}.")


def encode(encoder: Encoder, data: Any, request: Request, *, varies: bool, group_name: str) -> NewRows:
    """Encode new data, asking for the group only where it matters. `varies`: there are random effects."""
    refuse_new = request.new_groups == "raise"
    need_group = bool(request.random and (varies or refuse_new))
    rows = encoder.transform(data, need_group=need_group)
    if need_group and refuse_new and len(new := np.flatnonzero(rows.group == NEW_GROUP)):
        raise MixedSelError(
            f"{len(new)} of {len(rows.group)} rows are in new groups of {group_name!r}, such as "
            f"{encoder.group_label_at(data, int(new[0]))}, which the model was not fitted to. "
            "Use new_groups='population' to give them the population prediction."
        )
    return rows


def predict_values(model: Model, family: Family, rows: Sample | NewRows, request: Request) -> Floats:
    """One prediction a row."""
    eta = linear_predictor(model, rows.x, rows.offset, rows.group if request.random else None)
    return family.mean(eta) if request.type == "response" else eta


def predict_intervals(
    model: Model,
    family: Family,
    rows: Sample | NewRows,
    request: Request,
    uncertainty: Uncertainty | None,
    sizes: Floats | None,
) -> Floats:
    """The prediction and its bounds, in three columns. `uncertainty` is None for population predictions."""
    group = None if uncertainty is None else rows.group
    eta = linear_predictor(model, rows.x, rows.offset, group)
    variance = _link_variance(model, rows.x, rows.group, uncertainty, request)
    tail = (1 - float(request.level)) / 2
    if request.interval == "prediction":
        sizes = np.ones(len(eta)) if sizes is None else np.where(sizes > 0, sizes, np.nan)
        return np.column_stack(
            [family.mean(eta), *family.prediction_bounds(model, eta, variance, sizes, tail)]
        )
    margin = -special.ndtri(tail) * np.sqrt(variance)
    table = np.column_stack([eta, eta - margin, eta + margin])
    return family.mean(table) if request.type == "response" else table


def _link_variance(
    model: Model, x: Floats, group: Indices, uncertainty: Uncertainty | None, request: Request
) -> Floats:
    if uncertainty is not None:
        return error_variance(model, uncertainty, x, group)
    if request.interval == "confidence":
        return fixed_variance(model, x)
    return fixed_variance(model, x) + random_variance(model, x)


def check_predictive(family: Family, request: Request) -> None:
    """Refuse a prediction interval where a new response has no distribution."""
    if request.interval != "prediction" or family.is_linear:
        return
    if request.type == "link":
        raise MixedSelError(
            f"A prediction interval is for a new response, which the {family.name} family doesn't have on "
            "the link scale. Use type='response', or interval='confidence'."
        )
    if not family.has_likelihood:
        raise MixedSelError(
            f"With dispersion='estimate' a {family.name} response has a mean and a variance but no "
            "distribution, so no prediction interval. Use interval='confidence', or fit with a fixed "
            "dispersion (for counts, try family='negative_binomial')."
        )


def new_row_sizes(core: Core, data: Any) -> Floats | None:
    """The trials or weights of new rows, for a model whose training rows had them."""
    if not core.has_sizes:
        return None
    sizes = core.encoder.row_sizes(data)
    if sizes is None and core.family.has_trials:
        raise MixedSelError(
            "A prediction interval for a proportion needs each row's number of trials. Include the columns "
            "of cbind(...), or the column named by weights=, in the data; or use interval='confidence'."
        )
    if sizes is None:
        warn(
            "The model was fitted with weights and the new rows have none, so the prediction intervals are "
            "for a weight of 1. To use others, fit with weights='column' and include that column here."
        )
    return sizes
