"""scikit-learn estimators that select a mixed model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'mixedsel.sklearn needs scikit-learn 1.6 or later: pip install "mixedsel[sklearn]".'
    ) from error

from ._api import fit
from ._errors import MixedSelError
from ._families import resolve_family
from ._records import Floats

__all__ = ["MixedSelClassifier", "MixedSelRegressor"]

_Estimator = TypeVar("_Estimator", bound="_MixedSel")


class _MixedSel(BaseEstimator):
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
        names = list(frame.columns)
        response, group = _unused("y", names), _unused("group", names)
        weights = None if sample_weight is None else _weights(sample_weight, len(frame))
        if groups is not None:
            random, labels = f"| {group}" if random_slopes else f"+ (1 | {group})", groups
        elif self.holdout == "groups":
            raise MixedSelError('holdout="groups" needs the groups: call fit(X, y, groups=...).')
        else:  # A formula needs a grouping column, even one that gets no random effect.
            live = np.ones(len(frame)) if weights is None else weights > 0
            random, labels = f"+ (0 || {group})", np.cumsum(live) % 2
        frame[response], frame[group] = _by_row(y, "y", len(frame)), _by_row(labels, "groups", len(frame))
        formula = f"{response} ~ . {random}"
        self.result_ = fit(formula, frame, weights=weights, missing="raise", progress=False, **options)

        params, self._group = self.result_.params, group
        self.support_ = pd.Index(names).isin(self.result_.fixed_terms)
        self.random_support_ = pd.Index(names).isin(self.result_.random_terms)
        self.coef_ = np.where(self.support_, params.reindex(names), 0.0)
        self.intercept_: Any = float(params["Intercept"])
        return self

    def _frame(self, X: Any, *, reset: bool) -> pd.DataFrame:
        """Check X, and return it as a frame that may be added to. Text and category columns stay factors."""
        if isinstance(X, pd.DataFrame) and not all(dtype.kind in "biuf" for dtype in X.dtypes):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = X.copy(deep=False)
            frame.index = pd.RangeIndex(len(frame))
        else:
            values = validate_data(self, X, reset=reset, dtype=float, ensure_min_samples=3 if reset else 1)
            frame = pd.DataFrame(values, copy=False)
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(frame.shape[1])]))
        frame.columns = [_unused(name, names) if name == "Intercept" else name for name in names]
        return frame

    def _predict(self, X: Any, groups: Any, scale: str) -> Floats:
        check_is_fitted(self, "result_")
        frame = self._frame(X, reset=False)
        if groups is not None:
            frame[self._group] = _by_row(groups, "groups", len(frame))
        values = np.array(self.result_.predict(frame, type=scale, random=groups is not None))
        if np.isnan(values).any():
            raise MixedSelError(
                f"Row {np.isnan(values).argmax()} has a missing value (NaN) in a selected column of X or in "
                "groups; fill it in or drop the row."
            )
        return values


class MixedSelRegressor(RegressorMixin, _MixedSel):
    """Select and fit a mixed model for a continuous or count response.

    Each column of X comes out as absent, fixed, or fixed and random. The columns of an array are named
    ``x0``, ``x1`` and so on; the text and category columns of a pandas frame are factors.

    Parameters
    ----------
    family : str or statsmodels family, default "gaussian"
        As in `mixedsel.fit`.
    random_slopes : bool, default True
        Whether columns may vary by group. The intercept always does, if `fit` is given groups.
    select, folds, holdout, loss, lam, size, alpha, ridge, keep, keep_random, penalty_factor, max_terms, \
local_search, dispersion, seed, n_jobs, control
        As in `mixedsel.fit`.

    Attributes
    ----------
    result_ : Result
        The chosen model, with its summary, BLUPs and plots.
    support_, random_support_ : ndarray of bool, shape (n_features,)
        The columns with a fixed effect, and those that also vary by group.
    coef_ : ndarray, shape (n_features,)
        The fixed effects: zero for a column left out, and NaN for a selected factor, whose effects are in
        ``result_.params``.
    intercept_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of str, shape (n_features,)
        Only if X had column names.
    """

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> MixedSelRegressor:
        """Select the model.

        Parameters
        ----------
        X : array-like or DataFrame, shape (n_samples, n_features)
        y : array-like, shape (n_samples,)
        groups : array-like, shape (n_samples,), optional
            Each row's group, matched by position. Without it the model has no random effect.
        sample_weight : array-like, shape (n_samples,), optional
            Prior weights, as `weights` in `mixedsel.fit`.

        Returns
        -------
        MixedSelRegressor
            This estimator.
        """
        frame = self._frame(X, reset=True)
        return self._fit(frame, _target(y, float), groups, sample_weight)

    def predict(self, X: Any, groups: Any = None) -> Floats:
        """Predict the mean response.

        Parameters
        ----------
        X : array-like or DataFrame, shape (n_samples, n_features)
        groups : array-like, shape (n_samples,), optional
            Rows of a group seen in `fit` get its random effects; all others get the population prediction.

        Returns
        -------
        ndarray, shape (n_samples,)
        """
        return self._predict(X, groups, "response")

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of ``predict(X, groups)`` for `y`."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))


class MixedSelClassifier(ClassifierMixin, _MixedSel):
    """Select and fit a mixed model for a response with two classes.

    Each column of X comes out as absent, fixed, or fixed and random. The columns of an array are named
    ``x0``, ``x1`` and so on; the text and category columns of a pandas frame are factors.

    Parameters
    ----------
    family : {"binomial", "probit", "cloglog"} or statsmodels family, default "binomial"
    random_slopes : bool, default True
        Whether columns may vary by group. The intercept always does, if `fit` is given groups.
    select, folds, holdout, loss, lam, size, alpha, ridge, keep, keep_random, penalty_factor, max_terms, \
