"""`method=`: adaptive quadrature against glmer and numerical integration, and what each method keeps."""

import numpy as np
import pandas as pd
import pytest
from references import assert_matches, dataset
from scipy import special, stats

import mixedsel
from mixedsel import Control, MixedSelError, MixedSelWarning

GLMER = {
    "quadrature_trials": ("cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)", "binomial"),
    "quadrature_probit": ("bacteria", "y ~ trt + week + (1 | ID)", "probit"),
    "quadrature_binary": ("respiratory", "outcome ~ treat + baseline + (1 | subject)", "binomial"),
    "quadrature_rare": ("ohio", "resp ~ age + smoke + (1 | id)", "binomial"),
    "quadrature_counts": ("epil", "y ~ trt + visit + offset(log(base)) + (1 | subject)", "poisson"),
    "quadrature_slope": ("epil", "y ~ lbase + visit + (0 + visit | subject)", "poisson"),
}
LOG_DENSITY = {
    "binomial": lambda y, eta, _: stats.bernoulli.logpmf(y, special.expit(eta)),
    "cloglog": lambda y, eta, _: stats.bernoulli.logpmf(y, -np.expm1(-np.exp(eta))),
    "poisson": lambda y, eta, _: stats.poisson.logpmf(y, np.exp(eta)),
    "gamma": lambda y, eta, scale: stats.gamma.logpdf(y, 1 / scale, scale=np.exp(eta) * scale),
    "negbin": lambda y, eta, theta: stats.nbinom.logpmf(y, theta, theta / (theta + np.exp(eta))),
}


def draw(family, groups=60, size=4, sd=1.2, intercept=0.0, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(g))
    eta = intercept + 0.7 * x + sd * rng.normal(size=groups)[g]
    y = {"poisson": rng.poisson(np.exp(eta)), "gamma": rng.gamma(2, np.exp(eta) / 2)}
    y["negbin"] = rng.poisson(y["gamma"])
    return pd.DataFrame({"y": y.get(family, 1 * (rng.logistic(eta) > 0)), "x": x, "g": g})


@pytest.mark.filterwarnings("ignore:Overdispersion")  # epil's, under a slope alone
@pytest.mark.parametrize("name", GLMER)
def test_matches_glmer_with_25_nodes(name):
    data, formula, family = GLMER[name]
    result = mixedsel.fit(formula, dataset(data), family, select=None, method="quadrature")
    assert_matches(result, name, 1e-3, se_tolerance=1e-3)


@pytest.mark.parametrize("family", LOG_DENSITY)
def test_the_estimates_maximise_the_integrated_likelihood_and_the_errors_come_from_its_hessian(family):
    data, u = draw(family, groups=30), np.linspace(-8, 8, 641)[:, None]
    result = mixedsel.fit("y ~ x + (1 | g)", data, family, select=None, method="quadrature")

    def llf(point):
        rows = LOG_DENSITY[family](
            data["y"], point[0] + point[1] * data["x"].to_numpy() + point[2] * u, point[-1]
        )
        return special.logsumexp(rows.reshape(len(u), 30, 4).sum(2) + stats.norm.logpdf(u), 0, 0.025).sum()

    extra = {"gamma": [result.scale], "negbin": [result.theta]}.get(family, [])
    best = np.array([*result.params, result.cov_re.iloc[0, 0] ** 0.5, *extra])
    steps = 1e-3 * np.eye(len(best))
    assert result.llf == pytest.approx(llf(best), abs=1e-4)
    assert max(abs(llf(best + step) - llf(best - step)) / 2e-3 for step in steps) < 1e-3
    hessian = [
        [llf(best + a + b) - llf(best + a - b) - llf(best - a + b) + llf(best - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(
        result.bse, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / -4e-6)))[:2], rtol=1e-3
    )


def test_huge_counts_and_a_zero_variance_agree_with_laplace():
    for data in (draw("poisson", size=30, intercept=12), draw("poisson", sd=0, seed=2)):
        exact, rough = (
            mixedsel.fit("y ~ x + (1 | g)", data, "poisson", select=None, method=m)
            for m in ("quadrature", "laplace")
        )
        assert exact.converged and exact.llf == pytest.approx(rough.llf, abs=1e-3)
        np.testing.assert_allclose(exact.tidy().iloc[:, :2], rough.tidy().iloc[:, :2], rtol=1e-3)
    assert exact.singular


