"""What a formula's expressions learn from partitions: levels, centres and the like.

A transform of numbers learns from a summary of its variable. Labels are learnt from *examples*, which are an
expression's columns in one row for each label: on those it is fitted just as on all the rows. Whatever rests
on another transform's state waits for the next pass.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices
from ..._data.frames import Table, as_table
from ..._data.labels import Labels
from ..._formula.evaluation import Evaluator
from ..._formula.expressions import Expression
from ..._formula.functions.empirical import Empirical
from ..._formula.functions.factors import FACTORS
from ..._formula.functions.transforms import STATEFUL, built_in_name
from ..._formula.limits import MAX_TERM_COLUMNS
from ..._formula.syntax import Node, Tree, children, is_call, spell, unwrap, walk
from ..._runtime.imports import import_whole
from ..groups import distinct_rows

_OF_LABELS = frozenset({"as.numeric", *FACTORS})
_LEARNERS = _OF_LABELS.union(STATEFUL)
_FEWEST_COMPARED = 4  # rows, for a test of whether a function treats each by itself
COMPUTE = "or call .compute() on the frame to fit it in memory"


class Examples(NamedTuple):
    frame: pd.DataFrame
    counts: Floats  #: the rows of positive weight that each stands for

    @property
    def table(self) -> Table:
        return as_table(self.frame)

    def joined(self, other: Examples) -> Examples:
        """With the types and categories that `compute` would give."""
        frame = import_whole("dask.dataframe.dispatch").concat([self.frame, other.frame], ignore_order=True)
        return Examples(frame.reset_index(drop=True), np.append(self.counts, other.counts))

    def thinned(self, codes: Sequence[Indices]) -> Examples:
        """One for each combination of codes."""
        place = distinct_rows(np.column_stack([np.zeros(len(self.counts), np.intp), *codes]))[1]
        rows = np.empty(place.max() + 1, np.intp)
        rows[place[::-1]] = np.arange(len(place))[::-1]
        return Examples(
            self.frame.iloc[rows].reset_index(drop=True), np.bincount(place, self.counts).astype(float)
        )


class Finding(NamedTuple):
    """What some rows have to teach in one pass."""

    examples: Examples
    observed: tuple[Empirical, ...]


class Part(NamedTuple):
    """A part of an expression, and the `Evaluator`'s method that reads it."""

    tree: Tree
    reading: str


