"""Refits with several factors or covariance blocks, against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from designs import (
    LAYOUTS,
    all_blups,
    assert_matches_differences,
    dense_gaussian,
    dense_laplace,
    draw,
    fit,
    take,
    unfitted,
)
from numpy.testing import assert_allclose
from scipy import linalg

from mixedsel import Control, MixedSelError, MixedSelWarning
from mixedsel._core.records import Groups
from mixedsel._refit import warn_about_laplace
from mixedsel._refit.laplace import Prior
from mixedsel._refit.several_factors import fronts
from mixedsel._refit.several_factors.gaussian import JointGaussian
from mixedsel._refit.several_factors.laplace import JointLaplace
from mixedsel._refit.several_factors.system import JointDesign, JointPrecision, Loadings
from mixedsel._refit.working import standardise

GLMMS = ["binomial", "probit", "cloglog", "poisson", "gamma", "negative_binomial"]


def assert_is_maximum(sample, model):
    found = (model.llf, model.beta, model.cov_beta, all_blups(model))
    assert model.converged
    for value, expected in zip(found, dense_gaussian(sample, model), strict=True):
        assert_allclose(value, expected, atol=1e-8)
    rng = np.random.default_rng(0)
    for _ in range(8):
        moved = []
        for effects in model.random:
            free = effects.blocks[:, None] == effects.blocks
            assert not effects.cov[~free].any()
            root = np.linalg.cholesky(effects.cov + 1e-12 * np.eye(len(free)))
            root += 0.002 * rng.normal(size=free.shape) * free
            moved.append(replace(effects, cov=root @ root.T))
        assert dense_gaussian(sample, replace(model, random=tuple(moved)))[0] < model.llf


def assert_same_fit(one, other, tolerance=1e-5):
    assert one.converged and other.converged
    for value in (lambda m: m.llf, lambda m: m.beta, lambda m: m.cov_beta, all_blups):
        assert_allclose(value(one), value(other), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("method", "correlated"), [("ml", False), ("reml", True)])
def test_gaussian_fit_is_the_maximum_of_the_dense_likelihood(layout, method, correlated):
    sample, family = draw(layout)
    model = fit(sample, family, correlated=correlated, method=method)
    assert model.correlated == correlated
    assert_is_maximum(sample, model)


@pytest.mark.parametrize("n_factors", [1, 2])
@pytest.mark.parametrize("blocks", [[0, 0, 2], [0, 1, 0], [0, 1, 1]])
def test_correlations_are_estimated_within_blocks_only(n_factors, blocks):
    sample, family = draw("partly")
    sample = replace(sample, groups=sample.groups[:n_factors], x=sample.x + 1)
    form = (np.array(blocks), np.arange(2))[:n_factors]
    model = fit(sample, family, (3, 2), form, "reml")
    assert model.blocks[0].tolist() == blocks
    assert_is_maximum(sample, model)


@pytest.mark.parametrize(("name", "layout"), list(zip(GLMMS, [*LAYOUTS, "crossed"], strict=True)))
def test_laplace_likelihood_and_modes_match_scipys_densities(name, layout):
    sample, family = draw(layout, name)
    model = fit(sample, family, method="ml")
    llf, slope = dense_laplace(sample, family, model)
    assert model.converged and model.method == "Laplace" and not model.separated
    assert model.llf == pytest.approx(llf, abs=1e-5)
    assert slope < 1e-4


@pytest.mark.parametrize("reml", [False, True])
def test_gaussian_derivatives_match_finite_differences_even_at_a_zero_variance(reml):
    data = standardise(draw("nested")[0], unfitted([-1, 0], [[-1, 0], [-1], [-1]]), True)
    deviance = JointGaussian(data, data.y, reml)
    assert_matches_differences(deviance.expand(deviance.at(np.diag([0.9, 0.0, 0.4, 0.0])), exact=True))


@pytest.mark.parametrize("name", ["probit", "gamma", "negative_binomial"])
def test_laplace_derivatives_match_finite_differences(name):
    sample, family = draw("crossed", name, n=100)
    deviance = JointLaplace(standardise(sample, unfitted([-1], [[-1, 0], [-1]]), True), family)
    deviance.prior = Prior(np.zeros(1), 0.5)
    point = deviance.at(np.array([0.2]), -0.4, linalg.block_diag([[0.8, 0.0], [0.2, 0.4]], 0.0))
    assert_matches_differences(deviance.expand(point, exact=True))


def design_of(codes, widths, rng):
    ends = np.cumsum(widths)
    spans = [slice(end - width, end) for end, width in zip(ends, widths, strict=True)]
    groups = [Groups(each, each.max() + 1) for each in codes]
    return JointDesign(rng.normal(size=(len(codes[0]), ends[-1])), spans, groups, 1.0)


@pytest.mark.parametrize("widths", [(1, 1), (2, 3), (14, 1)])
def test_the_factor_matches_dense_algebra_where_some_updates_are_dense(widths, monkeypatch):
    monkeypatch.setattr(fronts, "_BATCH_PAIRS", 20)
    monkeypatch.setattr(fronts, "_REMEMBERED_PAIRS", 40)
    rng = np.random.default_rng(0)
    first = np.append(rng.integers(12, size=700), np.arange(12, 70))  # the later groups have one row each
    second = np.append(rng.integers(40 // widths[1], size=700), np.arange(58) % (40 // widths[1] + 2))
    design = design_of([first, second], widths, rng)
    batches, n = design.pattern.fronts.batches, design.pattern.fronts.n_effects
    assert {batch.dense for batch in batches if batch.near.size} == {True, False}
    loadings, weights = Loadings(design, 0.5 * np.eye(sum(widths))), rng.random(len(first))
    z = loadings.times(np.eye(n))
    whole, factor = np.eye(n) + (z.T * weights) @ z, JointPrecision(loadings, weights).cholesky
    inverse, rows = np.linalg.inv(whole), rng.integers(n, size=40)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    assert_allclose(factor.solve(np.eye(n)[:, rows]), inverse[:, rows], atol=1e-12)
    assert_allclose(factor.invert().entries(rows[:, None], np.arange(n)), inverse[rows], atol=1e-12)


@pytest.mark.parametrize(("divisors", "widths"), [((4, 1, 2000), (1, 1, 1)), ((2, 1), (3, 1))])
def test_nested_factors_take_storage_in_proportion_to_their_groups(divisors, widths):
    rng = np.random.default_rng(0)
    inner = rng.permutation(12_000) // 2
    plan = design_of([inner // each for each in divisors], widths, rng).pattern.fronts
    assert plan.storage_size <= sum(widths) * plan.n_effects


def test_too_many_crossed_effects_are_refused():
    sample, family = draw(lambda rng, n: [np.arange(n) // 2, (np.arange(n) + 1) // 2], n=26_000)
    with pytest.raises(MixedSelError, match="13,000 random effects outside the largest factor"):
        fit(sample, family, (1, 1))


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_the_order_of_rows_and_factors_and_the_start_change_nothing(name):
    sample, family = draw("nested_and_crossed", name)
    other = take(replace(sample, groups=sample.groups[::-1]), np.argsort(sample.y))
    turned = fit(other, family, (1, 2, 2), variance=30.0)
    assert_same_fit(fit(sample, family), replace(turned, random=turned.random[::-1]), 1e-4)


@pytest.mark.parametrize("name", ["gaussian", "binomial"])
def test_rows_of_zero_weight_and_groups_without_rows_count_for_nothing(name):
    sample, family = draw("crossed", name)
    kept = (np.arange(len(sample.y)) % 5 > 0) & (sample.groups[0].codes != 3) & (sample.groups[1].codes != 13)
    model = fit(
        replace(sample, weights=sample.weights * kept, x=np.where(kept[:, None], sample.x, 1e12)), family
    )
    rest = take(sample, kept)
    rest = replace(
        rest,
        groups=tuple(Groups(np.unique(g.codes, return_inverse=True)[1], g.count - 1) for g in rest.groups),
    )
    assert not model.random[0].blups[3].any() and not model.random[1].blups[13].any()
    present = [
        replace(e, blups=np.delete(e.blups, absent, 0))
        for e, absent in zip(model.random, (3, 13), strict=True)
    ]
    assert_same_fit(replace(model, random=tuple(present)), fit(rest, family))


@pytest.mark.parametrize(("name", "method"), [("gaussian", "REML"), ("poisson", "quadrature")])
def test_a_factor_without_random_effects_is_as_good_as_absent(name, method):
    sample, family = draw("crossed", name)
    model = fit(sample, family, (0, 1), method="reml" if family.is_linear else "ml")
    alone = take(replace(sample, groups=sample.groups[1:]), np.argsort(sample.groups[1].codes))
    assert model.method == method and model.random[0].blups.shape == (8, 0)
    assert_same_fit(model, fit(alone, family, (1,), method=method.lower()))


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_units_and_large_means_change_no_slope_of_a_correlated_model(name):
    sample, family = draw("crossed", name)
    plain, moved = fit(sample, family), fit(replace(sample, x=1e-6 * (sample.x + 1e7)), family)
    assert moved.converged and moved.llf == pytest.approx(plain.llf, abs=1e-5)
    for one, other in zip(moved.random, plain.random, strict=True):
        assert_allclose(one.cov[1, 1] * 1e-12, other.cov[1, 1], rtol=1e-4)


def test_uncorrelated_slopes_of_a_column_far_from_zero_reach_the_higher_maximum():
    sample, family = draw("crossed", n=400)
    slopes = np.random.default_rng(1).normal(0, 4, 8)[sample.groups[0].codes]
    sample = replace(sample, y=sample.y + slopes * sample.x[:, 0], x=sample.x + 2000)
    model = fit(sample, family, correlated=False)
    assert model.converged and model.random[0].cov[1, 1] > 1
    assert model.llf == pytest.approx(dense_gaussian(sample, model)[0], abs=1e-4)


def test_aliased_columns_are_left_out_of_every_factor():
    sample, family = draw("crossed")
    model = fit(replace(sample, x=sample.x[:, :1] * [1, 3] - 2), family, (3, 3))
    assert [each.columns.tolist() for each in (model, *model.random)] == [[-1, 0]] * 3
    assert model.llf == pytest.approx(fit(sample, family, k=2).llf)


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_a_variance_at_the_boundary_is_exactly_zero(name):
    sample, family = draw("crossed", name, n=60)
    copies = take(sample, np.tile(np.arange(60), 4))
    copies = replace(copies, groups=(copies.groups[0], Groups(np.repeat(np.arange(4), 60), 4)))
    model = fit(copies, family, variance=1.0)
    assert model.converged and model.random[0].cov.all()
    assert not model.random[1].cov.any() and not model.random[1].blups.any()


@pytest.mark.parametrize("noise", [1e-4, 1e-9, 0.0])
@pytest.mark.parametrize("layout", ["crossed", "nested"])
def test_a_vanishing_residual_keeps_its_digits_or_is_reported(layout, noise):
    (sample, family), rng = draw(layout), np.random.default_rng(1)
    y = sum(rng.normal(size=each.count)[each.codes] for each in sample.groups) + sample.offset
    model = fit(replace(sample, y=y + rng.normal(0, noise * sample.weights**-0.5)), family, (1, 1, 1))
    assert model.converged == (noise > 1e-6)
    assert not model.converged or np.sqrt(model.scale) == pytest.approx(noise, rel=0.15)


def test_separation_is_held_finite():
    sample, family = draw("crossed", "binomial")
    marked = (sample.y == 0) & (np.arange(len(sample.y)) % 4 == 0)
    model = fit(replace(sample, x=np.column_stack([sample.x[:, 0], marked])), family, (1, 1))
    assert model.separated and model.converged and -30 < model.beta[2] < -2


def test_running_out_of_steps_is_not_convergence():
    assert not fit(*draw("crossed"), max_iter=1).converged


def test_refusals_name_the_factor_and_the_fix():
    with pytest.raises(MixedSelError, match=r"has 2, on 2 grouping factors\. Use method='laplace'"):
        fit(*draw("crossed", "poisson"), (1, 1), method="quadrature")
    sample, family = draw(lambda rng, n: [rng.integers(20, size=n), rng.integers(2, size=n)])
    with pytest.raises(MixedSelError, match="factor number 2 needs at least 3 groups, and there are 2"):
        fit(sample, family, (3, 3))
    assert fit(sample, family, (3, 3), (np.zeros(3, int), np.array([0, 0, 2]))).converged


def test_a_poor_laplace_fit_is_noticed_whichever_factor_varies():
    sample, family = draw(lambda rng, n: [rng.integers(5, size=n), np.arange(n) // 2], "binomial", n=400)
    rng = np.random.default_rng(0)
    sample = replace(
        sample, y=1.0 * (rng.logistic(np.repeat(rng.normal(0, 3, 200), 2)) > 0), weights=np.ones(400)
    )
    with pytest.warns(MixedSelWarning, match="Laplace approximation is poor"):
        warn_about_laplace(sample, family, fit(sample, family, (0, 1)), Control())
    warn_about_laplace(sample, family, fit(sample, family, (1, 1)), Control())
