"""With several factors: the likelihood, its derivatives, estimates and prices, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from factor_designs import (
    DESIGNS,
    draw_codes,
    indicators,
    linear_predictor,
    make_problem,
    no_poll,
    random_covariance,
    role,
    settings,
    with_ones,
)
from scipy import stats

from mixedsel._core.records import Groups
from mixedsel._solver import ABSENT, FIXED, Engine, Predictor, Units, fit_as_written, probe
from mixedsel._solver.linalg import dense as kernels
from mixedsel._solver.subsample import read_rows


@pytest.fixture(params=[8, 4, 2])
def lanes(request):
    kernels.limit_lanes(request.param)
    yield
    kernels.limit_lanes(8)


def draw(design, family="gaussian", n=150, **options):
    """Weighted, uncentred data. Term 0 varies by every factor, term 1 by the first, and term 2 is fixed."""
    rng = np.random.default_rng(1)
    codes = draw_codes(design, rng, n) if isinstance(design, str) else design
    n = codes.shape[1]
    x = rng.normal(size=(n, 7)) * [1, 2, 0.2, 1, 1, 5, 1] + [0, 1, 0.1, -1, 0, 1, 0.5]
    x[:, 4] = rng.normal(size=n)[codes[-1]]
    eta = x[:, :4] @ [1, 0.3, 2, 0.2] + 0.4 * x[:, 1] * rng.normal(size=n)[codes[0]]
    for each in codes:
        eta += 0.7 * (rng.normal(size=n)[each] + x[:, 0] * rng.normal(size=n)[each])
    weights = rng.uniform(0.5, 2, n)
    y = {
        "gaussian": eta + rng.normal(size=n) / np.sqrt(weights),
        "binomial": eta + rng.logistic(size=n) > 0,
        "poisson": rng.poisson(np.exp(eta / 2)),
        "negative_binomial": rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 0.5, n)),
        "gamma": np.exp(eta / 2) * rng.gamma(4, 0.25, n),
    }
    y = y.get(family, y["binomial"])
    options = {"least": (role(*range(len(codes))), role(0), FIXED)} | options
    return make_problem(x, y, codes, family, weights=weights if family == "gaussian" else None, **options)


class Dense:
    """An engine's model in the engine's own units, with every matrix written out."""

    def __init__(self, problem, ridge=0.0):
        self.engine = Engine(
            problem, read_rows(problem, problem.rows, no_poll), settings(ridge=ridge), no_poll
        )
        self.engine.restore(self.engine.snapshot(), 1.0)  # as pricing would, so that it refits nothing
        self.snapshot, self.sample = self.engine.snapshot(), problem.sample
        sample, self.n = problem.sample, len(problem.rows)
        self.weights, self.ridge = sample.weights / sample.weights.mean(), ridge * self.n
        centred = sample.x - np.average(sample.x, axis=0, weights=self.weights)
        self.x, self.z = (self._scaled(np.column_stack([a, np.ones(self.n)])) for a in (centred, sample.x))
        self.y = sample.y / np.sqrt(np.cov(sample.y, aweights=self.weights, ddof=0))
        columns = self.snapshot.column[self.snapshot.random_slot]
        self.blocks = [self.block(f, c) for f, c in zip(self.snapshot.random_factor, columns, strict=True)]

    def _scaled(self, a):
        return a / np.sqrt(np.average(a**2, axis=0, weights=self.weights))

    def block(self, factor, column):
        return indicators(self.sample, factor) * self.z[:, [column]]

    def solve(self, gamma):
        """V⁻¹, V⁻¹r, S, and V⁻¹ with β profiled out."""
        v = np.diag(1 / self.weights) + sum(g * z @ z.T for g, z in zip(gamma, self.blocks, strict=True))
        inverse, x = np.linalg.inv(v), self.x[:, self.snapshot.column]
        hessian = x.T @ inverse @ x + self.ridge * np.diag(self.snapshot.column >= 0)
        profiled = inverse - inverse @ x @ np.linalg.solve(hessian, x.T @ inverse)
        return inverse, profiled @ self.y, self.y @ profiled @ self.y, profiled


def check_derivatives(case, gamma):
    inverse, solved, squares, profiled = case.solve(gamma)
    value, gradient, _ = probe.derivatives(case.engine, gamma)
    log_det = np.log(case.weights).sum() - np.linalg.slogdet(inverse)[1]
    assert value == pytest.approx(log_det + case.n * np.log(squares), abs=1e-8)
    slopes = [np.sum(z * (inverse @ z)) - case.n / squares * np.sum((solved @ z) ** 2) for z in case.blocks]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-8, atol=1e-8)
    directions = np.array([z @ (solved @ z) for z in case.blocks])
    observed = probe.variance_sums(case.engine)[0]
    np.testing.assert_allclose(observed, directions @ profiled @ directions.T, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("ridge", [0, 0.1])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_objective_and_its_derivatives(design, ridge, lanes):
    case, rng = Dense(draw(design), ridge), np.random.default_rng(0)
    gamma = rng.uniform(0.1, 2, len(case.blocks))
    for some in (gamma, gamma * (np.arange(len(gamma)) % 2), gamma * (np.arange(len(gamma)) < 2), 0 * gamma):
        check_derivatives(case, some)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_information_in_the_variances_can_be_had_in_full(design):
    case = Dense(draw(design))
    gamma = np.random.default_rng(0).uniform(0.1, 2, len(case.blocks)) * (np.arange(len(case.blocks)) != 1)
    inverse = case.solve(gamma)[0]
    probe.derivatives(case.engine, gamma)
    expected = [[np.sum((a.T @ inverse @ b) ** 2) for a in case.blocks] for b in case.blocks]
    np.testing.assert_allclose(probe.variance_sums(case.engine, refined=True)[1], expected, rtol=1e-4)


@pytest.mark.parametrize("levels", [(60, 30), (280, 190)])
def test_a_dense_part_of_several_blocks(levels):
    codes = np.random.default_rng(0).integers(np.array(levels)[:, None], size=(2, 700))
    case = Dense(draw(codes, least=(role(0, 1), role(0, 1), role(0))))
    check_derivatives(case, np.array([0.5, 1, 0.3, 0, 0.1, 0.7, 0.2]))


def test_groups_that_touch_few_of_the_dense_effects():
    codes = np.random.default_rng(0).integers([[450], [250], [3]], size=(3, 700))
    case = Dense(draw(codes, least=(role(0, 1),)))
    check_derivatives(case, np.array([0.5, 1, 0.3, 0.1, 0.7]))


def test_more_effects_in_a_group_than_a_vector_holds(lanes):
    rng = np.random.default_rng(0)
    codes = draw_codes("nested and crossed", rng)
    case = Dense(make_problem(rng.normal(size=(150, 9)), rng.normal(size=150), codes, least=[role(0, 2)] * 9))
    check_derivatives(case, rng.uniform(0, 0.3, 21))


@pytest.mark.parametrize("intercepts", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_estimates(design, intercepts):
    n_factors = len(draw(design).sample.groups)
    problem = draw(design, intercepts=[intercepts] + [True] * (n_factors - 1))
    model, sample = fit_as_written(problem, settings(), no_poll), problem.sample
    assert model.converged and (model.random[0].columns[0] == -1) == intercepts
    v = model.scale * (np.diag(1 / sample.weights) + random_covariance(sample, model))
    x = with_ones(sample)[:, model.columns]
    cov = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    np.testing.assert_allclose(model.cov_beta, cov, atol=1e-10)
    np.testing.assert_allclose(model.beta, cov @ x.T @ np.linalg.solve(v, sample.y), atol=1e-9)
    assert model.llf == pytest.approx(stats.multivariate_normal(x @ model.beta, v).logpdf(sample.y), abs=1e-8)
    solved = np.linalg.solve(v, sample.y - x @ model.beta)
    for factor, effects in enumerate(model.random):
        scores = indicators(sample, factor).T @ (with_ones(sample)[:, effects.columns] * solved[:, None])
        np.testing.assert_allclose(effects.blups, scores @ effects.cov, atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_fit_is_a_maximum_with_exact_zeros(design):
    case = Dense(draw(design, least=(role(0, 1), role(0), role(0, 1), role(0, 1), FIXED, role(0, 1))))
    gamma = case.snapshot.variance_ratio
    gradient = probe.derivatives(case.engine, gamma)[1]
    assert case.snapshot.converged and (gamma == 0).any()
    assert np.abs(gradient * gamma).max() < 1e-3 and (gradient[gamma == 0] > 0).all()


def test_factors_without_any_effect_leave_least_squares():
    problem = draw("crossed", least=(FIXED, FIXED), intercepts=[False, False])
    model, root = fit_as_written(problem, settings(), no_poll), np.sqrt(problem.sample.weights)
    x = with_ones(problem.sample)[:, model.columns]
    np.testing.assert_allclose(
        model.beta, np.linalg.lstsq(x * root[:, None], problem.sample.y * root, None)[0]
    )
    assert [effects.blups.shape for effects in model.random] == [(g.count, 0) for g in problem.sample.groups]


@pytest.mark.parametrize("family", ["binomial", "probit", "cloglog", "poisson", "negative_binomial", "gamma"])
@pytest.mark.parametrize("design", ["three crossed", "nested and crossed"])
def test_pql_ends_at_the_fit_of_its_own_working_model(design, family):
    problem = draw(design, family, n=400, least=(role(0, 1), FIXED))
    model, sample, family = fit_as_written(problem, settings(), no_poll), problem.sample, problem.family
    assert model.converged
    eta = linear_predictor(sample, model)
    mean, slope = family.mean(eta), family.mean_slope(eta)
    working = eta + (sample.y - mean) / slope
    v = np.diag(family.variance(mean, model.theta) / slope**2) + random_covariance(sample, model)
    inverse, x = np.linalg.inv(model.scale * v), with_ones(sample)[:, model.columns]
    np.testing.assert_allclose(
        model.beta, np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ working), atol=1e-4
    )
    solved = inverse @ (working - x @ model.beta)
    for factor, effects in enumerate(model.random):
        for j, column in enumerate(effects.columns):
            z = indicators(sample, factor) * with_ones(sample)[:, [column]]
            np.testing.assert_allclose(effects.blups[:, j], effects.cov[j, j] * solved @ z, atol=1e-4)
            assert abs(np.sum(z * (inverse @ z)) - np.sum((solved @ z) ** 2)) * effects.cov[j, j] < 1e-3


@pytest.mark.parametrize("design", DESIGNS)
def test_a_columns_products(design, lanes):
    case = Dense(draw(design))
    inverse, solved, _, _ = case.solve(case.snapshot.variance_ratio)
    for factor in range(len(case.sample.groups)):
        for column in (1, 3, 4):
            _, b, c, xx, xr = probe.group_products(case.engine, factor, column)
            x, z = case.x[:, column], case.block(factor, column)
            np.testing.assert_allclose([xx, xr], [x @ inverse @ x, x @ solved], atol=1e-8)
            np.testing.assert_allclose([b, c], [solved @ z, x @ inverse @ z], atol=1e-8)


HALF_FILLED = np.array(np.divmod(np.flatnonzero(np.random.default_rng(0).random(1600) < 0.5), 40))


@pytest.mark.parametrize(
    ("design", "error"),
    [*((name, 0.15) for name in DESIGNS), (HALF_FILLED, 0.04), (np.arange(800) // [[40], [8], [4]], 0.05)],
)
def test_a_slopes_information_is_nearer_the_truth_the_more_groups_there_are(design, error, lanes):
    case = Dense(draw(design))
    inverse = case.solve(case.snapshot.variance_ratio)[0]
    for factor in range(len(case.sample.groups)):
        for column in (1, 3, 4):
            a, z = probe.group_products(case.engine, factor, column)[0], case.block(factor, column)
            assert a.sum() == pytest.approx(np.sum(z * (inverse @ z)), rel=error)


@pytest.mark.parametrize(("design", "outermost"), [("nested", 0), ("four nested", 1)])
def test_a_slopes_price_is_exact_on_the_outermost_factor(design, outermost):
    case = Dense(draw(design, least=(role(0, 1), FIXED)))
    gamma = case.snapshot.variance_ratio
    inverse, solved, squares, _ = case.solve(gamma)
    v, listed = np.linalg.inv(inverse), probe.prices(case.engine)
    slopes = [move for move in listed if move[1] == role(outermost) and move[3] > 0]
    assert slopes
    for column, _, change, ratio in slopes:
        z, x, residual = case.block(outermost, column), case.x[:, column], v @ solved
        new = np.linalg.inv(v + ratio * z @ z.T)
        left = residual @ new @ residual - (x @ new @ residual) ** 2 / (x @ new @ x)
        log_det = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(new)[1]
        assert change == pytest.approx(log_det + case.n * np.log(left / squares), abs=1e-7)


@pytest.mark.parametrize("ridge", [0, 0.1])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_prices_of_fixed_effects_are_exact(design, ridge):
    case = Dense(draw(design, start=[0, 1, 2, 3, 4, 5, 7]), ridge)
    inverse, solved, squares, _ = case.solve(case.snapshot.variance_ratio)
    prices = {term: change for term, new, change, _ in probe.prices(case.engine) if new == FIXED}
    for term, columns in ((3, [3]), (4, [4]), (5, [5, 6])):
        x = case.x[:, columns]
        fall = solved @ x @ np.linalg.solve(x.T @ inverse @ x + case.ridge * np.eye(len(columns)), solved @ x)
        assert prices[term] == pytest.approx(case.n * np.log1p(-fall / squares), abs=1e-7)


@pytest.mark.parametrize("design", DESIGNS)
def test_cross_products(design):
    case = Dense(draw(design))
    products, terms = case.engine.cross_products([4, 6])
    a = np.column_stack([case.x[:, terms], case.y])
    np.testing.assert_allclose(products, a.T @ case.solve(case.snapshot.variance_ratio)[0] @ a, atol=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_fold_that_misses_levels_predicts_as_a_fit_of_its_rows_alone(design):
    problem = draw(design)
    sample, codes = problem.sample, np.array([groups.codes for groups in problem.sample.groups])
    train = (codes[0] != 0) & (codes[1] != codes[1].max())
    engine = Engine(problem, read_rows(problem, np.flatnonzero(train), no_poll), settings(), no_poll)
    known = [np.unique(each[train]) for each in codes]
    recoded = [np.where(np.isin(c, k), np.searchsorted(k, c), -1) for c, k in zip(codes, known, strict=True)]
    alone = make_problem(
        sample.x[train],
        sample.y[train],
        np.array(recoded)[:, train],
        least=problem.least_role,
        weights=sample.weights[train],
    )
    other = Engine(alone, read_rows(alone, alone.rows, no_poll), settings(), no_poll)
    model = Units(alone, other).model(other.snapshot(), None)
    new = replace(sample, groups=tuple(Groups(c, len(k)) for c, k in zip(recoded, known, strict=True)))
    expected = [linear_predictor(new, model), with_ones(new)[:, model.columns] @ model.beta]
    np.testing.assert_allclose(Predictor(other, new, problem.rows)(), expected, atol=1e-9)
    np.testing.assert_allclose(Predictor(engine, sample, problem.rows)(), expected, atol=1e-4)


@pytest.mark.parametrize("design", ["crossed", "four nested", "nested and crossed"])
def test_changed_roles_give_the_fit_of_those_roles(design):
    problem = draw(design, least=(role(1),))
    engine = Engine(problem, read_rows(problem, problem.rows, no_poll), settings(), no_poll)
    units = Units(problem, engine)
    for changes in ([(0, role(0, 1)), (1, role(1)), (2, FIXED)], [(2, ABSENT), (1, role(0))]):
        snapshot = engine.fit_changed(changes)
        engine.move_to(snapshot)
        roles = np.zeros(7, np.intp)
        roles[snapshot.term[1:]] = snapshot.role[1:]
        assert all(roles[term] == new for term, new in changes)
        written = fit_as_written(replace(problem, least_role=roles), settings(), no_poll)
        assert units.model(snapshot, None).roles == written.roles
        assert units.model(snapshot, None).llf == pytest.approx(written.llf, abs=1e-6)
