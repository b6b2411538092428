"""Profile bounds and degrees of freedom, against closed forms and direct minimisation."""

from dataclasses import replace

import numpy as np
import pytest
from designs import dense_gaussian, draw, fit
from numpy.testing import assert_allclose
from references import dataset
from scipy import optimize, stats

import mixedsel
from mixedsel import Control, MixedSelError
from mixedsel._design import build_design
from mixedsel._families import resolve_family
from mixedsel._refit import profile_bounds, satterthwaite, variance_rows

CUTOFF = stats.chi2.ppf(0.9, 1)


def one_factor(name="gaussian", n=80, **options):
    return draw(lambda rng, n: [np.arange(n) // 8], name, n=n, **options)


def bounds_of(sample, family, model):
    return profile_bounds(sample, family, model, 0.9, Control())


def dense_rise(sample, model, row, held):
    """The rise in deviance with one of (sd, sd, correlation, σ) held."""

    def deviance(free):
        a, b, correlation, sigma = np.insert(free, row, held)
        cov = np.array([[a * a, a * b * correlation], [a * b * correlation, b * b]])
        moved = replace(model, random=(replace(model.random[0], cov=cov),), scale=sigma**2)
        return 2 * (model.llf - dense_gaussian(sample, moved)[0])

    limits = np.delete([(0, 20), (0, 20), (-1, 1), (0.1, 20)], row, axis=0)
    estimates = np.array([each.sdcor for each in variance_rows(model, resolve_family("gaussian"))])
    if row < 2 and held > 0:  # nearly perfect correlation makes the two standard deviations move together
        estimates[:2] *= held / estimates[row]
    return optimize.minimize(
        deviance, np.delete(estimates, row), bounds=limits, method="SLSQP", tol=1e-10
    ).fun


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SciPy 1.11's SLSQP, by rounding
@pytest.mark.parametrize(("seed", "shift"), [(0, 0.0), (1, 0.0), (2, 5.0)])
def test_the_deviance_rises_by_the_cutoff_at_each_bound_short_of_a_limit(seed, shift):
    sample, family = one_factor(seed=seed)
    slopes = np.random.default_rng(seed).normal(0, 0.5 * seed, 10)[sample.groups[0].codes]
    sample = replace(sample, y=sample.y + slopes * (1 + sample.x[:, 0]), x=sample.x + shift)
    model = fit(sample, family)
    for row, pair in enumerate(bounds_of(sample, family, fit(sample, family, method="reml"))):
        for bound in pair:
            rise = dense_rise(sample, model, row, bound)
            assert rise < CUTOFF if bound in (0, 1, -1) else rise == pytest.approx(CUTOFF, abs=1e-4)


def test_sigma_has_the_bounds_of_a_plain_regression_without_random_effects():
    sample, family = one_factor()
    model = fit(sample, family, (0,))
    ratios = model.scale / bounds_of(sample, family, model)[0] ** 2
    assert ratios[0] > 1 > ratios[1]
    assert_allclose(80 * (ratios - 1 - np.log(ratios)), CUTOFF, atol=1e-4)
    assert satterthwaite(sample, model).df(np.eye(3)) == pytest.approx(80)


def test_a_variance_at_zero_leaves_it_when_sigma_is_held_low():
    family = resolve_family("gaussian")
    sample = build_design("Yield ~ 1 + (1 | Batch)", dataset("Dyestuff2"), family).sample
    model = fit(sample, family, (1,), k=1)
    means = np.bincount(sample.groups[0].codes, sample.y) / 5
    between, within = 5 * means.var() * 6, ((sample.y - means[sample.groups[0].codes]) ** 2).sum()

    def deviance(scale):
        whole = max(between / 6, scale)
        return 24 * np.log(scale) + within / scale + 6 * np.log(whole) + between / whole

    level = stats.chi2.cdf(25, 1)
    sigma = profile_bounds(sample, family, model, level, Control())[1]
    assert not model.random[0].cov.any() and sigma[0] ** 2 < between / 6
    assert_allclose([deviance(each**2) - deviance(model.scale) for each in sigma], 25, atol=1e-4)


@pytest.mark.parametrize(("name", "method"), [("negative_binomial", "laplace"), ("gamma", "quadrature")])
def test_a_glmm_with_a_dispersion_has_a_lower_bound_of_zero_where_the_likelihood_ratio_says(name, method):
    sample, family = one_factor(name)
    model = fit(sample, family, (1,), method=method)
    ratio = 2 * (model.llf - fit(sample, family, (0,)).llf)
    narrow, wide = (
        profile_bounds(sample, family, model, stats.chi2.cdf(ratio * by, 1), Control())
        for by in (0.999, 1.001)
    )
    estimates = [row.sdcor for row in variance_rows(model, family)]
    assert len(estimates) == 1 + family.has_scale and wide[0, 0] == 0 < narrow[0, 0] < 0.05
    assert (narrow[:, 0] < estimates).all() and (estimates < narrow[:, 1]).all()


def test_gammas_scale_has_the_bounds_of_its_own_density():
    sample, family = one_factor("gamma")
    model = fit(sample, family, (0,), k=0)
    for sigma in bounds_of(sample, family, model)[0]:
        shape = sample.weights / sigma**2
        llf = stats.gamma.logpdf(sample.y, shape, scale=np.exp(sample.offset) / shape).sum()
        assert 2 * (model.llf - llf) == pytest.approx(CUTOFF, abs=1e-4)


def test_bounds_and_degrees_of_freedom_follow_the_units():
    sample, family = draw("crossed")
    other = replace(sample, x=sample.x * 1e5, y=sample.y * 1e-4, offset=sample.offset * 1e-4)
    plain, scaled = (fit(each, family, (2, 1)) for each in (sample, other))
    units = np.array([1e-4, 1e-9, 1, 1e-4, 1e-4])[:, None]
    assert_allclose(bounds_of(other, family, scaled) / units, bounds_of(sample, family, plain), atol=1e-5)
    expected = satterthwaite(sample, plain).df(np.eye(3))
    assert_allclose(satterthwaite(other, scaled).df(np.eye(3)), expected, rtol=1e-3)


def test_rows_list_each_blocks_variances_before_its_covariances():
    sample, family = draw("crossed", "poisson")
    model = fit(sample, family, (3, 1), (np.array([0, 1, 0]), np.arange(1)))
    rows = [(row.factor, row.effect, row.other) for row in variance_rows(model, family)]
    assert rows == [(0, 0, None), (0, 2, None), (0, 0, 2), (0, 1, None), (1, 0, None)]


def test_the_solvers_own_fit_has_the_degrees_of_freedom_of_its_refit(sleepstudy):
    result = mixedsel.fit("Reaction ~ Days + (1 + Days || Subject)", sleepstudy, select=None)
    training = result._training("a test")
    sample, own = training.design.sample, training.model
    refitted = fit(sample, training.family, correlated=False, k=2)
    found, expected = (satterthwaite(sample, each).df(np.eye(2)) for each in (own, refitted))
    assert_allclose(found, expected, rtol=1e-4)


def test_slopes_that_vary_about_a_centre_have_the_degrees_of_freedom_of_the_centred_column():
    sample, family = one_factor(n=240)
    centred = fit(sample, family, correlated=False)
    (effects,), back = centred.random, np.array([[1.0, -7, -7], [0, 1, 0], [0, 0, 1]])
    effects = replace(effects, cov=back[:2, :2] @ effects.cov @ back[:2, :2].T)
    model = replace(centred, random=(effects,), cov_beta=back @ centred.cov_beta @ back.T)
    found = satterthwaite(replace(sample, x=sample.x + 7), model).df(np.eye(3))
    assert len(variance_rows(model, family)) == 4
    assert_allclose(found, satterthwaite(sample, centred).df(back), rtol=1e-4)


def test_what_is_no_maximum_is_refused():
    sample, family = one_factor()
    model = fit(sample, family)
    with pytest.raises(MixedSelError, match="is not at one"):
        satterthwaite(sample, replace(model, scale=2 * model.scale))
    with pytest.raises(MixedSelError, match="for Gaussian models"):
        satterthwaite(sample, replace(model, method="Laplace"))
    with pytest.raises(MixedSelError, match="level must be"):
        profile_bounds(sample, family, model, 95, Control())
    with pytest.raises(MixedSelError, match="does not converge"):
        profile_bounds(sample, family, model, 0.95, Control(max_iter=1))
    sample, family = one_factor("binomial")
    sample = replace(sample, y=1.0 * (sample.x[:, 0] > 0))
    with pytest.raises(MixedSelError, match="is separated"):
        bounds_of(sample, family, fit(sample, family, (1,)))
