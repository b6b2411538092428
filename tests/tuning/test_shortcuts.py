"""Tuning in a large design passes over only what cannot win."""

import numpy as np
import pytest

from mixedsel import fit, simulate
from mixedsel._tuning import shortcuts

DOT = "y ~ . | group"


@pytest.mark.parametrize("select", ["auto", "cv"])
@pytest.mark.parametrize("shape", [(1000, 500, 100), (17_000, 30, 50)])
def test_a_clear_model_is_chosen_with_less_work(shape, select, monkeypatch):
    data, truth = simulate(*shape[:2], n_groups=shape[2], snr=2, seed=1)
    quick = fit(DOT, data, select=select)
    monkeypatch.setattr(shortcuts, "_LARGE_DESIGN", np.inf)
    full = fit(DOT, data, select=select)
    assert quick.formula == full.formula and set(truth.fixed_terms) <= set(quick.fixed_terms)
    assert quick.params.to_numpy() == pytest.approx(full.params.to_numpy(), rel=1e-5)
    if select == "cv":
        assert len(quick.tuning.groupby(["alpha", "ridge"])) < len(full.tuning.groupby(["alpha", "ridge"]))
    else:
        assert "chance" in str(quick.summary()) and "cross-validation" in str(full.summary())


@pytest.mark.filterwarnings("ignore:The ridge has shrunk")
@pytest.mark.parametrize("select", ["auto", "cv"])
def test_many_weak_effects_behind_a_strong_one_still_get_their_ridge(select):
    data = simulate(400, 1300, n_fixed=0, n_random=0, rho=0.8, seed=2).data
    x = data.iloc[:, 2:].to_numpy()
    data["y"] += 6 * x[:, 1200] + 0.07 * x[:, :150].sum(axis=1)
    res = fit(DOT, data, select=select)
    assert res.ridge > 0 and "x1201" in res.fixed_terms and len(res.fixed_terms) > 15
