"""From a formula and a Dask frame to a `Design` whose rows are surrogates."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.errors import MixedSelError, check_choice
from ..._core.records import Floats, Groups, Indices, Sample, Surrogate
from ..._core.surrogates import count_surrogates, surrogate_rows
from ..._data.frames import as_table
from ..._data.labels import read_labels
from ..._families import Family
from ..._formula.syntax import Tree
from ..._runtime.parallel import one_blas_thread
from ..._runtime.partitions import Partitions, empty_frame, is_dask_series
from ..build import make_design
from ..encoder import Encoder
from ..fitting import code_variables, settle_terms
from ..group_checks import check_groups
from ..groups import Grouping, fit_groupings
from ..inputs import Inputs, read_inputs
from ..records import Design
from ..response import constant_response
from ..rows import RowValues
from ..terms.candidates import Parents
from ..terms.coding import Encoded
from ..terms.variables import Variable, fit_variable
from .budget import Budget
from .lessons import COMPUTE, Examples
from .reading import Reading
from .summing import Slicing, Summing, Tally, changed_data, join_tallies
from .survey import survey

#: Held-out losses are compared by cell, so a few groups are cut into this many cells between them.
_LEAST_CELLS = 200
_OWN = "<{}>"  # the column that is added for an argument given as a series


def reduce_to_design(
    formula: str,
    data: Any,
    family: Family,
    *,
    weights: Any,
    offset: Any,
    missing: str,
    functions: Mapping[str, Any],
    fold_labels: Any,
    count_folds: Callable[[int, int], int],
    seed: int,
    n_jobs: int | None,
    progress: bool | str,
) -> Design:
    """As `build_design`. Without `fold_labels`, `count_folds` hears the numbers of terms and of rows."""
    check_choice("missing", missing, ("drop", "raise"))
    data, reading = _tie(formula, data, family, weights, offset, fold_labels, missing, functions)
    partitions = Partitions(data, n_jobs, progress)
    budget = Budget(*partitions.memory())
    reading, census = survey(partitions, reading, budget)
    assert census.labels is not None
    groupings, groups, sizes = _groups(reading.inputs, census.labels, family)
    encoded, parents = code_variables(reading.inputs, _variables(reading, census.n_complete), 1)

    encoder, nobs = Encoder(encoded, (), (), True, ()), int(sizes.sum())
    slicing = _slicing(reading, census.labels, count_folds(len(encoded), nobs), sizes, seed)
    budget.check(sizes, encoder.n_columns, slicing.n_slices)
    smallest = max(groupings, key=lambda each: len(each.cells))
    summing = Summing(reading, encoder, smallest, slicing, np.cumsum([0, *census.lengths]))
    tally = partitions.reduce(summing.tally, join_tallies)
    if tally is None or not np.array_equal(tally.group_sizes(slicing, len(sizes)), sizes):
        raise changed_data()
    with one_blas_thread():
        sample = _sample(tally, groups, slicing, sum(census.lengths) - census.n_complete)
    del tally
    return _design(formula, reading, sample, groupings, encoded, parents)


def _tie(
    formula: str,
    data: Any,
    family: Family,
    weights: Any,
    offset: Any,
    folds: Any,
    missing: str,
    functions: Mapping[str, Any],
) -> tuple[Any, Reading]:
    """The columns that are needed, and how to read them. This reads no rows."""
    given = {"weights": _column_of(weights, "weights", data), "offset": _column_of(offset, "offset", data)}
    series = {
        _OWN.format(name): each for name, each in {**given, "folds": folds}.items() if is_dask_series(each)
    }
    table = as_table(empty_frame(data))
    named = {name: None if is_dask_series(each) else each for name, each in given.items()}
    inputs = read_inputs(formula, table, family, named["weights"], named["offset"], functions)
    for name, own in ((name, _OWN.format(name)) for name in given):
        if own in series:
            inputs = replace(inputs, **{name: RowValues(name, np.zeros(0), own, None)})  # type: ignore[arg-type]
    reading = Reading.of(inputs, missing, None if folds is None else _OWN.format("folds"))
    for lesson in reading.lessons:
        lesson.check(table)
    data, needed = data.assign(**series) if series else data, reading.columns
    return data[[name for name in data.columns if str(name) in needed]], reading


def _column_of(given: Any, argument: str, data: Any) -> Any:
    """A column's name, if the argument is one of the frame's own columns."""
    if is_dask_series(given):
        is_own = given.name in data.columns and given.__dask_keys__() == data[given.name].__dask_keys__()
        return str(given.name) if is_own else given
    if given is not None and not np.isscalar(given):
        raise MixedSelError(
            f"With a Dask frame, {argument}= takes a column's name or a Dask series, not "
            f"{type(given).__name__}. Add it as a column, {COMPUTE}."
        )
    return given


def _groups(
    inputs: Inputs, labels: Examples, family: Family
) -> tuple[tuple[Grouping, ...], tuple[Groups, ...], Floats]:
    """The factors; and for each of the smallest groups, its group under each, and its number of rows."""
    columns = {name: read_labels(labels.table.array(name), name) for name in inputs.groups}
    groupings, groups = fit_groupings(inputs.outline.groups, columns, np.arange(len(labels.counts)))
    smallest = max(groups, key=lambda each: each.count).codes
    first = np.unique(smallest, return_index=True)[1]
    sizes = np.bincount(smallest, labels.counts).astype(float)
    groups = tuple(Groups(each.codes[first], each.count) for each in groups)
    some = np.repeat(np.arange(len(sizes)), sizes.clip(max=2).astype(np.intp))  # the checks need no more
    shown = [Groups(each.codes[some], each.count) for each in groups]
    check_groups(groupings, shown, np.ones(len(some), bool), family, np.zeros(len(some)))
    return groupings, groups, sizes


def _variables(reading: Reading, n_rows: int) -> dict[Tree, Variable]:
    variables = {}
    for tree, lesson in reading.variables.items():
        assert lesson.examples is not None
        table, live = lesson.examples.table, lesson.examples.counts > 0
        under_dot = tree not in reading.inputs.expansion.named
        variables[tree] = fit_variable(lesson.expression, table, None, live, under_dot, n_rows)[0]
    return variables


def _slicing(reading: Reading, labels: Examples, n_folds: int, sizes: Floats, seed: int) -> Slicing:
    levels = None
    if reading.fold_column is not None:
        given = read_labels(labels.table.array(reading.fold_column), "folds")
        levels = given.take(np.flatnonzero(labels.counts)).levels
        n_folds = len(levels)
        if n_folds < 2:
            raise MixedSelError("folds has only one distinct label; cross-validation needs at least two.")
    if n_folds > sizes.sum():
        raise MixedSelError(
            f"{n_folds} folds need at least {n_folds} rows, and the data have {sizes.sum():.0f}. "
            "Use fewer folds, or select='bic'."
        )
    each = math.ceil(_LEAST_CELLS / (n_folds * len(sizes))) if n_folds > 1 else 1
    return Slicing(n_folds, n_folds * each, seed, levels)


def _sample(tally: Tally, groups: tuple[Groups, ...], slicing: Slicing, n_dropped: int) -> Sample:
    sizes = count_surrogates(tally.counts, tally.sums.mean.shape[1])
    x, y = surrogate_rows(tally.sums, sizes)
    own = np.repeat(np.arange(len(sizes)), sizes)
    cell, place = tally.cells[own], np.arange(len(own)) - (np.cumsum(sizes) - sizes)[own]
    count: Indices = (tally.counts[own] + place) // sizes[own]
    counters = frozenset(name for name, _, _ in tally.counters)
    surrogate = Surrogate(
        count, cell, cell % slicing.n_folds, tally.log_weights, tally.is_weighted, n_dropped, counters
    )
    by_row = tuple(Groups(each.codes[cell // slicing.n_slices], each.count) for each in groups)
    return Sample(x, y, (tally.sums.weight / sizes)[own], np.zeros(len(y)), by_row, surrogate=surrogate)


def _design(
    formula: str,
    reading: Reading,
    sample: Sample,
    groupings: tuple[Grouping, ...],
    encoded: list[Encoded],
    parents: Parents,
) -> Design:
    inputs, (response, *offsets) = reading.inputs, (lesson.expression for lesson in reading.others)
    if not np.ptp(sample.y):
        raise constant_response(inputs.response.name, f"{sample.y[0]:g}")
    for name, given in ("weights", inputs.weights), ("offset", inputs.offset):
        if given is not None and given.column == _OWN.format(name):  # new data will not have it
            inputs = replace(inputs, **{name: replace(given, column=None)})  # type: ignore[arg-type]
    expansion, found = settle_terms(inputs, encoded, parents, sample.x, np.ones(len(sample.y), bool))
    fitted, sample = replace(inputs.response, parts=(response,)), replace(sample, x=found.x)
    return make_design(formula, inputs, sample, fitted, tuple(offsets), groupings, expansion, found)
