"""What a formula asks for: response, fixed terms, random effects, group and offsets."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

from .._core.errors import MixedSelError
from .algebra import Expander, Term, TermSet, spell_term, summands
from .syntax import Node, Tree, children, is_call, is_chain, parse, spell, unwrap, walk

Group = tuple[str, ...]  #: a grouping factor: the columns whose combinations are its groups

#: The solver keeps a term's slopes as the bits of one integer.
_MOST_FACTORS = 60


@dataclass(frozen=True)
class Bar:
    """One of lme4's `(a | g)` parts, for one grouping factor."""

    effects: Tree
    correlated: bool  #: written `|`, not `||`
    factor: int
    text: str


@dataclass(frozen=True)
class Outline:
    """A formula cut into its parts, before the dot is known."""

    response: Tree
    fixed: list[tuple[bool, Tree]]  #: the parts of the sum, each added or removed
    bars: list[Bar]  #: none for `y ~ a | g`
    groups: list[Group]
    offsets: list[Tree]

    def bars_of(self, factor: int) -> list[Bar]:
        return [bar for bar in self.bars if bar.factor == factor]


@dataclass(frozen=True)
class Effects:
    """The random effects that one bar asks for."""

    intercept: bool
    slopes: TermSet
    correlated: bool


@dataclass(frozen=True)
class Varying:
    """What may vary by one grouping factor."""

    intercept: bool
    slopes: TermSet | None  #: None for every term
    named_slopes: list[Term]  #: those that a bar spells out
    bars: list[Effects]


@dataclass(frozen=True)
class Expansion:
    """A formula's terms, with interactions after the terms of lower order."""

    terms: list[Term]  #: the fixed ones, then any that have only a random slope
    n_fixed: int
    named: Collection[Tree]  #: the variables that are written out, not brought in by the dot
    intercept: bool
    random: list[Varying]  #: by factor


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
    _check_random_part(tree, right, group, bars)
    return Outline(unwrap(response), fixed, *_by_factor(group, bars), list(dict.fromkeys(offsets)))


def expand(parts: Outline, dot: Iterable[str]) -> Expansion:
    """Expand the fixed and the random part. `dot` lists the columns that `.` stands for."""
    singles: list[Term] = list(zip(dot))
    expander = Expander(dict(zip(singles, singles, strict=True)))
    fixed, says = expander.total(parts.fixed)
    terms, intercept = sorted(fixed.values(), key=len), says is not False
    if (parts.response,) in fixed:
        raise MixedSelError(f"The response {spell(parts.response)} is also a predictor; remove it there.")
    if not parts.bars:
        random = [Varying(intercept, None, [], []) for _ in parts.groups]
        return Expansion(terms, len(terms), expander.named, intercept, random)

    named, expander.dot, random = dict(expander.named), fixed, []
    for factor in range(len(parts.groups)):
        expander.named = {}
        random.append(_varying(expander, parts.bars_of(factor)))
        named |= expander.named
    slopes = {key: term for each in random for key, term in (each.slopes or {}).items()}
    terms += sorted((term for key, term in slopes.items() if key not in fixed), key=len)
    return Expansion(terms, len(fixed), named, intercept, random)


def _varying(expander: Expander, bars: Iterable[Bar]) -> Varying:
    found = []
    for bar in bars:
        slopes, says = expander.total(summands(bar.effects))
        found.append(Effects(says is not False, slopes, bar.correlated))
    slopes = {key: term for effects in found for key, term in effects.slopes.items()}
    spelt = [term for term in slopes.values() if all(variable in expander.named for variable in term)]
    return Varying(any(effects.intercept for effects in found), slopes, spelt, found)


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
        first, second = map(spell, groups[:2])
        raise MixedSelError(
            f"The formula has a second bar before {second}. Write '| {first} + {second}' for crossed "
            f"grouping factors, or '| {first}/{second}' for nested ones. Predictors go before the bar."
        )
    return effects, groups[0]


def _check_random_part(whole: Tree, right: Tree, short: Tree | None, bars: Sequence[Node]) -> None:
    if short is None and not bars:
        Expander({}).total(_top_level_without_offsets(right))  # a misplaced bar has its own message
        start = spell(whole) if len(spell(whole)) < 80 else "y ~ a + b"
        raise MixedSelError(
            f"The formula names no group. With groups in a column g, write '{start} | g' to select fixed "
            f"effects and random slopes, or '{start} + (1 | g)' for a random intercept only."
        )
    if bars and short is not None:
        raise MixedSelError(
            f"The formula has both ({bars[0].text}) and a closing '| {spell(short)}'. Keep one: "
            "'y ~ a + b | g + h' lets every term vary, and 'y ~ a + b + (1 + a || g) + (1 | h)' those that "
            "it names."
        )


def _top_level_without_offsets(right: Tree) -> Iterator[tuple[bool, Tree]]:
    return (part for part in _top_level(right) if not is_call(unwrap(part[1]), "offset"))


def _by_factor(short: Tree | None, written: Sequence[Node]) -> tuple[list[Bar], list[Group]]:
    """A bar for each factor that a written one stands for, and the distinct factors in order."""
    groups, bars = [] if short is None else _groups(short), []
    for node in written:
        effects, right = _sides(node)
        own, tag = _groups(right), node.tags[0]
        groups = _distinct([*groups, *own])
        for group in own:
            text = node.text if len(own) == 1 else f"{spell(effects)} {tag} {spell_term(group)}"
            bars.append(Bar(effects, tag == "|", [*map(set, groups)].index(set(group)), text))
    return bars, groups


def _groups(tree: Tree) -> list[Group]:
    """The factors that stand after a bar, by R's rules for `+`, `:`, `*`, `/` and `%in%`."""
    tree = unwrap(tree)
    if isinstance(tree, str):
        return [(tree,)]
    if is_call(tree, "C", "factor", "as.factor") and len(tree.children) == 1:
        return _groups(tree.children[0])
    if tree.kind != "chain" or not set(tree.tags) <= {"+", ":", "*", "/", "%in%"}:
        raise MixedSelError(
            f"After the bar comes the grouping column (or g1:g2, g1/g2 or g1 + g2), not {tree.text!r}. Terms "
            "are added and removed before the bar, as in 'y ~ . - id | g', and a name that is a number goes "
            "in backticks."
        )
    left = _groups(tree.children[0])
    for tag, right in zip(tree.tags, map(_groups, tree.children[1:]), strict=True):
        outer = [sum(left, ())] if tag == "/" else left
        inner = [sum(right, ())] if tag == "%in%" else right
        combined = [] if tag == "+" else [tuple(dict.fromkeys(a + b)) for a in outer for b in inner]
        left = _distinct([*left * (tag in ("+", "*", "/")), *right * (tag in ("+", "*")), *combined])
    return left


def _distinct(groups: Iterable[Group]) -> list[Group]:
    found: dict[frozenset[str], Group] = {}
    for group in groups:
        found.setdefault(frozenset(group), group)
    if len(found) > _MOST_FACTORS:
        raise MixedSelError(
            f"The formula has more than {_MOST_FACTORS} grouping factors, which is the limit. Predictors go "
            "before the bar."
        )
    return list(found.values())
