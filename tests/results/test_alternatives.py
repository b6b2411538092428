"""`alternatives()`, against fits of the models that it describes and against dense algebra."""

import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel._results.inference import alternatives


def draw(family="gaussian", n=300):
    rng, g = np.random.default_rng(3), np.arange(n) % 20
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=[*"abcde"]).assign(g=g, f=rng.choice([*"pqr"], n))
    data["twin"] = 2000 + data["a"] + 0.5 * rng.normal(size=n)
    data["echo"] = data["b"] + 0.5 * rng.normal(size=n)
    eta = data["a"] + (0.8 + 0.7 * rng.normal(size=20)[g]) * data["b"] + rng.normal(size=20)[g]
    return data.assign(y=rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta / 2)))


def deviance(data, fixed, random="1", **options):
    return -2 * mixedsel.fit(f"y ~ {fixed} + ({random} || g)", data, select=None, **options).llf


@pytest.mark.parametrize("options", [{}, {"method": "reml"}, {"select": "cv", "ridge": 0.01}])
def test_each_row_is_a_likelihood_ratio_between_two_fits(options):
    data = draw()
    candidates = "a + b + c + d + f + twin + echo + c:d"
    options = options | ({"size": 2, "alpha": 0.8} if "ridge" in options else {})
    result = mixedsel.fit(f"y ~ {candidates} + (1 + b + echo || g)", data, **options)
    assert result.formula == "y ~ a + b + (1 + b || g)"
    table, own = result.alternatives(), deviance(data, "a + b", "1 + b")
    added = {
        term: own - deviance(data, f"a + b + {term}", "1 + b") for term in [*"cdf", "twin", "echo", "c*d"]
    }
    dropped = [deviance(data, "b", "1 + b") - own, deviance(data, "a") - own]
    np.testing.assert_allclose(table["statistic"], [*dropped, *added.values()], atol=1e-4)
    swapped = [deviance(data, "twin + b", "1 + b") - own, deviance(data, "a + echo", "1 + echo") - own]
    np.testing.assert_allclose(table["cost"], swapped + [np.nan] * 6, atol=1e-4)
    assert table.index.tolist() == candidates.split(" + ") and table["refitted"].all()
    assert table["role"].tolist() == ["fixed", "random"] + ["absent"] * 6
    assert table["df"].tolist() == [1, 2, 1, 1, 2, 1, 1, 3]
    assert table["stand_in"].dropna().tolist() == ["twin", "echo"]
    assert table["together_with"].dropna().to_dict() == {"c:d": "c, d"}
    assert "ignore the selection" in str(table) and "priced" not in str(table)


def test_a_glmm_is_compared_by_its_likelihood():
    data, options = draw("poisson"), {"family": "poisson", "method": "laplace"}
    result = mixedsel.fit("y ~ a + b + c + twin + (1 + b || g)", data, "poisson", size=2)
    table, own = result.alternatives(), deviance(data, "a + b", "1 + b", **options)
    assert table.loc["c", "statistic"] == pytest.approx(
        own - deviance(data, "a + b + c", "1 + b", **options), abs=1e-3
    )
    assert table.loc["a", "cost"] == pytest.approx(
        deviance(data, "b + twin", "1 + b", **options) - own, abs=1e-3
    )


def test_a_main_effect_leaves_with_its_interaction_and_its_correlations():
    data = draw()
    result = mixedsel.fit("y ~ a * b + (1 + b | g)", data, select=None)
    row = result.alternatives().loc["b"]
    assert row["statistic"] == pytest.approx(deviance(data, "a") + 2 * result.llf, abs=1e-4)
    assert (row["df"], row["together_with"]) == (4, "a:b") and pd.isna(row["stand_in"])


@pytest.mark.parametrize("random", ["(1 + b || g)", "(1 | g) + (1 | h)", "(0 || g)"])
def test_a_priced_row_is_generalised_least_squares_with_the_variances_held(monkeypatch, random):
    monkeypatch.setattr(alternatives, "_BUDGET", 0)
    data = draw().assign(h=np.arange(300) % 7, w=1 + np.arange(300) % 3, total=lambda d: d["a"] + d["b"])
    result = mixedsel.fit(
        f"y ~ a + b + c + f + twin + total + {random}", data, size=2, keep=["a", "b"], weights="w"
    )
    table, v = result.alternatives(), np.diag(result.scale / data["w"])
    for row in result.varcorr().iloc[:-1].itertuples():
        z = pd.get_dummies(data[row.group]).to_numpy() * data.assign(Intercept=1)[[row.term]].to_numpy()
        v += row.vcov * z @ z.T
    whiten = np.linalg.inv(np.linalg.cholesky(v))

    def profiled(*terms):
        x = whiten @ pd.get_dummies(data[[*terms]], drop_first=True).assign(one=1).to_numpy(float)
        return 300 * np.log(
            np.sum((whiten @ data["y"] - x @ np.linalg.lstsq(x, whiten @ data["y"], None)[0]) ** 2)
        )

    own = profiled("a", "b")
    expected = [profiled("b") - own, profiled("a") - own]
    expected += [own - profiled("a", "b", term) for term in ["c", "f", "twin", "total"]]
    np.testing.assert_allclose(table["statistic"], expected, atol=1e-5)
    assert table.loc["total", "df"] == 0 and table.loc["a", "stand_in"] == "total"
    assert table.loc["a", "cost"] == pytest.approx(0, abs=1e-5)
    assert not table["refitted"].any() and "priced with the variances held" in str(table).replace("\n", " ")


def test_among_thousands_the_nearest_are_refitted_and_neighbours_stand_in():
    data, truth = mixedsel.simulate(400, 3000, rho=0.95, n_random=0, snr=5, seed=2)
    table = mixedsel.fit("y ~ . + (1 | group)", data, size=5, keep=truth.fixed_terms).alternatives()
    assert len(table) == 3000 and 15 < table["refitted"].sum() < 200
    assert table.query("role == 'absent'").nlargest(5, "statistic")["refitted"].all()
    assert all(abs(int(term[1:]) - int(other[1:])) <= 2 for term, other in table["stand_in"].dropna().items())


def test_a_quasi_likelihood_is_only_priced_and_what_was_set_aside_is_named():
    data = draw("poisson").assign(flat=1, copy=lambda d: d["a"])
    result = mixedsel.fit(
        "y ~ a + c + flat + copy + (1 | g)", data, "poisson", select=None, dispersion="estimate"
    )
    table = result.alternatives()
    np.testing.assert_allclose(table["statistic"], result.tvalues[1:] ** 2, rtol=1e-3)
    assert not table["refitted"].any() and "copy (duplicate of a)" in " ".join(table.attrs["notes"])
