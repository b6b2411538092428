"""Henderson's equations and the jackknife with several factors, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from designs import LAYOUTS, columns, dense_effects, dense_gaussian, draw, fit, spread, take
from numpy.testing import assert_allclose

from mixedsel import MixedSelError
from mixedsel._refit import CrossCovariance, solve_henderson, widen_by_jackknife
from mixedsel._refit.inference import deletion

CASES = [(layout, (2, 1, 2)) for layout in LAYOUTS] + [
    ("nested", w) for w in [(1, 0, 2), (0, 2, 0), (0, 0, 0)]
]


@pytest.mark.parametrize(("layout", "widths"), CASES)
def test_conditional_covariances_are_those_of_the_joint_system(layout, widths):
    (sample, family), rng = draw(layout), np.random.default_rng(0)
    model = fit(sample, family, widths)
    sample = replace(sample, weights=sample.weights * (sample.groups[0].codes != 1))
    weights, (z, g) = sample.weights / model.scale, dense_effects(sample, model)
    information = (z.T * weights) @ z
    covariance = np.linalg.solve(np.eye(len(g)) + g @ information, g)
    sensitivity = covariance @ (z.T * weights) @ columns(sample, model.columns)

    found, start = solve_henderson(sample, model, weights), 0
    assert_allclose(found.information.toarray(), information, atol=1e-10)
    for factor, effects in enumerate(model.random):
        places = start + np.arange(effects.blups.size).reshape(effects.blups.shape)
        assert_allclose(
            found.conditional_cov[factor], covariance[places[:, :, None], places[:, None]], atol=1e-12
        )
        assert_allclose(found.sensitivity[factor], sensitivity[places], atol=1e-11)
        covariance[np.ix_(places.ravel(), places.ravel())] = 0
        start += places.size

    codes = [rng.integers(-2, each.count, 300) for each in sample.groups]  # many have never met
    values = [rng.normal(size=(300, len(effects.columns))) for effects in model.random]
    new = np.hstack(
        [spread(v, c, each.count) for v, c, each in zip(values, codes, sample.groups, strict=True)]
    )
    cross = CrossCovariance(model, found.information)
    assert_allclose(cross.variance(values, codes), (new @ covariance * new).sum(axis=1), atol=1e-12)
    assert not cross.variance(values, [codes[0], *(0 * each - 1 for each in codes[1:])]).any()


def test_the_information_may_lose_entries_that_nesting_would_imply():
    sample, family = draw("nested_and_crossed")
    model = fit(sample, family, (1, 1, 1))
    information = solve_henderson(sample, model, sample.weights).information.toarray()
    information[40:45, 45:] = information[45:, 40:45] = 0  # as a column that sums to zero would leave it
    information += 100 * np.eye(len(information))
    covariance = np.linalg.inv(np.linalg.inv(dense_effects(sample, model)[1]) + information)
    codes = [np.full(14, -1), np.arange(14) % 5, np.arange(14)]
    found = CrossCovariance(model, information).variance([np.ones((14, 1))] * 3, codes)
    assert_allclose(found, 2 * covariance[40 + codes[1], 45 + codes[2]], atol=1e-15)
    with pytest.raises(MixedSelError, match="has 59 random effects"):
        CrossCovariance(model, information[1:, 1:])


def test_one_factor_needs_no_information():
    sample, family = draw(lambda rng, n: [np.arange(n) // 8])
    assert solve_henderson(sample, fit(sample, family), sample.weights).information is None


def assert_is_jackknife(sample, family, model, factor):
    groups = sample.groups[factor]
    shifts = [
        dense_gaussian(take(sample, groups.codes != i), model)[1] - model.beta for i in range(groups.count)
    ]
    narrow = replace(model, cov_beta=1e-6 * model.cov_beta)
    variances = np.diag(widen_by_jackknife(sample, family, narrow, factor).cov_beta)
    assert_allclose(variances, np.square(shifts).sum(axis=0), rtol=1e-4)


@pytest.mark.parametrize(("layout", "widths"), CASES)
def test_the_jackknife_is_generalised_least_squares_without_each_group(layout, widths):
    sample, family = draw(layout, n=120)
    model = fit(sample, family, widths, method="reml")
    for factor in range(len(sample.groups)):
        assert_is_jackknife(sample, family, model, factor)


@pytest.mark.parametrize(
    ("setting", "value"), [("_MOST_INVERTED", 0), ("_BLAS_ADVANTAGE", 1e-3), ("CHUNK", 50)]
)
def test_every_route_of_the_jackknife_agrees(setting, value, monkeypatch):
    monkeypatch.setattr(deletion, setting, value)
    sample, family = draw(lambda rng, n: [rng.integers(30, size=n), rng.integers(12, size=n)], n=150)
    assert_is_jackknife(sample, family, fit(sample, family, (1, 1)), 1)
