import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mixedsel
from mixedsel import MixedSelError
from mixedsel._api.estimator import SEARCHES_LOSE_GROUPS
from mixedsel.sklearn import MixedSelClassifier, MixedSelRegressor

CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": "a weighted row is one row, not several copies"
}
# Older versions of scikit-learn give these as a generator, which pytest is ceasing to accept.
CHECKS = parametrize_with_checks(
    [MixedSelRegressor(), MixedSelClassifier()], expected_failed_checks=lambda estimator: CANNOT_APPLY
)


@pytest.fixture
def data():
    """X, y and groups: the first column is fixed and random, and the second fixed."""
    rng = np.random.default_rng(0)
    groups, X = rng.integers(20, size=400), rng.normal(size=(400, 5))
    u = 2 * rng.normal(size=(20, 2))[groups]
    return X, u[:, 0] + (2 + u[:, 1]) * X[:, 0] - 2 * X[:, 1] + rng.normal(size=400), groups


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def as_frame(X, y, groups):
    return pd.DataFrame(X).add_prefix("x").assign(y=y, g=groups)


# Many of the checks' toy data sets are separable.
@pytest.mark.filterwarnings("ignore:Separation:mixedsel.MixedSelWarning")
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_regressor_is_fit_on_arrays(data):
    X, y, groups = data
    weights = 1 + np.arange(400) % 3
    model = MixedSelRegressor().fit(X, y, groups=groups, sample_weight=weights)
    frame = as_frame(*data)
    result = mixedsel.fit("y ~ . | g", frame, select="cv", weights=weights)
    assert model.result_.fixed_terms == result.fixed_terms
    assert model.support_[:2].all() and model.random_support_[:2].tolist() == [True, False]
    assert_allclose(model.predict(X, groups), result.fittedvalues)
    assert_allclose(model.predict(X), result.predict(frame, random=False))
    assert_allclose(model.predict(X, groups + 100), X @ model.coef_ + model.intercept_)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X, groups), model.predict(X, groups))
    assert not MixedSelRegressor(random_slopes=False).fit(*data).random_support_.any()


def test_without_groups_the_model_is_least_squares(data):
    X, y, groups = data
    weights = np.arange(400) % 2
    model = MixedSelRegressor(select=None).fit(X, y, sample_weight=weights)
    assert (
        model.result_.cov_re.empty
        and "group" not in f"{model.result_!r} {model.result_.summary()}".replace("|| group", "").lower()
    )
    assert_allclose(model.predict(X, groups), LinearRegression().fit(X, y, weights).predict(X))


def test_the_default_rule_can_be_asked_for(data):
    model = MixedSelRegressor(select="auto").fit(*data)
    assert "modified BIC" in str(model.result_.summary()) and model.support_.tolist() == [1, 1, 0, 0, 0]


def test_frames_keep_their_names_and_factors_and_match_rows_by_position(data):
    X, y, groups = data
    frame = pd.DataFrame(X, columns=["y", "Intercept", "group", "a b", "kind"], index=np.arange(400)[::-1])
    frame["kind"] = np.where(X[:, 4] > 0, "high", "low")
    before, y = frame.copy(), y + 3 * (X[:, 4] > 0)
    model = MixedSelRegressor(select="ebic").fit(frame, pd.Series(y), groups=pd.Series(groups).astype(str))
    pd.testing.assert_frame_equal(frame, before)
    assert model.result_.fixed_terms == ["y", "Intercept_", "kind"]
    assert_allclose(model.coef_[1:], [-2, 0, 0, np.nan], atol=0.2)
    assert model.score(frame, y, groups=[str(g) for g in groups]) > 0.9
    with pytest.raises(MixedSelError, match="Row 0 has a missing value"):
        model.predict(frame.assign(y=np.nan))


@pytest.mark.parametrize("family", ["binomial", "cloglog"])
def test_the_classifier_models_the_second_class(data, family):
    X, y, groups = data
    labels = np.where(y + 3 * np.random.default_rng(1).normal(size=400) > 0, "yes", "no")
    model = MixedSelClassifier(family, select="bic").fit(X, labels, groups=groups)
    result = mixedsel.fit("y ~ . | g", as_frame(X, labels == "yes", groups), family, select="bic")
    assert_allclose(model.predict_proba(X, groups)[:, 1], result.fittedvalues)
    assert_array_equal(model.predict(X, groups), np.where(result.fittedvalues > 0.5, "yes", "no"))
    assert model.score(X, labels, groups=groups) > model.score(X, labels)


