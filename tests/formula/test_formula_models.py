"""What a formula means for the fitted and the selected model."""

import numpy as np
import pandas as pd
import pytest
from design_helpers import assert_same_fit, fit_all, make_frame

import mixedsel

ODD_NAMES = ["IQ.verb", "Jitter(%)", "a|b", "1", "Intercept", "C", "log", "a`b\\", " x ", "größe", ".", "y~"]


@pytest.fixture
def frame():
    return make_frame()


def test_factors_interactions_and_offsets_match_lme4(sleepstudy):
    # lmer(log(Reaction) ~ phase*Days + I(Days^2) + offset(Days/100) + (1 + Days || Subject), REML = FALSE)
    data = sleepstudy.assign(
        phase=np.select([sleepstudy.Days > 6, sleepstudy.Days > 2], ["late", "mid"], "early")
    )
    res = fit_all("log(Reaction) ~ phase*Days + I(Days^2) + offset(Days/100) + (1 + Days || Subject)", data)
    expected = {
        "Intercept": 5.54285648,
        "phase[T.late]": -0.38958537,
        "phase[T.mid]": -0.09360350,
        "Days": 0.01647586,
        "I(Days^2)": -0.00453641,
        "phase[T.late]:Days": 0.09088395,
        "phase[T.mid]:Days": 0.04725356,
    }
    assert res.llf == pytest.approx(157.665217, abs=1e-4)
    assert res.params.to_dict() == pytest.approx(expected, abs=1e-6)


def test_counts_and_proportions_with_weights_are_one_model(cbpp):
    counts = fit_all("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", cbpp, "binomial")
    shares = fit_all("incidence/size ~ factor(period) + (1 | herd)", cbpp, "binomial", weights="size")
    assert_same_fit(counts, shares)


def test_two_columns_make_one_grouping_factor(frame):
    joined = fit_all("y ~ x + (1 | gh)", frame.assign(gh=frame.g.astype(str) + ":" + frame.h))
    crossed = fit_all("y ~ x + (1 | g:h)", frame)
    assert_same_fit(crossed, joined)
    np.testing.assert_allclose(crossed.ranef().loc[joined.ranef().index], joined.ranef(), atol=1e-4)


def test_factors_and_splines_enter_whole_and_interactions_after_their_parts(frame):
    frame["y"] += 3 * frame.z * (frame.h == "v") - 1.5 * frame.z + np.sin(4 * frame.t)
    path = mixedsel.fit_path("y ~ x + f + bs(t, df=5) + z*h + (1 | g)", frame)
    for res in path:
        names = res.params.index
        assert names.str.startswith("f[").sum() == 2 * ("f" in res.fixed_terms)
        assert names.str.startswith("bs(").sum() == 5 * ("bs(t, df=5)" in res.fixed_terms)
        assert "z:h" not in res.fixed_terms or {"z", "h"} <= set(res.fixed_terms)
    assert {"f", "bs(t, df=5)", "z:h"} <= set(path[-1].fixed_terms)


def test_keep_keep_random_and_penalty_factor(frame):
    def chosen(**options):
        return mixedsel.fit("y ~ x + f + z + log(t) | g", frame, lam=15, alpha=0.8, ridge=0, **options)

    assert chosen().fixed_terms == ["x", "f"]
    assert chosen(keep="log( t )").fixed_terms == ["x", "f", "log(t)"]
    assert chosen(keep_random=["z"]).random_terms == ["x", "z"]
    assert chosen(penalty_factor={"f": 1e3}).fixed_terms == ["x"]


@pytest.mark.parametrize("name", ODD_NAMES)
def test_any_column_name_works_under_the_dot_and_in_backticks(frame, name):
    clean = fit_all("y ~ x + log(t) + C(f) + (1 + x || g)", frame)
    odd = frame[["x", "t", "f", "g", "y"]].rename(columns={"x": name, "g": "subject#"})
    written = name if name == "IQ.verb" else "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"
    res = fit_all(f"y ~ . - t - f + log(t) + C(f) + (1 + {written} || `subject#`)", odd)
    assert res.random_terms == ["`Intercept`" if name == "Intercept" else name]
    np.testing.assert_allclose(res.params, clean.params, rtol=1e-6)
    np.testing.assert_allclose(res.predict(odd), clean.fittedvalues, atol=1e-5)
    assert_same_fit(fit_all(res.formula, odd), res)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + f | g", {}),
        ("y ~ 0 + h + f + x | g", {}),
        ("y ~ x + z + (0 + x || g)", {}),
        ("y ~ h/f + x:f + x:h + (1 | g)", {}),
        ("y ~ h:f + poly(x, 2) + (1 | g:h)", {}),
        ("y ~ x + twin*f + (1 + x || g)", {}),
        ("scale(y) ~ x + offset(log(t)) + (1 + x || g)", {"offset": "z"}),
    ],
)
def test_the_formula_of_every_model_on_a_path_fits_back(frame, formula, options):
    frame["twin"] = frame.x
    for res in mixedsel.fit_path(formula, frame, **options):
        again = fit_all(res.formula, frame)
        assert (again.fixed_terms, again.random_terms) == (res.fixed_terms, res.random_terms)
        assert_same_fit(again, res, 1e-4)


def test_a_correlated_model_fits_back(frame):
    res = mixedsel.fit("y ~ x + z + f + (1 + x | g)", frame, select="bic")
    assert res.formula == "y ~ x + f + (1 + x | g)"
    assert_same_fit(fit_all(res.formula, frame), res, 1e-4)


def test_the_callers_own_function_and_constant_are_found(frame):
    def softplus(values):
        return np.log1p(np.exp(values))

    shift = 2.0
    res = mixedsel.fit("y ~ softplus(x + shift) + (1 | g)", frame, select=None)
    by_hand = fit_all("y ~ s + (1 | g)", frame.assign(s=softplus(frame.x + shift)))
    pd.testing.assert_series_equal(res.predict(frame), by_hand.fittedvalues, check_names=False)
