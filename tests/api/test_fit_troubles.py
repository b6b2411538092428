"""Degenerate fits, collinearity, separation and non-convergence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel import Control, MixedSelError, MixedSelWarning

DOT = "y ~ . | group"
FAMILIES = ["gaussian", "binomial", "probit", "cloglog", "poisson", "gamma", "negative_binomial"]


def draw(family, eta, rng):
    if family == "gaussian":
        return eta + rng.normal(size=len(eta))
    mean = np.exp(np.clip(eta, -8, 8))
    if family == "gamma":
        return rng.gamma(3, mean / 3)
    if family == "poisson":
        return rng.poisson(mean)
    return (
        rng.negative_binomial(2, 2 / (2 + mean)) if family == "negative_binomial" else rng.logistic(eta) > 0
    )


def test_no_term_and_no_variance_is_an_ordinary_result():
    y = np.tile([-1.0, 0.0, 1.0], 20)
    data = pd.DataFrame({"y": y, "x": np.tile([1.0, -2.0, 1.0], 20), "group": np.repeat(np.arange(20), 3)})
    result = mixedsel.fit(DOT, data)
    assert result.fixed_terms == [] and result.singular and result.converged
    assert result.cov_re.to_numpy().tolist() == [[0]]
    assert result.llf == pytest.approx(-30 * (1 + np.log(2 * np.pi * y.var())))
    assert "Intercept" in str(result.summary())


@pytest.mark.parametrize(("family", "limit"), [("gaussian", "max_iter"), ("binomial", "max_pql_iter")])
@pytest.mark.parametrize("call", [mixedsel.fit, mixedsel.fit_path])
def test_non_convergence_gives_one_warning_with_the_fix(family, limit, call):
    data = mixedsel.simulate(300, 6, family=family).data
    with pytest.warns(MixedSelWarning, match=f"did not converge.*{limit}") as caught:
        call(DOT, data, family, control=Control(**{limit: 1}))
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("family", ["binomial", "probit", "cloglog"])
@pytest.mark.parametrize("select", ["cv", None])
def test_complete_separation_names_the_term(family, select):
    data = mixedsel.simulate(200, 3, n_fixed=1, n_random=0, family="binomial").data
    data["leak"] = (2 * data["y"] - 1) * np.linspace(0.2, 2, 200)
    with pytest.warns(MixedSelWarning, match="Separation.*'leak'") as caught:
        result = mixedsel.fit("y ~ . + (1 | group)", data, family, select=select)
    assert len(caught) == 1 and np.isfinite(result.params).all() and np.isfinite(result.bse).all()
    assert ((result.predict(data) > 0.5) == data["y"]).all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_quasi_separation_names_its_term_alone_and_spares_the_rest(family):
    data = mixedsel.simulate(400, 2, n_fixed=2, n_random=0, family="binomial").data
    data["rare"] = (data["y"] == 0) & (np.arange(400) % 8 == 0)
    with pytest.warns(MixedSelWarning, match=r"perfectly by 'rare'\."):
        result = mixedsel.fit("y ~ . + (1 | group)", data, family, select=None)
    rest = mixedsel.fit("y ~ x1 + x2 + (1 | group)", data[~data["rare"]], family, select=None)
    np.testing.assert_allclose(result.params[["x1", "x2"]], rest.params[["x1", "x2"]], rtol=1e-4)


@pytest.mark.parametrize("ridge", [0, 0.3])
def test_collinear_columns_never_enter_together(ridge):
    data = mixedsel.simulate(300, 4, n_fixed=4, seed=2).data
    data["sum"] = data["x1"] + data["x2"]
    data["mix"] = 3 - data["x3"] + 0.5 * data["sum"]
    for result in mixedsel.fit_path(DOT, data, ridge=ridge):
        columns = np.column_stack([np.ones(300), data[result.fixed_terms]])
        assert np.linalg.matrix_rank(columns) == columns.shape[1]


def test_a_collinear_column_of_a_written_model_is_left_out_with_a_warning():
    data = mixedsel.simulate(200, 2, n_fixed=2, n_random=0).data
    data["sum"] = data["x1"] + data["x2"]
    with pytest.warns(MixedSelWarning, match="linear combinations.*'sum'"):
        result = mixedsel.fit("y ~ . + (1 | group)", data, select=None)
    assert result.llf == pytest.approx(mixedsel.fit("y ~ x1 + x2 + (1 | group)", data, select=None).llf)


def test_a_factor_enters_a_fold_that_lacks_its_reference_level():
    data = mixedsel.simulate(200, 2, n_fixed=0, n_random=0).data
    data["f"] = ["a"] + ["b", "c"] * 99 + ["b"]
    data["y"] += 5 * (data["f"] == "c")
    result = mixedsel.fit(DOT, data, select="cv")
    assert result.fixed_terms == ["f"] and result.tuning["loss"].min() < 1.5


def test_an_exact_fit_warns_that_its_variances_are_unreliable():
    x, group = np.random.default_rng(0).normal(size=80), np.arange(80) % 8
    with pytest.warns(MixedSelWarning, match="almost no residual"):
        result = mixedsel.fit(DOT, {"y": 2 * x + group, "x": x, "group": group}, select=None)
    assert result.params["x"] == pytest.approx(2) and "held at a bound" in " ".join(
        str(result.summary()).split()
    )


@pytest.mark.parametrize("noise", [1e-3, 1e-7])
def test_tiny_noise_about_a_fixed_effect_is_measured(noise):
    data = mixedsel.simulate(300, 5, n_fixed=0, n_random=0).data
    plain = mixedsel.fit("y ~ x1 + (1 | group)", data, select=None)
    result = mixedsel.fit(DOT, data.assign(y=3 * data["x1"] + noise * data["y"]), size=1, alpha=0.1)
    assert result.scale == pytest.approx(plain.scale * noise**2, rel=1e-6)


@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parametrize("column", ["x1", "y"])
def test_values_whose_squares_cannot_be_held_are_refused(size, column):
    data = mixedsel.simulate(100, 5).data
    data[column] *= size
    with pytest.raises(MixedSelError, match=f"'{column}'.*[Rr]escale"):
        mixedsel.fit(DOT, data)


@pytest.mark.parametrize("seed", range(160))
def test_awkward_data_gives_a_finite_model_or_a_clear_error(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % 7]
    n, p = rng.choice([6, 15, 40, 150]), rng.choice([1, 3, 30])
    x = rng.standard_t(rng.choice([1, 30]), (n, p)) + rng.choice([0, 0, 20], p)
    x[:, 1::3] = x[:, 1::3] > np.quantile(x[:, 1::3], 0.9, axis=0) if p > 1 else 0
    group = rng.integers(rng.choice([2, max(n // 3, 2), n]), size=n)
    eta = np.tanh(x[:, 0] - np.median(x[:, 0])) * rng.choice([0, 1, 10]) + rng.normal(size=n)[group]
    data = pd.DataFrame(x * 10.0 ** rng.integers(-9, 9, p)).add_prefix("x")
    data["y"], data["group"] = draw(family, eta, rng), group
    weights = rng.choice([0, 1, 2, 3], n) if seed % 3 == 0 else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixedSelWarning)
        try:
            result = mixedsel.fit(
                DOT, data, family, weights=weights, select=["cv", "bic", None][seed // 7 % 3]
            )
        except MixedSelError as error:
            live = data if weights is None else data[weights > 0]
            reasons = {
                "is constant": live["y"].nunique() < 2,
                "only one group": live["group"].nunique() < 2,
                "only one row": live["group"].is_unique,
                "folds need at least": len(live) < 5,
                "select=None fits every term": len(live) <= p + 1,
            }
            assert any(holds and reason in str(error) for reason, holds in reasons.items()), error
            return
    assert np.isfinite([*result.params, *result.bse, result.llf, *result.fittedvalues]).all()
