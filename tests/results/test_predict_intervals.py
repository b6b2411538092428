import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning
from mixedsel._results.predict import linear

Z95 = stats.norm.ppf(0.975)


def draw(seed, n_groups=15, n=200):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"a": rng.normal(1, 1, n), "b": rng.normal(size=n), "g": rng.integers(n_groups, size=n)}
    )
    u = rng.normal(size=(n_groups, 2))[data["g"]]
    signal = 1 + u[:, 0] + (0.5 + 0.7 * u[:, 1] + 0.3 * u[:, 0]) * data["a"] - data["b"]
    data["w"], data["trials"] = rng.uniform(0.5, 2, n), rng.integers(1, 40, n)
    data["y"] = signal + rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(0.5 * signal))
    data["many"] = rng.poisson(np.exp(8 + 0.5 * signal))
    data["spread"] = rng.poisson(np.exp(1 + 0.5 * signal) * rng.gamma(2, 1 / 2, n))
    data["wait"] = np.exp(0.5 * signal) * rng.gamma(1.5, 1 / 1.5, n)
    data["wins"] = rng.binomial(data["trials"], stats.logistic.cdf(0.4 * signal - 1))
    data["hit"] = rng.binomial(1, stats.logistic.cdf(signal - 1))
    return data


def dense_variance(res, data, weights):
    """The variance of x'β + z'u from the joint covariance of u and the working response."""
    columns = data.assign(Intercept=1.0)
    x, z = columns[res.params.index].to_numpy(), columns[res.cov_re.index].to_numpy()
    g = data["g"].to_numpy()
    shared = (z @ res.cov_re.to_numpy() @ z.T) * (g[:, None] == g)
    inverse = np.linalg.inv(shared + np.diag(res.scale / weights))
    d = x - shared @ inverse @ x
    return np.diag(d @ res.cov_params().to_numpy() @ d.T + shared - shared @ inverse @ shared)


def link_sd(res, data, **options):
    table = res.predict(data, type="link", interval="confidence", **options)
    np.testing.assert_allclose(table["upper"] - table["fit"], table["fit"] - table["lower"])
    return ((table["upper"] - table["fit"]) / Z95).to_numpy()


def test_confidence_intervals_invert_hendersons_equations():
    data = draw(0)
    res = mixedsel.fit("y ~ a + b + (1 + a | g)", data, select=None, weights="w")
    x = np.column_stack([np.ones(len(data)), data["a"], data["b"]])
    both = np.hstack([x, *(x[:, :2] * (data[["g"]].to_numpy() == label) for label in range(15))])
    precision = both.T @ (both * data[["w"]].to_numpy()) / res.scale
    precision[3:, 3:] += np.kron(np.eye(15), np.linalg.inv(res.cov_re))
    np.testing.assert_allclose(
        link_sd(res, data) ** 2, np.diag(both @ np.linalg.solve(precision, both.T)), 1e-6
    )
    np.testing.assert_allclose(res.random_effects_cov[1], np.linalg.inv(precision[5:7, 5:7]))


def test_a_zero_variance_and_small_blocks_change_nothing(monkeypatch):
    monkeypatch.setattr(linear, "_BLOCK_CELLS", 170)
    data = draw(4)
    res = mixedsel.fit("y ~ a + b | g", data, select=None)
    assert res.singular
    np.testing.assert_allclose(link_sd(res, data) ** 2, dense_variance(res, data, np.ones(len(data))))


def test_perfectly_correlated_effects():
    data = draw(1)
    slopes = [np.polyfit(part["a"], part["y"], 1) for _, part in data.groupby("g")]
    own = np.vstack(slopes)[data["g"]]
    data["y"] += (own[:, 1] - own[:, 0]) * data["a"]
    res = mixedsel.fit("y ~ a + (1 + a | g)", data, select=None)
    assert res.singular and (np.diag(res.cov_re) > 0).all()
    np.testing.assert_allclose(link_sd(res, data) ** 2, dense_variance(res, data, np.ones(len(data))))


