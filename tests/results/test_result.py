import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning

SLEEP = "Reaction ~ Days | Subject"
CBPP = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"


@pytest.fixture
def sleep_fit(sleepstudy):
    return mixedsel.fit(SLEEP, sleepstudy, select=None)


def test_names_follow_statsmodels_and_lme4(sleep_fit, sleepstudy):
    names = ["Intercept", "Days"]
    assert sleep_fit.fixed_terms == sleep_fit.random_terms == ["Days"]
    for series in (
        sleep_fit.params,
        sleep_fit.fe_params,
        sleep_fit.fixef(),
        sleep_fit.bse,
        sleep_fit.pvalues,
    ):
        assert list(series.index) == names
    for frame in (sleep_fit.cov_re, sleep_fit.cov_params(), sleep_fit.ranef(), sleep_fit.coef()):
        assert list(frame.columns) == names
    assert list(sleep_fit.ranef().index) == list(sleep_fit.random_effects) == sorted(set(sleepstudy.Subject))
    assert (sleep_fit.lam, sleep_fit.alpha, sleep_fit.ridge) == (None, None, 0.0)
    assert sleep_fit.path is None and sleep_fit.tuning is None and sleep_fit.theta is None
    assert len(repr(sleep_fit)) <= 80


def test_criteria_count_parameters_as_lme4_does(sleep_fit, cbpp):
    # m <- lmer(Reaction ~ Days + (Days || Subject), sleepstudy, REML = FALSE); c(AIC(m), BIC(m))
    assert (sleep_fit.aic, sleep_fit.bic) == pytest.approx((1762.003, 1777.968), abs=1e-3)
    # m <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE); c(AIC(m), BIC(m))
    correlated = sleep_fit.refit(correlated=True)
    assert (correlated.aic, correlated.bic) == pytest.approx((1763.939, 1783.097), abs=1e-3)
    # m <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial); c(AIC(m), BIC(m))
    binomial = mixedsel.fit(CBPP, cbpp, "binomial", select=None).refit()
    assert (binomial.aic, binomial.bic) == pytest.approx((194.053, 204.180), abs=5e-3)


def test_an_estimated_theta_is_a_parameter_and_a_fixed_one_is_not(cbpp):
    formula = "incidence ~ C(period) + (1 | herd)"
    estimated = mixedsel.fit(formula, cbpp, "negative_binomial", select=None)
    fixed = mixedsel.fit(formula, cbpp, sm.families.NegativeBinomial(alpha=0.5), select=None)
    assert fixed.theta == 2 and estimated.theta > 0
    assert estimated.aic + 2 * estimated.llf == pytest.approx(12)
    assert fixed.aic + 2 * fixed.llf == pytest.approx(10)


def test_inference_is_wald(sleep_fit):
    params, bse = sleep_fit.params, sleep_fit.bse
    np.testing.assert_allclose(bse**2, np.diag(sleep_fit.cov_params()))
    np.testing.assert_allclose(sleep_fit.pvalues, 2 * stats.norm.sf(abs(params / bse)))
    np.testing.assert_allclose(sleep_fit.conf_int(0.1).T, stats.norm.interval(0.9, params, bse))


def test_tidy_exponentiates_estimates_and_bounds_only(cbpp):
    res = mixedsel.fit(CBPP, cbpp, "binomial", select=None)
    plain, ratios = res.tidy(level=0.9), res.tidy(exponentiate=True, level=0.9)
    assert list(plain.index) == list(res.params.index)
    np.testing.assert_allclose(plain[["conf_low", "conf_high"]], res.conf_int(0.1))
    changed = ["estimate", "conf_low", "conf_high"]
    pd.testing.assert_frame_equal(ratios[changed], np.exp(plain[changed]))
    pd.testing.assert_frame_equal(ratios.drop(columns=changed), plain.drop(columns=changed))


@pytest.mark.parametrize("bad", [0, 1, 95, -0.1, np.nan, "0.05", None])
def test_levels_outside_the_unit_interval_are_refused(sleep_fit, bad):
    with pytest.raises(MixedSelError, match="alpha"):
        sleep_fit.conf_int(bad)
    with pytest.raises(MixedSelError, match="level"):
        sleep_fit.tidy(level=bad)


