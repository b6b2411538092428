"""scikit-learn estimators that select a mixed model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import validate_data  # noqa: F401 (new in 1.6)
except ImportError as error:
    raise ImportError(
        'mixedsel.sklearn needs scikit-learn 1.6 or later: pip install "mixedsel[sklearn]".'
    ) from error

from . import _families
from ._api import estimator as _estimator
from ._core import records as _records
from ._core.errors import MixedSelError

__all__ = ["MixedSelClassifier", "MixedSelRegressor"]


class MixedSelRegressor(RegressorMixin, _estimator.Selector):
    """Select and fit a mixed model for a continuous or count response.

    Each column of X comes out as absent, fixed, or fixed and random. The columns of an array are named
    ``x0``, ``x1`` and so on; the text and category columns of a frame are factors.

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
        groups : array-like or DataFrame, shape (n_samples,) or (n_samples, n_factors), optional
            Each row's group, matched by position, with a column for each grouping factor. Without it the
            model has no random effect.
        sample_weight : array-like, shape (n_samples,), optional
            Prior weights, as `weights` in `mixedsel.fit`.

        Returns
        -------
        MixedSelRegressor
            This estimator.
        """
        frame = self._frame(X, reset=True)
        return self._fit(frame, _estimator.as_target(y, float), groups, sample_weight)

    def predict(self, X: Any, groups: Any = None) -> _records.Floats:
        """Predict the mean response.

        Parameters
        ----------
        X : array-like or DataFrame, shape (n_samples, n_features)
        groups : array-like or DataFrame, shape (n_samples,) or (n_samples, n_factors), optional
            Rows of a group seen in `fit` get its random effects; all others get the population prediction.

        Returns
        -------
        ndarray, shape (n_samples,)
        """
        return self._predict(X, groups, "response")

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of ``predict(X, groups)`` for `y`."""
        self._check_routing(groups)
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))


class MixedSelClassifier(ClassifierMixin, _estimator.Selector):
    """Select and fit a mixed model for a response with two classes.

    Each column of X comes out as absent, fixed, or fixed and random. The columns of an array are named
    ``x0``, ``x1`` and so on; the text and category columns of a frame are factors.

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
        groups : array-like or DataFrame, shape (n_samples,) or (n_samples, n_factors), optional
            Each row's group, matched by position, with a column for each grouping factor. Without it the
            model has no random effect.
        sample_weight : array-like, shape (n_samples,), optional
            Prior weights, as `weights` in `mixedsel.fit`.

        Returns
        -------
        MixedSelClassifier
            This estimator.
        """
        if not _families.resolve_family(self.family).has_trials:
            raise MixedSelError(
                f'A classifier needs the family "binomial", "probit" or "cloglog", not {self.family!r}; '
                "use MixedSelRegressor for other responses."
            )
        frame, y = self._frame(X, reset=True), _estimator.as_target(y, None)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) > 2:
            raise MixedSelError(
                f"Only binary classification is supported. y has {len(self.classes_)} classes; "
                "wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        live = _estimator.by_row(codes, "y", len(frame))
        if sample_weight is not None:
            live = live[_estimator.as_weights(sample_weight, len(frame)) > 0]
        if live.min() == live.max():
            raise MixedSelError("y has only one class among the rows of positive weight; two are needed.")
        self._fit(frame, codes, groups, sample_weight)
        self.coef_, self.intercept_ = self.coef_[None, :], np.array([self.intercept_])
        return self

    def decision_function(self, X: Any, groups: Any = None) -> _records.Floats:
        """Return the linear predictor, shape (n_samples,), shifted to be zero at even odds."""
        eta = self._predict(X, groups, "link")
        return eta - _families.resolve_family(self.family).link.eta(0.5)

    def predict_proba(self, X: Any, groups: Any = None) -> _records.Floats:
        """Return the probabilities of `classes_`, shape (n_samples, 2). `groups` is as in `predict`."""
        second = self._predict(X, groups, "response")
        return np.column_stack([1 - second, second])

    def predict(self, X: Any, groups: Any = None) -> np.ndarray:
        """Predict the more likely class.

        Parameters
        ----------
        X : array-like or DataFrame, shape (n_samples, n_features)
        groups : array-like or DataFrame, shape (n_samples,) or (n_samples, n_factors), optional
            Rows of a group seen in `fit` get its random effects; all others get the population prediction.

        Returns
        -------
        ndarray, shape (n_samples,)
        """
        is_second = self.decision_function(X, groups) > 0
        return self.classes_[is_second.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the accuracy of ``predict(X, groups)`` for `y`."""
        self._check_routing(groups)
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))
