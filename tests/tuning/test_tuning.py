"""Choosing a model: folds, validation rows, criteria, α and ridge."""

import math

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, ShuffleSplit

import mixedsel
from mixedsel import Control, MixedSelError
from mixedsel._core.records import Groups, Sample
from mixedsel._tuning import deal

DOT = "y ~ . | group"
PLAIN = {"alpha": 0.8, "ridge": 0}


@pytest.fixture(scope="module")
def simulated():
    return mixedsel.simulate(400, 30, seed=4)


def chosen(result):
    (row,) = result.tuning[result.tuning["chosen"]].itertuples()
    return row


def test_sleepstudy_gets_days_fixed_and_random_unshrunk(sleepstudy):
    result = mixedsel.fit("Reaction ~ Days | Subject", sleepstudy)
    assert (result.fixed_terms, result.random_terms, result.ridge) == (["Days"], ["Days"], 0)
    assert result.llf == pytest.approx(-876.00163, abs=1e-5)


def test_defaults_find_a_strong_signal_and_nothing_in_noise():
    data, truth = mixedsel.simulate(1000, 200, seed=0)
    result = mixedsel.fit(DOT, data)
    assert (result.fixed_terms, result.random_terms, result.ridge) == (
        truth.fixed_terms,
        truth.random_terms,
        0,
    )
    noise = [mixedsel.simulate(300, 1000, n_fixed=0, n_random=0, seed=seed).data for seed in range(5)]
    assert sum(mixedsel.fit(DOT, data).fixed_terms == [] for data in noise) >= 4


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_a_negligible_gain_does_not_shrink_an_effect_that_its_random_slope_could_carry(seed):
    rng, group = np.random.default_rng(seed), np.arange(3000) % 30
    x = rng.normal(size=(3000, 4))
    slopes = [0.3, 0, 0, 0] + rng.normal(size=(30, 4))[group] * [1, 0.1, 0.1, 0.1]
    data = {f"x{j}": x[:, j] for j in range(4)} | {"group": group}
    result = mixedsel.fit(DOT, data | {"y": (x * slopes).sum(axis=1) + rng.normal(size=3000)})
    assert result.ridge == 0 and result.params["x0"] == pytest.approx(slopes[:, 0].mean(), abs=0.06)


def test_automatic_ridge_shrinks_many_weak_correlated_effects():
    data = mixedsel.simulate(60, 40, n_fixed=30, n_random=0, rho=0.8, snr=2, seed=0).data
    result = mixedsel.fit("y ~ . + (1 | group)", data)
    assert result.ridge > 0 and "ridge" in str(result.summary())


def test_validation_takes_the_lowest_loss_over_the_grid(simulated):
    data, truth = simulated
    held_out = truth.sample(300, 1)
    result = mixedsel.fit(DOT, data, validation=held_out, alpha=(0.6, 1), ridge=(0, 0.1))
    assert set(zip(result.tuning["alpha"], result.tuning["ridge"], strict=True)) == {
        (0.6, 0), (0.6, 0.1), (1, 0), (1, 0.1)
    }  # fmt: skip
    for (alpha, ridge), rows in result.tuning.groupby(["alpha", "ridge"]):
        predictions = mixedsel.fit_path(DOT, data, alpha=alpha, ridge=ridge).predict(held_out)
        losses = (predictions.sub(held_out["y"], axis=0) ** 2).mean()
        np.testing.assert_allclose(rows["loss"], losses[: len(rows)], rtol=1e-5)
    assert chosen(result).loss == pytest.approx(result.tuning["loss"].min(), rel=1e-7)
    assert chosen(result).loss == pytest.approx(((result.predict(held_out) - held_out["y"]) ** 2).mean())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cross_validation_scores_each_fold_on_its_held_out_rows(family):
    data = mixedsel.simulate(300, 3, n_fixed=3, n_random=1, family=family).data
    labels, weights = np.arange(300) % 3, pd.Series(np.linspace(0.5, 2, 300).round() + 1)
    options = {"keep_random": ["x1"], "keep": ["x2", "x3"], "weights": weights, **PLAIN}
    result = mixedsel.fit("y ~ . + (1 + x1 || group)", data, family, folds=labels, **options)
    mean = pd.concat(
        mixedsel.fit(
            "y ~ . + (1 + x1 || group)", data[labels != k], family, select=None, weights=weights
        ).predict(data[labels == k])
        for k in range(3)
    ).sort_index()
    each = (data["y"] - mean) ** 2 if family == "gaussian" else -2 * np.log(abs(1 - data["y"] - mean))
    assert chosen(result).loss == pytest.approx(np.average(each, weights=weights), rel=2e-3)


def test_labels_and_splitters_agree(simulated):
    data = simulated.data.sample(frac=1, random_state=0)
    labels = np.repeat(np.arange(4), 100)
    expected = mixedsel.fit(DOT, data, folds=labels, **PLAIN).tuning
    for folds in (
        KFold(4),
        PredefinedSplit(labels),
        pd.Series(labels, data.index).sort_index(),
        list(labels),
    ):
        pd.testing.assert_frame_equal(mixedsel.fit(DOT, data, folds=folds, **PLAIN).tuning, expected)
    for folds in (GroupKFold(3), ShuffleSplit(2, train_size=0.7, test_size=0.2, random_state=0)):
        assert mixedsel.fit(DOT, data, folds=folds, **PLAIN).fixed_terms


