"""Terms that pay only together, and a criterion's choice against brute force."""

import itertools
import pickle

import dense
import numpy as np
import pandas as pd
import pytest

import mixedsel

WAYS = [{}, {"select": "cv"}, {"select": "ebic"}, {"lam": 15.0}]


def noise(seed, p, groups=40, size=8):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    data = pd.DataFrame(rng.normal(size=(len(g), p))).add_prefix("z")
    return rng, data.assign(g=g, y=rng.normal(size=groups)[g] + rng.normal(size=len(g)))


@pytest.mark.parametrize("options", [*WAYS, {"select": "bic", "local_search": False}])
@pytest.mark.parametrize("origin", [0, 2000])
def test_an_interaction_is_found_behind_two_null_main_effects(options, origin):
    _, data = noise(0, 60)
    data = data.assign(
        t=origin + np.tile(np.arange(8), 40), arm=np.array(["a", "b", "c", "d"])[data["g"] % 4]
    )
    data["y"] += 0.4 * (data["g"] % 4 - 1.5) * (data["t"] - origin - 3.5)
    assert {"t", "arm", "t:arm"} <= set(mixedsel.fit("y ~ . + t:arm + (1 | g)", data, **options).fixed_terms)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_one_interaction_is_found_among_hundreds(family):
    _, data = noise(1, 30, groups=80)
    data["y"] += 1.5 * data["z3"] * data["z17"]
    data["y"] = data["y"] > 0 if family == "binomial" else data["y"]
    data[["z3", "z17"]] += 10
    assert mixedsel.fit("y ~ .^2 + (1 | g)", data, family, select="ebic").fixed_terms == [
        "z3",
        "z17",
        "z3:z17",
    ]


def test_a_three_way_interaction_brings_all_six_lower_terms():
    _, data = noise(2, 40)
    data["y"] += data["z0"] * data["z1"] * data["z2"]
    assert len(mixedsel.fit("y ~ . + z0*z1*z2 + (1 | g)", data, select="ebic").fixed_terms) == 7


@pytest.mark.parametrize("options", WAYS)
def test_a_year_and_its_square_enter_together(options):
    _, data = noise(3, 60)
    data["year"] = 1990 + np.tile(np.arange(8), 40)
    data["y"] += 0.2 * (data["year"] - 1993.5) ** 2
    assert {"year", "I(year^2)"} <= set(
        mixedsel.fit("y ~ . + I(year^2) + (1 | g)", data, **options).fixed_terms
    )


@pytest.mark.parametrize("p", [10, 300, 5000])
@pytest.mark.parametrize("sign", [1, -1])
def test_near_copies_whose_difference_matters_enter_together(p, sign):
    rng, data = noise(4, p)
    gap = rng.normal(size=len(data))
    data["z7"] = 1e3 * sign * (data["z2"] + 0.05 * gap)
    data["y"] += gap
    assert mixedsel.fit_path("y ~ . + (1 | g)", data, max_terms=3).table["entered"][1] == "z2, z7"


def test_a_size_that_a_joint_move_skips_can_still_be_had():
    _, data = noise(5, 5)
    data["y"] += data["z0"] * data["z1"]
    formula = "y ~ . + z0:z1 + (1 | g)"
    path = pickle.loads(pickle.dumps(mixedsel.fit_path(formula, data)))
    assert path.table["n_fixed"].tolist()[:2] == [0, 3] and path.table["entered"][1] == "z0, z1, z0:z1"
    for size in (1, 2):
        best = max(
            mixedsel.fit(f"y ~ {' + '.join(names)} + (1 | g)", data, select=None).llf
            for names in itertools.combinations(data.columns[:5], size)
        )
        assert path.at(size=size).llf == pytest.approx(best) == mixedsel.fit(formula, data, size=size).llf
    assert len(mixedsel.fit(formula, data, select="bic", max_terms=2).fixed_terms) <= 2


def is_the_optimum(seed, n_main, n_products, slopes):
    """Correlated, off-centre columns with weak effects, so that the optimum is seldom the obvious model."""
    rng, group = np.random.default_rng(seed), np.arange(120) % 15
    x = (
        rng.normal(size=(120, n_main))
        + 1.5 * rng.normal(size=(120, 1))
        + rng.normal(size=n_main) * (not slopes)
    )
    pairs = rng.permutation(list(itertools.combinations(range(n_main), 2)))[:n_products]
    columns = np.column_stack([x, *(x[:, a] * x[:, b] for a, b in pairs)])
    t = columns.shape[1]
    effects = rng.normal(0, 0.25, t) * (rng.random(t) < 0.6) + slopes * rng.normal(0, 0.15, (15, t))[
        group
    ] * (rng.random(t) < 0.4)
    data = pd.DataFrame(columns).add_prefix("x")
    data = data.assign(
        group=group, y=(columns * effects).sum(1) + rng.normal(size=15)[group] + rng.normal(size=120)
    )
    subsets, name = dense.Subsets(data), ["bic", "aic"][seed % 2]
    least = min(
        subsets.deviance(roles) + (sum(roles) + 3) * {"bic": np.log(120), "aic": 2}[name]
        for roles in itertools.product(range(2 + slopes), repeat=t)
        if all(roles[a] and roles[b] for (a, b), role in zip(pairs, roles[n_main:], strict=True) if role)
    )
    terms = " + ".join([*data.columns[:n_main], *(f"x{a}:x{b}" for a, b in pairs)])
    result = mixedsel.fit(
        f"y ~ {terms} {'| group' if slopes else '+ (1 | group)'}", data, select=name, n_jobs=1
    )
    assert getattr(result, name) > least - 1e-3
    return getattr(result, name) < least + 1e-3


def test_a_criterion_finds_its_true_optimum_among_interactions():
    draws = [(4, 4, False)] * 22 + [(5, 3, False)] * 6 + [(3, 1, True)] * 22
    assert np.mean([is_the_optimum(seed, *shape) for seed, shape in enumerate(draws)]) >= 0.98
