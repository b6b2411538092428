"""Each vignette runs, and its prose is true of its results."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

FOLDER = Path(__file__).parents[2] / "vignettes"


@pytest.fixture
def run(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    yield lambda name: runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    plt.close("all")


def test_getting_started(run, capsys):
    names = run("01_getting_started")
    assert "Linear mixed model" in capsys.readouterr().out
    assert "standLRT" in names["res"].fixed_terms
    band = names["res"].predict(names["pupil"], interval="confidence")
    width = band["upper"] - band["lower"]
    assert width["new school"] > width["own school"]


def test_binary_and_counts(run):
    names = run("02_binary_and_counts")
    assert {"decades", "urban", "livch"} <= set(names["res"].fixed_terms)
    poisson, negative_binomial = names["fits"].values()
    assert negative_binomial.aic < poisson.aic - 100
    assert negative_binomial.params["height"] < 0


def test_many_predictors(run):
    names = run("03_many_predictors")
    res, truth, test = names["res"], names["truth"], names["test"]
    assert set(truth.fixed_terms) <= set(res.fixed_terms)
    assert res.random_terms == truth.random_terms
    errors = [np.mean((test["y"] - fit.predict(test)) ** 2) for fit in (res, names["intercept_only"])]
    assert errors[0] < errors[1]


def test_inference(run):
    names = run("04_inference")
    tests = names["full"].anova()
    assert tests["den_df"].round().tolist() == [10, 45, 45] and (tests["p_value"] < 0.05).tolist() == [
        0,
        1,
        0,
    ]
    assert (names["comparison"]["p_value"][1:] > 0.05).all()
    selected = names["alternatives"].query("role != 'absent'")["statistic"]
    assert (
        set(selected.index[:-1]) == set(names["truth"].fixed_terms)
        and selected.iloc[4] > 4 * selected.iloc[5]
    )
    true, table = names["truth"].fixed_terms, names["stable"].table
    assert (names["honest"].pvalues[true] < 0.05).all()
    assert set(table.index[:5]) == set(true)


def test_crossed_groups(run):
    names = run("05_crossed_groups")
    res, inflation = names["res"], names["inflation"]
    assert res.random_slopes == {"id": ["btype", "situ", "mode"], "item": []}
    assert [term for term in res.fixed_terms if ":" in term] == ["Gender:mode"]
    odds = res.contrasts("Gender", by="mode").droplevel("contrast")
    assert odds.loc["want", "p_value"] > 0.5 and odds.loc["do", "conf_high"] < 0
    assert (inflation.filter(regex="btype|situ|mode") > 2).all() and inflation["Anger"] < 1.1
