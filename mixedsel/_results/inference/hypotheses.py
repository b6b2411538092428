"""The linear functions of the fixed effects that an analysis of variance tests, term by term.

Neither type depends on how the factors are coded.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._core.records import INTERCEPT, Flags, Floats, Indices
from ..._design.terms.variables import CodedTerm, Factor, Variable, has_levels
from .fixed_part import NEGLIGIBLE, FixedPart, express


def type_2(fixed: FixedPart, by_least_squares: bool) -> Iterator[Floats]:
    """Each term after all that do not contain it.

    `by_least_squares` gives the hypotheses of SAS and lmerTest, which are those of the model without random
    effects. Otherwise they are car's: projections by the estimates' own precision, with `a` inside `a:x`.
    """
    if by_least_squares:
        root: Any = np.linalg.qr(fixed.x, mode="r")
    else:
        root = np.linalg.inv(np.linalg.cholesky(fixed.model.cov_beta))
    for term in range(len(fixed.terms)):
        own, later = fixed.owners == term, np.isin(fixed.owners, _containing(fixed, term, by_least_squares))
        order = np.argsort(own + 2 * later, kind="stable")
        triangle: Any = np.linalg.qr(root[:, order], mode="r")
        yield (triangle / np.diag(triangle)[:, None])[own[order]][:, np.argsort(order)]


def type_3(fixed: FixedPart) -> Iterator[Floats]:
    """Each term with the other factors averaged over, and covariates that it interacts with at zero.

    These are Goodnight's estimable functions, in the model with a parameter for every cell of every term.
    They involve only the term and those that contain it, and are orthogonal to the latter's own.
    """
    if len(fixed.terms) == 1:  # the same hypothesis, in the basis that lmerTest takes for its denominator
        yield from type_2(fixed, by_least_squares=True)
        return
    to_cells, owners = _cell_functions(fixed)
    for place, term in enumerate(fixed.terms):
        own, later = owners == place, np.isin(owners, _containing(fixed, place, same_numbers=True))
        functions = _vanishing(to_cells, ~(own | later))
        if later.any() and len(functions):
            cells = functions @ to_cells
            functions = _vanishing(cells @ (_vanishing(cells, ~later) @ cells).T, True) @ functions
        yield _in_treatment_basis(functions, functions @ to_cells[:, own], term)


def _containing(fixed: FixedPart, place: int, same_numbers: bool) -> list[int]:
    """The terms that have all of a term's variables and more; with `same_numbers`, more factors only."""
    own = {variable.expression.tree for variable in fixed.terms[place].variables}

    def contains(term: CodedTerm) -> bool:
        more = [variable for variable in term.variables if variable.expression.tree not in own]
        has_all = bool(more) and len(term.variables) - len(more) == len(own)
        return has_all and not (same_numbers and any(map(_is_one_number, more)))

    return [other for other, term in enumerate(fixed.terms) if contains(term)]


def _is_one_number(variable: Variable) -> bool:
    return not has_levels(variable) and len(variable.column_suffixes(False)) == 1


def _cell_functions(fixed: FixedPart) -> tuple[Floats, Indices]:
    """(k, cells) each estimate as a function of the cells' parameters, and the term of each cell."""
    full = [replace(term, full=tuple(map(has_levels, term.variables))) for term in fixed.terms]
    blocks = fixed.columns(full)
    numbers = [frozenset(v.expression.tree for v in term.variables if not has_levels(v)) for term in full]
    numbers.append(frozenset())  # the intercept's, which `INTERCEPT` finds
    functions = []
    for place, block in enumerate(blocks, INTERCEPT):
        # Terms with the same covariates span a term's cells, and are well conditioned whatever their origin.
        kin = np.array([numbers[owner] == numbers[place] for owner in fixed.owners], bool)
        found = np.zeros((len(kin), block.shape[1]))
        found[kin], holds = express(block, fixed.x[:, kin])
        functions.append(found if holds else express(block, fixed.x)[0])
    owners = np.repeat(np.arange(INTERCEPT, len(full)), [block.shape[1] for block in blocks])
    return np.hstack(functions), owners


def _vanishing(functions: Floats, where: Flags | bool) -> Floats:
    """Orthonormal combinations of the rows that are zero in some columns."""
    lengths = np.linalg.norm(functions, axis=0)
    chosen = where & (lengths > NEGLIGIBLE * min(lengths.max(initial=0), 1.0))
    if not chosen.any():
        return np.eye(len(functions))
    return linalg.null_space((functions[:, chosen] / lengths[chosen]).T, rcond=NEGLIGIBLE).T


def _in_treatment_basis(functions: Floats, cells: Floats, term: CodedTerm) -> Floats:
    """The basis with a function for each cell that avoids the first levels, as far as there are such cells.

    The statistic is the same in any basis, but its denominator degrees of freedom are not quite.
    """
    firsts = np.zeros(1)
    for variable, full in zip(term.variables, term.full, strict=True):
        count = (
            len(variable.levels)
            if isinstance(variable, Factor)
            else len(variable.column_suffixes(variable.logical))
        )
        firsts = np.add.outer((np.arange(count) == 0) * (has_levels(variable) and not full), firsts).ravel()
    basis, pivots = np.zeros((len(functions), 0)), list[int]()
    for cell in np.argsort(firsts > 0, kind="stable").tolist():
        rest = cells[:, cell] - basis @ (basis.T @ cells[:, cell])
        if (length := np.linalg.norm(rest)) > NEGLIGIBLE**0.5 * np.abs(cells).max(initial=0):
            basis, pivots = np.column_stack([basis, rest / length]), [*pivots, cell]
    return np.linalg.pinv(cells[:, pivots]) @ functions
