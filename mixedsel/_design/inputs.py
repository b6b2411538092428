"""Tie a formula to a table: every name resolved and every missing value found, but nothing fitted yet."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from .._core.errors import MixedSelError
from .._core.records import Flags, Indices
from .._data.columns import is_boolean, numeric_view
from .._data.frames import Table
from .._data.labels import MISSING, Labels, read_labels
from .._families import Family
from .._formula.evaluation import Evaluator
from .._formula.expressions import Expression, Namespace, bind
from .._formula.formula import Expansion, Outline, expand, outline
from .._formula.syntax import Tree, spell
from .response import ResponseTerm, bind_response
from .rows import RowValues, check_weights, complete_rows, read_row_values
from .terms.matrix import find_missing, plain_values


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a formula and the other arguments take from the caller's data."""

    table: Table
    outline: Outline
    expansion: Expansion
    response: ResponseTerm
    groups: dict[str, Labels]  #: every column of a grouping factor
    weights: RowValues | None
    offset: RowValues | None
    offsets: list[Expression]  #: those in the formula
    plain: dict[str, np.ndarray]  #: numeric columns that are terms by themselves
    booleans: frozenset[str]  #: those of them that are true or false
    expressions: dict[Tree, Expression]  #: the variables of all other terms


def read_inputs(
    formula: str, table: Table, family: Family, weights: Any, offset: Any, namespace: Namespace
) -> Inputs:
    """Resolve the formula and the `weights` and `offset` arguments against the table."""
    given = read_row_values(weights, "weights", table), read_row_values(offset, "offset", table)
    if given[0] is not None:
        check_weights(given[0], table)
    try:
        return _resolve(formula, table, family, *given, namespace)
    except MixedSelError as error:
        if hint := _backtick_hint(formula, table):
            raise MixedSelError(f"{error} {hint}") from None
        raise


def with_table(inputs: Inputs, table: Table) -> Inputs:
    """The same formula and arguments on other rows. The weights and the offset were given as columns."""
    weights, offset = (
        given and read_row_values(given.column, argument, table)
        for given, argument in ((inputs.weights, "weights"), (inputs.offset, "offset"))
    )
    if weights is not None:
        check_weights(weights, table)
    groups = {name: read_labels(table.array(name), name) for name in inputs.groups}
    plain = plain_values(list(inputs.plain), table)
    return replace(inputs, table=table, groups=groups, weights=weights, offset=offset, plain=plain)


def usable_rows(inputs: Inputs, missing: str) -> Indices:
    """The rows that are complete in every variable."""
    return complete_rows(*missing_values(inputs), inputs.table, missing)


def missing_values(inputs: Inputs) -> tuple[dict[str, Flags], dict[str, Flags]]:
    """The missing rows of the variables that cannot be left out, and of the predictors."""
    table = inputs.table
    essential = _missing_rows([*inputs.response.parts, *inputs.offsets], table)
    essential |= {spell(name): labels.codes == MISSING for name, labels in inputs.groups.items()}
    for given in filter(None, (inputs.weights, inputs.offset)):
        essential[spell(given.name)] = np.isnan(given.values) | essential.get(spell(given.name), False)
    predictors = {spell(name): rows for name, rows in find_missing(inputs.plain, table).items()}
    computed = (expression for tree, expression in inputs.expressions.items() if tree not in inputs.plain)
    return essential, predictors | _missing_rows(computed, table)


def _missing_rows(expressions: Iterable[Expression], table: Table) -> dict[str, Flags]:
    masks = ((spell(each.tree), Evaluator(each, table, None, learn=True).missing()) for each in expressions)
    return {name: rows for name, rows in masks if rows.any()}


def _resolve(
    formula: str,
    table: Table,
    family: Family,
    weights: RowValues | None,
    offset: RowValues | None,
    namespace: Namespace,
) -> Inputs:
    parts = outline(formula)
    response = bind_response(parts.response, table, namespace, family)
    offsets = [bind(tree, table, namespace) for tree in parts.offsets]
    groups = {name: read_labels(table.array(name), name) for name in dict.fromkeys(chain(*parts.groups))}
    if offset is not None and offset.source in parts.offsets:
        raise MixedSelError(f"{offset.source!r} is the offset both in the formula and in offset=; keep one.")

    taken = {*groups, *(name for each in (*response.parts, *offsets) for name in each.columns)}
    taken.update(given.source for given in (weights, offset) if given and given.source is not None)
    expansion = expand(parts, (name for name in table.names if name not in taken))

    names = [term[0] for term in expansion.terms if len(term) == 1 and isinstance(term[0], str)]
    plain, booleans = _plain_columns(names, table, expansion)
    others = (term for term in expansion.terms if len(term) > 1 or term[0] not in plain)
    expressions = {tree: bind(tree, table, namespace) for tree in dict.fromkeys(chain.from_iterable(others))}
    for tree in expansion.named:  # a misspelt name must not go unnoticed because it is removed
        if tree not in plain and tree not in expressions:
            bind(tree, table, namespace)
    return Inputs(
        table, parts, expansion, response, groups, weights, offset, offsets, plain, booleans, expressions
    )


def _plain_columns(
    names: list[str], table: Table, expansion: Expansion
) -> tuple[dict[str, np.ndarray], frozenset[str]]:
    """Those columns, and the booleans among them. With no intercept, the first boolean needs two columns."""
    arrays = dict(zip(names, table.arrays(names), strict=True))
    plain = {name: view for name, array in arrays.items() if (view := numeric_view(array)) is not None}
    booleans = [name for name in plain if is_boolean(arrays[name])]
    if booleans and not expansion.intercept:
        del plain[booleans.pop(0)]
    return plain, frozenset(booleans)


def _backtick_hint(formula: str, table: Table) -> str:
    """Point out a column whose name is in the formula without the backticks that it needs."""
    if not isinstance(formula, str):
        return ""
    bare = "".join(formula.split("`")[::2])
    odd = (name for name in table.names if not name.isidentifier() and not name.isdigit() and name.strip())
    found = [name for name in odd if spell(name) != name and name in bare]
    return f"To use the column {max(found, key=len)!r}, write {spell(max(found, key=len))}." if found else ""
