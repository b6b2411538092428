"""From a formula and data to a `Design`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError, check_choice
from .._core.records import Floats, Indices, Sample
from .._data.frames import Array, as_table
from .._data.layout import explain_units
from .._families import Family
from .._formula.evaluation import Evaluator
from .._formula.expressions import Expression
from .._formula.formula import Expansion
from .encoder import Encoder, single_column
from .fitting import fit_terms
from .group_checks import check_distinct, check_groups
from .groups import Grouping, fit_groupings, sort_rows
from .inputs import Inputs, read_inputs, usable_rows
from .records import Design, Recipe
from .response import ResponseTerm, fit_response
from .terms.candidates import Candidates, check_random_part, named_slopes
from .terms.magnitude import check_magnitudes


def build_design(
    formula: str,
    data: Any,
    family: Family,
    *,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
) -> Design:
    """Apply a formula to data.

    Parameters
    ----------
    formula : str
    data : data frame or dict of arrays
    family : Family
    weights, offset : str, pandas.Series or array_like, optional
        A column name, a Series that is matched by index, or one value a row.
    missing : {"drop", "raise"}
    functions : mapping, optional
        Where to look up the functions and constants that the formula names. Only those are kept.
    """
    check_choice("missing", missing, ("drop", "raise"))
    table = as_table(data)
    try:
        inputs = read_inputs(formula, table, family, weights, offset, functions or {})
        return _build(formula, inputs, family, missing)
    except MixedSelError as error:
        raise explain_units(error, table) from error.__cause__


def _build(formula: str, inputs: Inputs, family: Family, missing: str) -> Design:
    rows = usable_rows(inputs, missing)
    groupings, groups = fit_groupings(inputs.outline.groups, inputs.groups, rows)
    order, groups = sort_rows(groups)
    rows = rows[order]

    response, outcome = fit_response(inputs.response, inputs.table, rows, _weights(inputs, rows), family)
    live = outcome.weights > 0
    check_groups(groupings, groups, live, family, outcome.y)
    offsets, offset_values = _fit_offsets(inputs, rows)
    expansion, found = fit_terms(inputs, rows, live)
    sample = Sample(found.x, outcome.y, outcome.weights, offset_values, groups, outcome.trials)
    design = make_design(formula, inputs, sample, response, offsets, groupings, expansion, found)
    index = inputs.table.index.copy(deep=True)  # an index made by set_index can be a view of the frame
    predictors = _predictors(inputs, design.encoder.offsets, rows)
    return replace(design, index=index, position=rows, predictors=predictors)


def make_design(
    formula: str,
    inputs: Inputs,
    sample: Sample,
    response: ResponseTerm,
    offsets: tuple[Expression, ...],
    groupings: tuple[Grouping, ...],
    expansion: Expansion,
    found: Candidates,
) -> Design:
    """Check the fitted parts and put them together, but for what leads back to the caller's rows."""
    live = sample.weights > 0
    check_magnitudes(found.x, np.flatnonzero(live), found.column_names)
    check_magnitudes(
        np.column_stack([sample.y, sample.weights]), np.flatnonzero(live), [response.name, "weights"]
    )
    check_random_part(inputs.outline, expansion, found)
    check_distinct(groupings, sample.groups, live, found.terms.random)

    weights_column = inputs.weights.column if inputs.weights else None
    offset_is_known = inputs.offset is None or inputs.offset.column is not None
    if inputs.offset is not None and inputs.offset.column is not None:
        offsets += (Expression(inputs.offset.column, (inputs.offset.column,)),)
    return Design(
        formula=formula,
        sample=sample,
        terms=found.terms,
        term_names=found.term_names,
        column_names=found.column_names,
        response_name=response.name,
        index=pd.RangeIndex(0),
        position=np.zeros(0, np.intp),
        classes=None if response.classes is None else (response.classes.texts[0], response.classes.texts[1]),
        set_aside=found.set_aside,
        encoder=Encoder(found.encoded, groupings, offsets, offset_is_known, _sizes(response, weights_column)),
        recipe=Recipe(
            response,
            weights_column,
            inputs.expansion.terms,
            found.written_names,
            found.source,
            found.silent_parents,
            inputs.expansion.named,
            named_slopes(inputs.expansion, found),
            not inputs.outline.bars,
        ),
        predictors={},
        booleans=inputs.booleans,
    )


def _predictors(inputs: Inputs, offsets: Iterable[Expression], rows: Indices) -> dict[str, Array]:
    expressions = (*inputs.expressions.values(), *offsets)
    names = list(dict.fromkeys(name for expression in expressions for name in expression.columns))
    return dict(zip(names, inputs.table.take(rows).arrays(names), strict=True))


def _weights(inputs: Inputs, rows: Indices) -> Floats:
    if inputs.weights is None:
        return np.ones(len(rows))
    weights = inputs.weights.values[rows]
    if not weights.any():
        raise MixedSelError("The weights are zero in every complete row; some must be positive.")
    return weights


def _sizes(response: ResponseTerm, weights_column: str | None) -> tuple[Expression, ...]:
    if len(response.parts) == 2:
        return response.parts
    return () if weights_column is None else (Expression(weights_column, (weights_column,)),)


def _fit_offsets(inputs: Inputs, rows: Indices) -> tuple[tuple[Expression, ...], Floats]:
    """The formula's offsets, fitted, and the sum of all offsets in the training rows."""
    offsets, values = [], np.zeros(len(rows))
    for expression in inputs.offsets:
        evaluator = Evaluator(expression, inputs.table, rows, learn=True)
        values += single_column(evaluator)
        if np.isnan(values).any():
            raise MixedSelError(f"The offset {expression.name} is undefined in some complete rows.")
        offsets.append(evaluator.fitted())
    if inputs.offset is not None:
        values += inputs.offset.values[rows]
    return tuple(offsets), values
