"""The likelihood, its derivatives and the move prices, against dense algebra and finite differences."""

import dense
import numpy as np
import pytest
from scipy import optimize

from mixedsel import Control, fit, simulate
from mixedsel._core.records import Groups, RandomPart, Sample, Terms
from mixedsel._families import resolve_family
from mixedsel._solver import FIXED, RANDOM, Problem, Settings, Units, Walk, probe
from mixedsel._solver.linalg import dense as kernels
from mixedsel._solver.subsample import read_rows

ABSENT = 0
#: Groups smaller and larger than the number of random effects, and one larger than a tile.
SIZES = [1, 2, 3, 3, 5, 8, 13, 40, 4, 2, 6, 7]


@pytest.fixture(params=[8, 4, 2], autouse=True)
def lanes(request):
    """Every vector width that the processor has."""
    kernels.limit_lanes(request.param)
    yield
    kernels.limit_lanes(8)


class Case:
    """Weighted, uncentred data, and an engine that stands a few moves down the path."""

    def __init__(self, ridge=0.0, update="exact", least=(0,) * 7, moves=4, start=None):
        rng = np.random.default_rng(3)
        self.group = np.repeat(np.arange(len(SIZES)), SIZES)
        self.n = len(self.group)
        self.x = rng.normal(size=(self.n, 7)) * [1, 3, 0.2, 1, 1, 5, 1] + [0, 2, 0.1, -1, 0, 1, 0.5]
        effects = rng.normal(size=(len(SIZES), 3))[self.group]
        self.weights = rng.uniform(0.5, 2, self.n)
        self.y = effects[:, 0] + self.x[:, 0] * (2 + effects[:, 1]) + self.x[:, 1] * (1 + effects[:, 2] / 3)
        self.y += 3 * self.x[:, 2] + rng.normal(size=self.n) / np.sqrt(self.weights)
        sample = Sample(self.x, self.y, self.weights, np.zeros(self.n), (Groups(self.group, len(SIZES)),))
        start = np.arange(8) if start is None else np.array(start)
        t = len(start) - 1
        terms = Terms(start, {}, True, (RandomPart(np.ones(t, bool), True),))
        problem = Problem(sample, terms, resolve_family("gaussian"), np.array(least[:t]), np.ones(t))
        settings = Settings(0.8, ridge, 100, False, Control(update=update))
        walk = Walk(problem, read_rows(problem, problem.rows, lambda: None), settings, lambda: None)
        for _ in range(moves):
            walk.step()
        self.engine, self.snapshot = walk.engine, walk.engine.snapshot()
        self.model = Units(problem, walk.engine).model(self.snapshot, None)
        self.mean = np.average(self.x, axis=0, weights=self.weights)
        self.sd = np.sqrt(np.average((self.x - self.mean) ** 2, axis=0, weights=self.weights))
        self.size = np.hypot(self.mean, self.sd) * np.sqrt(self.weights.mean())  # γ in the engine is γ size²
        self.ridge = ridge * self.weights.sum()
        self.full = np.column_stack([self.x, np.ones(self.n)])  # column -1 is the intercept
        self.beta, self.gamma = np.zeros(8), np.zeros(8)
        self.beta[self.model.columns] = self.model.beta
        self.gamma[self.model.random[0].columns] = np.diag(self.model.random[0].cov) / self.model.scale

    def objective(self, beta, gamma):
        shrinkage = self.ridge * np.sum((beta[:7] * self.sd) ** 2)
        return dense.objective(self.y, self.full, beta, self.full, gamma, self.group, self.weights, shrinkage)

    def best_beta(self, gamma):
        columns, beta = self.model.columns, np.zeros(8)
        solved = np.linalg.solve(dense.covariance(self.full, gamma, self.group, self.weights), self.full)[
            :, columns
        ]
        hessian = solved.T @ self.full[:, columns] + self.ridge * np.diag(np.append(self.sd, 0)[columns] ** 2)
        beta[columns] = np.linalg.solve(hessian, solved.T @ self.y)
        return beta

    def change(self, column, new_beta, new_gamma):
        """The change in the objective when one centred column's block is set."""
        beta, gamma = self.beta.copy(), self.gamma.copy()
        beta[-1] -= np.dot(new_beta - beta[column], self.mean[column])
        beta[column], gamma[column] = new_beta, new_gamma
        return self.objective(beta, gamma) - self.objective(self.beta, self.gamma)

    def best_change(self, column, gamma):
        return optimize.minimize_scalar(lambda beta: self.change(column, beta, gamma), tol=1e-10).fun


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_the_objective_and_its_derivatives(ridge):
    case = Case(ridge, least=(RANDOM, RANDOM, FIXED, RANDOM, 0, 0, 0), moves=0)
    columns = case.snapshot.column[case.snapshot.random_slot]
    units = np.append(case.size, np.sqrt(case.weights.mean()))[columns] ** 2

    def profiled(ratios):
        gamma = np.zeros(8)
        gamma[columns] = ratios / units
        return case.objective(case.best_beta(gamma), gamma)

    here, there = np.array([0.7, 0.2, 1.5, 0.4]), np.array([0.1, 3.0, 0.0, 0.9])
    value, gradient, hessian = probe.derivatives(case.engine, here)
    assert probe.derivatives(case.engine, there)[0] - value == pytest.approx(profiled(there) - profiled(here))
    steps = 1e-5 * np.eye(4)
    slopes = [(profiled(here + step) - profiled(here - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-6)
    above, below = (
        np.array([probe.derivatives(case.engine, here + s)[1] for s in d]) for d in (steps, -steps)
    )
    np.testing.assert_allclose(hessian, (above - below) / 2e-5, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_the_estimates(ridge):
    case = Case(ridge)
    model = case.model
    assert len(model.random[0].columns) >= 3
    np.testing.assert_allclose(case.beta, case.best_beta(case.gamma), rtol=1e-9)
    plain = dense.objective(case.y, case.full, case.beta, case.full, case.gamma, case.group, case.weights)
    assert -2 * model.llf == pytest.approx(dense.deviance(plain, case.n), abs=1e-8)
    v = dense.covariance(case.full, case.gamma, case.group, case.weights)
    weighted = np.linalg.solve(v, case.y - case.full @ case.beta)
    blups = np.array([weighted[case.group == g] @ case.full[case.group == g] for g in range(len(SIZES))])
    np.testing.assert_allclose(
        model.random[0].blups, (blups * case.gamma)[:, model.random[0].columns], atol=1e-9
    )
    if not ridge:
        x = case.full[:, model.columns]
        np.testing.assert_allclose(model.cov_beta, model.scale * np.linalg.inv(x.T @ np.linalg.solve(v, x)))


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_exact_prices(ridge):
    case = Case(ridge)
    listed = probe.prices(case.engine)
    assert {role for _, role, _, _ in listed} == {ABSENT, FIXED, RANDOM}
    for column, role, change, ratio in listed:
        gamma = ratio / case.size[column] ** 2 if role == RANDOM else 0
        expected = case.change(column, 0, 0) if role == ABSENT else case.best_change(column, gamma)
        assert change == pytest.approx(expected, abs=1e-7)
        if role == RANDOM:
            others = np.geomspace(1e-3, 10, 5) / case.size[column] ** 2
            assert all(
                case.best_change(column, g) > change - 1e-5 for g in [*others, 0.9 * gamma, 1.1 * gamma]
            )


def test_the_joint_price_of_a_term_of_several_columns():
    case = Case(start=[0, 1, 2, 5, 7], least=(RANDOM, RANDOM, 0, 0), moves=0)
    prices = {term: change for term, role, change, _ in probe.prices(case.engine) if role == FIXED}
    for term, columns in ((2, [2, 3, 4]), (3, [5, 6])):
        found = optimize.minimize(lambda b, c=columns: case.change(c, b, 0), np.zeros(len(columns)), tol=1e-9)
        assert prices[term] == pytest.approx(found.fun, abs=1e-6)


def threshold(beta, gamma, lipschitz, lam, alpha):
    """The paper's hierarchical threshold, as a role."""
    gamma = max(gamma, 0)
    if beta**2 < 2 * lam * alpha / lipschitz and beta**2 + gamma**2 < 2 * lam / lipschitz:
        return ABSENT
    return FIXED if gamma**2 < 2 * lam * (1 - alpha) / lipschitz else RANDOM


def test_proximal_prices_are_the_papers_gradient_step_and_threshold():
    case = Case(update="proximal", moves=0)
    prices = {(column, role): (change, ratio) for column, role, change, ratio in probe.prices(case.engine)}
    unit = np.sqrt(np.cov(case.y, aweights=case.weights, ddof=0))
    roles = set()
    for column in range(7):
        beta_unit, gamma_unit, h = unit / case.sd[column], 1 / case.size[column] ** 2, 1e-6
        d_beta = (case.change(column, h * beta_unit, 0) - case.change(column, -h * beta_unit, 0)) / (2 * h)
        d_gamma = (case.change(column, 0, h * gamma_unit) - case.change(column, 0, -h * gamma_unit)) / (2 * h)
        fixed, ratio = prices[column, FIXED]
        lipschitz = d_beta**2 / (-2 * fixed)
        assert ratio == pytest.approx(max(-d_gamma / lipschitz, 0), rel=1e-4)
        random = prices.get((column, RANDOM), (fixed,))[0]
        assert case.change(column, -d_beta / lipschitz * beta_unit, ratio * gamma_unit) <= random + 1e-6
        for lam in np.geomspace(0.01, 100, 15):
            role = np.argmin([0, fixed + 0.8 * lam, random + lam])
            assert role == threshold(-d_beta / lipschitz, -d_gamma / lipschitz, lipschitz, lam, 0.8)
            roles.add(role)
    assert len(roles) == 3


@pytest.mark.parametrize("k", [3, 30, 150])
def test_wide_models_match_generalised_least_squares(k):
    """The factorisations change from the solver's own loops to BLAS as the model grows."""
    data = simulate(400, k, n_fixed=3, n_random=0).data
    result = fit("y ~ . + (1 | group)", data, select=None)
    x = np.column_stack([np.ones(400), data.iloc[:, 2:]])
    v = result.scale * dense.covariance(
        x[:, :1], result.cov_re.iloc[0, 0] / result.scale, data["group"].to_numpy()
    )
    cov = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    np.testing.assert_allclose(result.cov_params(), cov, atol=1e-10)
    np.testing.assert_allclose(result.params, cov @ x.T @ np.linalg.solve(v, data["y"]), atol=1e-9)


def screened(x, y, group, **control):
    """The fixed-effect prices of the absent columns that are priced, best score first, six moves down."""
    n, p = x.shape
    sample = Sample(
        np.ascontiguousarray(x), y, np.linspace(0.5, 2, n), np.zeros(n), (Groups(group, group[-1] + 1),)
    )
    terms = Terms(np.arange(p + 1), {}, True, (RandomPart(np.ones(p, bool), True),))
    problem = Problem(sample, terms, resolve_family("gaussian"), np.zeros(p, np.intp), np.ones(p))
    walk = Walk(
        problem,
        read_rows(problem, problem.rows, lambda: None),
        Settings(0.8, 0.0, 100, False, Control(**control)),
        lambda: None,
    )
    for _ in range(6):
        walk.step()
    active = set(walk.engine.snapshot().term)
    prices = [move for move in probe.prices(walk.engine) if move[1] == FIXED and move[0] not in active]
    return [move[0] for move in prices], [move[2] for move in prices]


@pytest.mark.parametrize("p", [31, 63, 607])
def test_screening_keeps_the_best_scores_wherever_a_column_stands(p):
    """Runs of 32 columns take the one-pass loop; the rest take the tiles that the tests above check."""
    rng, group = np.random.default_rng(p), np.repeat(np.arange(2 * len(SIZES)), 2 * SIZES)
    x = rng.normal(size=(len(group), p)) + rng.normal(size=p)
    slopes = 1 + 2 * rng.normal(size=(group[-1] + 1, 5))[group]
    y = (x[:, :5] * slopes).sum(axis=1) + rng.normal(size=len(group))
    every, prices = screened(x, y, group, screening=False)
    mirrored, mirrored_prices = screened(x[:, ::-1], y, group, screening=False)
    assert every == [p - 1 - column for column in mirrored]
    np.testing.assert_allclose(prices, mirrored_prices, rtol=1e-6, atol=1e-9)
    assert screened(x, y, group, screen_size=12)[0] == every[:12]