local_search, dispersion, seed, n_jobs, control
        As in `mixedsel.fit`.

    Attributes
    ----------
    classes_ : ndarray, shape (2,)
        The sorted labels. The model is for the probability of the second.
    result_ : Result
        The chosen model, with its summary, BLUPs and plots.
    support_, random_support_ : ndarray of bool, shape (n_features,)
        The columns with a fixed effect, and those that also vary by group.
    coef_ : ndarray, shape (1, n_features)
        The fixed effects: zero for a column left out, and NaN for a selected factor, whose effects are in
        ``result_.params``.
    intercept_ : ndarray, shape (1,)
    n_features_in_ : int
    feature_names_in_ : ndarray of str, shape (n_features,)
        Only if X had column names.
    """

    __metadata_request__predict_proba: ClassVar = {"groups": True}
    __metadata_request__decision_function: ClassVar = {"groups": True}

    def __init__(
        self,
        family: Any = "binomial",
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
        # scikit-learn reads the parameters from this signature, which differs in the family's default.
        super().__init__(
            family,
            random_slopes=random_slopes,
            select=select,
            folds=folds,
            holdout=holdout,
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
            dispersion=dispersion,
            seed=seed,
            n_jobs=n_jobs,
            control=control,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> MixedSelClassifier:
        """Select the model.

        Parameters
        ----------
        X : array-like or DataFrame, shape (n_samples, n_features)
        y : array-like, shape (n_samples,)
            Labels of two classes.
        groups : array-like, shape (n_samples,), optional
            Each row's group, matched by position. Without it the model has no random effect.
        sample_weight : array-like, shape (n_samples,), optional
            Prior weights, as `weights` in `mixedsel.fit`.

        Returns
        -------
        MixedSelClassifier
            This estimator.
        """
        if resolve_family(self.family).name != "binomial":
            raise MixedSelError(
                f'A classifier needs the family "binomial", "probit" or "cloglog", not {self.family!r}; '
                "use MixedSelRegressor for other responses."
            )
        frame, y = self._frame(X, reset=True), _target(y, None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise MixedSelError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes; "
                "wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        live = _by_row(codes, "y", len(frame))
        if sample_weight is not None:
            live = live[_weights(sample_weight, len(frame)) > 0]
        if live.min() == live.max():
            raise MixedSelError("y has only one class among the rows of positive weight; two are needed.")
        self._fit(frame, codes, groups, sample_weight)
        self.coef_, self.intercept_ = self.coef_[None, :], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any, groups: Any = None) -> Floats:
        """Return the linear predictor, shape (n_samples,), shifted to be zero at even odds."""
        eta = self._predict(X, groups, "link")
        return eta - np.log(np.log(2.0)) if resolve_family(self.family).link == "cloglog" else eta

    def predict_proba(self, X: Any, groups: Any = None) -> Floats:
        """Return the probabilities of `classes_`, shape (n_samples, 2). `groups` is as in `predict`."""
        second = self._predict(X, groups, "response")
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Predict the more likely class.

        Parameters
        ----------
        X : array-like or DataFrame, shape (n_samples, n_features)
        groups : array-like, shape (n_samples,), optional
            Rows of a group seen in `fit` get its random effects; all others get the population prediction.

        Returns
        -------
        ndarray, shape (n_samples,)
        """
        is_second = self.decision_function(X, groups) > 0
        return self.classes_[is_second.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the accuracy of ``predict(X, groups)`` for `y`."""
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _by_row(values: Any, argument: str, n_rows: int) -> Any:
    """One value a row, without any index that pandas would align."""
    if isinstance(values, pd.Series | pd.Index | list | tuple):
        values = pd.Series(values).array
    elif (values := np.asarray(values)).ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.shape != (n_rows,):
        raise MixedSelError(
            f"{argument} needs one value for each of the {n_rows} rows of X, not the shape {values.shape}."
        )
    return values


def _target(y: Any, dtype: type | None) -> np.ndarray:
    if y is None:
        raise MixedSelError("This estimator requires y to be passed, but the target y is None.")
    return column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)


def _weights(sample_weight: Any, n_rows: int) -> Floats:
    weights = np.asarray(_by_row(sample_weight, "sample_weight", n_rows), dtype=float)
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
        raise MixedSelError("sample_weight must be finite and non-negative, and its weights not all zero.")
    return weights