def test_folds_balance_groups_and_classes_or_keep_groups_whole():
    rng = np.random.default_rng(0)
    group, y = np.repeat(np.arange(20), 10), (rng.random(200) < 0.15).astype(float)
    sample, rows = (
        Sample(rng.normal(size=(200, 3)), y, np.ones(200), np.zeros(200), (Groups(group, 20),)),
        np.arange(200),
    )
    folds = [fold.held_out for fold in deal(sample, rows, 5, by=None, binary=False, seed=0)]
    assert all((np.bincount(group[fold]) == 2).all() for fold in folds)
    folds = [fold.held_out for fold in deal(sample, rows, 5, by=None, binary=True, seed=0)]
    assert np.ptp([y[fold].sum() for fold in folds]) <= 1
    assert sorted(np.concatenate(folds)) == list(rows)
    folds = [fold.held_out for fold in deal(sample, rows, 5, by=0, binary=False, seed=0)]
    assert [(len(fold), len(set(group[fold]))) for fold in folds] == [(40, 4)] * 5


def test_holding_out_groups_scores_population_predictions(simulated):
    data, truth = simulated
    by_rows, by_groups = (chosen(mixedsel.fit(DOT, data, holdout=h, **PLAIN)) for h in ("rows", "groups"))
    assert by_groups.loss > by_rows.loss + 0.5
    held_out = truth.sample(200, 1)
    result = mixedsel.fit(DOT, data, validation=held_out, holdout="groups", **PLAIN)
    population = result.predict(held_out, random=False)
    assert chosen(result).loss == pytest.approx(((population - held_out["y"]) ** 2).mean())


def test_a_custom_loss_decides(simulated):
    data, truth = simulated
    held_out = truth.sample(200, 1)
    result = mixedsel.fit(
        DOT, data, validation=held_out, loss=lambda y, mean: np.abs(y - mean).mean(), **PLAIN
    )
    assert chosen(result).loss == pytest.approx((result.predict(held_out) - held_out["y"]).abs().mean())
    assert mixedsel.fit(DOT, data, loss=lambda y, mean: mean.var(), **PLAIN).fixed_terms == []


@pytest.mark.parametrize("name", ["aic", "bic", "ebic"])
def test_a_criterion_takes_its_minimum_on_the_path(simulated, name):
    def value(model):
        s, r = len(model.fixed_terms), len(model.random_terms)
        ebic = -2 * model.llf + s * math.log(400) + r * math.log(40) + 2 * math.log(math.comb(30, s))
        return ebic if name == "ebic" else getattr(model, name)

    result = mixedsel.fit(DOT, simulated.data, select=name, alpha=0.8)
    lowest = min(map(value, mixedsel.fit_path(DOT, simulated.data)))
    assert value(result) == pytest.approx(lowest) and chosen(result).loss == pytest.approx(lowest)


def test_the_seed_fixes_the_folds_and_the_global_state_is_left_alone(simulated):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (mixedsel.fit(DOT, simulated.data, seed=seed, **PLAIN).tuning for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again, check_exact=True)
    assert first["loss"][0] != other["loss"][0]
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gausian"}, "'gausian'.*Did you mean 'gaussian'"),
        ({"select": "cross"}, "select='cross'"),
        ({"lam": -1}, "lam must"),
        ({"lam": 1, "size": 2}, "only one"),
        ({"lam": 1, "select": "bic"}, "only one"),
        ({"size": 1.5}, "size must"),
        ({"size": 2, "alpha": (0.5, 1)}, "one number"),
        ({"alpha": 0}, "alpha must"),
        ({"alpha": []}, "alpha must"),
        ({"ridge": float("nan")}, "ridge must"),
        ({"ridge": "none"}, "ridge must"),
        ({"folds": 1}, "folds must"),
        ({"folds": "fold"}, "folds must"),
        ({"folds": [0] * 400}, "one distinct"),
        ({"folds": [0, 1]}, "folds"),
        ({"folds": 41, "holdout": "groups"}, "41 groups"),
        ({"folds": 3, "select": "bic"}, "no effect"),
        ({"loss": "mse"}, "loss must"),
        ({"loss": lambda y, mean: y - mean}, "one number"),
        ({"max_terms": 1, "keep": ["x1", "x2"]}, "raise max_terms"),
        ({"penalty_factor": {"x1": -1}}, "penalty_factor"),
        ({"n_jobs": 0}, "n_jobs must"),
        ({"control": {"tol": 1}}, "control must"),
        ({"dispersion": "fixed"}, "binomial and Poisson"),
    ],
)
def test_bad_arguments_are_named(simulated, options, message):
    with pytest.raises(MixedSelError, match=message):
        mixedsel.fit(DOT, simulated.data, **options)


@pytest.mark.parametrize("options", [{"update": "newton"}, {"tol": 0}, {"max_iter": 0}, {"sorting": "yes"}])
def test_bad_controls_are_named(options):
    with pytest.raises(MixedSelError, match=next(iter(options))):
        Control(**options)
