"""Random halves of the groups, and selection on one of them."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._api.choice import Choice, choose, named_factor
from .._api.options import Options, make_options
from .._core.errors import MixedSelError, did_you_mean, warn
from .._core.records import Indices
from .._design import Design, align_rows, as_table, take_rows
from .._families import Family

_LEAST_GROUPS = 6
_ENOUGH_GROUPS = 10
_MAX_DRAWS = 50


def selection_options(caller: str, keywords: Mapping[str, Any]) -> Options:
    """Check the keywords that `caller` shares with `fit`, and make them safe to use more than once."""
    known = inspect.signature(make_options).parameters
    for name in keywords:
        if name not in known:
            raise TypeError(f"{caller}() got an unexpected keyword {name!r}.{did_you_mean(name, known)}")
    options = make_options(**keywords)
    if options.select is None:
        raise MixedSelError(f"{caller} is about selection, and select=None selects nothing; use fit instead.")
    return replace(options, keep=_reusable(options.keep), keep_random=_reusable(options.keep_random))


def _reusable(names: Any) -> Any:
    if isinstance(names, Mapping):
        return {key: _reusable(value) for key, value in names.items()}
    return tuple(names) if isinstance(names, Iterator) else names


@dataclass(frozen=True, eq=False)
class Halves:
    """A design that is ready to be halved by its groups."""

    design: Design
    family: Family
    options: Options
    factor: int  #: the one whose groups are dealt
    groups: Indices  #: those with a row of positive weight
    fold_labels: np.ndarray | None  #: by row of the sample, if `folds` gave labels
    validation_groups: Indices | None  #: by row of `validation`; negative outside the design's groups

    @classmethod
    def of(cls, caller: str, design: Design, family: Family, options: Options) -> Halves:
        folds, factor = options.folds, named_factor(design, options)
        groups, name = np.flatnonzero(design.sample.group_sizes(factor)), design.group_names[factor]
        count = f"{caller} works on halves of the groups, and {name!r} has only {len(groups)} groups"
        if len(groups) < _LEAST_GROUPS:
            raise MixedSelError(f"Too few groups: {count}. It needs {_LEAST_GROUPS}, and does well from 20.")
        if len(groups) < _ENOUGH_GROUPS:
            warn(f"Few groups: {count}, so take its figures as rough. It does well from 20 groups.")
        is_labels = not (folds is None or isinstance(folds, int) or hasattr(folds, "split"))
        labels = align_rows(design, folds, "folds") if is_labels else None
        seen = None
        if options.validation is not None:
            no_terms = design.encoder.subset(np.empty(0, dtype=np.intp))
            seen = no_terms.transform(options.validation, factors=[factor]).groups[factor].codes
        return cls(design, family, options, factor, groups, labels, seen)

    def draw(self, rng: np.random.Generator) -> tuple[Indices, Indices]:
        """Deal the groups into two halves that can each be fitted. An odd group goes to the second."""
        for _ in range(_MAX_DRAWS):
            first, second = np.split(rng.permutation(self.groups), [len(self.groups) // 2])
            if self._can_fit(first) and self._can_fit(second):
                return first, second
        raise MixedSelError(
            f"Too few groups of {self.design.group_names[self.factor]!r} carry information: in each of "
            f"{_MAX_DRAWS} random splits, one half had a constant response, or a factor with one group or "
            "only one row in every group."
        )

    def _can_fit(self, groups: Indices) -> bool:
        sample, rows = self.design.sample, self.rows(groups)
        rows = rows[sample.weights[rows] > 0]
        y, counts = sample.y[rows], [len(np.unique(each.codes[rows])) for each in sample.groups]
        has_repeats = len(y) > max(counts) or self.family.noise_is_known(y)
        return bool(has_repeats and min(counts) > 1 and y.min() < y.max())

    def rows(self, groups: Indices) -> Indices:
        return np.flatnonzero(np.isin(self.design.sample.groups[self.factor].codes, groups))

    def select_on(self, groups: Indices) -> Choice:
        """Select on some groups, blind to the others, in the validation rows too."""
        rows, options = self.rows(groups), self.options
        if self.fold_labels is not None:
            options = replace(options, folds=self.fold_labels[rows[np.argsort(self.design.position[rows])]])
        if self.validation_groups is not None:
            allowed = ~np.isin(self.validation_groups, np.setdiff1d(self.groups, groups))
            validation = as_table(options.validation, "the validation data").take(np.flatnonzero(allowed))
            options = replace(options, validation=validation)
        try:
            return choose(take_rows(self.design, rows), self.family, options)
        except MixedSelError as error:
            raise MixedSelError(
                f"Selecting on {len(groups)} of the {len(self.groups)} groups: {error}"
            ) from None
