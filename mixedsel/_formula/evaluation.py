"""Evaluate an expression on data, by walking its tree. Nothing here runs text as code."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import MixedSelError
from .._core.records import Flags, Floats, Indices
from .._data.columns import (
    is_boolean,
    labels_as_numbers,
    narrow_float,
    numbers_or_labels,
    numeric_view,
    read_numbers,
)
from .._data.frames import Array, Table, as_series
from .._data.labels import MISSING, Labels, Levels, read_labels, recode
from .booleans import is_test
from .expressions import Expression
from .functions.bases import CONTRASTS, State
from .functions.empirical import Empirical
from .functions.factors import FACTORS, POLYNOMIAL, Coding, fit_numbering, level_numbers, make_coding, rename
from .functions.own_functions import OwnCall, warn_of_dependence
from .functions.transforms import (
    BINARY,
    COMPARISONS,
    ROWWISE,
    STATEFUL,
    UNARY,
    built_in_name,
    points_needed,
    python_options,
)
from .limits import check_computed_size
from .syntax import Node, Tree, is_call, is_chain, label, unwrap, walk


class Evaluator:
    """Evaluates one expression on some rows of a table.

    A value is a constant, an array of numbers (n,) or (n, k) with NaN for missing, or `Labels`. With
    `learn`, transforms that the expression holds no state for are fitted to these rows.
    """

    def __init__(self, expression: Expression, table: Table, rows: Indices | None, learn: bool) -> None:
        self.expression, self.table, self.rows, self.learn = expression, table, rows, learn
        self.n_rows = len(table) if rows is None else len(rows)
        self.states: dict[str, State] = dict(expression.states)
        #: Hears of any function of the caller's whose value in one row depends on the others.
        self.complain = warn_of_dependence if learn and rows is not None else None
        self.coding = Coding()
        self._own_tests: set[Tree] = set()  #: the calls of the caller's functions that gave booleans
        self._precision: np.dtype | None = None  #: what numbers are rounded to, within a comparison

    def fitted(self) -> Expression:
        """The expression with what its transforms have learnt."""
        return replace(self.expression, states=self.states)

    def natural(self) -> Floats | Labels:
        """The expression's value, as numbers or as labels, whichever it is."""
        value = self._run(self._value)
        return value if isinstance(value, Labels) else self._checked(value)

    def numbers(self) -> Floats:
        """The expression's value, which must be numbers: finite, or NaN where the data are missing."""
        return self._checked(self._run(self._numbers))

    def labels(self) -> Labels:
        """The expression's value as labels."""
        return self._run(self._labels)

    def is_logical(self) -> bool:
        """Whether the value, once it has been computed, is true or false rather than a number."""
        columns = {name for name in self.expression.columns if is_boolean(self.table.array(name))}
        return is_test(self.expression.tree, self._own_tests | columns, self.expression.constants)

    def basis_widths(self) -> list[int]:
        """The number of columns of each basis in the expression, found without computing them."""
        return self._run(lambda tree: list(filter(None, map(self._basis_width, walk(tree)))))

    def variable_of(self, call: Node, name: str) -> Empirical:
        """What a stateful transform would learn from in these rows."""
        return Empirical.of(self._run(lambda _: self._fit_stateful(call, name)))

    def learn_from(self, call: Node, name: str, x: Empirical) -> None:
        """Fit one of the expression's stateful transforms to a summary of its variable."""
        self._run(lambda _: self._learn(call, name, x))

    def points_needed(self, call: Node, name: str) -> int | None:
        """In that summary; None if the transform takes quantiles."""
        options, keywords = self._run(lambda _: self._arguments(call, self._option, start=1))
        bound = _bound(call, STATEFUL[name].fit, [_variable_of(call), *options], python_options(keywords))
        bound.apply_defaults()
        return _invoke(call, points_needed, name, [bound.arguments], {})

    def missing(self) -> Flags:
        """The rows without a value. The caller's own function decides that for itself."""
        if not self.expression.functions:
            return self._missing_input()
        value = self._run(self._value)
        if isinstance(value, Labels):
            return value.codes == MISSING
        return np.isnan(self._one_per_row(value)).reshape(self.n_rows, -1).any(axis=1) & self._missing_input()

    def _run(self, evaluate: Callable[[Tree], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return evaluate(self.expression.tree)
        except MixedSelError:
            raise
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise MixedSelError(f"{self.expression.name} cannot be computed: {error}") from error

    def _basis_width(self, tree: Tree) -> int:
        if isinstance(tree, str) or tree.kind != "call":
            return 0
        name = built_in_name(tree.value, self.expression.functions)
        if name not in STATEFUL or (width := STATEFUL[name].width) is None:
            return 0
        self._fit_stateful(tree, name)
        return width(self.states[tree.text])

    def _missing_input(self) -> Flags:
        absent = [np.asarray(_is_missing(self._column(name))) for name in self.expression.columns]
        return np.logical_or.reduce(absent)

    def _one_per_row(self, value: Any) -> Floats:
        if not isinstance(value, np.ndarray) or value.ndim == 0 or len(value) != self.n_rows:
            raise MixedSelError(f"{self.expression.name} does not give one value for each row.")
        return value

    def _checked(self, value: Any) -> Floats:
        numbers = self._one_per_row(value)
        if np.isfinite(numbers).all():
            return numbers
        table = numbers.reshape(self.n_rows, -1)
        wrong = np.isinf(table).any(axis=1) | (np.isnan(table).any(axis=1) & ~self._missing_input())
        if not wrong.any():
            return numbers
        row = int(wrong.argmax())
        if isinstance(self.expression.tree, str):
            raise infinite_value(self.expression.tree, numbers[row], self._row_label(row))
        inputs = ", ".join(f"{name} = {self._column(name)[row]}" for name in self.expression.columns)
        raise MixedSelError(
            f"{self.expression.name} is infinite or undefined in {wrong.sum():,} of the rows, such as row "
            f"{self._row_label(row)!r}, where {inputs}. Change the transform, or drop those rows."
        )

    def _row_label(self, row: int) -> Any:
        return row_label(self.table.index, row if self.rows is None else self.rows[row])

    def _column(self, name: str) -> Array:
        array = self.table.array(name)
        return array if self.rows is None else array[self.rows]

    def _is_column(self, tree: Tree) -> bool:
        return isinstance(tree, str) and tree in self.expression.columns

    def _value(self, tree: Tree) -> Any:
        if isinstance(tree, str):
            if not self._is_column(tree):
                return self.expression.constants[tree]
            return numbers_or_labels(self._column(tree), tree)
        if tree.kind == "literal":
            return tree.value
        if tree.kind == "brackets":
            return self._value(tree.children[0])
        if tree.kind == "unary":
            return UNARY[tree.value](self._numbers(tree.children[0]))
        if tree.kind == "list" or is_call(tree, "c"):
            return [self._option(item) for item in tree.children]
        if is_chain(tree, *COMPARISONS):
            return self._comparison(tree)
        return self._chain(tree) if tree.kind == "chain" else self._call(tree)

    def _numbers(self, tree: Tree) -> Any:
        if isinstance(tree, str) and self._is_column(tree):
            return read_numbers(self._column(tree), tree)
        return self._rounded(_as_numbers(self._value(tree), tree))

    def _labels(self, tree: Tree) -> Labels:
        tree = unwrap(tree)
        if isinstance(tree, str) and self._is_column(tree):
            return read_labels(self._column(tree), tree)
        value = self._value(tree)
        if isinstance(value, Labels):
            return value
        if self._checked(value).ndim != 1:
            raise MixedSelError(f"{label(tree)} has several columns, so it cannot be a factor.")
        return read_labels(value, label(tree))

    def _option(self, tree: Tree) -> Any:
        if isinstance(tree, str) and tree in CONTRASTS:
            return Coding(CONTRASTS[tree])
        value = self.expression.constants[tree] if isinstance(tree, str) else self._value(tree)
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    def _comparison(self, tree: Node) -> Any:
        """As in pandas, float32 columns are compared in float32, where their 0.2 is not above 0.2."""
        outer, self._precision = self._precision, self._precision_of(tree)
        result = self._chain(tree)
        self._precision = outer
        return result

    def _precision_of(self, tree: Tree) -> np.dtype | None:
        names = (part for part in walk(tree) if isinstance(part, str) and self._is_column(part))
        return narrow_float(map(self.table.array, names)) if self.expression.float32 else None

    def _rounded(self, numbers: Any) -> Any:
        return numbers if self._precision is None else numbers.astype(self._precision).astype(float)

    def _chain(self, tree: Node) -> Any:
        if len(tree.tags) == 1 and tree.tags[0] in ("==", "!=", "%in%"):
            return self._equality(tree)
        if not set(tree.tags) <= set(BINARY) or (len(tree.tags) > 1 and tree.tags[0] in COMPARISONS):
            raise MixedSelError(
                f"{tree.text!r} cannot be computed. Inside a function use arithmetic, with * for a product, "
                "and join comparisons with & or |, as in (x > 0) & (x < 1)."
            )
        result = self._numbers(tree.children[0])
        for operator, operand in zip(tree.tags, tree.children[1:], strict=True):
            result = self._rounded(BINARY[operator](*_conformed(result, self._numbers(operand))))
        return result

    def _equality(self, tree: Node) -> Any:
        operator, (left, right) = tree.tags[0], tree.children
        a, b = self._value(left), self._option(right) if operator == "%in%" else self._value(right)
        if operator != "%in%" and not any(isinstance(side, Labels | str) for side in (a, b)):
            sides = map(self._rounded, (_as_numbers(a, left), _as_numbers(b, right)))
            return BINARY[operator](*_conformed(*sides))
        if not isinstance(a, Labels | np.ndarray):
            left, right, b = right, left, a
        labels = self._labels(left)
        if isinstance(b, Labels | np.ndarray):
            other = self._labels(right)
            codes = recode(other.codes, labels.levels.find(other.levels.keys, self.expression.float32))
            equal = np.where(codes == MISSING, np.nan, codes == labels.codes)
        else:
            wanted = Levels(pd.Index(b if isinstance(b, list) else [b], dtype=object))
            equal = recode(labels.codes, wanted.find(labels.levels.keys, self.expression.float32)) >= 0
        return np.where(labels.codes == MISSING, np.nan, 1.0 - equal if operator == "!=" else equal)

    def _call(self, tree: Node) -> Any:
        name = built_in_name(tree.value, self.expression.functions)
        if name is None:
            return self._own_call(tree)
        if name in CONTRASTS:
            return _invoke(tree, make_coding, CONTRASTS[name], *self._arguments(tree, self._option))
        if name in ROWWISE:
            values, keywords = self._arguments(tree, self._numbers)
            return _invoke(tree, ROWWISE[name], None, _conformed(*values), keywords)
        variable = _variable_of(tree, alone=name in ("I", "as.numeric"))
        if name == "I":
            return self._value(variable)
        if name == "as.numeric":
            return self._as_numeric(tree)
        return self._factor(tree, name) if name in FACTORS else self._stateful(tree, name)

    def _own_call(self, tree: Node) -> Floats | Labels:
        function = self.expression.functions[tree.value]
        call = OwnCall(tree.text, function, *self._arguments(tree, self._for_caller))
        order = np.arange(self.n_rows) if self.rows is None else np.argsort(self.rows)
        value, logical = call.evaluate(order, self.complain)
        if logical:
            self._own_tests.add(tree)
        return value

    def _arguments(
        self, tree: Node, evaluate: Callable[[Tree], Any], start: int = 0
    ) -> tuple[list[Any], dict[str, Any]]:
        pairs = list(zip(tree.tags[start:], map(evaluate, tree.children[start:]), strict=True))
        return [value for key, value in pairs if not key], {key: value for key, value in pairs if key}

    def _stateful(self, tree: Node, name: str) -> Any:
        transform, x = STATEFUL[name], self._fit_stateful(tree, name)
        state = self.states[tree.text]
        if transform.width is not None:
            check_computed_size(len(x), transform.width(state))
        if name == "cut":
            x = x.astype(self._precision_of(tree.children[0]) or float, copy=False)
            self.coding = POLYNOMIAL if state["ordered"] else Coding()
        return _invoke(tree, transform.apply, x, [state], {})

    def _fit_stateful(self, tree: Node, name: str) -> Floats:
        """The transform's variable, from which it has learnt if it is to."""
        x = self._checked(self._numbers(_variable_of(tree)))
        if x.ndim != 1:
            raise MixedSelError(f"{tree.text} needs a single column as its first argument.")
        if self.learn and tree.text not in self.states:
            self._learn(tree, name, Empirical.of(x))
        return x

    def _learn(self, tree: Node, name: str, x: Empirical) -> None:
        (options, keywords), transform = self._arguments(tree, self._option, start=1), STATEFUL[name]
        first = x if transform.by_moments else x.values
        self.states[tree.text] = _invoke(tree, transform.fit, first, options, python_options(keywords))

    def _factor(self, tree: Node, name: str) -> Labels:
        labels = self._labels(tree.children[0])
        if self.learn:
            made = _invoke(tree, FACTORS[name], labels, *self._arguments(tree, self._option, start=1))
            labels, self.coding = replace(made.labels, declared=True), made.coding or self.coding
            if made.renaming is not None:
                self.states[tree.text] = made.renaming
        if tree.text not in self.states:
            return labels
        return _invoke(tree, rename, labels, [self.states[tree.text]], {})

    def _as_numeric(self, tree: Node) -> Any:
        value = self._value(tree.children[0])
        if self.learn:
            self.states[tree.text], self.coding = fit_numbering(value), Coding()
        numbering = self.states[tree.text]
        if not isinstance(value, Labels):
            if numbering["levels"] is None:
                return value
            value = self._labels(tree.children[0])
        return _invoke(tree, level_numbers, value, [numbering], {})

    def _for_caller(self, tree: Tree) -> Any:
        """An argument as the caller's function would get it from pandas."""
        if isinstance(tree, Node) and tree.kind == "literal" and tree.text.isdigit():
            return int(tree.value)
        value = self._value(tree)
        if isinstance(tree, str) and isinstance(value, Labels):
            return as_series(self._column(tree)).rename(tree)
        if isinstance(value, Labels):
            return pd.Series(pd.Categorical.from_codes(value.codes.clip(-1), value.levels.values))
        return pd.Series(value) if isinstance(value, np.ndarray) and value.ndim else value


def row_label(index: pd.Index, row: int) -> Any:
    """A row's label as a plain Python value."""
    return index[row : row + 1].tolist()[0]


def infinite_value(name: str, value: float, row: Any) -> MixedSelError:
    """The error for an infinite value in a column."""
    return MixedSelError(
        f"{name!r} has infinite values, such as {value} in row {row!r}. Correct them, or mark them as "
        "missing with .replace([np.inf, -np.inf], np.nan)."
    )


def _variable_of(call: Node, alone: bool = False) -> Tree:
    if not call.children or call.tags[0] not in ("", "x") or (alone and len(call.children) > 1):
        raise MixedSelError(f"{call.text} needs one variable as its first argument.")
    return call.children[0]


def _is_missing(array: Array) -> Flags:
    view = numeric_view(array)  # an Arrow column can hold NaN as well as nulls
    return pd.isna(array if view is None else view)


def _as_numbers(value: Any, tree: Tree) -> Any:
    if isinstance(value, Labels):
        return labels_as_numbers(value, label(tree))
    if not isinstance(value, np.ndarray | np.generic | int | float):
        raise MixedSelError(f"{label(tree)} is used as a number, but is not one.")
    return np.asarray(value, dtype=float)


def _conformed(*values: Any) -> list[Any]:
    """Let a single column combine with a basis row by row."""
    wide = any(np.ndim(value) == 2 for value in values)
    return [value[:, None] if wide and np.ndim(value) == 1 else value for value in values]


def _bound(
    tree: Node, function: Callable[..., Any], arguments: list[Any], named: State
) -> inspect.BoundArguments:
    try:
        return inspect.signature(function).bind(*arguments, **named)
    except TypeError as error:
        raise MixedSelError(f"The arguments of {tree.text} are wrong: {error}.") from None


def _invoke(tree: Node, function: Callable[..., Any], first: Any, rest: list[Any], named: State) -> Any:
    """Call a built-in, and say in any complaint which call it is about."""
    arguments = rest if first is None else [first, *rest]
    _bound(tree, function, arguments, named)
    try:
        return function(*arguments, **named)
    except MixedSelError as error:
        raise MixedSelError(f"In {tree.text}, {error}") from None