@dataclass(frozen=True, eq=False)
class Lesson:
    """An expression, with what it has learnt, and what it can learn in the next pass."""

    expression: Expression
    reading: str  #: as in a `Part`
    examples: Examples | None = None
    seen: frozenset[Part] = frozenset()  #: those whose labels the examples have

    @property
    def is_learnt(self) -> bool:
        return self.examples is not None and not (self.transforms() or self.parts())

    def check(self, table: Table) -> None:
        """Refuse a transform that no summary can serve."""
        for call, name in self._calls(self.expression.tree):
            if name in STATEFUL:
                self._points(call, name, table)

    def transforms(self) -> list[tuple[Node, str]]:
        """The stateful calls whose variable can be computed."""
        calls = self._unlearnt(self.expression.tree)
        return [(call, name) for call, name in calls if name in STATEFUL and self._is_known(call.children[0])]

    def parts(self) -> list[Part]:
        """Those that can be computed, of the parts whose labels are still to be seen."""
        tops = (call for call, name in self._unlearnt(self.expression.tree) if name in _OF_LABELS)
        wanted = [self._source(call, "natural") for call in tops]
        whole = self._source(self.expression.tree, self.reading)
        may_be_labels = self._name(whole.tree) == "cut" or is_call(whole.tree, *self.expression.functions)
        if self.examples is None or may_be_labels:
            wanted.append(whole)
        return [part for part in dict.fromkeys(wanted) if part not in self.seen and self._is_known(part.tree)]

    def study(self, frame: pd.DataFrame, rows: Indices, live: Floats) -> Finding:
        """From a partition's complete rows."""
        table, observed = as_table(frame), []
        for call, name in self.transforms():
            x = self._evaluator(call, table, rows).variable_of(call, name)
            observed.append(x.condensed(self._points(call, name, table)))
        examples = Examples(frame[list(self.expression.columns)].iloc[rows], live)
        return Finding(self._thinned(examples, table, rows), tuple(observed))

    def join(self, left: Finding, right: Finding) -> Finding:
        examples = left.examples.joined(right.examples)
        both = zip(self.transforms(), left.observed, right.observed, strict=True)
        observed = (a.joined(b).condensed(self._points(*call, examples.table)) for call, a, b in both)
        return Finding(self._thinned(examples, examples.table, None), tuple(observed))

    def taught(self, finding: Finding) -> Lesson:
        examples = finding.examples if self.examples is None else self.examples.joined(finding.examples)
        evaluator = Evaluator(self.expression, examples.table, None, learn=True)
        for (call, name), observed in zip(self.transforms(), finding.observed, strict=True):
            evaluator.learn_from(call, name, observed)
        seen = self.seen.union(self.parts())
        for call, name in self._unlearnt(self.expression.tree):
            if name in _OF_LABELS and self._source(call, "natural") in seen:
                inner = Evaluator(replace(evaluator.fitted(), tree=call), examples.table, None, learn=True)
                inner.natural()
                evaluator.states.update(inner.states)
        return Lesson(evaluator.fitted(), self.reading, examples, seen)

    def for_missing_values(self) -> Expression:
        """The caller's own function says which rows are missing. What encloses it can be learnt later."""
        tree = unwrap(self.expression.tree)
        while self.expression.functions and self._name(tree) in _LEARNERS:
            tree = unwrap(children(tree)[0])
        return replace(self.expression, tree=tree)

    def _thinned(self, examples: Examples, table: Table, rows: Indices | None) -> Examples:
        codes = []
        for tree, reading in self.parts():
            value = getattr(self._evaluator(tree, table, rows), reading)()
            if isinstance(value, Labels):
                if len(value.levels) > MAX_TERM_COLUMNS + 1:
                    raise MixedSelError(
                        f"{spell(tree)} has over {MAX_TERM_COLUMNS:,} different labels, too many for a "
                        f"factor. Leave it out with '- {spell(self.expression.tree)}', or convert it to "
                        "numbers."
                    )
                codes.append(value.codes)
        return examples.thinned(codes)

    def _evaluator(self, tree: Tree, table: Table, rows: Indices | None) -> Evaluator:
        return strict_evaluator(replace(self.expression, tree=tree), table, rows)

    def _points(self, call: Node, name: str, table: Table) -> int:
        points = Evaluator(self.expression, table, None, learn=True).points_needed(call, name)
        if points is None:
            fix = "Put its value in the formula" if name == "median" else "Give knots= in place of df="
            raise MixedSelError(
                f"{call.text} takes quantiles, which need every row of a Dask frame at once. "
                f"{fix}, {COMPUTE}."
            )
        return points

    def _name(self, tree: Tree) -> str | None:
        """That of the built-in that a tree calls, if any."""
        if not (isinstance(tree, Node) and tree.kind == "call"):
            return None
        return built_in_name(tree.value, self.expression.functions)

    def _calls(self, tree: Tree) -> Iterator[tuple[Node, str]]:
        """Those of built-ins that learn."""
        for node in walk(tree):
            if isinstance(node, Node) and (name := self._name(node)) in _LEARNERS:
                if not node.children:
                    raise MixedSelError(f"{node.text} needs one variable as its first argument.")
                yield node, str(name)

    def _unlearnt(self, tree: Tree) -> list[tuple[Node, str]]:
        return [
            (call, name)
            for call, name in self._calls(tree)
            if (
                call.text not in self.expression.states
                if name in STATEFUL
                else self._source(call, "natural") not in self.seen
            )
        ]

    def _is_known(self, tree: Tree) -> bool:
        return not self._unlearnt(tree)

    def _source(self, tree: Tree, reading: str) -> Part:
        """The part whose labels a call only orders, renames or numbers."""
        tree = unwrap(tree)
        while children(tree) and (name := self._name(tree)) in ("I", *_OF_LABELS):
            if name != "I" and reading != "labels":
                reading = "labels" if name in FACTORS else "natural"
            tree = unwrap(children(tree)[0])
        return Part(tree, reading)


def strict_evaluator(expression: Expression, table: Table, rows: Indices | None) -> Evaluator:
    """One that learns nothing, and refuses a function of the caller's that looks beyond a row."""
    evaluator = Evaluator(expression, table, rows, learn=False)
    if rows is not None and len(rows) >= _FEWEST_COMPARED:
        evaluator.complain = _refuse_dependence
    return evaluator


def _refuse_dependence(call: str) -> None:
    raise MixedSelError(
        f"The value of {call} in one row depends on the other rows, so it would differ with the partitions "
        f"of a Dask frame. Use scale(), center() or mean(), compute the column beforehand, {COMPUTE}."
    )
