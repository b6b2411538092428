"""The variance components as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._refit import profile_bounds, variance_rows
from ..._runtime.parallel import single_fit
from ..fitted import NamedModel
from ..selection import Selection
from ..training import Training
from .likelihood import by_likelihood, likelihood_method
from .table import with_notes


def variance_table(
    named: NamedModel, selection: Selection, training: Training | None, level: float | None
) -> pd.DataFrame:
    """`training` is needed only with a `level`."""
    rows = variance_rows(named.model, named.family)

    def name(factor: int | None, effect: int | None) -> str | None:
        return None if factor is None or effect is None else named.random_names(factor)[effect]

    columns = {
        "group": ["Residual" if row.factor is None else named.group_names[row.factor] for row in rows],
        "term": [name(row.factor, row.effect) for row in rows],
        "other": [name(row.factor, row.other) for row in rows],
        "vcov": np.array([row.vcov for row in rows], float),
        "sdcor": np.array([row.sdcor for row in rows], float),
    }
    notes = []
    if training is not None and level is not None:
        model = by_likelihood(training, selection, likelihood_method(training))
        with single_fit(False, 1):
            bounds = profile_bounds(training.design.sample, training.family, model, level, selection.control)
        columns["conf_low"], columns["conf_high"] = bounds.T
        notes.append(f"The bounds are {100 * level:g}% profile-likelihood intervals for sdcor.")
        if model is not training.model:
            notes.append(
                f"They come from a refit by {model.method}, as the model's own fit has no such profile."
            )
    return with_notes(columns, pd.RangeIndex(len(rows)), notes, selection)
