"""With several factors: what the search finds, and the limits that it keeps."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from factor_designs import DESIGNS, dense_deviance, draw_codes, make_problem, no_poll, role, settings, study

from mixedsel._solver import FIXED, Engine, fit_adaptive, fit_as_written, fit_at
from mixedsel._solver.forms import several_factors
from mixedsel._solver.linalg import elimination
from mixedsel._solver.subsample import read_rows


def path(problem, **options):
    return fit_adaptive(problem, settings(**options), no_poll, lambda _: None)[0]


def draw(codes, p=6, seed=0, family="gaussian", slopes=(0.8, 0.8), **terms):
    """Correlated columns, of which three have effects. Column f varies by factor f, of the first two."""
    rng = np.random.default_rng(seed)
    codes = draw_codes(codes, rng, terms.pop("n", 300)) if isinstance(codes, str) else codes
    n = codes.shape[1]
    x = rng.normal(size=(n, p)) + 0.7 * rng.normal(size=(n, 1))
    eta = x[:, :3] @ [1, -1, 0.5] + sum(0.6 * rng.normal(size=n)[each] for each in codes)
    eta += sum(size * x[:, f] * rng.normal(size=n)[codes[f]] for f, size in enumerate(slopes))
    y = {"gaussian": eta + rng.normal(size=n), "binomial": eta > rng.logistic(size=n)}
    return make_problem(x, y[family] if family in y else rng.poisson(np.exp(eta / 3)), codes, family, **terms)


@pytest.mark.parametrize("design", ["crossed", "nested", "partly crossed"])
def test_solutions_are_the_best_of_all_subsets(design):
    problem, lambdas = draw(design, p=3, n=70), [60, 25, 10, 4, 1]
    deviances = {}
    for roles in itertools.product(range(5), repeat=3):
        fixed = tuple(j for j in range(3) if roles[j])
        slopes = [tuple(j for j in fixed if (roles[j] - FIXED) >> f & 1) for f in range(2)]
        deviances[(fixed, *slopes)] = dense_deviance(problem.sample, fixed, slopes)
    for model in fit_at(problem, settings(), lambdas, no_poll, lambda _: None)[0]:
        values = {
            roles: value + model.lam * (0.8 * len(roles[0]) + 0.2 * sum(map(len, roles[1:])))
            for roles, value in deviances.items()
        }
        assert -2 * model.llf == pytest.approx(deviances[model.roles], abs=1e-5)
        assert model.roles == min(values, key=values.get)


@pytest.mark.parametrize("design", ["three crossed", "four nested", "crossed within nested"])
def test_every_model_is_the_maximum_likelihood_fit_of_its_support(design):
    problem = draw(design, p=4, n=100)
    for model in path(problem):
        fixed, *slopes = model.roles
        assert -2 * model.llf == pytest.approx(dense_deviance(problem.sample, fixed, slopes), abs=1e-5)


@pytest.mark.parametrize(
    ("family", "update"),
    [("gaussian", "exact"), ("gaussian", "proximal"), ("binomial", "exact"), ("poisson", "exact")],
)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_objective_never_rises_and_the_hierarchy_holds(design, family, update):
    problem = draw(design, family=family)
    models = path(problem, update=update)
    assert all(model.converged for model in models) and len(models[-1].fixed_terms) >= 5
    for before, after in itertools.pairwise(models):
        values = [-2 * each.llf + after.lam * problem.size(each, 0.8) for each in (before, after)]
        assert values[1] < values[0] + 1e-4
        assert set(after.random_terms) <= set(after.fixed_terms)
        assert all((np.diag(effects.cov)[1:] > 0).all() for effects in after.random)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("design", ["crossed", "nested"])
def test_the_path_holds_the_true_model_with_each_slope_on_its_own_factor(design, family):
    for seed in range(3):
        problem, truth = study(design, seed, family)
        assert truth in [model.roles for model in path(problem, max_terms=6)]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_screening_keeps_the_path_with_columns_of_every_level(family):
    problem = study("crossed", 0, family, widths=(50, 50, 50))[0]
    problem = replace(problem, terms=problem.terms.with_slopes(np.zeros((2, 150), bool)))
    screened, whole = (
        [model.roles for model in path(problem, max_terms=12, local_search=False, **control)]
        for control in ({"screen_size": 4}, {"screening": False})
    )
    assert screened == whole


def test_a_slope_enters_only_where_it_is_allowed_and_stays_where_it_is_kept():
    may_vary = [[False, True, True, True], [True, False, True, True]]
    models = path(draw("crossed", p=4, may_vary=may_vary, least=(0, 0, 0, role(1))))
    assert all(
        0 not in first and 1 not in second and 3 in second for _, first, second in (m.roles for m in models)
    )


def test_a_factor_without_an_intercept_can_gain_a_slope():
    models = path(draw("crossed", intercepts=[False, True]), max_terms=3)
    assert len(models[0].random[0].columns) == 0 and models[-1].random[0].columns[0] == 0


def test_an_interaction_enters_with_its_null_parents():
    rng = np.random.default_rng(0)
    codes, x = draw_codes("three crossed", rng, 300), rng.normal(size=(300, 8))
    x[:, 7] = x[:, 0] * x[:, 1]
    y = x[:, 7] + rng.normal(size=300) + sum(rng.normal(size=300)[each] for each in codes)
    assert path(make_problem(x, y, codes, parents={7: (0, 1)}), max_terms=3)[1].roles[0] == (0, 1, 7)


def test_centred_slopes_do_not_depend_on_the_origin():
    problem = draw("nested and crossed")
    moved = replace(problem, sample=replace(problem.sample, x=problem.sample.x + 2000))
    near, far = (path(each, centred_slopes=True, max_terms=4) for each in (problem, moved))
    assert [model.roles for model in near] == [model.roles for model in far] and far[-1].n_slopes >= 2
    np.testing.assert_allclose([model.llf for model in near], [model.llf for model in far], atol=1e-6)


def test_a_slope_far_from_zero_is_found_on_its_factor():
    problem = draw("crossed", p=3, n=1000, slopes=(0, 2), least=[FIXED] * 3)
    moved = replace(problem, sample=replace(problem.sample, x=problem.sample.x + np.array([0, 50, 0])))
    assert path(moved)[1].roles[1:] == ((), (1,))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_rows_of_zero_weight_change_nothing(family):
    problem = draw("nested and crossed", family=family)
    sample, codes = problem.sample, np.array([groups.codes for groups in problem.sample.groups])
    kept = (codes[0] != 1) & (codes[1] != 0) & (np.arange(300) % 7 > 0)
    weighted = replace(problem, sample=replace(sample, weights=kept * 1.0))
    recoded = np.array([np.unique(each[kept], return_inverse=True)[1] for each in codes])
    first, second = (
        path(each, max_terms=4, ridge=0.05)
        for each in (weighted, make_problem(sample.x[kept], sample.y[kept], recoded, family))
    )
    assert [model.roles for model in first] == [model.roles for model in second]
    assert first[-1].llf == pytest.approx(second[-1].llf, abs=1e-4)
    assert not first[-1].random[0].blups[1].any() and first[-1].random[0].blups[0].any()


def test_nearly_confounded_variances_converge():
    """Seven variances for 30 rows. With the estimated information alone, 17 of these fits creep."""
    problems = [draw("crossed within nested", 3, seed, n=30, least=[role(0, 1)] * 2) for seed in range(40)]
    assert sum(not fit_as_written(each, settings(max_iter=25), no_poll).converged for each in problems) <= 2


def test_nested_factors_leave_nothing_dense_in_any_order():
    rng = np.random.default_rng(0)
    codes = np.array([rng.permutation(3600 // size)[np.arange(3600) // size] for size in (2, 4, 12, 24)])
    for order in itertools.permutations(range(4)):
        level = codes[list(order)][:, rng.permutation(3600)]
        plan = elimination.Nesting(level, level.max(axis=1) + 1).plan(np.array([1, 3, 2, 1]))
        assert plan.n_dense == 0 and np.diff(plan.member_start).max() == 7


def test_a_costly_model_takes_clear_slopes_and_no_others():
    codes = np.random.default_rng(0).integers([[600], [510]], size=(2, 4000))
    problem = draw(codes, slopes=(0.8,), least=[FIXED] * 6, may_vary=[[True] * 6, [False] * 6])
    assert path(problem)[-1].roles[1] == (0,)
    assert path(problem, screening=False, max_moves=2)[-1].n_slopes == 2
    engine = Engine(problem, read_rows(problem, problem.rows, no_poll), settings(), no_poll)
    engine.move_to(engine.fit_changed([(0, role(0))]))
    assert engine.fit_changed([(4, role(0))]) is None


def test_the_search_keeps_the_dense_matrix_within_its_limit(monkeypatch):
    for module in (elimination, several_factors):
        monkeypatch.setattr(module, "MOST_DENSE", 500)
    problem = draw(np.random.default_rng(0).integers(260, size=(2, 3000)), p=3)
    assert path(problem)[-1].roles[1:].count(()) == 1
    engine = Engine(problem, read_rows(problem, problem.rows, no_poll), settings(), no_poll)
    assert engine.fit_changed([(0, role(0)), (1, role(1))]) is None
    assert engine.fit_changed([(0, role(0)), (1, role(0))]) is not None


def test_a_large_factorisation_can_be_interrupted():
    def poll():
        raise KeyboardInterrupt

    problem = draw(np.random.default_rng(0).integers(1500, size=(2, 4000)), p=3)
    with pytest.raises(KeyboardInterrupt):
        Engine(problem, read_rows(problem, problem.rows, no_poll), settings(), poll)


def test_paths_on_threads_agree_exactly():
    problem = draw("nested and crossed", p=20)
    with ThreadPoolExecutor(3) as pool:
        paths = [path(problem, max_terms=8), *pool.map(lambda _: path(problem, max_terms=8), range(3))]
    assert len({tuple(model.llf for model in models) for models in paths}) == 1
