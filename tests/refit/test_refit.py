"""The refit on arrays, against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from designs import (
    assert_matches_differences,
    columns,
    dense_gaussian,
    dense_laplace,
    log_density,
    respond,
    take,
)
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from mixedsel import Control, MixedSelError
from mixedsel._core.records import Groups, Model, RandomEffects, Sample
from mixedsel._families import resolve_family
from mixedsel._refit import plain_method, refit, widen_by_jackknife
from mixedsel._refit.laplace import Prior
from mixedsel._refit.one_factor.gaussian import GroupedGaussian
from mixedsel._refit.one_factor.laplace import GroupedLaplace
from mixedsel._refit.working import standardise

GLMMS = ["binomial", "probit", "cloglog", "poisson", "gamma", "negative_binomial"]
FAMILIES = ["gaussian", *GLMMS]


def draw(name, seed=0, n_groups=20, size=12, p=2, sd=(0.7, 0.5)):
    """Groups of unequal size, with weights and an offset; the intercept and the first columns vary."""
    rng, family = np.random.default_rng(seed), resolve_family(name)
    group = np.repeat(np.arange(n_groups), rng.integers(1, 2 * size, n_groups))
    n = len(group)
    x, offset, weights = rng.normal(size=(n, p)), 0.2 * rng.normal(size=n), 1.0 * rng.integers(1, 4, n)
    effects = rng.normal(size=(n_groups, len(sd))) * sd
    z = np.column_stack([np.ones(n), x])[:, : len(sd)]
    mean = family.mean(0.3 + x @ np.full(p, 0.6 / p) + (z * effects[group]).sum(axis=1) + offset)
    y = respond(rng, family, mean, weights)
    return Sample(x, y, weights, offset, (Groups(group, n_groups),)), family


def support(k, q, variance=0.0):
    """A model of the first k fixed and q random columns, the intercept included, with useless estimates."""
    terms, slopes = np.arange(max(k - 1, 0)), np.arange(max(q - 1, 0))
    fixed = (np.arange(-1, k - 1), np.zeros(k), np.eye(k))
    random = RandomEffects(slopes, np.arange(-1, q - 1), variance * np.eye(q), np.zeros((0, q)), np.arange(q))
    return Model(terms, *fixed, (random,), 1.0, 0.0, False, "ML", lam=3.0)


def run(sample, family, k=3, q=2, reml=False, correlated=False, variance=0.0, method=None, **limits):
    method, start = method or ("reml" if reml else plain_method(family)), support(k, q, variance)
    return refit(sample, family, start, method=method, correlated=correlated, control=Control(**limits))


def with_cov(model, cov, **changes):
    return replace(model, random=(replace(model.random[0], cov=cov),), **changes)


def estimate(model, name):
    return getattr(model.random[0] if name in ("cov", "blups") else model, name)


def assert_same_fit(one, other, tolerance=1e-5):
    assert one.converged and other.converged
    for name in ("llf", "beta", "cov_beta", "cov", "blups", "scale"):
        assert_allclose(estimate(one, name), estimate(other, name), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("k", "q", "correlated"), [(3, 3, True), (3, 3, False), (3, 0, True), (0, 1, False)])
def test_gaussian_fit_is_the_maximum_of_the_dense_likelihood(reml, k, q, correlated):
    sample, family = draw("gaussian", n_groups=12, size=5)
    model = run(sample, family, k, q, reml, correlated)
    assert (model.converged, model.lam, model.correlated) == (True, 3.0, correlated and q > 1)
    found = (model.llf, model.beta, model.cov_beta, model.random[0].blups.ravel())
    for value, expected in zip(found, dense_gaussian(sample, model), strict=True):
        assert_allclose(value, expected, atol=1e-9)

    rng, root = np.random.default_rng(0), np.linalg.cholesky(model.random[0].cov + 1e-12 * np.eye(q))
    for _ in range(20):
        moved = root + 0.01 * rng.normal(size=(q, q)) * (1.0 if correlated else np.eye(q))
        nearby = with_cov(model, moved @ moved.T, scale=model.scale * (1 + 0.01 * rng.normal()))
        assert dense_gaussian(sample, nearby)[0] < model.llf


@pytest.mark.parametrize("name", GLMMS)
def test_laplace_likelihood_and_modes_match_scipys_densities(name):
    sample, family = draw(name)
    model = run(sample, family, correlated=True)
    llf, slope = dense_laplace(sample, family, model)
    assert model.converged and model.method == "Laplace" and not model.separated
    assert model.llf == pytest.approx(llf, abs=1e-5)
    assert slope < 1e-4


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_gaussian_derivatives_match_finite_differences(reml, correlated):
    problem = standardise(draw("gaussian")[0], support(3, 3), correlated)
    deviance = GroupedGaussian(problem, problem.y, reml)
    assert_matches_differences(deviance.expand(deviance.at(np.diag([0.9, 0.3, 0.0]))))


@pytest.mark.parametrize("name", GLMMS)
def test_laplace_derivatives_match_finite_differences(name):
    sample, family = draw(name, n_groups=8)
    problem = standardise(sample, support(2, 2), correlated=True)
    deviance = GroupedLaplace(problem, family)
    deviance.prior = Prior(np.zeros(2), 0.5)
    point = deviance.at(np.array([0.2, -0.1]), -0.4, np.array([[0.8, 0.0], [0.2, 0.4]]))
    assert_matches_differences(deviance.expand(point, exact=True))


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_no_random_effect_gives_the_generalised_linear_model(name):
    sample, family = draw(name)
    model = run(replace(sample, groups=(Groups(0 * sample.groups[0].codes, 1),)), family, q=0)
    kind = getattr(sm.families, name.title())()
    x = columns(sample, model.columns)
    glm = sm.GLM(sample.y, x, kind, offset=sample.offset, var_weights=sample.weights).fit(tol=1e-12)
    assert_allclose(model.beta, glm.params, atol=1e-7)
    assert_allclose(model.cov_beta, glm.cov_params(), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_model_with_no_columns_has_the_likelihood_of_its_offset(name):
    sample, family = draw(name)
    model = run(sample, family, k=0, q=0)
    if name == "gaussian":
        expected = stats.norm.logpdf(sample.y, sample.offset, np.sqrt(model.scale / sample.weights))
    else:
        expected = log_density(family, model, sample.y, sample.weights, sample.offset)
    assert model.converged and model.llf == pytest.approx(expected.sum())


@pytest.mark.parametrize("name", ["gaussian", "binomial", "gamma"])
@pytest.mark.parametrize("correlated", [False, True])
def test_units_and_starting_values_change_nothing(name, correlated):
    sample, family = draw(name)
    plain = run(sample, family, 3, 3, correlated=correlated)
    assert np.diag(plain.random[0].cov)[:2].min() > 0.05  # though they started at zero
    units = np.array([1.0, 1e9, 1e-9])
    scaled = run(replace(sample, x=sample.x * units[1:]), family, 3, 3, correlated=correlated, variance=1.0)
    square = np.outer(units, units)
    back = {"beta": units, "blups": units, "cov_beta": square, "cov": square}
    assert scaled.converged and plain.converged
    for key, by in (back | {"llf": 1, "scale": 1}).items():
        assert_allclose(estimate(scaled, key) * by, estimate(plain, key), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_large_means_change_no_slope_of_a_correlated_model(name):
    sample, family = draw(name)
    plain = run(sample, family, correlated=True)
    shifted = run(replace(sample, x=sample.x + np.array([1e6, 1e9])), family, correlated=True)
    assert shifted.llf == pytest.approx(plain.llf, abs=1e-4)
    assert_allclose(shifted.beta[1:], plain.beta[1:], rtol=1e-4)
    assert_allclose(shifted.random[0].cov[1, 1], plain.random[0].cov[1, 1], rtol=1e-4)


def test_an_uncentred_slope_reaches_the_higher_of_its_two_maxima():
    sample, family = draw("gaussian", n_groups=6, size=14, sd=(1.0, 4.0))
    sample = replace(sample, x=sample.x + 50)
    model = run(sample, family)

    def deviance(logs):
        return -dense_gaussian(sample, with_cov(model, np.diag(np.exp(logs[:2])), scale=np.exp(logs[2])))[0]

    starts = ([0, -12, 1], [9, 1, 0])  # rounding spoils differences here, so the search uses no gradient
    low, high = (-optimize.minimize(deviance, start, method="Nelder-Mead").fun for start in starts)
    assert high > low + 10
    assert model.llf == pytest.approx(high, abs=1e-3)


@pytest.mark.parametrize("name", FAMILIES)
def test_take_zero_weight_count_for_nothing(name):
    sample, family = draw(name)
    kept = (np.arange(len(sample.y)) % 5 > 0) & (sample.groups[0].codes != 3)
    weighted = replace(sample, weights=sample.weights * kept, x=np.where(kept[:, None], sample.x, 1e12))
    model = run(weighted, family)
    assert_same_fit(model, run(take(sample, kept), family), 1e-9)
    assert not model.random[0].blups[3].any()


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_a_variance_at_the_boundary_is_exactly_zero(name):
    sample, family = draw(name, n_groups=1, size=30)
    copies = take(sample, np.tile(np.arange(len(sample.y)), 6))
    copies = replace(copies, groups=(Groups(np.repeat(np.arange(6), len(sample.y)), 6),))
    for correlated in (False, True):
        model = run(copies, family, correlated=correlated, variance=1.0)
        assert model.converged and not model.random[0].cov.any() and not model.random[0].blups.any()


def test_aliased_columns_are_left_out():
    sample, family = draw("gaussian", p=1)
    x = np.column_stack([sample.x, np.full(len(sample.y), 0.1), 3 * sample.x - 2])
    model = run(replace(sample, x=x), family, k=4, q=4)
    assert model.columns.tolist() == model.random[0].columns.tolist() == [-1, 0]
    assert_same_fit(model, run(sample, family, k=2))


@pytest.mark.parametrize("noise", [1e-4, 1e-9, 0.0])
def test_a_vanishing_residual_keeps_its_digits_or_is_reported(noise):
    sample, family = draw("gaussian")
    rng = np.random.default_rng(1)
    lines = rng.normal(size=(sample.groups[0].count, 2))[sample.groups[0].codes]
    y = (
        lines[:, 0]
        + lines[:, 1] * sample.x[:, 0]
        + sample.offset
        + rng.normal(0, noise * sample.weights**-0.5)
    )
    model = run(replace(sample, y=y), family, reml=True, correlated=True)
    assert model.converged == (noise > 0)
    assert np.sqrt(model.scale) == pytest.approx(noise, rel=0.15, abs=1e-13)


def test_thirty_random_slopes():
    sample, family = draw("gaussian", n_groups=40, size=40, p=30, sd=[0.5] * 16)
    model = run(sample, family, 31, 31)
    assert model.converged
    assert np.diag(model.random[0].cov)[:16].min() > 0.08 > np.diag(model.random[0].cov)[16:].max()


@pytest.mark.parametrize("name", ["binomial", "probit", "cloglog", "poisson", "negative_binomial"])
def test_a_column_that_marks_only_zeros_is_separation(name):
    sample, family = draw(name)
    marked = (sample.y == 0) & (np.arange(len(sample.y)) % 4 == 0)
    model = run(replace(sample, x=np.column_stack([sample.x[:, 0], marked])), family)
    assert model.separated and model.converged and -30 < model.beta[2] < -2
    rest = run(take(sample, ~marked), family, k=2)
    assert_allclose(model.beta[:2], rest.beta, atol=0.01)


def test_complete_separation_is_told_from_a_strong_effect():
    sample, family = draw("binomial")
    y = 1.0 * (sample.x[:, 0] > 0)
    model = run(replace(sample, y=y), family)
    assert model.separated and np.isfinite(model.cov_beta).all() and 5 < model.beta[1] < 100
    near = np.argsort(np.abs(sample.x[:, 0]))[:12:2]
    y[near] = 1 - y[near]
    assert not run(replace(sample, y=y), family).separated


def test_counts_without_overdispersion_end_at_the_poisson_model():
    sample, family = draw("negative_binomial")
    sample = replace(
        sample, y=np.round(np.exp(1 + 0.3 * sample.x[:, 0] + sample.groups[0].codes % 3 + sample.offset))
    )
    model = run(sample, family)
    assert model.theta > 1e8
    assert_same_fit(model, run(sample, resolve_family("poisson")), 1e-4)


def test_running_out_of_steps_is_not_convergence():
    assert not run(*draw("gaussian"), max_iter=1).converged


@pytest.mark.parametrize(
    ("name", "dispersion", "shape", "options", "message"),
    [
        ("poisson", None, {}, {"reml": True}, "REML is for the Gaussian"),
        ("binomial", "estimate", {}, {}, "has no likelihood"),
        ("gaussian", None, {}, {"method": "laplace"}, "Gaussian family's is exact"),
        ("poisson", None, {}, {"method": "quadrature"}, "one random effect a group, and this model has 2"),
        ("gaussian", None, {"n_groups": 2}, {"q": 3, "correlated": True}, "needs at least 3 groups"),
        ("gaussian", None, {"size": 2}, {"q": 3, "correlated": True}, "no group has more than 3 rows"),
        ("poisson", None, {"size": 1, "n_groups": 8}, {"q": 3, "correlated": True}, "too much for 8 rows"),
        ("gaussian", None, {"size": 1, "n_groups": 3}, {}, "3 rows cannot carry 3"),
    ],
)
def test_refusals(name, dispersion, shape, options, message):
    with pytest.raises(MixedSelError, match=message):
        run(draw(name, **shape)[0], resolve_family(name, dispersion), **options)


def test_a_response_that_the_fixed_effects_reproduce_is_refused():
    sample, family = draw("gaussian")
    with pytest.raises(MixedSelError, match="reproduce the response exactly"):
        run(replace(sample, y=2 * sample.x[:, 0] + sample.offset), family)


def test_the_jackknife_is_generalised_least_squares_without_each_group():
    sample, family = draw("gaussian")
    model = run(sample, family, q=1, reml=True)  # the first slope varies too
    others = [take(sample, sample.groups[0].codes != i) for i in range(sample.groups[0].count)]
    shifts = np.array([dense_gaussian(rest, model)[1] - model.beta for rest in others])
    variances = np.diag(widen_by_jackknife(sample, family, model, 0).cov_beta)
    assert_allclose(
        variances, np.maximum(linalg.norm(shifts, axis=0) ** 2, np.diag(model.cov_beta)), rtol=1e-4
    )
    assert variances[1] > 3 * model.cov_beta[1, 1]