@pytest.mark.skipif(not SEARCHES_LOSE_GROUPS, reason="needs scikit-learn before 1.8")
def test_a_search_that_loses_the_groups_says_so(data, routing):
    X, y, groups = data
    pipeline = make_pipeline(StandardScaler(), MixedSelRegressor(select="bic"))
    search = GridSearchCV(pipeline, {"mixedselregressor__max_terms": [3]}, cv=KFold(2))
    with pytest.warns(mixedsel.MixedSelWarning, match="put the search inside the pipeline"):
        search.fit(X, y, groups=groups)


def test_groups_reach_the_score_of_a_search_inside_a_pipeline(data, routing):
    X, y, groups = data
    search = GridSearchCV(MixedSelRegressor(select="bic"), {"max_terms": [0, 3]}, cv=KFold(2))
    make_pipeline(StandardScaler(), search).fit(X, y, groups=groups)
    assert search.best_score_ > 0.85 > 0.5 > search.best_estimator_.score(X, y, groups=groups + 100)


@pytest.mark.skipif(SEARCHES_LOSE_GROUPS, reason="needs scikit-learn 1.8")
def test_groups_reach_fit_predict_and_score_through_a_pipeline_and_a_search(data, routing):
    X, y, groups = data
    pipeline = make_pipeline(StandardScaler(), MixedSelRegressor(select="bic"))
    search = GridSearchCV(
        pipeline, {"mixedselregressor__max_terms": [0, 3]}, cv=KFold(2), error_score="raise"
    )
    search.fit(X, y, groups=groups)
    scores = []
    for train, test in KFold(2).split(X):
        scaled = StandardScaler().fit(X[train]).transform(X)
        model = MixedSelRegressor(select="bic", max_terms=3).fit(scaled[train], y[train], groups[train])
        scores.append(r2_score(y[test], model.predict(scaled[test], groups[test])))
    assert search.best_score_ == pytest.approx(np.mean(scores)) and search.best_score_ > 0.85
    best = search.best_estimator_
    assert search.score(X, y, groups=groups) == r2_score(y, best.predict(X, groups=groups)) > best.score(X, y)


def test_groups_reach_both_a_splitter_and_a_classifier(data, routing):
    X, y, groups = data
    labels = y + 3 * np.random.default_rng(1).normal(size=400) > 0
    model = MixedSelClassifier(select="bic")
    search = GridSearchCV(model, {"max_terms": [2]}, cv=GroupKFold(2), error_score="raise")
    assert len(search.fit(X, labels, groups=groups).best_estimator_.result_.ranef()) == 20
    pipeline = make_pipeline(StandardScaler(), model).fit(X, labels, groups=groups)
    assert_allclose(pipeline.predict_proba(X, groups=groups)[:, 1], model.result_.fittedvalues)


def test_groups_reach_a_pipeline_step_without_routing(data):
    X, y, groups = data
    pipeline = make_pipeline(StandardScaler(), MixedSelRegressor(select="bic"))
    pipeline.fit(X, y, mixedselregressor__groups=groups)
    assert_allclose(pipeline.predict(X, groups=groups), pipeline[-1].result_.fittedvalues)


def test_refusals(data):
    X, y, groups = data
    with pytest.raises(MixedSelError, match="groups needs one value for each of the 400 rows"):
        MixedSelRegressor().fit(X, y, groups[1:])
    with pytest.raises(MixedSelError, match="needs the groups"):
        MixedSelRegressor(holdout="groups").fit(X, y)
    with pytest.raises(MixedSelError, match="missing"):
        MixedSelRegressor().fit(X, y, np.where(groups == 0, np.nan, groups))
    with pytest.raises(MixedSelError, match="use MixedSelRegressor"):
        MixedSelClassifier("poisson").fit(X, y > 0, groups)
    with pytest.raises(MixedSelError, match="Only binary"):
        MixedSelClassifier().fit(X, groups % 3, groups)
