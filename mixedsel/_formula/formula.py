"""What a formula asks for: response, fixed terms, random effects, group and offsets."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from .._core.errors import MixedSelError
from .algebra import Expander, Term, TermSet, spell_term, summands
from .syntax import Node, Tree, children, is_call, is_chain, parse, spell, unwrap, walk


@dataclass(frozen=True)
class Outline:
    """A formula cut into its parts, before the dot is known."""

    response: Tree
    fixed: list[tuple[bool, Tree]]  #: the parts of the sum, each added or removed
    bars: list[Node]  #: lme4's `(a | g)` parts; none for `y ~ a | g`
    group: tuple[str, ...]  #: the columns whose combinations are the groups
    offsets: list[Tree]


@dataclass(frozen=True)
class Expansion:
    """A formula's terms, with interactions after the terms of lower order."""

    terms: list[Term]  #: the fixed ones, then any that have only a random slope
    n_fixed: int
    slopes: TermSet | None  #: the terms that may vary; None for all
    named_slopes: list[Term]  #: those that a bar spells out
    named: Collection[Tree]  #: the variables that are written out, not brought in by the dot
    intercept: bool
    random_intercept: bool
    #: For each `(a | g)` with a single bar: whether it has an intercept, and its terms.
    blocks: list[tuple[bool, list[Term]]]


def outline(formula: str) -> Outline:
    """Parse a formula and take it apart."""
    if not isinstance(formula, str):
        raise MixedSelError(
            f"The formula must be a string such as 'y ~ a + b | g', not {type(formula).__name__}."
        )
    tree = None if formula.lstrip().startswith("~") else parse(formula)
    if tree is None or not is_chain(tree, "~") or sum(map(_tildes, walk(tree))) != 1:
        raise MixedSelError("A formula has one ~, with the response on its left, as in 'y ~ a + b | g'.")
    response, right = children(tree)
    group = None
    if is_chain(right, "|", "||"):
        right, group = _sides(right)
    fixed, bars, offsets = [], [], []
    for added, part in _top_level(right):
        inner = unwrap(part)
        if added and isinstance(inner, Node) and is_chain(inner, "|", "||"):
            bars.append(inner)
        elif added and is_call(inner, "offset"):
            offsets.append(_only_argument(inner))
        else:
            fixed.append((added, part))
    columns = _one_group(tree, right, group, bars)
    return Outline(unwrap(response), fixed, bars, columns, list(dict.fromkeys(offsets)))


def expand(parts: Outline, dot: Iterable[str]) -> Expansion:
    """Expand the fixed and the random part. `dot` lists the columns that `.` stands for."""
    singles: list[Term] = list(zip(dot))
    expander = Expander(dict(zip(singles, singles, strict=True)))
    fixed, says = expander.total(parts.fixed)
    terms, intercept = sorted(fixed.values(), key=len), says is not False
    if (parts.response,) in fixed:
        raise MixedSelError(f"The response {spell(parts.response)} is also a predictor; remove it there.")
    if not parts.bars:
        return Expansion(terms, len(terms), None, [], expander.named, intercept, intercept, [])

    named, expander.named, expander.dot = expander.named, {}, fixed
    slopes: TermSet = {}
    blocks, random_intercept = [], False
    for bar in parts.bars:
        found, says = expander.total(summands(bar.children[0]))
        slopes |= found
        random_intercept |= says is not False
        if bar.tags[0] == "|":
            blocks.append((says is not False, list(found.values())))
    spelt = [term for term in slopes.values() if all(variable in expander.named for variable in term)]
    terms += sorted((term for key, term in slopes.items() if key not in fixed), key=len)
    return Expansion(
        terms, len(fixed), slopes, spelt, named | expander.named, intercept, random_intercept, blocks
    )


def _tildes(tree: Tree) -> int:
    return len(children(tree)) - 1 if is_chain(tree, "~") else 0


def _top_level(tree: Tree) -> Iterator[tuple[bool, Tree]]:
    """The parts of a sum, with brackets opened where they only gather additions."""
    for added, part in summands(tree):
        inner = unwrap(part)
        if added and isinstance(inner, Node) and inner.kind == "chain" and set(inner.tags) == {"+"}:
            nested = list(_top_level(inner))
            if all(sign for sign, _ in nested):
                yield from nested
                continue
        yield added, part


def _only_argument(call: Tree) -> Tree:
    if len(children(call)) != 1:
        raise MixedSelError(f"{spell(call)} must have one argument, as in offset(log(t)).")
    return children(call)[0]


def _sides(bar: Tree) -> tuple[Tree, Tree]:
    effects, *groups = children(bar)
    if len(groups) > 1:
        raise _several_groups([spell(group) for group in groups])
    return effects, groups[0]


def _one_group(whole: Tree, right: Tree, short: Tree | None, bars: Sequence[Node]) -> tuple[str, ...]:
    written = [_sides(bar)[1] for bar in bars] + ([] if short is None else [short])
    if not written:
        Expander({}).total(_top_level_without_offsets(right))  # a misplaced bar has its own message
        start = spell(whole) if len(spell(whole)) < 80 else "y ~ a + b"
        raise MixedSelError(
            f"The formula names no group. With groups in a column g, write '{start} | g' to select fixed "
            f"effects and random slopes, or '{start} + (1 | g)' for a random intercept only."
        )
    groups = {frozenset(columns): columns for columns in map(_group_columns, reversed(written))}
    if len(groups) > 1:
        raise _several_groups([spell_term(columns) for columns in reversed(groups.values())])
    if bars and short is not None:
        raise MixedSelError(
            f"The formula has both ({bars[0].text}) and a closing '| {spell(short)}'. Keep one: "
            "'y ~ a + b | g' lets every term vary, and 'y ~ a + b + (1 + a || g)' those that it names."
        )
    return next(iter(groups.values()))


def _top_level_without_offsets(right: Tree) -> Iterator[tuple[bool, Tree]]:
    return (part for part in _top_level(right) if not is_call(unwrap(part[1]), "offset"))


def _group_columns(tree: Tree) -> tuple[str, ...]:
    tree = unwrap(tree)
    if isinstance(tree, str):
        return (tree,)
    if is_chain(tree, ":") or (is_call(tree, "C", "factor", "as.factor") and len(tree.children) == 1):
        return tuple(dict.fromkeys(name for part in tree.children for name in _group_columns(part)))
    if tree.kind == "chain" and set(tree.tags) <= {"+", "*", "/", "%in%"}:
        raise _several_groups([spell(part) for part in tree.children])
    raise MixedSelError(
        f"After the bar comes the grouping column (or g1:g2), not {tree.text!r}. Terms are added and removed "
        "before the bar, as in 'y ~ . - id | g', and a name that is a number goes in backticks."
    )


def _several_groups(names: Sequence[str]) -> MixedSelError:
    first, second = names[:2]
    return MixedSelError(
        f"The formula has more than one grouping factor ({first} and {second}); nested and crossed random "
        f"effects are not supported. Use one, as in (1 | {first}), or make each combination a group with "
        f"(1 | {first}:{second}). Predictors go before the bar."
    )
