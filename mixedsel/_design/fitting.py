"""Fit a formula's variables to the training rows, and compute the columns of its terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._core.records import Flags, Floats, Indices
from .._data.layout import warn_of_units
from .._formula.booleans import with_effect_for_false
from .._formula.formula import Expansion, Varying
from .._formula.limits import check_computed_size
from .._formula.syntax import Tree
from .inputs import Inputs
from .terms.candidates import Candidates, Parents, find_candidates
from .terms.coding import Encoded, code_terms
from .terms.matrix import assemble
from .terms.spans import with_spanning_parents
from .terms.variables import (
    CodedTerm,
    Factor,
    Numeric,
    Values,
    Variable,
    basis_stand_in,
    fit_variable,
    held_width,
)


def fit_terms(inputs: Inputs, rows: Indices, live: Flags) -> tuple[Expansion, Candidates]:
    """The candidates, and the expansion with any random intercept that a boolean's slope implies."""
    variables, values = _fit_variables(inputs, rows, live)
    if rows.min() > 0:
        warn_of_units(
            inputs.table, (t for t, v in variables.items() if isinstance(t, str) and isinstance(v, Factor))
        )
    encoded, parents = code_variables(inputs, variables, len(rows))
    x = assemble(encoded, inputs.plain, values, len(inputs.table), rows)
    return settle_terms(inputs, encoded, parents, x, live)


def settle_terms(
    inputs: Inputs, encoded: list[Encoded], parents: Parents, x: Floats, live: Flags
) -> tuple[Expansion, Candidates]:
    """As `fit_terms`, given the columns of the written terms, which are overwritten."""
    factors = zip(inputs.outline.groups, inputs.expansion.random, strict=True)
    random = [with_effect_for_false(g, each, _lone_booleans(inputs, each, encoded)) for g, each in factors]
    expansion = replace(inputs.expansion, random=random)
    found = find_candidates(expansion, encoded, parents, x, live)
    return expansion, with_spanning_parents(inputs.outline, expansion, found, np.flatnonzero(live))


def _fit_variables(
    inputs: Inputs, rows: Indices, live: Flags
) -> tuple[dict[Tree, Variable], dict[Variable, Values]]:
    """Bases are computed last, once stand-ins have shown that the whole formula is within the limits."""
    variables: dict[Tree, Variable] = {}
    values: dict[Variable, Values] = {}

    def fit(tree: Tree) -> int:
        under_dot = tree not in inputs.expansion.named
        variables[tree], value = fit_variable(
            inputs.expressions[tree], inputs.table, rows, live, under_dot, len(rows)
        )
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
        code_variables(inputs, variables, len(rows))
    for tree in bases:
        fit(tree)
    return variables, values


def code_variables(
    inputs: Inputs, variables: Mapping[Tree, Variable], n_rows: int
) -> tuple[list[Encoded], Parents]:
    expansion = inputs.expansion
    leaning = () if expansion.intercept else inputs.booleans
    rest = (inputs.plain, leaning, variables, expansion.intercept, n_rows)
    encoded, parents = code_terms(expansion.terms[: expansion.n_fixed], *rest)
    if len(encoded) < len(expansion.terms):  # a term that is only a slope must not change the others' coding
        encoded += code_terms(expansion.terms, *rest)[0][len(encoded) :]
    return encoded, parents


def _lone_booleans(inputs: Inputs, varying: Varying, encoded: list[Encoded]) -> set[Tree]:
    """The booleans with a main effect of one column, unless a slope coded in full covers every row."""
    slopes = varying.slopes
    if varying.intercept or not slopes:
        return set()
    mains = [term for term in encoded if isinstance(term, CodedTerm) and len(term.full) == 1]
    if any(term.full[0] and (term.variables[0].expression.tree,) in slopes for term in mains):
        return set()
    coded = (term.variables[0] for term in mains if not term.full[0])
    return {*inputs.booleans, *(v.expression.tree for v in coded if isinstance(v, Numeric) and v.logical)}
