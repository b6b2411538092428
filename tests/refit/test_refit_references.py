"""`Result.refit` against lme4 and glmmTMB. Each name leads to an R call in reference/fits.R."""

import numpy as np
import pytest
import statsmodels.api as sm
from references import assert_matches, dataset

import mixedsel

HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
SEIZURES = "y ~ lbase + trt + visit + (1 | subject)"

LMER = {
    "ml_sleep": ("sleepstudy", "Reaction ~ Days | Subject", {}),
    "ml_correlated": ("sleepstudy", "Reaction ~ Days | Subject", {}),
    "ml_zero_slope": ("Oats", "`yield` ~ nitro + Variety + (1 + nitro || Block)", {}),
    "ml_no_intercept": ("sleepstudy", "Reaction ~ 0 + Days + (1 | Subject)", {}),
    "ml_slope_only": ("sleepstudy", "Reaction ~ Days + (0 + Days || Subject)", {}),
    "reml_sleep": ("sleepstudy", "Reaction ~ Days | Subject", {}),
    "reml_correlated": ("sleepstudy", "Reaction ~ Days | Subject", {}),
    "reml_weights_offset": ("sleepstudy", "Reaction ~ Days + offset(o) + (Days | Subject)", {"weights": "w"}),
    "reml_interaction": ("Orthodont", "distance ~ age * Sex + (age | Subject)", {}),
    "reml_random_factor": ("Machines", "score ~ Machine + (Machine | Worker)", {}),
    "reml_singular": ("Oats", "`yield` ~ nitro + Variety + (nitro | Block)", {}),
    "reml_zero": ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", {}),
}
GLMER = {
    "logit": ("cbpp", HERDS, {"family": "binomial"}),
    "probit": ("cbpp", HERDS, {"family": "probit"}),
    "cloglog": ("cbpp", HERDS, {"family": sm.families.Binomial(sm.families.links.CLogLog())}),
    "weighted_trials": ("cbpp", HERDS, {"family": "binomial", "weights": "w"}),
    "binary": ("bacteria", "y ~ trt + week + (1 | ID)", {"family": "binomial"}),
    "poisson_offset": (
        "epil",
        "y ~ trt + visit + offset(log(base)) + (visit || subject)",
        {"family": "poisson"},
    ),
    "poisson_correlated": ("epil", "y ~ lbase + trt + visit + (visit | subject)", {"family": "poisson"}),
    "poisson_weights": ("epil", "y ~ lbase + visit + (1 | subject)", {"family": "poisson", "weights": "w"}),
}
GLMMTMB = {
    "gamma": ("sleepstudy", "Reaction ~ Days | Subject", {"family": "gamma"}),
    "gamma_correlated": ("sleepstudy", "Reaction ~ Days | Subject", {"family": "gamma"}),
    "negative_binomial": ("epil", SEIZURES, {"family": "negative_binomial"}),
    "negative_binomial_ticks": (
        "grouseticks",
        "TICKS ~ C(YEAR) + height + (1 | BROOD)",
        {"family": "negbin"},
    ),
    "negative_binomial_fixed": ("epil", SEIZURES, {"family": sm.families.NegativeBinomial(alpha=0.25)}),
}


def refitted(name, data, formula, options):
    result = mixedsel.fit(formula, dataset(data), select=None, **options)
    correlated = name.endswith("correlated") or bool(np.triu(result.cov_re, 1).any())
    return result.refit(reml=name.startswith("reml"), correlated=correlated)


@pytest.mark.parametrize("name", LMER)
def test_matches_lmer(name):
    result = refitted(name, *LMER[name])
    assert_matches(result, name, 1e-4, se_tolerance=1e-4)
    assert result.singular == ("zero" in name or "singular" in name)


@pytest.mark.parametrize("name", GLMER)
def test_matches_glmer(name):
    assert_matches(refitted(name, *GLMER[name]), name, 3e-3, se_tolerance=0.02)


@pytest.mark.parametrize("name", GLMMTMB)
def test_matches_glmmtmb(name):
    assert_matches(refitted(name, *GLMMTMB[name]), name, 1e-4, se_tolerance=1e-3)


def test_is_near_glmer_nb():
    # glmer.nb puts the expected curvature in the determinant, so it is a slightly different approximation.
    result = refitted("", *GLMMTMB["negative_binomial"])
    assert_matches(result, "negative_binomial_lme4", 0.1, se_tolerance=0.02)


def test_a_single_bar_ends_in_the_correlated_refit(sleepstudy):
    result = mixedsel.fit("Reaction ~ Days + (1 + Days | Subject)", sleepstudy, select=None)
    assert_matches(result, "ml_correlated", 1e-4, se_tolerance=1e-4)
