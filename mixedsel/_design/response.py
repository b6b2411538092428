"""The response: a number, two labels, or `cbind(successes, failures)`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.errors import MixedSelError
from .._core.records import Floats, Indices
from .._data.columns import labels_as_numbers
from .._data.frames import Table
from .._data.labels import UNKNOWN, Labels, Levels
from .._families import Family, refuse
from .._formula.evaluation import Evaluator
from .._formula.expressions import Expression, Namespace, bind
from .._formula.syntax import Tree, children, is_call, is_chain, label, spell


@dataclass(frozen=True, eq=False)
class ResponseTerm:
    """How to read the response from data."""

    tree: Tree
    parts: tuple[Expression, ...]  #: one, or the two of `cbind`
    classes: Levels | None = None  #: failure and success

    @property
    def name(self) -> str:
        return label(self.tree)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The response in complete rows."""

    y: Floats
    weights: Floats  #: the prior weights times the trials
    trials: Floats | None


def bind_response(tree: Tree, table: Table, namespace: Namespace, family: Family) -> ResponseTerm:
    """Tie the left side of a formula to the data."""
    text = spell(tree)
    if is_chain(tree, "+", "|", "||"):
        raise MixedSelError(
            f"A model has one response, but the formula has {text!r}. Write I({text}) for its value, or "
            "cbind(successes, failures) for binomial counts."
        )
    if not is_call(tree, "cbind"):
        return ResponseTerm(tree, (bind(tree, table, namespace),))
    if len(children(tree)) != 2 or not family.has_trials:
        raise MixedSelError(
            f"{text} cannot be the response here: cbind(successes, failures) takes two counts and needs "
            "family='binomial'."
        )
    return ResponseTerm(tree, tuple(bind(part, table, namespace) for part in children(tree)))


def fit_response(
    response: ResponseTerm, table: Table, rows: Indices, weights: Floats, family: Family
) -> tuple[ResponseTerm, Outcome]:
    """Read the training response, and refuse one that the family cannot model."""
    evaluators = [Evaluator(part, table, rows, learn=True) for part in response.parts]
    classes = None
    if len(evaluators) == 2:
        outcome = _counts(response, evaluators, weights)
    else:
        value = evaluators[0].natural()
        if isinstance(value, Labels):
            classes, value = _from_labels(value, response.name, family)
        outcome = _single(response, value, weights, family)
    if not family.estimates_scale:
        family.check_whole(outcome.y, outcome.weights, outcome.trials, response.name)
    observed = outcome.y[outcome.weights > 0]
    if not len(observed):
        raise MixedSelError(f"{response.name} has no trials in any row of positive weight.")
    if observed.min() == observed.max():
        only = f"{observed[0]:g}" if classes is None else repr(classes.texts[int(observed[0])])
        raise constant_response(response.name, only)
    return ResponseTerm(response.tree, tuple(each.fitted() for each in evaluators), classes), outcome


def read_response(
    response: ResponseTerm, table: Table, rows: Indices, weights: Floats, family: Family
) -> Outcome:
    """Read the response of held-out rows as that of the training rows was read."""
    evaluators = [Evaluator(part, table, rows, learn=False) for part in response.parts]
    if len(evaluators) == 2:
        return _counts(response, evaluators, weights)
    if response.classes is None:
        return _single(response, evaluators[0].numbers(), weights, family)
    labels = evaluators[0].labels()
    places = response.classes.find(labels.levels.keys)
    if (places == UNKNOWN).any():
        raise MixedSelError(
            f"The response {response.name!r} has the label {labels.levels.keys[places.argmin()]!r} in "
            f"{table.what}, but was fitted with {' and '.join(map(repr, response.classes.keys))}."
        )
    return Outcome(places[labels.codes].astype(float), weights, None)


def constant_response(name: str, value: str) -> MixedSelError:
    return MixedSelError(
        f"The response {name!r} is constant ({value} in every row used), so there is nothing to explain. "
        "Check the column, and which rows have missing values or zero weight."
    )


def _from_labels(labels: Labels, name: str, family: Family) -> tuple[Levels | None, Floats]:
    keys = labels.levels.keys
    numeric = all(isinstance(key, int | float) for key in keys)
    if len(keys) == 1:
        raise constant_response(name, repr(keys[0]))
    if not family.has_trials and len(keys) == 2 and not numeric:
        raise MixedSelError(
            f"The response {name!r} has the labels {keys[0]!r} and {keys[1]!r}, not numbers. "
            "Use family='binomial' for a binary response."
        )
    if not family.has_trials or (numeric and all(0 <= key <= 1 for key in keys)):  # type: ignore[operator]
        return None, labels_as_numbers(labels, name)
    texts = labels.levels.texts
    if len(keys) > 2 or texts[0].strip().casefold() == texts[1].strip().casefold():
        listed = ", ".join(map(repr, keys[:6])) + (", ..." if len(keys) > 6 else "")
        raise MixedSelError(
            f"A binomial response has two labels that differ in more than case or spaces, but {name!r} has "
            f"{len(keys):,}: {listed}. Clean the column, or name the success, as in "
            f"I({spell(name)} == {keys[-1]!r})."
        )
    if not labels.declared and texts[0].strip().casefold() > texts[1].strip().casefold():
        labels = labels.reorder(np.array([1, 0]))  # so that "no" comes before "Yes"
    return labels.levels, labels.codes.astype(float)


def _single(response: ResponseTerm, y: Floats, weights: Floats, family: Family) -> Outcome:
    name = response.name
    if y.ndim != 1 or np.isnan(y).any():
        raise MixedSelError(f"The response {name} must give one number for each row.")
    family.check_range(y, name, spell(response.tree))
    return Outcome(np.array(y), weights, None)


def _counts(response: ResponseTerm, evaluators: list[Evaluator], weights: Floats) -> Outcome:
    successes, failures = counts = [evaluator.numbers() for evaluator in evaluators]
    for part, values in zip(response.parts, counts, strict=True):
        if values.ndim != 1 or np.isnan(values).any():
            raise MixedSelError(f"{part.name} in {response.name} must give one count for each row.")
        rule = "cbind(successes, failures) needs counts, which are never negative."
        refuse(values < 0, values, part.name, rule)
    trials = successes + failures
    return Outcome(successes / np.where(trials > 0, trials, 1.0), weights * trials, trials)
