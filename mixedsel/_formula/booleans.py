"""Which variables are true or false, and what that means for a random slope.

A boolean is a factor with the levels False and True. Its contrast is the 0/1 column itself, under its own
name, so it differs from a number only where a factor would get a column for every level.
"""

from __future__ import annotations

from collections.abc import Collection, Container, Mapping
from dataclasses import replace
from typing import Any

from .._core.errors import warn
from .algebra import spell_term
from .formula import Group, Varying
from .functions.transforms import COMPARISONS
from .syntax import Tree, is_call, spell, unwrap

_TESTS = {*COMPARISONS, "%in%", "&", "|"}


def is_test(tree: Tree, known: Container[Tree], constants: Mapping[str, Any]) -> bool:
    """Whether R's value would be logical, given the columns and own calls that are `known` to be."""
    tree = unwrap(tree)
    if tree in known:
        return True
    if isinstance(tree, str):
        return isinstance(constants.get(tree), bool)
    if is_call(tree, "I"):
        return is_test(tree.children[0], known, constants)
    if is_call(tree, "ifelse", "where", "np.where", "numpy.where"):
        return all(is_test(branch, known, constants) for branch in tree.children[1:])
    return (tree.kind == "unary" and tree.value == "!") or (tree.kind == "chain" and tree.tags[0] in _TESTS)


def with_effect_for_false(group: Group, varying: Varying, by_contrast: Collection[Tree]) -> Varying:
    """Give both levels of a boolean a random effect in `(0 + late | g)`, as lme4 does.

    `by_contrast` are the booleans whose fixed term is one 0/1 column, which a slope must use. With
    correlations, `(1 + late | g)` is the same model. Without, no model on that column is.
    """
    slopes = [term[0] for term in (varying.slopes or {}).values() if len(term) == 1]
    found = [variable for variable in slopes if variable in by_contrast]
    if varying.intercept or not found:
        return varying
    if len(varying.bars) == 1 and varying.bars[0].correlated:
        return replace(varying, intercept=True, bars=[replace(varying.bars[0], intercept=True)])
    name = spell(found[0])
    warn(
        f"Without a random intercept, the rows where {name} is false have no random effect. To give them "
        f"one, write (1 + {name} || {spell_term(group)}); if you mean that, write as.numeric({name}) in both "
        "parts."
    )
    return varying