def test_a_poor_laplace_fit_is_pointed_out():
    data = draw("binomial", groups=120, size=6, intercept=-5, seed=3)
    pql = mixedsel.fit("y ~ x + (1 | g)", data, "binomial", select=None)
    with pytest.warns(MixedSelWarning, match="Laplace approximation is poor.*method='quadrature'"):
        rough = pql.refit()
    assert rough.cov_re.iloc[0, 0] > 2 * pql.refit(method="quadrature").cov_re.iloc[0, 0]


@pytest.mark.parametrize(
    ("random", "options", "title"),
    [
        ("(1 | g)", {}, "(quadrature)"),
        ("(1 + x || g)", {"keep_random": "x"}, "(Laplace)"),
        ("(1 | g)", {"dispersion": "estimate"}, "(PQL)"),
        ("(1 | g)", {"select": "bic"}, "(PQL)"),
        ("(1 | g)", {"ridge": 0.01}, "(PQL) and ridge"),
        ("(1 | g)", {"select": "cv", "method": "laplace"}, "(Laplace)"),
        ("(1 | g)", {"select": None, "method": "ml"}, "(quadrature)"),
    ],
)
def test_the_first_line_names_the_estimates(random, options, title, tmp_path):
    result = mixedsel.fit(f"y ~ x + {random}", draw("poisson"), "poisson", **options)
    first = str(result.summary()).splitlines()[0]
    assert first.endswith(title) and len(first) <= 80
    result.save(tmp_path / "model.json")
    assert str(mixedsel.load(tmp_path / "model.json").summary()) == str(result.summary())


@pytest.mark.parametrize(("bar", "name"), [("|", "reml_correlated"), ("||", "reml_sleep")])
def test_a_method_keeps_the_form_of_the_covariance(sleepstudy, bar, name):
    formula = f"Reaction ~ Days + (Days {bar} Subject)"
    for result in (
        mixedsel.fit(formula, sleepstudy, method="reml"),
        mixedsel.fit(formula, sleepstudy).refit(method="reml"),
    ):
        assert_matches(result, name, 1e-4, se_tolerance=1e-4)


def test_a_refit_says_when_it_drops_correlations_unasked(sleepstudy):
    result = mixedsel.fit("Reaction ~ Days + (Days | Subject)", sleepstudy, select=None)
    with pytest.warns(MixedSelWarning, match=r"drops the model's correlations.*method='reml'"):
        assert_matches(result.refit(reml=True), "reml_sleep", 1e-4, se_tolerance=1e-4)
    assert_matches(result.refit(correlated=False), "ml_sleep", 1e-4, se_tolerance=1e-4)


def test_control_reaches_the_refit(sleepstudy):
    with pytest.warns(MixedSelWarning, match="did not converge"):
        result = mixedsel.fit(
            "Reaction ~ Days | Subject", sleepstudy, select=None, control=Control(max_iter=1)
        )
    with pytest.warns(MixedSelWarning, match="refit did not converge.*max_iter"):
        result.refit(reml=True, correlated=True)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"method": "agq"}, "method='agq' is not known"),
        ("poisson", {"method": "reml"}, "REML is for the Gaussian"),
        ("gaussian", {"method": "quadrature"}, "is exact"),
        ("poisson", {"method": "quadrature", "select": None}, "one random effect"),
        ("poisson", {"method": "laplace", "dispersion": "estimate"}, "no likelihood"),
        ("gaussian", {"method": "ml", "select": None, "ridge": 0.1}, "no ridge"),
    ],
)
def test_a_method_that_cannot_apply_is_refused(family, options, message):
    with pytest.raises(MixedSelError, match=message):
        mixedsel.fit("y ~ x | g", draw("poisson"), family, **options)


def test_resampling_takes_a_method_where_it_reports_estimates():
    data = draw("poisson")
    for options, title in (({}, "(quadrature)"), ({"method": "laplace"}, "(Laplace)")):
        assert title in str(mixedsel.split_inference("y ~ x + (1 | g)", data, "poisson", **options).summary())
    with pytest.raises(MixedSelError, match="no effect on stability"):
        mixedsel.stability("y ~ x | g", data, "poisson", method="laplace")
