"""What the design stage hands on."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from .._core.records import Flags, Indices, Sample, Terms
from .._data.frames import Array
from .._formula.algebra import Term
from .._formula.syntax import Tree
from .encoder import Encoder
from .response import ResponseTerm


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to read held-out rows, and to write a model as a formula."""

    response: ResponseTerm
    weights_column: str | None
    written: Sequence[Term]  #: every term of the formula, those set aside included
    written_names: Sequence[str]
    source: Indices  #: (t,) each candidate's place in `written`
    #: For a candidate, the places of terms that were set aside but decide how its factors are coded.
    silent_parents: Mapping[int, tuple[int, ...]]
    named: Collection[Tree]  #: the variables that are written out, not brought in by the dot
    named_slopes: Flags  #: (factors, t) the slopes that a bar spells out
    is_shorthand: bool  #: `y ~ a | g`, which leaves the covariance to the package


@dataclass(frozen=True, eq=False)
class Design:
    """A formula applied to data: checked arrays, and the names that lead back to the user's frame.

    With surrogate rows, `index`, `position` and `predictors` are empty.
    """

    formula: str  #: as the user wrote it
    sample: Sample
    terms: Terms
    term_names: Sequence[str]  #: (t,) unique, never "Intercept"; a plain column keeps its own name
    column_names: Sequence[str]  #: (p,) unique, never "Intercept"
    response_name: str
    index: pd.Index  #: the index of the caller's data, dropped rows included
    position: Indices  #: (n,) where each row of the sample stands in the caller's data
    classes: tuple[str, str] | None  #: the labels of failure and success, for a two-label response
    set_aside: Mapping[str, str]  #: terms or columns that are no candidates, each with its reason
    encoder: Encoder
    recipe: Recipe
    #: The data's columns behind the factors, transforms, interactions and offsets, in the sample's rows.
    predictors: Mapping[str, Array]
    booleans: frozenset[str]  #: the terms that are a column of true and false

    @property
    def group_names(self) -> list[str]:
        return self.encoder.group_names

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        if self.sample.surrogate is not None:
            return self.sample.surrogate.n_dropped
        return len(self.index) - len(self.position)
