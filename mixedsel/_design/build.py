"""From a formula and data to a `Design`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import MixedSelError, check_choice
from .._families import Family
from .._records import Flags, Floats, Indices, Sample
from .booleans import with_effect_for_false
from .candidates import Candidates, Parents, check_random_part, find_candidates
from .coding import Encoded, code_terms
from .encoder import Encoder, single_column
from .evaluation import Evaluator
from .expressions import Expression
from .formula import Expansion
from .frames import as_table
from .groups import check_groups, fit_grouping
from .inputs import Inputs, read_inputs, usable_rows
from .layout import explain_units, warn_of_units
from .limits import check_computed_size
from .magnitude import check_magnitudes
from .matrix import assemble
from .records import Design, Recipe
from .response import Response, fit_response
from .syntax import Tree
from .variables import CodedTerm, Factor, Numeric, Values, Variable, basis_stand_in, fit_variable, held_width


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
    grouping, group = fit_grouping(inputs.groups, rows)
    order = np.argsort(group.astype(np.min_scalar_type(len(grouping.cells))), kind="stable")  # a radix sort
    rows, group = rows[order], group[order]

    response, outcome = fit_response(inputs.response, inputs.table, rows, _weights(inputs, rows), family)
    live = outcome.weights > 0
    check_groups(grouping, group, live, family, outcome.y)
    offsets, offset_values = _fit_offsets(inputs, rows)
    expansion, found = _fit_terms(inputs, rows, live)
    check_magnitudes(found.x, np.flatnonzero(live), found.column_names)
    check_magnitudes(
        np.column_stack([outcome.y, outcome.weights]), np.flatnonzero(live), [response.name, "weights"]
    )
    correlated = check_random_part(inputs.outline, expansion, found)

    weights_column = inputs.weights.column if inputs.weights else None
    offset_is_known = inputs.offset is None or inputs.offset.column is not None
    return Design(
        formula=formula,
        sample=Sample(
            found.x, outcome.y, outcome.weights, offset_values, group, len(grouping.cells), outcome.trials
        ),
        terms=found.terms,
        term_names=found.term_names,
        column_names=found.column_names,
        response_name=response.name,
        group_name=grouping.name,
        group_labels=grouping.labels,
        index=inputs.table.index.copy(deep=True),  # an index made by set_index can be a view of the frame
        position=rows,
        correlated=correlated,
        classes=None if response.classes is None else (response.classes.texts[0], response.classes.texts[1]),
        set_aside=found.set_aside,
        encoder=Encoder(found.encoded, grouping, offsets, offset_is_known, _sizes(response, weights_column)),
        recipe=Recipe(
            response,
            weights_column,
            inputs.expansion.terms,
            found.written_names,
            found.source,
            found.silent_parents,
            inputs.expansion.named,
        ),
    )


def _weights(inputs: Inputs, rows: Indices) -> Floats:
    if inputs.weights is None:
        return np.ones(len(rows))
    weights = inputs.weights.values[rows]
    if not weights.any():
        raise MixedSelError("The weights are zero in every complete row; some must be positive.")
    return weights


def _sizes(response: Response, weights_column: str | None) -> tuple[Expression, ...]:
    if len(response.parts) == 2:
        return response.parts
    return () if weights_column is None else (Expression(weights_column, (weights_column,)),)


def _fit_offsets(inputs: Inputs, rows: Indices) -> tuple[tuple[Expression, ...], Floats]:
    """The offsets that can be computed on new data, and the sum of all offsets in the training rows."""
    offsets, values = [], np.zeros(len(rows))
    for expression in inputs.offsets:
        evaluator = Evaluator(expression, inputs.table, rows, learn=True)
        values += single_column(evaluator)
        if np.isnan(values).any():
            raise MixedSelError(f"The offset {expression.name} is undefined in some complete rows.")
        offsets.append(evaluator.fitted())
    if inputs.offset is not None:
        values += inputs.offset.values[rows]
        if inputs.offset.column is not None:
            offsets.append(Expression(inputs.offset.column, (inputs.offset.column,)))
    return tuple(offsets), values


def _fit_terms(inputs: Inputs, rows: Indices, live: Flags) -> tuple[Expansion, Candidates]:
    variables, values = _fit_variables(inputs, rows, live)
    if rows.min() > 0:
        warn_of_units(
            inputs.table, (t for t, v in variables.items() if isinstance(t, str) and isinstance(v, Factor))
        )
    encoded, parents = _code(inputs, variables, len(rows))
    expansion = with_effect_for_false(inputs.outline, inputs.expansion, _lone_booleans(inputs, encoded))
    x = assemble(encoded, inputs.plain, values, len(inputs.table), rows)
    return expansion, find_candidates(expansion, encoded, parents, x, live)


def _fit_variables(
    inputs: Inputs, rows: Indices, live: Flags
) -> tuple[dict[Tree, Variable], dict[Variable, Values]]:
    """Bases are computed last, once stand-ins have shown that the whole formula is within the limits."""
    variables: dict[Tree, Variable] = {}
    values: dict[Variable, Values] = {}

    def fit(tree: Tree) -> int:
        under_dot = tree not in inputs.expansion.named
        variables[tree], value = fit_variable(inputs.expressions[tree], inputs.table, rows, live, under_dot)
        values[variables[tree]] = value
        return held_width(variables[tree])

    bases, held = [], len(inputs.expressions)  # each takes a column at least
    check_computed_size(len(rows), max(held, len(inputs.expansion.terms) - len(inputs.plain)))
    for tree, expression in inputs.expressions.items():
        stand_in, width = basis_stand_in(expression, inputs.table, rows)
        if stand_in is None:
            width = fit(tree)
        else:
            variables[tree] = stand_in
            bases.append(tree)
        check_computed_size(len(rows), held := held + width - 1)
    if bases:
        _code(inputs, variables, len(rows))
    for tree in bases:
        fit(tree)
    return variables, values


def _code(inputs: Inputs, variables: Mapping[Tree, Variable], n_rows: int) -> tuple[list[Encoded], Parents]:
    expansion = inputs.expansion
    leaning = () if expansion.intercept else inputs.booleans
    return code_terms(expansion.terms, inputs.plain, leaning, variables, expansion.intercept, n_rows)


def _lone_booleans(inputs: Inputs, encoded: list[Encoded]) -> set[Tree]:
    """The booleans with a main effect of one column, unless a slope coded in full covers every row."""
    slopes = inputs.expansion.slopes
    if inputs.expansion.random_intercept or not slopes:
        return set()
    mains = [term for term in encoded if isinstance(term, CodedTerm) and len(term.full) == 1]
    if any(term.full[0] and (term.variables[0].expression.tree,) in slopes for term in mains):
        return set()
    coded = (term.variables[0] for term in mains if not term.full[0])
    return {*inputs.booleans, *(v.expression.tree for v in coded if isinstance(v, Numeric) and v.logical)}
