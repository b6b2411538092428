"""Refuse grouping factors whose random effects the rows cannot show."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._core.errors import MixedSelError, warn
from .._core.records import Flags, Floats, Groups, RandomPart, is_nested
from .._families import Family
from .groups import Grouping


def check_groups(
    groupings: Sequence[Grouping], groups: Sequence[Groups], live: Flags, family: Family, y: Floats
) -> None:
    """Each factor needs two groups and, unless the noise is known, a group of two rows."""
    among = "" if live.all() else " among the rows of positive weight"
    for grouping, each in zip(groupings, groups, strict=True):
        sizes = np.bincount(each.codes[live])
        if np.count_nonzero(sizes) < 2:
            only = grouping.labels[[sizes.argmax()]].tolist()[0]
            instead = "use an ordinary regression" if len(groups) == 1 else "leave this factor out"
            raise MixedSelError(
                f"{grouping.name!r} has only one group, {only!r}{among and ','}{among}. A mixed model needs "
                f"at least two groups: check the grouping column, or {instead}."
            )
        if sizes.max() == 1:
            single = f"Every group of {grouping.name!r} has only one row{among}"
            _check_single_rows(single, family, y[live], len(groups) > 1)


def _check_single_rows(single: str, family: Family, y: Floats, has_others: bool) -> None:
    if not family.noise_is_known(y):
        fix = "Group by a column whose labels repeat"
        if has_others:
            fix = "Leave this factor out (predictors go before the bar)"
        raise MixedSelError(
            f"{single}, so differences between groups cannot be told from noise. "
            f"{fix}{'' if family.has_likelihood else ', or leave out `dispersion`'}."
        )
    if family.estimates_theta:
        warn(
            f"{single}, so theta and the groups' variance both measure overdispersion, and only the shape of "
            "the counts tells them apart. Use family='poisson', or read neither by itself."
        )


def check_distinct(
    groupings: Sequence[Grouping], groups: Sequence[Groups], live: Flags, parts: Sequence[RandomPart]
) -> None:
    """Two factors that group the rows alike cannot both have a variance for the same effect."""
    for a, b in combinations(range(len(groups)), 2):
        shared = (parts[a].intercept and parts[b].intercept) or (parts[a].may_vary & parts[b].may_vary).any()
        first, second = groups[a].codes[live], groups[b].codes[live]
        if shared and is_nested(first, second) and is_nested(second, first):
            raise MixedSelError(
                f"{groupings[a].name!r} and {groupings[b].name!r} group the rows identically, so their "
                "variances cannot be told apart. Leave one of them out."
            )
