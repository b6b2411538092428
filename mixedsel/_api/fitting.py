"""`fit` and `fit_path`: the stages, wired together."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from .._core.control import Control
from .._core.errors import MixedSelError, outside_frame
from .._design import Design, build_design
from .._families import Family, resolve_family
from .._refit import check_method
from .._results import Path, Result, make_result
from .._runtime.partitions import is_dask_frame
from .cautions import warn_about_fit, warn_about_path
from .choice import choose, whole_path
from .final import final_estimates
from .options import MAX_TERMS, Options, make_options, numbers, refuse_idle_factor
from .partitioned import reduce_frame


def fit(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    select: str | None = "auto",
    method: str | None = None,
    validation: Any = None,
    folds: Any = None,
    holdout: str | None = None,
    by: str | None = None,
    loss: Callable[[Any, Any], float] | None = None,
    lam: float | None = None,
    size: int | None = None,
    alpha: float | Sequence[float] | str | None = None,
    ridge: float | Sequence[float] | str | None = None,
    keep: Iterable[str] = (),
    keep_random: Iterable[str] | Mapping[str, Iterable[str]] = (),
    penalty_factor: Mapping[str, float] | None = None,
    max_terms: int = MAX_TERMS,
    local_search: bool = True,
    weights: Any = None,
    offset: Any = None,
    dispersion: str | None = None,
    missing: str = "drop",
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    control: Control | None = None,
) -> Result:
    """Select and fit a mixed model: each term comes out absent, fixed, or fixed and random.

    Parameters
    ----------
    formula : str
        The candidates and the grouping factors, as in ``"y ~ . | g"``, ``"y ~ . | school/class"`` or
        ``"y ~ a + b + (1 + a || subject) + (1 | item)"``.
    data : DataFrame or dict of arrays
        A pandas, polars or Arrow frame. It is never changed. For a Gaussian response with one grouping factor
        or nested ones it can be a Dask frame, which need not fit in memory.
    family : str or statsmodels family
        ``"gaussian"``, ``"binomial"``, ``"probit"``, ``"cloglog"``, ``"poisson"``, ``"gamma"`` (log link)
        or ``"negative_binomial"``.
    select : {"auto", "cv", "ebic", "bic", "aic", None}
        ``"auto"`` chooses by a modified BIC, which cross-validation can overrule if the candidates are many.
        Giving any argument from `validation` to `ridge` turns it into ``"cv"``. The others choose by
        cross-validation or by a criterion alone, and None fits the formula as written.
    method : {"ml", "reml", "laplace", "quadrature"}, optional
        How the chosen model is estimated, as in `Result.refit`. By default a Gaussian one is by maximum
        likelihood. Any other is by quadrature or Laplace under ``"auto"``, and otherwise by PQL.
    validation : DataFrame, optional
        Rows to tune on, in place of folds.
    folds : int, array of shape (n,) or scikit-learn splitter, optional
        The number of folds (5 by default), a fold label for each row, or a splitter.
    holdout : {"rows", "groups"}, optional
        Tune for predicting within known groups, the default, or for predicting new groups.
    by : str, optional
        The grouping factor whose groups ``holdout="groups"`` holds out, or a splitter sees; by default the
        first.
    loss : callable, optional
        ``loss(y, mean)`` on held-out rows; lower is better. By default the family's mean deviance.
    lam : float, optional
        Skip tuning and give the solution at this λ, in units of -2 log-likelihood.
    size : int, optional
        Skip tuning and give the best model of this many terms.
    alpha : float, sequence of floats or "auto", optional
        A fixed effect costs λα and a variance λ(1 - α), with 0 < α ≤ 1. A sequence is tuned over, and
        ``"auto"``, the default, tries a few values.
    ridge : float, sequence of floats or "auto", optional
        Shrinkage of the standardised fixed effects. ``"auto"``, the default, shrinks only where that clearly
        predicts better.
    keep, keep_random : sequence of str
        Terms that are always in the model, and terms that always have a random slope too, by every factor
        that allows one. `keep_random` also takes a dict from grouping factor to terms.
    penalty_factor : dict, optional
        A multiplier of the penalty, by term name.
    max_terms : int
        The most terms in any model, kept ones included.
    local_search : bool
        Also try swapping terms, which helps with correlated predictors.
    weights, offset : str, Series or array of shape (n,), optional
        Prior weights, and an offset on the link scale. A Series is matched by index.
    dispersion : {None, "fixed", "estimate"}
        ``"estimate"`` gives a binomial or Poisson model a free scale, as ``MASS::glmmPQL`` does.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value.
    seed : int or None
        Deals the folds, if there are any. The global random state is left alone.
    n_jobs : int, optional
        The number of threads; every core by default. It never changes the result.
    progress : bool or "auto"
        ``"auto"`` shows a bar after two seconds, in a terminal or notebook.
    control : Control, optional
        Numerical settings.

    Returns
    -------
    Result
        The chosen model.

    Raises
    ------
    MixedSelError
        If the formula, the data or an argument cannot be used.
    """
    options = make_options(
        select=select,
        method=method,
        validation=validation,
        folds=folds,
        holdout=holdout,
        by=by,
        loss=loss,
        lam=lam,
        size=size,
        alpha=alpha,
        ridge=ridge,
        keep=keep,
        keep_random=keep_random,
        penalty_factor=penalty_factor,
        max_terms=max_terms,
        local_search=local_search,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        control=control,
    )
    refuse_idle_factor(options)
    resolved = resolve_family(family, dispersion)
    if options.method:
        check_method(resolved, options.method)
    design = _design(formula, data, resolved, options, True, weights=weights, offset=offset, missing=missing)
    chosen, selection, path = choose(design, resolved, options)
    model, selection = final_estimates(design, resolved, chosen, selection, options)
    warn_about_fit(design, resolved, model, selection)
    return make_result(design, resolved, model, selection, path)


def fit_path(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    *,
    alpha: float = 0.8,
    ridge: float = 0.0,
    lambdas: Sequence[float] | None = None,
    keep: Iterable[str] = (),
    keep_random: Iterable[str] | Mapping[str, Iterable[str]] = (),
    penalty_factor: Mapping[str, float] | None = None,
    max_terms: int = MAX_TERMS,
    local_search: bool = True,
    weights: Any = None,
    offset: Any = None,
    dispersion: str | None = None,
    missing: str = "drop",
    progress: bool | str = "auto",
    control: Control | None = None,
) -> Path[Result]:
    """Fit the sequence of models that arises as the penalty λ falls.

    Parameters
    ----------
    formula, data, family
        As in `fit`.
    alpha, ridge : float
        As in `fit`, but one number each.
    lambdas : sequence of floats, optional
        Give one model for each of these λ, largest first. By default the data choose each λ, and the path
        has a model for every move.
    keep, keep_random, penalty_factor, max_terms, local_search
        As in `fit`.
    weights, offset, dispersion, missing, progress, control
        As in `fit`.

    Returns
    -------
    Path
        A sequence of `Result`. Random effects are uncorrelated in all of them.
    """
    options = make_options(
        alpha=alpha,
        ridge=ridge,
        keep=keep,
        keep_random=keep_random,
        penalty_factor=penalty_factor,
        max_terms=max_terms,
        local_search=local_search,
        progress=progress,
        control=control,
    )
    if len(options.alphas or ()) != 1 or len(options.ridges or ()) != 1:
        raise MixedSelError("fit_path takes one number each for alpha and ridge; use fit to tune them.")
    grid = None if lambdas is None else numbers("lambdas", lambdas)
    resolved = resolve_family(family, dispersion)
    design = _design(formula, data, resolved, options, False, weights=weights, offset=offset, missing=missing)
    path, models = whole_path(design, resolved, options, grid)
    warn_about_path(design, models)
    return path


def prepare(
    formula: str,
    data: Any,
    family: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    dispersion: str | None = None,
    missing: str = "drop",
) -> tuple[Design, Family]:
    """Apply a formula to data in memory."""
    resolved, names = resolve_family(family, dispersion), _callers_names()
    design = build_design(
        formula, data, resolved, weights=weights, offset=offset, missing=missing, functions=names
    )
    return design, resolved


def _design(formula: str, data: Any, family: Family, options: Options, tunes: bool, **rows: Any) -> Design:
    if is_dask_frame(data):
        return reduce_frame(formula, data, family, options, tunes, functions=_callers_names(), **rows)
    return build_design(formula, data, family, functions=_callers_names(), **rows)


def _callers_names() -> Mapping[str, Any]:
    """A formula may name the functions of whoever called into the package."""
    frame = outside_frame()[0]
    return ChainMap(frame.f_locals, frame.f_globals) if frame else {}
