"""Likelihood-ratio tests and information criteria for several models of the same rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices, Model, Sample, is_nested
from ..._families import Family
from ..._refit import plain_method
from ..fitted import NamedModel, name_model
from ..predict.linear import gather
from ..selection import Selection
from ..training import Training
from .fixed_part import express
from .likelihood import by_likelihood, likelihood_method
from .table import with_notes


@dataclass(frozen=True, eq=False)
class Contender:
    """A model by maximum likelihood, with its rows in the order that all the models share."""

    sample: Sample
    rows: Indices
    model: Model
    named: NamedModel

    def columns(self, columns: Indices) -> Floats:
        return gather(self.sample.x, columns)[self.rows]


def compare_models(fits: Sequence[tuple[Training, Selection]]) -> pd.DataFrame:
    trainings = [training for training, _ in fits]
    rows = [_shared_rows(trainings[0], training, place + 1) for place, training in enumerate(trainings)]
    contenders, refitted = [], set()
    for (training, selection), own in zip(fits, rows, strict=True):
        model = by_likelihood(training, selection, _common_method(training.family, trainings))
        if model is not training.model:
            refitted.add(model.method)
        named = name_model(training.design, training.family, model)
        contenders.append(Contender(training.design.sample, own, model, named))
    contenders.sort(key=lambda each: each.named.n_parameters)

    named_models = [each.named for each in contenders]
    llf, counts = np.array([each.model.llf for each in contenders]), [n.n_parameters for n in named_models]
    df = np.diff(counts, prepend=np.nan)
    nested = np.array([False, *(_is_within(*pair) for pair in pairwise(contenders))])
    statistic = np.maximum(2 * np.diff(llf, prepend=np.nan), 0.0)
    columns = {"n_params": counts, "llf": llf, "aic": [named.aic for named in named_models]}
    columns |= {"bic": [named.bic for named in named_models], "statistic": statistic, "df": df}
    columns["p_value"] = np.where(nested & (df > 0), special.chdtrc(df, statistic), np.nan)

    notes = ["Each model is tested against the one above it."]
    notes += [f"Refitted by {name}, with no ridge, to compare likelihoods." for name in sorted(refitted)]
    if not nested[1:].all():
        notes.append("A model that does not contain the one above it has no p-value; use aic or bic.")
    if any(
        is_in and _on_boundary(*pair) for is_in, pair in zip(nested[1:], pairwise(contenders), strict=True)
    ):
        notes.append(
            "Where a model adds a variance, the p-value is conservative: often about twice too large."
        )
    return with_notes(columns, _labels(named_models), notes, *(selection for _, selection in fits))


def _common_method(family: Family, trainings: Sequence[Training]) -> str:
    """Laplace's likelihood and quadrature's differ, so all the models must use the same."""
    others = [each for each in trainings if not each.family.is_linear]
    by_quadrature = any(likelihood_method(each) == "quadrature" for each in others)
    if by_quadrature and not family.is_linear and all(each.model.n_random_effects <= 1 for each in others):
        return "quadrature"
    return plain_method(family)


def _in_data_order(training: Training) -> Indices:
    order = np.argsort(training.design.position)
    return order[training.design.sample.weights[order] > 0]


def _shared_rows(first: Training, other: Training, number: int) -> Indices:
    """The other model's rows in the order of the first's, if both model the same observations."""
    rows, own = _in_data_order(first), _in_data_order(other)
    labels, own_labels = (
        each.design.index[each.design.position[r]] for each, r in ((first, rows), (other, own))
    )
    if (
        len(rows) == len(own)
        and labels.is_unique
        and own_labels.is_unique
        and labels.nlevels == own_labels.nlevels
    ):
        places = own_labels.get_indexer(labels)
        if (places >= 0).all() and _same_response(first, rows, other, own[places]):
            own, own_labels = own[places], labels
    is_same_frame = first.design.index.equals(other.design.index)
    if len(rows) != len(own) or (is_same_frame and not labels.equals(own_labels)):
        raise MixedSelError(
            f"Models 1 and {number} were fitted to different rows ({len(rows):,} and {len(own):,} of them), "
            "so their likelihoods cannot be compared. Drop the rows with a missing value, and fit both again."
        )
    if not _same_response(first, rows, other, own):
        names = first.design.response_name, other.design.response_name
        raise MixedSelError(
            f"Models 1 and {number} have different responses ({names[0]} and {names[1]}), or different "
            "rows or weights, so their likelihoods cannot be compared. Fit both to the same data."
        )
    if first.family.has_scale != other.family.has_scale:
        raise MixedSelError(
            f"The {first.family.name} and {other.family.name} likelihoods cannot be compared, as one is a "
            "density and the other a probability. Compare the models' predictions of held-out rows."
        )
    return own


def _same_response(first: Training, rows: Indices, other: Training, own: Indices) -> bool:
    """Weights may differ where they only say how precise each row is."""
    left, right = first.design.sample, other.design.sample
    same_weights = first.family.has_scale or np.array_equal(left.weights[rows], right.weights[own])
    return same_weights and np.allclose(left.y[rows], right.y[own], rtol=1e-12, atol=0)


def _is_within(small: Contender, large: Contender) -> bool:
    """Whether the smaller model is the larger with some of its parameters held."""
    family, wider = small.named.family, large.named.family
    if family.link != wider.link or wider.name not in (family.name, family.overdispersed_form):
        return False
    if not np.array_equal(small.sample.weights[small.rows], large.sample.weights[large.rows]):
        return False
    shift = small.sample.offset[small.rows] - large.sample.offset[large.rows]
    fixed = np.column_stack([small.columns(small.model.columns), shift])
    if not express(fixed, large.columns(large.model.columns))[1]:
        return False
    return all(_has_effects(large, small, factor) for factor in range(len(small.model.random)))


def _has_effects(large: Contender, small: Contender, factor: int) -> bool:
    """Whether each of a factor's covariance blocks lies within one of the larger model's."""
    effects, codes = small.model.random[factor], small.sample.groups[factor].codes[small.rows]
    homes = []
    for groups, wider in zip(large.sample.groups, large.model.random, strict=True):
        if is_nested(codes, groups.codes[large.rows]) and is_nested(groups.codes[large.rows], codes):
            homes += [
                large.columns(wider.columns[wider.blocks == block]) for block in np.unique(wider.blocks)
            ]
    blocks = (small.columns(effects.columns[effects.blocks == block]) for block in np.unique(effects.blocks))
    return all(any(express(block, home)[1] for home in homes) for block in blocks)


def _on_boundary(small: Contender, large: Contender) -> bool:
    overdispersed = small.named.family.name != large.named.family.name
    return overdispersed or large.model.n_random_effects > small.model.n_random_effects


def _labels(models: Sequence[NamedModel]) -> pd.Index:
    """The formulas, with the family where those differ, and a number where that is not enough."""
    families = [f"{named.family.name}, {named.family.link.name}" for named in models]
    labels, seen = [], Counter[str]()
    for named, family in zip(models, families, strict=True):
        label = named.formula + f" [{family}]" * (len(set(families)) > 1)
        seen[label] += 1
        labels.append(label + f" ({seen[label]})" * (seen[label] > 1))
    return pd.Index(labels, name="model")
