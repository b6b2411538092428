"""What the scikit-learn estimators share: arrays in, a frame and a formula to `fit`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import sklearn
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._core.errors import MixedSelError, warn
from .._core.records import Floats
from .._data.frames import as_array, as_series, to_pandas
from .._data.names import encodable
from .._data.other_frames import wrap_series
from .._formula.syntax import spell
from .fitting import fit

#: Before 1.8, a search keeps metadata from the `score` of a pipeline, and says nothing.
SEARCHES_LOSE_GROUPS = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8)

_Estimator = TypeVar("_Estimator", bound="Selector")


class Selector(BaseEstimator):
    """Hands arrays to `mixedsel.fit` as a frame and a formula."""

    # With metadata routing on, `groups` arrives without a call to `set_fit_request` and its kin.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        random_slopes: bool = True,
        select: str | None = "cv",
        folds: Any = 5,
        holdout: str = "rows",
        loss: Any = None,
        lam: float | None = None,
        size: int | None = None,
        alpha: Any = "auto",
        ridge: Any = "auto",
        keep: Any = (),
        keep_random: Any = (),
        penalty_factor: Mapping[str, float] | None = None,
        max_terms: int = 100,
        local_search: bool = True,
        dispersion: str | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        control: Any = None,
    ) -> None:
        self.family = family
        self.random_slopes = random_slopes
        self.select = select
        self.folds = folds
        self.holdout = holdout
        self.loss = loss
        self.lam = lam
        self.size = size
        self.alpha = alpha
        self.ridge = ridge
        self.keep = keep
        self.keep_random = keep_random
        self.penalty_factor = penalty_factor
        self.max_terms = max_terms
        self.local_search = local_search
        self.dispersion = dispersion
        self.seed = seed
        self.n_jobs = n_jobs
        self.control = control

    def _fit(self: _Estimator, frame: pd.DataFrame, y: Any, groups: Any, sample_weight: Any) -> _Estimator:
        options = self.get_params(deep=False)
        random_slopes = options.pop("random_slopes")
        if not isinstance(random_slopes, bool | np.bool_):
            raise MixedSelError(f"random_slopes must be True or False, not {random_slopes!r}.")
        if self.select == "auto":  # `fit` takes any of these as a request for cross-validation
            usual = {"folds": 5, "holdout": "rows", "alpha": "auto", "ridge": "auto"}
            options |= {k: None for k, v in usual.items() if np.isscalar(options[k]) and options[k] == v}
        names = list(frame.columns)
        columns = {} if groups is None else _group_columns(groups, len(frame))
        factors: list[str] = []
        for name in columns or ["group"]:
            factors.append(_unused(name, [*names, *factors]))
        response, spelt = _unused("y", [*names, *factors]), list(map(spell, factors))
        weights = None if sample_weight is None else as_weights(sample_weight, len(frame))
        if groups is not None:
            random = f"| {' + '.join(spelt)}" if random_slopes else f"+ (1 | {' + '.join(spelt)})"
        elif self.holdout == "groups":
            raise MixedSelError('holdout="groups" needs the groups: call fit(X, y, groups=...).')
        else:  # A formula needs a grouping column, even one that gets no random effect.
            live = np.ones(len(frame)) if weights is None else weights > 0
            random, columns = f"+ (0 || {spelt[0]})", {"group": np.cumsum(live) % 2}
        frame[response] = by_row(y, "y", len(frame))
        for factor, labels in zip(factors, columns.values(), strict=True):
            frame[factor] = as_series(labels)
        formula = f"{response} ~ . {random}"
        self.result_ = fit(formula, frame, weights=weights, missing="raise", progress=False, **options)

        params, self._has_groups = self.result_.params, groups is not None
        self._factors = dict(zip(columns, factors, strict=True))
        self.support_ = pd.Index(names).isin(self.result_.fixed_terms)
        self.random_support_ = pd.Index(names).isin(self.result_.random_terms)
        self.coef_ = np.where(self.support_, params.reindex(names), 0.0)
        self.intercept_: Any = float(params["Intercept"])
        return self

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """Check X, and return it as a frame that may be added to. Text and category columns stay factors."""
        X = to_pandas(X, "X")
        if isinstance(X, pd.DataFrame) and not all(dtype.kind in "biuf" for dtype in X.dtypes):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = X.copy(deep=False)
            frame.index = pd.RangeIndex(len(frame))
        else:
            values = validate_data(self, X, reset=reset, dtype=float, ensure_min_samples=3 if reset else 1)
            frame = pd.DataFrame(values, copy=False)
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])]))
        frame.columns = [_unused(name, names) if name == "Intercept" else encodable(name) for name in names]
        return frame

    def _predict(self, X: Any, groups: Any, scale: str) -> Floats:
        check_is_fitted(self, "result_")
        frame = self._frame(X, reset=False)
        columns = {} if groups is None else _group_columns(groups, len(frame))
        if columns and columns.keys() != self._factors.keys():
            raise MixedSelError(
                f"groups has the factors {list(columns)}, but fit had {list(self._factors)}. Give the same "
                "columns, or none for the population prediction."
            )
        for name, labels in columns.items():
            frame[self._factors[name]] = as_series(labels)
        values = np.array(self.result_.predict(frame, type=scale, random=groups is not None))
        if np.isnan(values).any():
            raise MixedSelError(
                f"Row {np.isnan(values).argmax()} has a missing value (NaN) in a selected column of X or in "
                "groups; fill it in or drop the row."
            )
        return values

    def _check_routing(self, groups: Any) -> None:
        """Warn where a score that should have had the groups may have lost them on the way."""
        check_is_fitted(self, "result_")
        is_routing = sklearn.get_config()["enable_metadata_routing"]
        if SEARCHES_LOSE_GROUPS and is_routing and self._has_groups and groups is None:
            warn(
                "score() got no groups, so it scores the population prediction. Before scikit-learn 1.8, a "
                "search or cross-validation does not pass them to a pipeline's score: upgrade, or put the "
                "search inside the pipeline."
            )


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _group_columns(groups: Any, n_rows: int) -> dict[str, Any]:
    """Each grouping factor's labels. Several come as a frame, or as an array with a column for each."""
    if len(getattr(groups, "shape", ())) != 2 or groups.shape[1] < 2:
        return {"group": by_row(groups, "groups", n_rows)}
    frame = pd.DataFrame(to_pandas(groups, "groups"))
    names = [encodable(name) if isinstance(name, str) else f"group{name}" for name in frame.columns]
    if len(set(names)) < len(names):
        raise MixedSelError(f"The columns of groups need different names, not {names}.")
    return {name: by_row(frame.iloc[:, j], "groups", n_rows) for j, name in enumerate(names)}


def by_row(values: Any, argument: str, n_rows: int) -> Any:
    """One value a row, without any index that pandas would align."""
    if isinstance(values, pd.Series | pd.Index | list | tuple):
        values = as_series(values).array
    elif wrap_series(values) is not None:
        values = as_array(values, argument)
    elif (values := np.asarray(values)).ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.shape != (n_rows,):
        raise MixedSelError(
            f"{argument} needs one value for each of the {n_rows} rows of X, not the shape {values.shape}."
        )
    return values


def as_target(y: Any, dtype: type | None) -> np.ndarray:
    if y is None:
        raise MixedSelError("This estimator requires y to be passed, but the target y is None.")
    return column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)


def as_weights(sample_weight: Any, n_rows: int) -> Floats:
    weights = np.asarray(by_row(sample_weight, "sample_weight", n_rows), dtype=float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise MixedSelError("sample_weight must be finite and non-negative, and its weights not all zero.")
    return weights
