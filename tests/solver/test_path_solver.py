"""What holds along a path, and at each of its solutions."""

import itertools

import dense
import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel import Control, MixedSelError, MixedSelWarning

DOT = "y ~ . | group"


def objective(table, lam, alpha=0.8):
    return -2 * table["llf"] + lam * (alpha * table["n_fixed"] + (1 - alpha) * table["n_random"])


def counts(seed, n=300, p=12):
    data, truth = mixedsel.simulate(n, p, n_fixed=3, n_random=1, seed=seed)
    return data.assign(y=np.random.default_rng(seed).poisson(np.exp(0.3 * truth.linear_predictor(data))))


@pytest.mark.parametrize("update", ["exact", "proximal"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negative_binomial"])
def test_the_objective_never_rises_and_the_hierarchy_holds(update, family):
    data = (
        counts(1) if family not in ("gaussian", "binomial") else mixedsel.simulate(300, 12, family=family)[0]
    )
    path = mixedsel.fit_path(DOT, data, family, control=Control(update=update))
    table = path.table
    assert table["lam"].is_monotonic_decreasing and table["converged"].all()
    assert table["n_fixed"].iloc[0] == 0 and path.stop_reason.startswith("exhausted")
    # PQL does not maximise the Laplace likelihood, so a term that adds next to nothing may not raise it.
    assert table["n_fixed"].iloc[-1] >= (12 if family == "gaussian" else 11)
    assert table["n_fixed"].diff().max() == 1
    assert (objective(table, table["lam"]) < objective(table.shift(), table["lam"]) + 1e-6)[1:].all()
    for result in path:
        assert set(result.random_terms) <= set(result.fixed_terms)
        assert (result.params != 0).all()
        assert (np.diag(result.cov_re)[1:] > 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_every_model_is_the_maximum_likelihood_fit_of_its_support(seed):
    data = mixedsel.simulate(150, 8, rho=0.7, seed=seed).data
    subsets = dense.Subsets(data)
    for result in mixedsel.fit_path(DOT, data):
        assert -2 * result.llf == pytest.approx(subsets.deviance(subsets.roles(result)), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shift", [0, 2])
def test_no_single_move_improves_a_solution_even_after_refitting(seed, shift):
    data = mixedsel.simulate(200, 7, seed=seed).data
    data.iloc[:, 2:] += shift
    subsets, path = dense.Subsets(data), mixedsel.fit_path(DOT, data, lambdas=[40, 15, 5, 2])
    for result in path:
        roles = subsets.roles(result)
        value = -2 * result.llf + result.lam * dense.penalty(roles, 0.8)
        for column, role in itertools.product(range(7), range(3)):
            moved = (*roles[:column], role, *roles[column + 1 :])
            assert subsets.deviance(moved) + result.lam * dense.penalty(moved, 0.8) > value - 1e-4


def test_local_search_finds_the_global_optimum_on_correlated_predictors():
    hits = {True: [], False: []}
    for p, seed in [(8, 0), (5, 1), (5, 2), (5, 3), (5, 4), (5, 5), (6, 6)]:
        data = mixedsel.simulate(100, p, n_fixed=3, n_random=2, rho=0.9, seed=seed).data
        every = dense.Subsets(data).everything()
        deviances, penalties = np.array([*every.values()]), np.array([dense.penalty(r, 0.8) for r in every])
        for local_search, found in hits.items():
            table = mixedsel.fit_path(DOT, data, local_search=local_search).table
            for lam in [*np.geomspace(0.5, 60, 20), *table["lam"].unique()]:
                found.append(objective(table, lam).min() < (deviances + lam * penalties).min() + 1e-4)
    assert np.mean(hits[True]) >= 0.95
    assert np.mean(hits[True]) > np.mean(hits[False]) + 0.05


@pytest.mark.parametrize("update", ["exact", "proximal"])
@pytest.mark.parametrize("seed", range(2))
def test_both_updates_recover_the_papers_design(update, seed):
    data, truth = mixedsel.simulate(1000, 1000, seed=seed)
    options = {"alpha": 0.8, "ridge": 0, "local_search": False, "control": Control(update=update)}
    result = mixedsel.fit(DOT, data, validation=truth.sample(1000, seed + 100), **options)
    assert set(result.fixed_terms) >= set(truth.fixed_terms) and len(result.fixed_terms) <= 6
    assert result.random_terms == truth.random_terms


@pytest.mark.parametrize("switch", ["screening", "sorting", "active_set"])
def test_the_heuristics_change_the_route_and_not_the_answer(switch):
    data, truth = mixedsel.simulate(600, 60, rho=0.7, seed=5)
    on, off = (
        mixedsel.fit_path(
            DOT, data, local_search=False, control=Control(screen_size=4, lambda_step=0.5, **{switch: value})
        )
        for value in (True, False)
    )
    assert on.table["entered"].tolist() != off.table["entered"].tolist()
    for path in (on, off):
        assert (path.at(lam=25).fixed_terms, path.at(lam=25).random_terms) == (
            truth.fixed_terms,
            truth.random_terms,
        )


def test_columns_beyond_one_panel_give_the_same_path():
    data = mixedsel.simulate(1200, 400, n_groups=600, seed=2).data
    wide = mixedsel.fit_path(DOT, data, max_terms=6)
    narrow = mixedsel.fit_path(DOT, data[["y", "group", *wide[-1].fixed_terms]], max_terms=6)
    assert wide.at(size=5).llf == pytest.approx(narrow.at(size=5).llf, abs=1e-6)


def test_given_lambdas_get_a_solution_each():
    data = mixedsel.simulate(300, 20, seed=1).data
    path = mixedsel.fit_path(DOT, data, lambdas=[3, 1e4, 12])
    assert path.table["lam"].tolist() == [1e4, 12, 3] and path[0].fixed_terms == []
    assert mixedsel.fit(DOT, data, lam=12).formula == path[1].formula
    with pytest.warns(MixedSelWarning, match="stopped before.*max_terms"):
        assert len(mixedsel.fit(DOT, data, lam=0.5, max_terms=4).fixed_terms) == 4


def test_size_gives_the_paths_best_model_of_that_size():
    data = mixedsel.simulate(300, 20, seed=1).data
    path = mixedsel.fit_path(DOT, data)
    for size in (0, 3, 7):
        assert mixedsel.fit(DOT, data, size=size).formula == path.at(size=size).formula
    with pytest.raises(MixedSelError, match="size=21"):
        mixedsel.fit(DOT, data, size=21)


@pytest.mark.parametrize(
    ("shape", "options", "reason"),
    [
        ((200, 30), {"max_terms": 4}, "max_terms"),
        ((200, 6), {}, "exhausted"),
        ((40, 300), {}, "saturation"),
        ((200, 30), {"control": Control(max_moves=3)}, "max_moves"),
    ],
)
def test_a_path_says_why_it_stops(shape, options, reason):
    path = mixedsel.fit_path(DOT, mixedsel.simulate(*shape).data, **options)
    assert path.stop_reason.startswith(reason) and np.isfinite(path.table["llf"]).all()


def test_a_long_binary_path_ends_at_separation():
    path = mixedsel.fit_path(DOT, mixedsel.simulate(100, 500, family="binomial").data, "binomial")
    assert path.stop_reason.startswith("separation") and np.isfinite(path[-1].params).all()


def test_a_slope_far_from_zero_is_found_at_its_better_maximum():
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(40), 25), rng.normal(size=1000)
    y = (1 + 2 * rng.normal(size=40)[group]) * x + rng.normal(size=40)[group] + rng.normal(size=1000)
    data = pd.DataFrame({"y": y, "x1": x + 50, "group": group})
    near_zero = mixedsel.fit("y ~ x1 + (1 | group)", data, select=None).llf
    written, chosen = mixedsel.fit(DOT, data, select=None), mixedsel.fit(DOT, data, select="cv")
    assert written.llf > near_zero + 100
    assert chosen.random_terms == ["x1"] and chosen.llf == pytest.approx(written.llf, abs=1e-5)
