"""Other rows in a design's encoding: held-out data, and subsets of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._core.errors import MixedSelError
from .._core.records import Groups, Indices, Sample
from .._data.frames import align, as_table
from .._data.labels import MISSING
from .._families import Family
from .._formula.evaluation import Evaluator
from .groups import sort_rows
from .records import Design
from .response import read_response
from .rows import check_weights, read_row_values


def held_out_sample(design: Design, data: Any, family: Family) -> Sample:
    """Encode validation data like the training data. Incomplete rows are dropped; new groups get -1."""
    table, recipe = as_table(data, "the validation data"), design.recipe
    new = design.encoder.encode(table, range(len(design.sample.groups)))
    weights = np.ones(len(table))
    if (given := read_row_values(recipe.weights_column, "weights", table)) is not None:
        check_weights(given, table)
        weights = given.values

    incomplete = np.isnan(new.x).any(axis=1) | np.isnan(new.offset + weights)
    for groups in new.groups:
        incomplete |= groups.codes == MISSING
    for part in recipe.response.parts:
        incomplete |= Evaluator(part, table, None, learn=False).missing()
    rows = np.flatnonzero(~incomplete)
    order, in_order = sort_rows([Groups(each.codes[rows], each.count) for each in new.groups])
    rows = rows[order]
    outcome = read_response(recipe.response, table, rows, weights[rows], family) if len(rows) else None
    if outcome is None or not outcome.weights.any():
        raise MixedSelError("The validation data have no complete row of positive weight.")
    x = new.x if np.array_equal(rows, np.arange(len(table))) else new.x[rows]
    return Sample(x, outcome.y, outcome.weights, new.offset[rows], in_order, outcome.trials)


def take_rows(design: Design, rows: Indices) -> Design:
    """The design of some of the sample's rows, given in increasing order, with the same columns."""
    whole, groupings, renumbered = design.sample, [], []
    for grouping, each in zip(design.encoder.groupings, whole.groups, strict=True):
        present, codes = np.unique(each.codes[rows], return_inverse=True)
        groupings.append(grouping.take(present))
        renumbered.append(Groups(codes, len(present)))
    order, groups = sort_rows(renumbered)
    rows = rows[order]
    trials = None if whole.trials is None else whole.trials[rows]
    sample = Sample(whole.x[rows], whole.y[rows], whole.weights[rows], whole.offset[rows], groups, trials)
    places, position = np.unique(design.position[rows], return_inverse=True)
    encoder = replace(design.encoder, groupings=tuple(groupings))
    design = replace(design, predictors={name: values[rows] for name, values in design.predictors.items()})
    return replace(design, sample=sample, index=design.index[places], position=position, encoder=encoder)


def align_rows(design: Design, values: Any, argument: str) -> np.ndarray:
    """Put one value for each row of the caller's data in the order of the sample's rows."""
    return np.asarray(align(values, design.index, argument)[design.position])
