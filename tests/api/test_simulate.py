import numpy as np
import pandas as pd
import pytest

import mixedsel


def test_the_design_is_the_papers():
    data, truth = mixedsel.simulate(40_000, 8, rho=0.6, seed=1)
    x = data.iloc[:, 2:].to_numpy()
    sigma = 0.6 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    np.testing.assert_allclose(np.cov(x.T), sigma, atol=0.03)
    assert (truth.params.sum(), truth.variances.sum(), len(truth.ranef)) == (5, 3, 4000)
    assert set(truth.random_terms) < set(truth.fixed_terms)
    assert truth.scale == pytest.approx(truth.params @ sigma @ truth.params + 3)
    signal = truth.linear_predictor(data)
    assert signal.var() == pytest.approx(truth.scale, rel=0.05)
    assert (data["y"] - signal).var() == pytest.approx(truth.scale, rel=0.03)


def test_a_binary_response_follows_the_logit_link_in_further_rows_too():
    truth = mixedsel.simulate(100, 6, family="binomial").truth
    more = truth.sample(40_000, seed=1)
    chance = 1 / (1 + np.exp(-truth.linear_predictor(more)))
    assert (more["y"] - chance).groupby(pd.qcut(chance, 5), observed=True).mean().abs().max() < 0.02


def test_a_seed_fixes_the_data():
    pd.testing.assert_frame_equal(mixedsel.simulate(seed=3).data, mixedsel.simulate(seed=3).data)
    assert not mixedsel.simulate(seed=3).data.equals(mixedsel.simulate(seed=4).data)


@pytest.mark.parametrize(
    "options", [{"p": 4}, {"n_random": 6}, {"rho": 1}, {"snr": 0}, {"family": "poisson"}]
)
def test_impossible_designs_are_refused(options):
    with pytest.raises(mixedsel.MixedSelError, match=next(iter(options))):
        mixedsel.simulate(**options)
