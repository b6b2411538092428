"""Random slopes that have no fixed term of their own, and slopes of very many columns."""

import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel import Control, MixedSelError

# logLik and its df from lmer(Reaction ~ ..., sleepstudy, REML = FALSE), with late = Subject > 335.
LMER = {
    "poly(Days, 2) + (Days | Subject)": (-875.14080, 7),
    "factor(Days) + (Days | Subject)": (-873.22108, 14),
    "factor(Days) + (Days || Subject)": (-873.24593, 13),
    "bs(Days, df=4) + (Days | Subject)": (-874.56330, 9),
    "Days + (scale(Days) || Subject)": (-881.22174, 5),
    "late/Days + (Days | Subject)": (-873.56349, 8),
    "Days + I(Days^2) + (poly(Days, 2) | Subject)": (-868.80883, 10),
}


@pytest.fixture
def sleep(sleepstudy):
    return sleepstudy.assign(late=sleepstudy["Subject"] > 335, day=sleepstudy["Days"].astype("category"))


@pytest.mark.parametrize("terms", LMER)
def test_matches_lmer_and_survives_saving(sleep, terms, tmp_path):
    result, (llf, df) = mixedsel.fit(f"Reaction ~ {terms}", sleep, select=None), LMER[terms]
    assert (result.llf, result.aic) == pytest.approx((llf, 2 * df - 2 * llf), abs=2e-4)
    assert len(result.random_terms) == 1 and not set(result.random_terms) & set(result.fixed_terms)
    assert mixedsel.fit(result.formula, sleep, select=None).llf == pytest.approx(result.llf)
    result.save(tmp_path / "model.json")
    loaded = mixedsel.load(tmp_path / "model.json")
    assert loaded.fixed_terms == result.fixed_terms and str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(
        loaded.predict(sleep, interval="prediction"), result.predict(interval="prediction")
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"select": "cv"},
        {"select": "ebic"},
        {"size": 1},
        {"lam": 8.0, "control": Control(update="proximal")},
    ],
)
@pytest.mark.parametrize("bar", ["|", "||"])
def test_selection_takes_the_slope_with_the_terms_that_span_it(sleep, bar, options):
    result = mixedsel.fit(f"Reaction ~ poly(Days, 2) + (Days {bar} Subject)", sleep, **options)
    assert (result.fixed_terms, result.random_terms) == (["poly(Days, 2)"], ["Days"])
    assert all(model.fixed_terms or not model.random_terms for model in result.path)
    np.testing.assert_allclose(result.path.predict(sleep).iloc[:, -1], result.path[-1].fittedvalues)


def test_a_slope_that_does_not_vary_stays_out_and_can_be_kept():
    rng, g = np.random.default_rng(0), np.arange(300) % 30
    data = pd.DataFrame({"x": rng.normal(size=300), "g": g})
    data["y"] = rng.poisson(np.exp(1 + 0.4 * data["x"] + 0.3 * rng.normal(size=30)[g]))
    formula = "y ~ poly(x, 2) + (x || g)"
    assert mixedsel.fit(formula, data, "poisson").formula == "y ~ poly(x, 2) + (1 | g)"
    kept = mixedsel.fit(formula, data, "poisson", keep_random="x", select="bic")
    same = mixedsel.fit("y ~ x + I(x^2) + (x || g)", data, "poisson", select=None)
    assert kept.random_terms == ["x"] and kept.llf == pytest.approx(same.llf, abs=1e-5)
    with pytest.raises(MixedSelError, match="only a slope; use keep_random"):
        mixedsel.fit(formula, data, "poisson", keep="x")


def test_another_column_can_span_the_slope_and_resampling_keeps_it(sleep):
    formula = "Reaction ~ late + day + (Days || Subject)"
    assert mixedsel.split_inference(formula, sleep, keep_random="Days").formula.endswith(
        "day + (1 + Days || Subject)"
    )
    assert mixedsel.stability(formula, sleep, n_subsamples=5).table.loc["Days", "random"] > 0


@pytest.mark.parametrize("fixed", ["1", "log(Days + 1)", "I(Days^2)", "0 + scale(Days)"])
def test_a_slope_outside_the_span_is_refused(sleep, fixed):
    with pytest.raises(MixedSelError, match="Days has a random slope but no fixed effect"):
        mixedsel.fit(f"Reaction ~ {fixed} + (Days | Subject)", sleep)


def many_levels(levels):
    rng = np.random.default_rng(0)
    f = np.arange(5 * levels) % levels
    y = 3 * rng.normal(size=levels)[f] + rng.normal(size=len(f))
    return pd.DataFrame({"f": pd.Categorical(f), "g": rng.integers(10, size=len(f)), "y": y})


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ f | g", {"select": None}), ("y ~ f | g", {"keep_random": "f"}), ("y ~ f + (f || g)", {})],
)
def test_a_slope_of_hundreds_of_columns_is_refused(formula, options):
    with pytest.raises(MixedSelError, match="499 variances"):
        mixedsel.fit(formula, many_levels(500), **options)


def test_a_wide_factor_is_a_candidate_for_its_fixed_effects_only():
    path = mixedsel.fit_path("y ~ f | g", many_levels(120))
    assert path.table[["n_fixed", "n_random"]].to_numpy().tolist() == [[0, 0], [1, 0]]
