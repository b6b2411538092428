"""Predictions and their intervals, for training rows or new ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._core.errors import MixedSelError, check_choice, check_probability, warn
from ..._core.records import Floats, Groups, Model, Sample
from ..._design import Encoder, NewRows, find_factor
from ..._families import Family
from ..fitted import NamedModel
from .linear import NEW_GROUP, ErrorVariance, fixed_variance, linear_predictor, random_variance


@dataclass(frozen=True)
class Request:
    """The checked arguments of `predict`."""

    type: str
    factors: tuple[int, ...]  #: those whose BLUPs are included
    new_groups: str
    interval: str | None = None
    level: float = 0.95

    def __post_init__(self) -> None:
        check_choice("type", self.type, ("response", "link"))
        check_choice("new_groups", self.new_groups, ("population", "raise"))
        check_choice("interval", self.interval, (None, "confidence", "prediction"))
        check_probability("level", self.level, example=0.95)


def chosen_factors(names: Sequence[str], random: Any) -> tuple[int, ...]:
    """The grouping factors that the argument `random` asks for."""
    if isinstance(random, bool | np.bool_):
        return tuple(range(len(names))) if random else ()
    if not isinstance(random, list | tuple | set | frozenset):
        raise MixedSelError(
            f"random must be True or False, or a list of grouping factors such as {[names[0]]}, "
            f"not {random!r}."
        )
    return tuple(sorted({find_factor(names, name, "random") for name in random}))


def encode(encoder: Encoder, data: Any, request: Request, models: Sequence[Model]) -> NewRows:
    """Encode new data, asking for a factor's groups only where they matter to one of the models."""
    refuse_new = request.new_groups == "raise"
    needed = [f for f in request.factors if refuse_new or any(len(m.random[f].columns) for m in models)]
    rows = encoder.transform(data, factors=needed)
    for factor in needed if refuse_new else ():
        if len(new := np.flatnonzero(rows.groups[factor].codes == NEW_GROUP)):
            raise MixedSelError(
                f"{len(new)} of {len(rows.x)} rows are in new groups of {encoder.group_names[factor]!r}, "
                f"such as {encoder.group_label_at(data, factor, int(new[0]))}, which the model was not "
                "fitted to. Use new_groups='population' to give them the population prediction."
            )
    return rows


def _linear_predictor(model: Model, rows: Sample | NewRows, request: Request) -> Floats:
    groups = [
        each if factor in request.factors else Groups(np.full(len(rows.x), NEW_GROUP), each.count)
        for factor, each in enumerate(rows.groups if request.factors else ())
    ]
    return linear_predictor(model, rows.x, rows.offset, groups)


def predict_values(model: Model, family: Family, rows: Sample | NewRows, request: Request) -> Floats:
    """One prediction a row."""
    eta = _linear_predictor(model, rows, request)
    return family.mean(eta) if request.type == "response" else eta


def predict_intervals(
    model: Model,
    family: Family,
    rows: Sample | NewRows,
    request: Request,
    errors: ErrorVariance | None,
    sizes: Floats | None,
) -> Floats:
    """The prediction and its bounds, in three columns. `errors` is None for population predictions."""
    eta, tail = _linear_predictor(model, rows, request), (1 - float(request.level)) / 2
    if errors is None:
        variance = fixed_variance(model, rows.x)
    else:
        variance = errors.variance(model, rows.x, rows.groups, request.factors)
    if request.interval == "prediction":
        for factor in sorted(set(range(len(model.random))) - set(request.factors)):
            variance = variance + random_variance(model.random[factor], rows.x)
        sizes = np.ones(len(eta)) if sizes is None else np.where(sizes > 0, sizes, np.nan)
        bounds = family.prediction_bounds(model, eta, variance, sizes, tail)
        return np.column_stack([family.mean(eta), *bounds])
    margin = -special.ndtri(tail) * np.sqrt(variance)
    table = np.column_stack([eta, eta - margin, eta + margin])
    return family.mean(table) if request.type == "response" else table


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


def new_row_sizes(named: NamedModel, data: Any) -> Floats | None:
    """The trials or weights of new rows, for a model whose training rows had them."""
    if not named.has_sizes:
        return None
    sizes = named.encoder.row_sizes(data)
    if sizes is None and named.family.has_trials:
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