@pytest.mark.parametrize(
    ("response", "family", "working"),
    [
        ("count", "poisson", lambda mean, data, res: mean),
        (
            "cbind(wins, trials - wins)",
            "binomial",
            lambda mean, data, res: data["trials"] * mean * (1 - mean),
        ),
        ("wait", "gamma", lambda mean, data, res: np.ones(len(data))),
        ("spread", "negative_binomial", lambda mean, data, res: 1 / (1 / mean + 1 / res.theta)),
    ],
)
def test_a_glmm_uses_its_working_weights(response, family, working):
    data = draw(2)
    res = mixedsel.fit(f"{response} ~ a + b + (1 + a || g)", data, family, select=None)
    weights = np.asarray(working(res.fittedvalues, data, res))
    np.testing.assert_allclose(link_sd(res, data) ** 2, dense_variance(res, data, weights))
    inverse_link = stats.logistic.cdf if family == "binomial" else np.exp
    on_link = res.predict(data, type="link", interval="confidence")
    np.testing.assert_allclose(res.predict(data, interval="confidence"), inverse_link(on_link))


def test_new_groups_and_population_predictions():
    data = draw(0)
    res = mixedsel.fit("y ~ a + b + (1 + a | g)", data, select=None)
    x = np.column_stack([np.ones(len(data)), data["a"], data["b"]])
    fixed = np.diag(x @ res.cov_params().to_numpy() @ x.T)
    random = np.diag(x[:, :2] @ res.cov_re.to_numpy() @ x[:, :2].T)
    np.testing.assert_allclose(link_sd(res, data, random=False) ** 2, fixed)
    np.testing.assert_allclose(link_sd(res, data.assign(g=99)) ** 2, fixed + random)
    table = res.predict(data.assign(g=99), interval="prediction")
    np.testing.assert_allclose(table["upper"] - table["fit"], Z95 * np.sqrt(fixed + random + res.scale))
    pd.testing.assert_frame_equal(table, res.predict(data, random=False, interval="prediction"))


def test_units_do_not_change_the_intervals():
    data = draw(0)
    scaled = data.assign(a=data["a"] * 1e9, b=data["b"] * 1e-9)
    one, other = (mixedsel.fit("y ~ a + b + (1 + a | g)", d, select=None) for d in (data, scaled))
    np.testing.assert_allclose(link_sd(one, data), link_sd(other, scaled), rtol=1e-4)


def test_gaussian_prediction_intervals_cover():
    covered = {"known": [], "new": []}
    for seed in range(12):
        data = draw(seed, n_groups=160, n=2400)
        train = (data["g"] < 80) & (data.index < 1200)
        res = mixedsel.fit("y ~ a + b + (1 + a | g)", data[train], select=None)
        for kind, rows in (("known", data[(data["g"] < 80) & ~train]), ("new", data[data["g"] >= 80])):
            table = res.predict(rows, interval="prediction", level=0.9)
            covered[kind].append(rows["y"].between(table["lower"], table["upper"]).mean())
    assert 0.88 < np.mean(covered["known"]) < 0.92
    assert 0.88 < np.mean(covered["new"]) < 0.92


def test_the_noise_is_divided_by_each_rows_weight():
    data = draw(0)
    res = mixedsel.fit("y ~ a + b + (1 | g)", data, select=None, weights="w")
    table = res.predict(data, interval="prediction")
    variance = link_sd(res, data) ** 2
    np.testing.assert_allclose(((table["upper"] - table["fit"]) / Z95) ** 2, variance + res.scale / data["w"])
    pd.testing.assert_frame_equal(res.predict(interval="prediction"), table)
    with pytest.warns(MixedSelWarning, match="weight of 1"):
        table = res.predict(data.drop(columns="w"), interval="prediction")
    np.testing.assert_allclose(((table["upper"] - table["fit"]) / Z95) ** 2, variance + res.scale)


def binomial_cdf(inverse_link):
    return lambda y, eta, n, res: stats.binom.cdf(y, n, inverse_link(eta))


