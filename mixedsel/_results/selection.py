"""The record of how a model was chosen."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from .._core.control import Control


@dataclass(frozen=True, eq=False)
class Selection:
    """How a model was chosen, and from what.

    `tuning` has a row for each model tried, with the columns alpha, ridge, lam, n_fixed, n_random, size,
    loss, se and chosen.
    """

    #: "cv", "validation", "mbic", "ebic", "bic", "aic", "lam", "size", "path" or "split"; None for none
    method: str | None
    detail: str  #: the method in words, such as "5-fold cross-validation (rows held out)"
    lam: float | None
    alpha: float | None
    ridge: float
    n_candidates: int  #: the number of terms that could be chosen
    kept: tuple[str, ...] = ()  #: terms forced into the model
    unshrunk: tuple[str, ...] = ()  #: terms that the ridge spared
    shared: tuple[str, ...] = ()  #: after a split, the factors that have groups in both halves
    exposed: tuple[str, ...] = ()  #: the selected terms whose inference rests on those groups
    stop_reason: str = ""  #: of the path that the model was chosen from; it is not saved
    tuning: pd.DataFrame | None = None
    control: Control = field(default_factory=Control)  #: for refits; it is not saved
