"""The part of a result that stands without the training rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.criteria import count_parameters
from .._core.records import INTERCEPT, Floats, Indices, Model, Sample, Terms
from .._design import lme4_formula
from .._families import Family

if TYPE_CHECKING:
    from .._design.encoder import Encoder
    from .._design.records import Design

INTERCEPT_NAME = "Intercept"


@dataclass(frozen=True, eq=False)
class Core:
    """A model with its names and its encoding of new data, cut down to the selected terms.

    The model's terms index `term_names`; its columns index `column_names` and what `encoder` returns.
    """

    model: Model
    family: Family
    encoder: Encoder
    formula: str  #: the chosen model, in lme4's syntax
    term_names: tuple[str, ...]
    column_names: tuple[str, ...]
    response_name: str
    group_name: str
    classes: tuple[str, str] | None  #: the labels of failure and success
    set_aside: tuple[tuple[str, str], ...]  #: what was no candidate, each with its reason
    nobs: int
    n_dropped: int
    has_sizes: bool  #: a response's distribution depends on its row's weight or number of trials

    @property
    def group_labels(self) -> pd.Index:
        return self.encoder.group_labels.copy(deep=True).rename(self.group_name)

    @property
    def fixed_names(self) -> list[str]:
        return self.names(self.model.columns)

    @property
    def random_names(self) -> list[str]:
        return self.names(self.model.random_columns)

    @property
    def n_parameters(self) -> int:
        return count_parameters(self.model, self.family)

    def names(self, columns: Indices) -> list[str]:
        return [INTERCEPT_NAME if column == INTERCEPT else self.column_names[column] for column in columns]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What Henderson's equations say about each group's random effects."""

    conditional_cov: Floats  #: (n_groups, q, q) covariance of u given the data and β
    sensitivity: Floats  #: (n_groups, q, k) how much the BLUPs fall as β rises


@dataclass(frozen=True, eq=False)
class Variation:
    """How the training rows vary, on the scale of the link."""

    fixed: float  #: the variance of x'β
    random: float  #: the mean of z' cov_re z
    noise: float
    column_sd: Floats  #: (k,) zero for the intercept


@dataclass(frozen=True, eq=False)
class Digest:
    """All that a result needs from its training rows, short of the rows themselves."""

    uncertainty: Uncertainty
    variation: Variation


def make_core(design: Design, family: Family, model: Model) -> Core:
    """Cut a design down to what one model uses."""
    columns = columns_of(design.terms, terms := model.terms)
    return Core(
        model=renumber(model, terms, columns),
        family=family,
        encoder=design.encoder.subset(terms),
        formula=lme4_formula(design, model.fixed_terms, model.random_terms, model.has_correlations),
        term_names=tuple(design.term_names[term] for term in terms),
        column_names=tuple(design.column_names[column] for column in columns),
        response_name=design.response_name,
        group_name=design.group_name,
        classes=design.classes,
        set_aside=tuple(design.set_aside.items()),
        nobs=int(np.count_nonzero(design.sample.weights)),
        n_dropped=design.n_dropped,
        has_sizes=row_sizes(design.sample, family) is not None,
    )


def columns_of(terms: Terms, chosen: Indices) -> Indices:
    """The design columns of the chosen terms."""
    spans = (range(terms.start[term], terms.start[term + 1]) for term in chosen)
    return np.array([column for span in spans for column in span], dtype=np.intp)


def renumber(model: Model, terms: Indices, columns: Indices) -> Model:
    """The same model, for a design that holds only the given terms and columns."""

    def local(listed: Indices) -> Indices:
        return np.where(listed == INTERCEPT, INTERCEPT, np.searchsorted(columns, listed))

    return replace(
        model,
        fixed_terms=np.searchsorted(terms, model.fixed_terms),
        random_terms=np.searchsorted(terms, model.random_terms),
        columns=local(model.columns),
        random_columns=local(model.random_columns),
    )


def row_sizes(sample: Sample, family: Family) -> Floats | None:
    """Each row's trials or weight; None if no row's distribution differs from that of a unit one."""
    sizes = family.sizes(sample)
    return sizes if sizes is not None and np.any((sizes != 1) & (sample.weights > 0)) else None