def negative_binomial_cdf(y, eta, n, res):
    return stats.nbinom.cdf(y, res.theta, res.theta / (res.theta + np.exp(eta)))


def mixed_cdf(res, rows, cdf, y, sizes):
    """P(Y ≤ y) by the midpoint rule on a fine grid of the linear predictor."""
    z = np.linspace(-7, 7, 14001)[:, None]
    eta = res.predict(rows, type="link").to_numpy() + z * link_sd(res, rows)
    return np.average(cdf(y, eta, sizes, res), axis=0, weights=stats.norm.pdf(z[:, 0]))


def known_and_new(data):
    return pd.concat([data.iloc[:4], data.iloc[:4].assign(g=99)])


@pytest.mark.parametrize(
    ("response", "family", "cdf"),
    [
        ("count", "poisson", lambda y, eta, n, res: stats.poisson.cdf(y, np.exp(eta))),
        ("many", "poisson", lambda y, eta, n, res: stats.poisson.cdf(y, np.exp(eta))),
        ("spread", "negative_binomial", negative_binomial_cdf),
        ("hit", "binomial", binomial_cdf(stats.logistic.cdf)),
        ("cbind(wins, trials - wins)", "binomial", binomial_cdf(stats.logistic.cdf)),
        ("cbind(wins, trials - wins)", "probit", binomial_cdf(stats.norm.cdf)),
        ("cbind(wins, trials - wins)", "cloglog", binomial_cdf(stats.gumbel_l.cdf)),
    ],
)
def test_discrete_bounds_are_quantiles_of_the_predictive_distribution(response, family, cdf):
    data = draw(3)
    res = mixedsel.fit(f"{response} ~ a + b + (1 + a || g)", data, family, select=None)
    rows = known_and_new(data)
    sizes = rows["trials"].to_numpy() if response.startswith("cbind") else 1
    table = res.predict(rows, interval="prediction", level=0.8)
    for bound, probability in (("lower", 0.1), ("upper", 0.9)):
        count = np.round(table[bound].to_numpy() * sizes)
        np.testing.assert_allclose(table[bound] * sizes, count)
        assert (mixed_cdf(res, rows, cdf, count - 1, sizes) < probability).all()
        assert (mixed_cdf(res, rows, cdf, count, sizes) >= probability).all()


def test_gamma_bounds_are_quantiles_of_the_predictive_distribution():
    def cdf(y, eta, weights, res):
        return stats.gamma.cdf(y, weights / res.scale, scale=np.exp(eta) * res.scale / weights)

    data = draw(3)
    res = mixedsel.fit("wait ~ a + b + (1 + a || g)", data, "gamma", select=None, weights="w")
    rows = known_and_new(data)
    table = res.predict(rows, interval="prediction")
    for bound, probability in (("lower", 0.025), ("upper", 0.975)):
        reached = mixed_cdf(res, rows, cdf, table[bound].to_numpy(), rows["w"].to_numpy())
        np.testing.assert_allclose(reached, probability, atol=1e-6)
    assert res.predict(rows.assign(a=np.nan), interval="prediction").isna().all(axis=None)


def test_prediction_intervals_are_refused_where_the_response_has_no_distribution():
    data = draw(3)
    counts = mixedsel.fit("count ~ a + (1 | g)", data, "poisson", select=None)
    with pytest.raises(MixedSelError, match="type='response'"):
        counts.predict(data, type="link", interval="prediction")
    quasi = mixedsel.fit("count ~ a + (1 | g)", data, "poisson", select=None, dispersion="estimate")
    with pytest.raises(MixedSelError, match="no distribution"):
        quasi.predict(data, interval="prediction")
    data["share"] = data["wins"] / data["trials"]
    shares = mixedsel.fit("share ~ a + (1 | g)", data, "binomial", select=None, weights="trials")
    with pytest.raises(MixedSelError, match="number of trials"):
        shares.predict(data[["a", "g"]], interval="prediction")
    with pytest.raises(MixedSelError, match="whole numbers"):
        shares.predict(data.assign(trials=2.5), interval="prediction")
