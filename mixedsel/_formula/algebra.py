"""R's algebra of model terms: sums, removals, crossing, nesting and powers."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from itertools import chain, combinations

from .._core.errors import MixedSelError
from .limits import MAX_INTERACTIONS, MAX_ORDER
from .syntax import Node, Tree, is_call, is_chain, spell, unwrap

#: The variables that a term multiplies, in the order written.
Term = tuple[Tree, ...]
#: Terms in order of appearance, by `term_key`.
TermSet = dict[Hashable, Term]


def term_key(term: Term) -> Hashable:
    """What makes two terms the same: `a:b` is `b:a`."""
    return term if len(term) < 2 else frozenset(term)


def spell_term(term: Term) -> str:
    """Write a term as formula text."""
    return ":".join(map(spell, term))


def summands(tree: Tree, added: bool = True) -> Iterator[tuple[bool, Tree]]:
    """Yield the parts of a sum, each with whether it is added or removed.

    Brackets round a sum are kept, since a removal inside them reaches no further.
    """
    if isinstance(tree, str):
        yield added, tree
    elif is_chain(tree, "+", "-"):
        for sign, part in zip(("+", *tree.tags), tree.children, strict=True):
            yield from summands(part, added == (sign == "+"))
    elif tree.kind == "unary" and tree.value != "!":
        yield from summands(tree.children[0], added == (tree.value == "+"))
    else:
        yield added, tree


class Expander:
    """Expands the parts of one formula, and keeps count of the interactions that it has made."""

    def __init__(self, dot: TermSet) -> None:
        self.dot = dot  #: what `.` stands for
        self.named: dict[Tree, None] = {}  #: every variable written out, removed ones included
        self._made = 0

    def total(self, parts: Iterable[tuple[bool, Tree]]) -> tuple[TermSet, bool | None]:
        """Return the terms of a sum, and whether it has an intercept (None if it does not say)."""
        terms: TermSet = {}
        intercept = None
        for added, part in parts:
            found, says = self._summand(unwrap(part))
            if says is not None:
                intercept = says == added
            for key, term in found.items():
                if added:
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
        return terms, intercept

    def _summand(self, tree: Tree) -> tuple[TermSet, bool | None]:
        if isinstance(tree, str) or (tree.kind == "call" and not is_call(tree, "offset")):
            self.named[tree] = None
            return {(tree,): (tree,)}, None
        if tree.kind == "dot":
            return self.dot, None
        if tree.kind == "literal" and tree.value in (0, 1):
            return {}, tree.value == 1
        if is_chain(tree, "+", "-") or (tree.kind == "unary" and tree.value != "!"):
            return self.total(summands(tree))
        if is_chain(tree, "^", "**"):
            return self._power(tree), None
        if tree.kind == "chain" and set(tree.tags) <= {":", "*", "/", "%in%"}:
            return self._product(tree), None
        raise _not_a_term(tree)

    def _operand(self, tree: Tree, within: Node) -> TermSet:
        inner = unwrap(tree)
        if isinstance(inner, Node) and inner.kind == "literal" and not isinstance(inner.value, str):
            raise MixedSelError(
                f"{within.text!r} combines a term with a number. Write I({within.text}) for arithmetic, "
                f"or `{inner.text}` in backticks for a column of that name."
            )
        terms, intercept = self._summand(inner)
        if intercept is not None:
            raise MixedSelError(f"Move the 0 or 1 out of {within.text!r}: an intercept cannot interact.")
        return terms

    def _product(self, tree: Node) -> TermSet:
        left = dict(self._operand(tree.children[0], tree))
        for operator, operand in zip(tree.tags, tree.children[1:], strict=True):
            right = self._operand(operand, tree)
            if operator == ":":
                left = self._cross(left, right)
            elif operator == "%in%":
                left = self._cross(left, _merged(right))
            elif operator == "/":
                _extend(left, self._cross(_merged(left), right))
            else:
                _extend(left, right, self._cross(left, right))
        return left

    def _power(self, tree: Node) -> TermSet:
        base, exponent = self._operand(tree.children[0], tree), unwrap(tree.children[1])
        order = exponent.value if isinstance(exponent, Node) and exponent.kind == "literal" else None
        if not isinstance(order, float) or not order.is_integer() or order < 1 or _one_variable(tree):
            raise MixedSelError(
                f"In a formula ^ crosses the terms of a sum, as in (a + b)^2, so {tree.text!r} is not a "
                f"power. Write I({tree.text}) for the power."
            )
        orders = range(2, min(int(order), len(base)) + 1)
        terms = dict(base)
        if all(len(term) == 1 for term in base.values()):
            for size in orders:
                self._count(math.comb(len(base), size))
            variables = [variable for (variable,) in base.values()]
            return terms | _collect(chain.from_iterable(combinations(variables, size) for size in orders))
        for _ in orders:
            _extend(terms, self._cross(terms, base))
        return terms

    def _cross(self, left: TermSet, right: TermSet) -> TermSet:
        self._count(len(left) * len(right))
        return _collect(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())

    def _count(self, more: int) -> None:
        self._made += more
        if self._made > MAX_INTERACTIONS:
            raise MixedSelError(
                f"The formula expands to {self._made:,} or more interactions; the limit is "
                f"{MAX_INTERACTIONS:,}. Cross fewer terms, for instance those of a first selection."
            )


def _one_variable(power: Node) -> bool:
    base = unwrap(power.children[0])
    return isinstance(base, str) or base.kind == "call"


def _collect(terms: Iterable[Term]) -> TermSet:
    collected: TermSet = {}
    for term in terms:
        if len(term) > MAX_ORDER:
            raise MixedSelError(
                f"The interaction {spell_term(term)[:200]!r} has {len(term)} variables; the limit is "
                f"{MAX_ORDER}. Use a power such as (a + b + c)^2 to stop at a lower order."
            )
        collected.setdefault(term_key(term), term)
    return collected


def _extend(terms: TermSet, *others: TermSet) -> None:
    for other in others:
        for key, term in other.items():
            terms.setdefault(key, term)


def _merged(terms: TermSet) -> TermSet:
    """One term with all the variables of `terms`, which is what others are nested in."""
    return _collect([tuple(dict.fromkeys(chain.from_iterable(terms.values())))] if terms else [])


def _not_a_term(tree: Node) -> MixedSelError:
    text = tree.text
    if is_chain(tree, "|", "||"):
        return MixedSelError(
            f"The random part ({text}) must be added to the rest with +, and cannot be crossed, nested or "
            "removed. Write 'y ~ x + (1 | g)' for a random intercept, or 'y ~ x + (1 + x || g)' for a "
            "random slope as well."
        )
    if is_call(tree, "offset"):
        return MixedSelError(f"{text} must be added to the fixed part by itself: 'y ~ x + {text} | g'.")
    if tree.kind == "literal":
        name = tree.value if isinstance(tree.value, str) else text
        return MixedSelError(f"{text} is not a term. For a column of that name, write `{name}` in backticks.")
    return MixedSelError(f"{text!r} is not a term. Write I({text}) to use its value as a predictor.")
