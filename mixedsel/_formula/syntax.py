"""Formula text to a tree, in linear time and with R's operator precedence."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._core.errors import MixedSelError
from .limits import MAX_NESTING

_LETTER = r"[^\s\x00-@\[-^`{-\x7f]"  # letters, the underscore and everything beyond ASCII
_NAME = rf"(?:{_LETTER}|\.(?={_LETTER}|\.))(?:{_LETTER}|[0-9.])*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_QUOTED = "|".join(rf"{mark}(?:[^{mark}\\]|\\.)*{mark}" for mark in "`'\"")
_UNCLOSED = "[`'\"].*"  # takes the rest, or each later quote would search to the end again
_OPERATOR = r"%in%|%/%|%%|\*\*|//|\|\||[<>=!]="
_TOKEN = re.compile(rf"{_NAME}|{_NUMBER}|{_QUOTED}|{_UNCLOSED}|{_OPERATOR}|\S", re.DOTALL)
_is_quoted = re.compile(_QUOTED, re.DOTALL).fullmatch
_is_name = re.compile(_NAME).fullmatch
_is_number = re.compile(_NUMBER).fullmatch

_LEVELS = ("~", "| ||", "&", "!", "< <= > >= == !=", "+ -", "* / // %", "%in% %% %/%", ":", "sign", "^ **")
_PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols.split()}
_NOT, _SIGN = _PRECEDENCE.pop("!"), _PRECEDENCE.pop("sign")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_END = ""


@dataclass(frozen=True)
class Node:
    """Any part of a formula but a name, which is a plain string. Nodes that print alike are equal."""

    text: str  #: in standard spacing; it parses back to this node
    kind: str = field(compare=False)  #: literal, dot, list, brackets, unary, chain or call
    value: Any = field(default=None, compare=False)  #: a literal, a unary operator or a function's name
    children: tuple[Tree, ...] = field(default=(), compare=False)
    #: The operators between a chain's children, or the keyword of each argument ("" if it has none).
    tags: tuple[str, ...] = field(default=(), compare=False)
    height: int = field(default=0, compare=False)


Tree = Node | str


def parse(formula: str) -> Tree:
    """Parse a formula or a part of one."""
    parser = _Parser(formula)
    tree = parser.expression(0)
    parser.expect(_END)
    return tree


def spell(tree: Tree) -> str:
    """Write a tree as formula text, with backticks round a name that needs them."""
    if isinstance(tree, Node):
        return tree.text
    return tree if tree.isidentifier() or _is_name(tree) else _quote(tree, "`")


def label(tree: Tree) -> str:
    """Name a tree in results and messages, where a column needs no backticks."""
    return tree if isinstance(tree, str) else tree.text


def unwrap(tree: Tree) -> Tree:
    """Strip outer brackets."""
    while isinstance(tree, Node) and tree.kind == "brackets":
        tree = tree.children[0]
    return tree


def is_chain(tree: Tree, *operators: str) -> bool:
    """Whether the tree is a run of binary operations that starts with one of `operators`."""
    return isinstance(tree, Node) and tree.kind == "chain" and tree.tags[0] in operators


def is_call(tree: Tree, *functions: str) -> bool:
    """Whether the tree is a call of one of `functions`."""
    return isinstance(tree, Node) and tree.kind == "call" and tree.value in functions


def children(tree: Tree) -> tuple[Tree, ...]:
    """The operands or arguments of a tree."""
    return () if isinstance(tree, str) else tree.children


def walk(tree: Tree) -> Iterator[Tree]:
    """Yield a tree and everything in it, from left to right."""
    pending = [tree]
    while pending:
        yield (current := pending.pop())
        pending.extend(reversed(children(current)))


def _tokens(formula: str) -> list[str]:
    """A quote that is never closed ends the tokens, as its bare mark."""
    tokens = _TOKEN.findall(formula)
    if tokens and tokens[-1][0] in "`'\"" and not _is_quoted(tokens[-1]):
        tokens[-1] = tokens[-1][0]
    return tokens


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _unquote(token: str) -> str:
    return re.sub(rf"\\([\\{token[0]}])", r"\1", token[1:-1])


def _too_deep() -> MixedSelError:
    return MixedSelError(
        f"The formula is nested more than {MAX_NESTING} levels deep, which is the limit. "
        "Remove brackets, or compute the expression as a column of the data."
    )


def _branch(text: str, kind: str, parts: Sequence[Tree], value: Any = None, tags: Sequence[str] = ()) -> Node:
    height = 1 + max((part.height for part in parts if isinstance(part, Node)), default=0)
    if height > MAX_NESTING:
        raise _too_deep()
    return Node(text, kind, value, tuple(parts), tuple(tags), height)


def _chain(operands: list[Tree], operators: list[str]) -> Node:
    pieces = [spell(operands[0])]
    for operator, operand in zip(operators, operands[1:], strict=True):
        pieces += [operator if operator in ":^" else f" {operator} ", spell(operand)]
    return _branch("".join(pieces), "chain", operands, tags=operators)


def _call(function: str, arguments: list[Tree], keywords: list[str]) -> Tree:
    if function == "Q" and len(arguments) == 1:  # patsy's way to quote a name
        quoted = arguments[0]
        if isinstance(quoted, Node) and quoted.kind == "literal" and isinstance(quoted.value, str):
            return quoted.value
    written = (f"{key}={spell(a)}" if key else spell(a) for key, a in zip(keywords, arguments, strict=True))
    return _branch(f"{function}({', '.join(written)})", "call", arguments, function, keywords)


class _Parser:
    """Precedence climbing. Operators of one level form a flat chain, so a long sum is not a deep tree."""

    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.tokens: list[str] = [*_tokens(formula), _END, _END]
        self.at = 0
        self.depth = 0

    def expression(self, above: int) -> Tree:
        """Read operands for as long as their operators bind more tightly than the level `above`."""
        self.depth += 1
        if self.depth > MAX_NESTING + 1:
            raise _too_deep()
        tree = self.operand()
        while (level := _PRECEDENCE.get(self.tokens[self.at], 0)) > above:
            operands, operators = [tree], []
            while _PRECEDENCE.get(self.tokens[self.at]) == level:
                operators.append(self.tokens[self.at])
                self.at += 1
                operands.append(self.expression(min(level, _SIGN)))  # powers group from the right
            tree = _chain(operands, operators)
        self.depth -= 1
        return tree

    def operand(self) -> Tree:
        token = self.tokens[self.at]
        self.at += 1
        if token.isidentifier() or _is_name(token):
            return _call(token, *self.arguments(")")) if self.accept("(") else token
        if _is_number(token):
            return Node(token, "literal", float(token))
        if len(token) > 1 and token[0] in "`'\"":
            text = _unquote(token)
            return text if token[0] == "`" else Node(_quote(text, "'"), "literal", text)
        if token == ".":
            return Node(token, "dot")
        if token in ("+", "-", "!"):
            inner = self.expression(_NOT if token == "!" else _SIGN)
            return _branch(token + spell(inner), "unary", [inner], token)
        if token in _CLOSING:
            return self.bracketed(token)
        self.at -= 1
        raise self.error("a name or a number")

    def bracketed(self, opening: str) -> Tree:
        if opening == "[":
            return self.listed(self.arguments("]")[0])
        inner = self.expression(0)
        if opening == "(" and self.accept(","):
            return self.listed([inner, *self.arguments(")")[0]])
        self.expect(_CLOSING[opening])
        if opening == "{":
            return _call("I", [inner], [""])
        return _branch(f"({spell(inner)})", "brackets", [inner])

    @staticmethod
    def listed(items: list[Tree]) -> Node:
        return _branch(f"[{', '.join(map(spell, items))}]", "list", items)

    def arguments(self, closing: str) -> tuple[list[Tree], list[str]]:
        arguments, keywords = [], []
        while not self.accept(closing):
            named = self.tokens[self.at + 1] == "=" and _is_name(self.tokens[self.at])
            keywords.append(self.tokens[self.at] if named else "")
            self.at += 2 if named else 0
            arguments.append(self.expression(0))
            if not self.accept(","):
                self.expect(closing)
                break
        return arguments, keywords

    def accept(self, token: str) -> bool:
        found = self.tokens[self.at] == token
        self.at += found
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.error(repr(token) if token else "an operator such as +")

    def error(self, wanted: str) -> MixedSelError:
        starts = [match.start() for match in _TOKEN.finditer(self.formula)] + [len(self.formula)]
        before = self.formula[: starts[self.at]].rstrip()[-40:]
        token = self.tokens[self.at]
        if token in ("`", "'", '"'):
            return MixedSelError(f"The formula opens a quote ({token}) after {before!r} and never closes it.")
        place = f"after {before!r}" if before else "at its start"
        found = f"has {token!r}" if token else "ends"
        return MixedSelError(
            f"The formula {found} {place}, where {wanted} should be. A formula looks like 'y ~ a + b | g'; "
            "a column name with spaces or punctuation goes in backticks."
        )