def test_coef_adds_the_blups_to_the_fixed_effects(sleepstudy):
    res = mixedsel.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, select=None)
    np.testing.assert_allclose(res.coef()["Intercept"], res.params["Intercept"] + res.ranef()["Intercept"])
    assert (res.coef()["Days"] == res.params["Days"]).all()
    no_intercept = mixedsel.fit("Reaction ~ 0 + Days + (1 | Subject)", sleepstudy, select=None)
    pd.testing.assert_series_equal(no_intercept.coef()["Intercept"], no_intercept.ranef()["Intercept"])


def test_conditional_variances_match_lme4(sleep_fit):
    # attr(ranef(lmer(Reaction ~ Days + (Days | Subject), sleepstudy))$Subject, "postVar")[, , 1]
    expected = [[145.7056, -21.44450], [-21.44450, 5.312283]]
    actual = sleep_fit.refit(reml=True, correlated=True).random_effects_cov[308]
    np.testing.assert_allclose(actual, expected, rtol=2e-4)


def test_dicts_by_group_behave_as_dicts(sleep_fit):
    ranef = sleep_fit.ranef()
    ways = [
        lambda d: d,
        dict,
        copy.copy,
        lambda d: d.copy(),
        lambda d: {**d},
        lambda d: {} | d,
        lambda d: dict(d.items()),
        lambda d: dict(zip(d, d.values(), strict=True)),
        lambda d: {label: d.get(label) for label in d},
        lambda d: {label: d.setdefault(label) for label in d},
        lambda d: {label: d.pop(label) for label in list(d)},
        lambda d: dict(d.popitem() for _ in range(len(d))),
        lambda d: pickle.loads(pickle.dumps(d)),
    ]
    for way in ways:
        np.testing.assert_array_equal(pd.DataFrame(way(sleep_fit.random_effects)).T.loc[ranef.index], ranef)
    assert pd.concat(sleep_fit.random_effects_cov).shape == (36, 2)
    assert sleep_fit.random_effects.get("nobody") is None


def test_residuals_match_statsmodels_families(cbpp):
    res = mixedsel.fit(CBPP, cbpp, "binomial", select=None)
    y, mean, family = cbpp["incidence"] / cbpp["size"], res.fittedvalues, sm.families.Binomial()
    np.testing.assert_allclose(res.resid, y - mean)
    np.testing.assert_allclose(res.resid_pearson, (y - mean) * np.sqrt(cbpp["size"] / family.variance(mean)))
    np.testing.assert_allclose(res.resid_deviance, family.resid_dev(y, mean, var_weights=cbpp["size"]))


def test_rsquared_follows_nakagawa_and_johnson(sleep_fit, sleepstudy):
    res = sleep_fit.refit(reml=True, correlated=True)
    z = np.column_stack([np.ones(180), sleepstudy["Days"]])
    fixed, random = np.var(z @ res.params, ddof=1), np.trace(z @ res.cov_re.to_numpy() @ z.T) / 180
    total = fixed + random + res.scale
    assert res.rsquared_marginal == pytest.approx(fixed / total)
    assert res.rsquared_conditional == pytest.approx((fixed + random) / total)


@pytest.mark.parametrize(
    ("formula", "family", "noise"),
    [
        (CBPP, "binomial", lambda res, data: np.pi**2 / 3),
        (CBPP, "probit", lambda res, data: 1),
        ("incidence ~ C(period) + (1 | herd)", "poisson", lambda res, d: np.log1p(1 / d.incidence.mean())),
        ("size ~ C(period) + (1 | herd)", "gamma", lambda res, data: np.log1p(res.scale)),
    ],
)
def test_rsquared_uses_the_familys_own_noise(cbpp, formula, family, noise):
    res = mixedsel.fit(formula, cbpp, family, select=None)
    ratio = (res.rsquared_conditional - res.rsquared_marginal) / (1 - res.rsquared_conditional)
    assert ratio == pytest.approx(res.cov_re.iloc[0, 0] / noise(res, cbpp))


