"""Expressions such as `log(x + 1)`, tied to the columns, constants and functions that they name.

Names are looked up once, in `bind`. An `Expression` is complete in itself, so evaluating or loading one
never looks anything up.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import MixedSelError, did_you_mean
from .bases import CONTRASTS, State
from .factors import FACTORS
from .frames import Table
from .syntax import Node, Tree, is_call, is_chain, label, parse, spell, walk
from .transforms import BUILT_IN, CONSTANTS, STATEFUL, built_in_name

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

    @property
    def name(self) -> str:
        return label(self.tree)

    def to_json(self) -> State:
        return {
            "text": spell(self.tree),
            "columns": list(self.columns),
            "constants": dict(self.constants),
            "states": dict(self.states),
        }

    @classmethod
    def from_json(cls, state: State, functions: Namespace) -> Expression:
        tree = parse(state["text"])
        calls = (node.value for node in walk(tree) if isinstance(node, Node) and node.kind == "call")
        own = {name: functions.get(name) for name in calls if built_in_name(name) is None}
        for name, function in own.items():
            if not callable(function):
                raise MixedSelError(
                    f"The model uses the function {name!r}, and a saved model holds no code. "
                    f"Pass it in again, as functions={{{name!r}: {name}}}."
                )
        columns = tuple(map(str, state["columns"]))
        return cls(tree, columns, dict(state["constants"]), own, dict(state["states"]))  # type: ignore[arg-type]


def bind(tree: Tree, table: Table, namespace: Namespace) -> Expression:
    """Resolve the names in a tree. Columns win over constants, and built-ins over the caller's functions."""
    binder = _Binder(table, namespace)
    binder.visit(tree, is_option=False)
    if not binder.columns:
        absent = next((name for name in binder.constants if name not in CONSTANTS or name == tree), None)
        if absent is not None:
            raise table.no_column(absent)
        raise MixedSelError(f"{spell(tree)} uses no column of the data.")
    return Expression(tree, tuple(binder.columns), binder.constants, binder.functions)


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
            if name is None:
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
        if name in ("offset", "cbind"):
            raise MixedSelError(f"{name}() is out of place; write 'cbind(s, f) ~ x + offset(log(t)) | g'.")
        raise MixedSelError(
            f"The formula calls {name!r}, which is neither a built-in transform nor a function defined where "
            f"the fit is called.{did_you_mean(name, BUILT_IN)}"
        )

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
