"""Fits to a Dask frame: what they refuse, and the folds that their sums must allow for."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._core.errors import MixedSelError
from .._design import Design, as_table
from .._families import Family
from .._runtime.imports import import_whole
from .._runtime.partitions import is_dask_series
from .._tuning import may_need_folds
from .options import Options


def reduce_frame(
    formula: str, data: Any, family: Family, options: Options, tunes: bool, **rest: Any
) -> Design:
    """A design with surrogate rows. If the fit `tunes`, each of those lies in one fold."""
    _refuse_what_needs_rows(family, options)
    if options.validation is not None:
        as_table(options.validation, "the validation data")
    return import_whole("mixedsel._design.partitioned.build").reduce_to_design(
        formula,
        data,
        family,
        fold_labels=options.folds if is_dask_series(options.folds) else None,
        count_folds=partial(_count_folds, options, tunes),
        seed=options.seed,
        n_jobs=options.n_jobs,
        progress=options.progress,
        **rest,
    )


def _count_folds(options: Options, tunes: bool, n_terms: int, nobs: int) -> int:
    """Those that divide a group's rows."""
    validates = options.select == "cv" or (options.select == "auto" and may_need_folds(n_terms, nobs))
    deals_rows = isinstance(options.folds, int) and options.holdout == "rows"
    return options.folds if tunes and validates and deals_rows else 1


def _refuse_what_needs_rows(family: Family, options: Options) -> None:
    if not family.is_linear:
        reason = f"The {family.name} family reads every row at every step of a fit"
        fix = "Use the Gaussian family"
    elif options.loss is not None:
        reason, fix = "loss= takes every held-out row", "Leave it out, for the squared error"
    elif not (isinstance(options.folds, int) or is_dask_series(options.folds)):
        reason = f"folds= as {type(options.folds).__name__} is for rows in memory"
        fix = "Give a number of folds or a Dask series of labels, such as data['fold']"
    else:
        return
    raise MixedSelError(
        f"{reason}, and a Dask frame is reduced to sums. {fix}, or call .compute() on the frame to fit it in "
        "memory."
    )
