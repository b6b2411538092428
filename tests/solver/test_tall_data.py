"""Fits from the groups' cross-products, against the same fits from the rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import ShuffleSplit

from mixedsel import fit, fit_path, simulate
from mixedsel._core.cell_sums import merge, sum_cells
from mixedsel._solver import subsample

N = 6000


def test_sums_of_parts_merge_into_the_sums_of_the_whole():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3)) * [1, 1e-3, 0] + [0, 1e6, 7]
    cell, weights = np.sort(rng.choice([0, 1, 3], 300)), rng.uniform(0.5, 2, 300)
    y = rng.normal(size=300)
    parts = [np.flatnonzero(flags) for flags in (x[:, 0] > 1, x[:, 0] <= 1, x[:, 0] > 99)]
    sums = merge(
        [sum_cells(x, y, weights, r, np.searchsorted(cell[r], np.arange(5)), lambda: None) for r in parts]
    )
    values = np.column_stack([x - [0, 1e6, 7], y])
    for own in (0, 1, 3):
        rows, w = values[cell == own], weights[cell == own]
        assert sums.weight[own] == pytest.approx(w.sum())
        assert sums.mean[own] == pytest.approx(np.average(rows, 0, w) + np.array([0, 1e6, 7, 0]), rel=1e-13)
        scatter = np.cov(rows.T, aweights=w, ddof=0) * w.sum()
        assert (
            np.abs(sums.squares()[own] - scatter) <= 1e-6 * np.sqrt(np.outer(*[scatter.diagonal()] * 2))
        ).all()
    assert not sums.squares()[:, 2].any() and not sums.scatter[2].any() and sums.weight[2] == 0


def tall(kind):
    data, rng = simulate(N, 12, n_groups=15, seed=1).data, np.random.default_rng(2)
    if kind == "weights and offset":
        weights = rng.uniform(0.2, 3, N) * (data["group"] != data["group"][0])  # which empties a group
        return data, {"weights": weights, "offset": rng.normal(size=N)}
    changes = {
        "plain": {},
        "far from zero": {"x1": data["x1"] + 1e5, "x2": data["x2"] + 2000, "y": data["y"] + 1e6},
        "factor": {"f": pd.cut(data["y"] + 9 * rng.normal(size=N), 4, labels=list("abcd"))},
        "rare level": {"f": np.arange(N) == 5},
        "tiny groups": {"group": np.where(np.arange(N) < 3, np.array([-1, -2, -2] * 2000), data["group"])},
        "exact alias": {"x12": data["x1"] - data["x2"]},
    }
    return data.assign(**changes[kind]), {}


@pytest.fixture
def uses(monkeypatch):
    """Whether each attempt at summing was taken up."""
    seen, original = [], subsample._sum_rows

    def spy(*arguments):
        seen.append((sums := original(*arguments)) is not None)
        return sums

    monkeypatch.setattr(subsample, "_sum_rows", spy)
    return seen


def assert_same(first, second):
    assert first.formula == second.formula
    assert first.llf == pytest.approx(second.llf, abs=1e-5)
    assert np.abs((first.params - second.params) / first.bse).max() < 1e-3
    assert first.bse.to_numpy() == pytest.approx(second.bse.to_numpy(), rel=1e-3)


KINDS = ["plain", "weights and offset", "far from zero", "factor", "rare level", "tiny groups", "exact alias"]


@pytest.mark.parametrize("kind", KINDS)
def test_cross_validation_is_the_same_from_sums_as_from_rows(kind, uses, monkeypatch):
    data, more = tall(kind)
    summed = fit("y ~ . | group", data, select="cv", ridge=(0, 0.3), **more)
    assert uses == [True]
    monkeypatch.setattr(subsample, "_LEAST_ROWS", N + 1)
    read = fit("y ~ . | group", data, select="cv", ridge=(0, 0.3), **more)
    assert uses == [True]
    assert_same(summed, read)
    assert summed.tuning["loss"].min() == pytest.approx(read.tuning["loss"].min(), rel=1e-5)


@pytest.mark.parametrize("folds", [{"holdout": "groups"}, {"folds": ShuffleSplit(3, random_state=0)}])
def test_folds_may_empty_a_group_or_overlap(folds, uses, monkeypatch):
    data = tall("plain")[0]
    summed = fit("y ~ . | group", data, **folds)
    assert uses == [True]
    monkeypatch.setattr(subsample, "_LEAST_ROWS", N + 1)
    read = fit("y ~ . | group", data, **folds)
    assert_same(summed, read)
    assert summed.tuning["loss"].min() == pytest.approx(read.tuning["loss"].min(), rel=1e-5)


@pytest.mark.parametrize(("gap", "is_summed"), [(1e-2, True), (1e-3, True), (1e-5, False)])
def test_nearly_collinear_columns_keep_their_digits(gap, is_summed, uses):
    data, rng = simulate(N, 6, n_groups=15, seed=3).data, np.random.default_rng(4)
    difference = rng.normal(size=N)
    data = data.assign(twin=data["x1"] + gap * difference, y=data["y"] + difference)
    chosen = fit("y ~ . + (1 | group)", data, select="bic")
    assert uses == [is_summed] and {"x1", "twin"} <= set(chosen.fixed_terms)
    data["gap"] = (data["twin"] - data["x1"]) / gap  # the same model, well conditioned
    written = fit(chosen.formula.replace("twin", "gap"), data, select=None)
    assert chosen.llf == pytest.approx(written.llf, abs=1e-4)
    assert chosen.params["twin"] == pytest.approx(written.params["gap"] / gap, rel=1e-4)


def test_a_nearly_exact_fit_reads_the_rows(uses):
    data = simulate(N, 6, n_groups=15, seed=3).data
    data["y"] = data["x1"] + data["x2"] + 1e-5 * data["y"]
    path = fit_path("y ~ . + (1 | group)", data, max_terms=2)
    assert uses == [False]
    assert path[-1].llf == pytest.approx(fit("y ~ x1 + x2 + (1 | group)", data, select=None).llf, abs=1e-4)


def test_threads_change_nothing():
    data = tall("factor")[0]
    one, two = (fit("y ~ . | group", data, select="cv", n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one.params.equals(two.params) and one.tuning.equals(two.tuning)
