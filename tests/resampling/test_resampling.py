import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning
from mixedsel._resampling import halves

FORMULA = "y ~ a + b + c + d | g"


def draw(n_groups=30, size=10, seed=0):
    """`a` is fixed and random, `b` is fixed, and `c` and `d` are noise. Rows are in no order."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(n_groups), size))
    data = pd.DataFrame(rng.normal(size=(len(g), 4)), columns=list("abcd")).assign(g=g)
    u = rng.normal(size=(n_groups, 2))[g]
    data["y"] = u[:, 0] + (1.5 + u[:, 1]) * data["a"] - data["b"] + rng.normal(size=len(g))
    return data.set_axis(rng.permutation(len(g)) + 100)


def in_second_half(data, result):
    return data["g"].isin(result.ranef().index)


def test_split_selects_on_one_half_and_refits_on_the_other():
    data = draw(31)
    result = mixedsel.split_inference(FORMULA, data, select="bic")
    second = in_second_half(data, result)
    assert (len(result.ranef()), result.nobs) == (16, 160)
    assert result.fittedvalues.index.equals(data.index[second])

    chosen = mixedsel.fit(FORMULA, data[~second], select="bic")
    assert (result.fixed_terms, result.random_terms) == (chosen.fixed_terms, chosen.random_terms)
    assert_frame_equal(result.tuning, chosen.tuning)
    refitted = mixedsel.fit(result.formula, data[second], select=None).refit(reml=True)
    assert_series_equal(result.params, refitted.params, rtol=1e-6)
    assert (result.bse / refitted.bse).between(1 - 1e-6, 1.5).all()
    summary = " ".join(result.summary().as_text().split())
    assert "valid after selection" in summary and "15 of the 31 groups" in summary


def test_split_selection_is_blind_to_the_second_half_even_in_validation_rows():
    data = draw(size=14)
    train, validation = data.iloc[:300], data.iloc[300:]
    result = mixedsel.split_inference(FORMULA, train, validation=validation)

    def spoilt(rows):
        return rows.assign(y=rows["y"] + 9 * rows["c"] * in_second_half(rows, result))

    for form in (lambda rows: rows, lambda rows: rows.to_dict("list")):
        again = mixedsel.split_inference(FORMULA, spoilt(train), validation=form(spoilt(validation)))
        assert_frame_equal(again.tuning, result.tuning)


def test_split_allows_for_a_random_slope_that_the_model_lacks():
    data = draw(size=30)
    result = mixedsel.split_inference("y ~ a + b + (1 | g)", data, select="bic")
    right = mixedsel.fit("y ~ a + b + (a || g)", data[in_second_half(data, result)], select=None)
    assert 1 < result.bse["a"] / right.bse["a"] < 1.5  # the model without the slope is the less efficient
    assert result.bse["a"] > 2 * result.refit().bse["a"]


def test_fold_labels_weights_and_offsets_follow_their_rows():
    data = draw().assign(fold=lambda d: d.index % 3, w=lambda d: 1 + d.index % 2, o=lambda d: d["d"] / 2)
    given = {"folds": data["fold"].to_numpy(), "weights": data["w"].sort_index(), "offset": "o"}
    result = mixedsel.split_inference(FORMULA, data, **given)
    first = data[~in_second_half(data, result)]
    assert_frame_equal(
        result.tuning, mixedsel.fit(FORMULA, first, folds=first["fold"], weights="w", offset="o").tuning
    )


@pytest.mark.parametrize(("dispersion", "reference"), [(None, "refit"), ("estimate", "fit")])
def test_split_of_counts(dispersion, reference):
    data = draw().assign(y=lambda d: np.random.default_rng(1).poisson(np.exp(1 + d["y"] / 4)))
    result = mixedsel.split_inference(
        FORMULA, data, "poisson", dispersion=dispersion, select="bic", ridge=0.1
    )
    second = data[in_second_half(data, result)]
    expected = mixedsel.fit(result.formula, second, "poisson", dispersion=dispersion, select=None)
    expected = expected.refit() if reference == "refit" else expected
    assert "a" in result.fixed_terms and result.ridge == 0
    assert_allclose(result.params, expected.params, atol=1e-5)
    assert (result.bse / expected.bse).between(1 - 1e-4, 2).all()


def counts(size):
    """Nothing varies by group but the intercept, and `b` is the stronger effect."""
    data = draw(size=size)
    eta = 2 + 0.2 * data["a"] + 0.6 * data["b"] + np.sin(data["g"]) / 2
    return data.assign(y=np.random.default_rng(1).poisson(np.exp(eta)))


@pytest.mark.parametrize(
    ("random", "size", "expected"),
    [
        ("| g", 12, ["a", "b"]),
        ("| g", 4, ["b"]),
        ("| g", 3, []),
        ("+ (a || g)", 12, ["a"]),
        ("+ (1 | g)", 12, []),
    ],
)
def test_split_with_a_curved_link_lets_terms_vary_as_far_as_formula_and_groups_allow(random, size, expected):
    result = mixedsel.split_inference(f"y ~ a + b {random}", counts(size), "poisson", size=2, alpha=0.1)
    assert not result.path.at(size=2).random_terms
    assert result.random_terms == expected


def test_split_of_a_binary_response_is_not_attenuated_by_a_slope_that_selection_missed():
    rng = np.random.default_rng(0)
    g, a = np.repeat(np.arange(600), 20), rng.normal(size=12_000)
    data = pd.DataFrame({"y": rng.logistic((1 + rng.normal(size=600)[g]) * a) > 0, "a": a, "g": g})
    missed = mixedsel.split_inference("y ~ a + (1 | g)", data, "binomial", size=1)
    result = mixedsel.split_inference("y ~ a | g", data, "binomial", lam=500.0, alpha=0.01)
    assert not result.path[-1].random_terms
    assert missed.conf_int().loc["a", 1] < 1 and result.params["a"] == pytest.approx(1, abs=0.12)


def test_split_ends_in_a_correlated_refit_when_the_formula_asks():
    result = mixedsel.split_inference("y ~ a + b + (1 + a | g)", draw(), select="bic")
    assert result.cov_re.loc["Intercept", "a"] != 0


def test_split_of_noise_is_an_ordinary_empty_model(tmp_path):
    result = mixedsel.split_inference("y ~ c + d | g", draw(), select="ebic")
    assert result.params.index.tolist() == ["Intercept"]
    result.save(tmp_path / "model.json")
    assert mixedsel.load(tmp_path / "model.json").summary().as_text() == result.summary().as_text()


def test_a_level_or_column_that_one_half_lacks():
    data = draw()
    second = in_second_half(data, mixedsel.split_inference(FORMULA, data, select="bic"))
    formula, keep = "y ~ a + f + k + (1 + a || g)", ["f", "k"]

    def confined_to(rows):
        level = np.where(rows & (data["c"] > 0.5), "z", np.where(data["c"] > 0, "y", "x"))
        return data.assign(f=level, k=data["d"] * rows)

    result = mixedsel.split_inference(formula, confined_to(second), keep=keep, select="bic")
    assert len(result.params) == 5 and np.isfinite(result.bse).all()
    with pytest.warns(MixedSelWarning, match=r"No estimate for 'f.*z.*', 'k'"):
        result = mixedsel.split_inference(formula, confined_to(~second), keep=keep, select="bic")
    assert len(result.params) == 3 and result.predict(confined_to(~second)).notna().all()

    rare = confined_to(data["g"] == 0)
    assert mixedsel.stability(formula, rare, n_subsamples=6, select="bic").table.loc["a", "fixed"] == 1


def test_stability_finds_the_roles():
    found = mixedsel.stability(FORMULA, draw(40, seed=1), n_subsamples=20, select="bic")
    table = found.table
    assert table.columns.tolist() == ["fixed", "random"] and table.index[:2].tolist() == ["a", "b"]
    assert table.loc["a"].tolist() == [1, 1] and table.loc["b", "fixed"] == 1
    assert table.loc["b", "random"] < 0.5 and table.loc[["c", "d"], "fixed"].max() < 0.5
    assert (table["random"] <= table["fixed"]).all()
    assert "20 halves" in repr(found)
    assert_frame_equal(pickle.loads(pickle.dumps(found)).table, table)


def test_stability_plots():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert mixedsel.stability(FORMULA, draw(), n_subsamples=2, size=2).plot(ax=ax) is ax
    assert {label.get_text() for label in ax.get_yticklabels()} == {"a", "b"}


def test_the_seed_alone_decides():
    data = draw().assign(y=lambda d: d["y"] + 0.17 * d["c"] + 0.12 * d["d"])
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    one, two, other = (
        mixedsel.stability(FORMULA, data, n_subsamples=8, keep=iter(["b"]), alpha=0.8, ridge=0, **how).table
        for how in ({"n_jobs": 1}, {"n_jobs": 2}, {"seed": 1})
    )
    assert one.equals(two) and not one.equals(other)
    one, two, other = (mixedsel.split_inference(FORMULA, data, size=2, seed=s).params for s in (0, 0, 1))
    assert one.equals(two) and not one.equals(other)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_stability_holds_one_subsample_at_a_time(monkeypatch):
    copies, alive, take_rows = [], [], halves.take_rows

    def watched(design, rows):
        alive.append(sum(copy() is not None for copy in copies))
        part = take_rows(design, rows)
        copies.append(weakref.ref(part.sample.x))
        return part

    monkeypatch.setattr(halves, "take_rows", watched)
    gc.disable()  # a copy that only the cycle collector frees would pile up
    try:
        mixedsel.stability(FORMULA, draw(), n_subsamples=4, n_jobs=1)
    finally:
        gc.enable()
    assert alive == [0] * 4


def test_formulas_see_the_callers_functions():
    def doubled(values):
        return 2 * values

    table = mixedsel.stability("y ~ doubled(b) | g", draw(), n_subsamples=2, select="bic").table
    assert table.loc["doubled(b)", "fixed"] == 1


@pytest.mark.parametrize("resample", [mixedsel.split_inference, mixedsel.stability])
def test_refusals(resample):
    with pytest.raises(MixedSelError, match=r"Too few groups.*'g' has only 5"):
        resample(FORMULA, draw(5))
    with pytest.raises(MixedSelError, match="has only 4"):
        resample(FORMULA, draw().assign(w=lambda d: 1.0 * (d["g"] < 4)), weights="w")
    with pytest.raises(MixedSelError, match="constant response"):
        resample(FORMULA, draw().assign(y=lambda d: d["y"] * (d["g"] == 0)))
    with pytest.raises(MixedSelError, match="select=None"):
        resample(FORMULA, draw(), select=None)
    with pytest.raises(MixedSelError, match=r"on 6 of the 12 groups: 7 folds"):
        resample(FORMULA, draw(12), holdout="groups", folds=7)
    with pytest.raises(TypeError, match="Did you mean 'select'"):
        resample(FORMULA, draw(), selct="bic")


def test_few_groups_get_a_warning():
    with pytest.warns(MixedSelWarning, match="only 8 groups"):
        mixedsel.split_inference(FORMULA, draw(8), select="bic")
    with pytest.raises(MixedSelError, match="n_subsamples"):
        mixedsel.stability(FORMULA, draw(), n_subsamples=0)
