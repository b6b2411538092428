"""Which terms are powers of others: `I(x^2)` stands on `x`, and `a:I(x^2)` on `a:x`."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

from .._core.records import Terms
from .._formula.algebra import Term
from .._formula.functions.transforms import built_in_name
from .._formula.syntax import Node, Tree, children, is_call, is_chain, unwrap
from .records import Design


def with_lower_powers(design: Design) -> Terms:
    """The design's terms, where a power also has for parents the lower powers that the formula has."""
    recipe = design.recipe
    written = [recipe.written[place] for place in recipe.source.tolist()]
    computed = {
        term: _degrees(each) for term, each in enumerate(written) if any(isinstance(v, Node) for v in each)
    }
    raised = {
        term: degrees
        for term, degrees in computed.items()
        if max(degrees.values()) > 1 and term < design.terms.n_fixed
    }
    if not raised:
        return design.terms
    by_bases = defaultdict(list)
    for term, each in enumerate(written[: design.terms.n_fixed]):
        degrees = computed.get(term) or Counter(each)
        by_bases[frozenset(degrees)].append((term, degrees))
    parents = dict(design.terms.parents)
    for term, degrees in raised.items():
        if lower := [other for other, less in by_bases[frozenset(degrees)] if less < degrees]:
            parents[term] = tuple(sorted({*parents.get(term, ()), *lower}))
    return replace(design.terms, parents=parents)


def _degrees(term: Term) -> Counter[Tree]:
    """The power to which a term raises each of its bases."""
    return sum(map(_factors, term), Counter())


def _factors(tree: Tree) -> Counter[Tree]:
    tree = unwrap(tree)
    parts = children(tree)
    function = built_in_name(tree.value) if isinstance(tree, Node) and tree.kind == "call" else None
    if is_call(tree, "I", "scale", "center", "standardize") and len(parts) == 1:
        return _factors(parts[0])
    if function == "square" and len(parts) == 1:
        return _factors(parts[0]) + _factors(parts[0])
    if (function == "power" or is_chain(tree, "^", "**")) and len(parts) == 2 and (power := _whole(parts[1])):
        return Counter({base: degree * power for base, degree in _factors(parts[0]).items()})
    if isinstance(tree, Node) and tree.kind == "chain":
        varying = [
            (sign, part) for sign, part in zip(("", *tree.tags), parts, strict=True) if not _is_constant(part)
        ]
        if varying and set(tree.tags) <= {"*", "/"} and all(sign != "/" for sign, _ in varying):
            return _degrees(tuple(part for _, part in varying))
        if len(varying) == 1 and set(tree.tags) <= {"+", "-"}:  # a shift, as in (x - 5)^2
            return _factors(varying[0][1])
    return Counter([tree])


def _is_constant(tree: Tree) -> bool:
    tree = unwrap(tree)
    return isinstance(tree, Node) and (
        tree.kind == "literal" or is_call(tree, "mean", "median", "sd", "min", "max")
    )


def _whole(tree: Tree) -> int:
    """The value of a positive whole number, and otherwise zero."""
    tree = unwrap(tree)
    value = tree.value if isinstance(tree, Node) and tree.kind == "literal" else None
    return int(value) if isinstance(value, float) and value.is_integer() and value > 0 else 0
