"""On wide data, a path that sweeps a working set against one that prices every term at every move."""

import numpy as np
import pytest

from mixedsel import Control, fit, fit_path, simulate


def wide(seed, family):
    data = simulate(400, 1200, n_groups=40, family=family, seed=seed).data
    data["site"] = np.random.default_rng(seed).choice(list("abcd"), 400)
    if family == "gaussian":
        data["y"] += 1.5 * (data["site"] == "b")
    return data


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("seed", range(3))
def test_the_working_set_misses_no_term_that_matters(seed, family):
    data = wide(seed, family)
    quick, full = (
        fit("y ~ . | group", data, family, select="ebic", control=Control(screening=screening))
        for screening in (True, False)
    )
    assert quick.formula == full.formula and len(quick.fixed_terms) > 2


def test_a_term_that_shows_only_once_another_has_entered_is_found():
    data, rng = simulate(400, 1200, n_fixed=0, n_random=0, seed=5).data, np.random.default_rng(6)
    signal = rng.normal(size=400)
    data["x7"] = 0.8 * signal + 0.6 * data["x900"]  # so x900 is unrelated to y, until x7 is in
    data["y"] = 0.3 * data["y"] + signal
    path = fit_path("y ~ . + (1 | group)", data, max_terms=2, local_search=False)
    assert sorted(path[-1].fixed_terms) == ["x7", "x900"]


def test_threads_change_nothing():
    data = wide(0, "gaussian")
    one, two = (fit("y ~ . | group", data, select="cv", n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one.params.equals(two.params) and one.tuning.equals(two.tuning)
