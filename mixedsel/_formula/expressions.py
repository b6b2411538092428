"""Expressions such as `log(x + 1)`, tied to the columns, constants and functions that they name.

Names are looked up once, in `bind`. An `Expression` is complete in itself, so evaluating or loading one
never looks anything up.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.errors import MixedSelError, did_you_mean
from .._data.frames import Table
from .functions.advice import unknown_function
from .functions.bases import CONTRASTS, State
from .functions.factors import FACTORS
from .functions.transforms import CONSTANTS, STATEFUL, YIELDING, built_in_name
from .syntax import Node, Tree, is_call, is_chain, label, parse, spell, walk

Namespace = Mapping[str, Any]

_ABSENT = object()


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed expression with everything that it needs but the data."""

    tree: Tree
    columns: tuple[str, ...]
    constants: Mapping[str, Any] = field(default_factory=dict)
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)  #: the caller's own
    #: What each stateful transform in it learnt from the training rows, by the transform's text.
    states: Mapping[str, State] = field(default_factory=dict)
    #: Whether float32 columns are compared in their own precision; a saved model says if it was so.
    float32: bool = False

    @property
    def name(self) -> str:
        return label(self.tree)

    @property
    def takes_log(self) -> bool:
        return any((built_in_name(name) or "").startswith("log") for name in _calls(self.tree))

    def to_json(self) -> State:
        return {
            "text": spell(self.tree),
            "columns": list(self.columns),
            "constants": dict(self.constants),
            "states": dict(self.states),
            "built_in": sorted({name for name in _calls(self.tree) if _yields(name)} - set(self.functions)),
            "float32": self.float32,
        }

    @classmethod
    def from_json(cls, state: State, functions: Namespace) -> Expression:
        tree = parse(state["text"])
        calls = (name for name in _calls(tree) if name not in state.get("built_in", ()))
        own: dict[str, Any] = {n: functions.get(n) for n in calls if _yields(n) or built_in_name(n) is None}
        for name, function in own.items():
            if not callable(function):
                raise MixedSelError(
                    f"The model uses the function {name!r}, and a saved model holds no code. "
                    f"Pass it in again, as functions={{{name!r}: {name}}}."
                )
        columns = tuple(map(str, state["columns"]))
        return cls(
            tree, columns, dict(state["constants"]), own, dict(state["states"]), bool(state.get("float32"))
        )


def bind(tree: Tree, table: Table, namespace: Namespace) -> Expression:
    """Resolve the names in a tree. Columns win over constants, and most built-ins over own functions."""
    binder = _Binder(table, namespace)
    binder.visit(tree, is_option=False)
    if not binder.columns:
        absent = next((name for name in binder.constants if name not in CONSTANTS or name == tree), None)
        if absent is not None:
            raise table.no_column(absent)
        raise MixedSelError(f"{spell(tree)} uses no column of the data.")
    return Expression(tree, tuple(binder.columns), binder.constants, binder.functions, float32=True)


def _calls(tree: Tree) -> Iterator[str]:
    return (node.value for node in walk(tree) if isinstance(node, Node) and node.kind == "call")


def _yields(function: str) -> bool:
    return built_in_name(function) in YIELDING


class _Binder:
    def __init__(self, table: Table, namespace: Namespace) -> None:
        self.table, self.namespace = table, namespace
        self.columns: dict[str, None] = {}
        self.constants: dict[str, Any] = {}
        self.functions: dict[str, Callable[..., Any]] = {}

    def visit(self, tree: Tree, is_option: bool) -> None:
        """An option, such as a degree or a list of knots, is made of constants only."""
        if isinstance(tree, str):
            self._name(tree, is_option)
            return
        if tree.kind == "dot":
            raise MixedSelError("The dot stands for terms, and cannot go inside a function or the response.")
        first_option = 1 if is_chain(tree, "%in%") else len(tree.children)
        if tree.kind == "list" or is_call(tree, "c", *CONTRASTS):
            first_option = 0
        elif tree.kind == "call":
            name = built_in_name(tree.value)
            if name is None or (name in YIELDING and callable(self._look_up(tree.value))):
                self.functions[tree.value] = self._function(tree.value)
            elif name in STATEFUL or name in FACTORS:
                first_option = 1
        for place, child in enumerate(tree.children):
            self.visit(child, is_option or place >= first_option)

    def _name(self, name: str, is_option: bool) -> None:
        if not is_option and name in self.table:
            self.columns[name] = None
        elif not (is_option and name in CONTRASTS):
            self.constants[name] = self._constant(name, is_option)

    def _constant(self, name: str, is_option: bool) -> Any:
        found = self._look_up(name)
        value = _plain_constant(found, is_option)
        if value is not _ABSENT:
            return value
        if name in CONSTANTS and (is_option or len(name) > 1):  # elsewhere, T is likelier a missing column
            return CONSTANTS[name]
        if is_option:
            raise MixedSelError(
                f"{name!r} stands where an option such as a degree, a level or a list of knots should be, "
                f"but is no such constant. Put a label in quotes.{did_you_mean(name, CONTRASTS)}"
            )
        error = self.table.no_column(name)
        if hasattr(found, "shape") or isinstance(found, list):
            raise MixedSelError(f"{error} A formula takes no arrays from outside; add it as a column.")
        raise error

    def _function(self, name: str) -> Callable[..., Any]:
        function = self._look_up(name)
        if callable(function):
            return function
        raise unknown_function(name)

    def _look_up(self, name: str) -> Any:
        first, *attributes = name.split(".")
        found = self.namespace.get(first, _ABSENT)
        for attribute in attributes:
            if found is _ABSENT or attribute.startswith("_"):
                return self.namespace.get(name, _ABSENT)
            found = getattr(found, attribute, _ABSENT)
        return found


def _plain_constant(value: Any, lists: bool) -> Any:
    """The value as plain JSON, if it is a scalar or, where `lists` allows, a list of scalars."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool | int | float | str):
        return value
    if lists and (isinstance(value, list | tuple | range) or getattr(value, "ndim", None) == 1):
        items = [_plain_constant(item, lists=False) for item in value]
        return _ABSENT if any(item is _ABSENT for item in items) else items
    return _ABSENT