def test_rsquared_ignores_the_unit_of_the_weights(sleepstudy):
    weights = np.random.default_rng(0).uniform(0.5, 2, 180)
    one, other = (mixedsel.fit(SLEEP, sleepstudy, select=None, weights=c * weights) for c in (1, 1000))
    assert one.rsquared_conditional == pytest.approx(other.rsquared_conditional, rel=1e-5)


def test_rows_keep_the_callers_order_and_index(sleepstudy):
    data = sleepstudy.sample(frac=1, random_state=0).set_axis(["a", "b", "c"] * 60)
    data["w"] = np.where(np.arange(180) < 4, 0.0, 1.0)
    data.iloc[7, data.columns.get_loc("Reaction")] = np.nan
    res = mixedsel.fit(SLEEP, data, select=None, weights="w")
    assert res.nobs == 175
    for values in (res.fittedvalues, res.resid, res.resid_pearson, res.resid_deviance):
        assert values.index.equals(data.index)
        assert np.flatnonzero(values.isna()).tolist() == [7]
    np.testing.assert_allclose(res.fittedvalues + res.resid, data["Reaction"])


def test_a_zero_variance_is_singular_and_still_converged(sleepstudy, sleep_fit):
    flat = sleepstudy["Reaction"] - sleepstudy.groupby("Subject")["Reaction"].transform("mean")
    res = mixedsel.fit("flat ~ Days + (1 | Subject)", sleepstudy.assign(flat=flat), select=None)
    assert res.singular and res.converged and not sleep_fit.singular
    assert res.rsquared_marginal == res.rsquared_conditional
    assert res.random_effects_cov[308].iloc[0, 0] == 0


def test_a_result_cannot_be_changed(sleepstudy):
    res = mixedsel.fit(SLEEP, sleepstudy, select="bic")
    before = pickle.loads(pickle.dumps(res))
    for name in ("params", "lam", "anything"):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(res, name, 1)
    with pytest.raises(AttributeError, match="immutable"):
        del res.params
    res.fixed_terms.clear()
    res.random_terms.clear()
    res.random_effects.clear()
    returned = [
        res.params,
        res.cov_re,
        res.cov_params(),
        res.ranef(),
        res.coef(),
        res.fittedvalues,
        res.resid,
    ]
    for value in (*returned, res.predict(), res.random_effects[308], res.random_effects_cov[308]):
        value.iloc[:] = 0.0
        value.index.name = "changed"
    tuning = res.tuning
    tuning["loss"] = 0.0
    sleepstudy["Days"] = 0
    assert str(res.summary()) == str(before.summary())
    pd.testing.assert_frame_equal(res.tuning, before.tuning)
    pd.testing.assert_frame_equal(res.ranef(), before.ranef())
    pd.testing.assert_frame_equal(res.predict(interval="confidence"), before.predict(interval="confidence"))


def test_a_pickle_keeps_the_training_rows_and_the_path(sleepstudy):
    res = mixedsel.fit(SLEEP, sleepstudy, select="bic")
    for twin in (pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        pd.testing.assert_series_equal(twin.resid, res.resid)
        pd.testing.assert_frame_equal(twin.path.table, res.path.table)
        assert twin.refit(reml=True).llf == res.refit(reml=True).llf


def test_a_refit_drops_the_ridge_and_keeps_the_selection(sleepstudy, sleep_fit):
    with pytest.warns(MixedSelWarning, match="shrunk the effect of 'Days' to under half"):
        shrunk = mixedsel.fit(SLEEP, sleepstudy, select="bic", ridge=0.3)
    refitted = shrunk.refit()
    assert (shrunk.ridge, refitted.ridge) == (0.3, 0)
    assert shrunk.params["Days"] < refitted.params["Days"] == pytest.approx(sleep_fit.params["Days"])
    assert refitted.path is shrunk.path and refitted.lam == shrunk.lam


def test_refit_refuses_bad_arguments(sleep_fit, cbpp):
    with pytest.raises(MixedSelError, match="True or False"):
        sleep_fit.refit(reml="no")
    with pytest.raises(MixedSelError, match="REML"):
        mixedsel.fit(CBPP, cbpp, "binomial", select=None).refit(reml=True)
