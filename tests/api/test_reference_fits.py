"""`fit(select=None)` against lme4, statsmodels and glmmPQL. Each name leads to a call in reference/fits.R."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from references import assert_matches, dataset
from statsmodels.regression.mixed_linear_model import MixedLMParams

import mixedsel

HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
SEIZURES = "y ~ lbase + trt + visit + (1 | subject)"
BACTERIA = "y ~ trt + week + (1 | ID)"

LMER = {
    "ml_sleep": ("sleepstudy", "Reaction ~ Days | Subject", None),
    "ml_weights": ("sleepstudy", "Reaction ~ Days | Subject", "w"),
    "ml_offset": ("sleepstudy", "Reaction ~ Days + offset(o) | Subject", None),
    "ml_slope_only": ("sleepstudy", "Reaction ~ Days + (0 + Days || Subject)", None),
    "ml_no_intercept": ("sleepstudy", "Reaction ~ 0 + Days + (1 | Subject)", None),
    "ml_zero_intercept": ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", None),
    "ml_zero_slope": ("Oats", "`yield` ~ nitro + Variety + (1 + nitro || Block)", None),
    "ml_interaction": ("Orthodont", "distance ~ age * Sex + (1 + age || Subject)", None),
    "ml_random_factor": ("Machines", "score ~ Machine | Worker", None),
}
PQL = {
    "pql_logit": ("cbpp", HERDS, "binomial", "estimate"),
    "pql_probit": ("cbpp", HERDS, "probit", "estimate"),
    "pql_cloglog": ("cbpp", HERDS, "cloglog", "estimate"),
    "pql_binary": ("bacteria", BACTERIA, "binomial", "estimate"),
    "pql_poisson": ("epil", "y ~ lbase + trt + visit + (1 + visit || subject)", "poisson", "estimate"),
    "pql_offset": ("epil", "y ~ trt + visit + offset(log(base)) + (1 | subject)", "poisson", "estimate"),
    "pql_gamma": ("sleepstudy", "Reaction ~ Days | Subject", "gamma", None),
    "pql_unit_logit": ("bacteria", BACTERIA, "binomial", None),
    "pql_unit_poisson": ("epil", SEIZURES, "poisson", None),
    "pql_negative_binomial": ("epil", SEIZURES, sm.families.NegativeBinomial(alpha=0.25), None),
}


@pytest.mark.parametrize("name", LMER)
def test_matches_lmer(name):
    data, formula, weights = LMER[name]
    result = mixedsel.fit(formula, dataset(data), select=None, weights=weights)
    assert_matches(result, name, 1e-4, se_tolerance=1e-4)
    assert result.singular == ("zero" in name)


def test_sleepstudy_as_lme4_prints_it(sleepstudy):
    result = mixedsel.fit("Reaction ~ Days | Subject", sleepstudy, select=None)
    assert result.llf == pytest.approx(-876.00163, abs=1e-5)
    assert_allclose([*np.diag(result.cov_re), result.scale], [584.27, 33.633, 653.12], rtol=1e-4)
    assert_allclose(result.bse, [6.7077, 1.5193], rtol=1e-4)


@pytest.mark.parametrize("name", PQL)
def test_matches_glmmpql(name):
    data, formula, family, dispersion = PQL[name]
    result = mixedsel.fit(formula, dataset(data), family, select=None, dispersion=dispersion)
    assert_matches(result, f"{name}_settled", 1e-4, se_tolerance=1e-4)
    # glmmPQL itself stops short of that limit: by 1e-3 in the cloglog scale and in the binary variance,
    # and by 0.13% in a cloglog standard error.
    assert_matches(result, name, 1e-3, se_tolerance=2e-3)


@pytest.mark.parametrize(
    ("data", "formula", "response", "fixed", "random", "group"),
    [
        ("sleepstudy", "Reaction ~ Days | Subject", "Reaction", "Days", "1 + Days", "Subject"),
        ("sleepstudy", "Reaction ~ Days + (0 + Days || Subject)", "Reaction", "Days", "0 + Days", "Subject"),
        ("Machines", "score ~ Machine + (1 | Worker)", "score", "Machine", "1", "Worker"),
    ],
)
def test_matches_statsmodels(data, formula, response, fixed, random, group):
    data = dataset(data)
    model = sm.MixedLM.from_formula(f"{response} ~ {fixed}", data, groups=group, re_formula=random)
    diagonal = MixedLMParams.from_components(np.ones(model.k_fe), np.eye(model.k_re))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = model.fit(reml=False, free=diagonal, method="bfgs", gtol=1e-9)
    result = mixedsel.fit(formula, data, select=None)
    assert result.llf == pytest.approx(expected.llf, abs=1e-4)
    assert_allclose(result.params, expected.fe_params, rtol=1e-4)
    assert_allclose(result.cov_re, expected.cov_re, rtol=1e-4, atol=1e-8)
    assert result.scale == pytest.approx(expected.scale, rel=1e-4)
    assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-4)
