"""Samples with several grouping factors, and their models written out as dense matrices."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, stats

from mixedsel import Control
from mixedsel._core.records import Groups, Model, RandomEffects, Sample
from mixedsel._families import resolve_family
from mixedsel._refit import plain_method, refit

#: Each gives the factors' codes for n rows.
LAYOUTS = {
    "crossed": lambda rng, n: [rng.integers(8, size=n), rng.integers(14, size=n)],
    "nested": lambda rng, n: [(inner := rng.integers(36, size=n)) // 9, inner, inner // 3],
    "partly": lambda rng, n: [inner := rng.integers(30, size=n), (inner // 5 + (rng.random(n) < 0.1)) % 6],
    "nested_and_crossed": lambda rng, n: [
        inner := rng.integers(40, size=n),
        rng.integers(5, size=n),
        inner // 3,
    ],
    "crossed_within": lambda rng, n: [
        5 * (site := rng.integers(5, size=n)) + rng.integers(5, size=n),
        3 * site + rng.integers(3, size=n),
        site,
    ],
}


def respond(rng, family, mean, weights):
    return (
        1.0
        * {
            "gaussian": lambda: rng.normal(mean, weights**-0.5),
            "binomial": lambda: rng.binomial(weights.astype(int), mean) / weights,
            "poisson": lambda: rng.poisson(mean),
            "gamma": lambda: rng.gamma(3 * weights, mean / (3 * weights)),
            "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        }[family.name]()
    )


def draw(layout, name="gaussian", seed=0, n=240):
    """Two columns, weights and an offset. The intercept and the first column vary by every factor."""
    rng, family = np.random.default_rng(seed), resolve_family(name)
    codes = LAYOUTS.get(layout, layout)(rng, n)
    x, offset, weights = rng.normal(size=(n, 2)), 0.2 * rng.normal(size=n), 1.0 * rng.integers(1, 4, n)
    eta = 0.3 + x @ [0.4, -0.3] + offset
    for each in codes:
        effects = rng.normal(size=(each.max() + 1, 2))[each]
        eta += 0.5 * effects[:, 0] + 0.3 * effects[:, 1] * x[:, 0]
    y = respond(rng, family, family.mean(eta), weights)
    return Sample(x, y, weights, offset, tuple(Groups(c, int(c.max()) + 1) for c in codes)), family


def unfitted(fixed, random, variance=0.0):
    """A model of these fixed columns, and these random ones for each factor, with useless estimates."""
    parts = []
    for listed in random:
        listed, q = np.array(listed, np.intp), len(listed)
        parts.append(
            RandomEffects(listed[listed >= 0], listed, variance * np.eye(q), np.zeros((0, q)), np.arange(q))
        )
    fixed, k = np.array(fixed, np.intp), len(fixed)
    return Model(fixed[fixed >= 0], fixed, np.zeros(k), np.eye(k), tuple(parts), 1.0, 0.0, False, "ML")


def fit(sample, family, widths=(2, 2, 1), correlated=True, method=None, variance=0.0, k=3, **limits):
    """The first k columns are fixed and each factor's first few random, the intercept included."""
    random = [range(-1, q - 1) for q in widths[: len(sample.groups)]]
    start, method = unfitted(range(-1, k - 1), random, variance), method or plain_method(family)
    return refit(sample, family, start, method=method, correlated=correlated, control=Control(**limits))


def columns(sample, listed):
    return np.column_stack([sample.x, np.ones(len(sample.y))])[:, listed]


def take(sample, rows):
    parts = (sample.x, sample.y, sample.weights, sample.offset)
    return Sample(
        *(part[rows] for part in parts), tuple(Groups(g.codes[rows], g.count) for g in sample.groups)
    )


def spread(z, codes, count):
    """One factor's columns of Z. A negative code gives a row of zeros."""
    return ((codes[:, None] == np.arange(count))[:, :, None] * z[:, None]).reshape(len(z), -1)


def dense_effects(sample, model):
    """Z and G over all the effects, ordered by factor, group and effect."""
    pairs = list(zip(model.random, sample.groups, strict=True))
    z = np.hstack([spread(columns(sample, e.columns), g.codes, g.count) for e, g in pairs])
    return z, linalg.block_diag(*(np.kron(np.eye(g.count), e.cov) for e, g in pairs))


def all_blups(model):
    return np.concatenate([effects.blups.ravel() for effects in model.random])


def dense_gaussian(sample, model):
    """The log-likelihood, β, its covariance and the BLUPs at the model's variances."""
    (z, g), x, y = dense_effects(sample, model), columns(sample, model.columns), sample.y - sample.offset
    root = linalg.cho_factor(z @ g @ z.T + np.diag(model.scale / sample.weights))
    weighted = linalg.cho_solve(root, x)
    cov_beta = np.linalg.inv(x.T @ weighted)
    beta = cov_beta @ weighted.T @ y
    score = linalg.cho_solve(root, y - x @ beta)
    llf = -0.5 * (len(y) * np.log(2 * np.pi) + score @ (y - x @ beta)) - np.log(np.diag(root[0])).sum()
    if model.method == "REML":
        llf += 0.5 * np.linalg.slogdet(2 * np.pi * cov_beta)[1]
    return llf, beta, cov_beta, g @ z.T @ score


def log_density(family, model, y, weights, eta):
    mean = family.mean(eta)
    if family.name == "binomial":
        return stats.binom.logpmf(np.round(y * weights), weights, mean)
    if family.name == "gamma":
        return stats.gamma.logpdf(y, weights / model.scale, scale=mean * model.scale / weights)
    if family.name == "poisson":
        return weights * stats.poisson.logpmf(y, mean)
    return weights * stats.nbinom.logpmf(y, model.theta, model.theta / (model.theta + mean))


def dense_laplace(sample, family, model):
    """The Laplace likelihood at the model's BLUPs, and the largest slope of the joint density there."""
    (z, g), blups = dense_effects(sample, model), all_blups(model)
    eta = columns(sample, model.columns) @ model.beta + z @ blups + sample.offset
    below, at, above = (
        log_density(family, model, sample.y, sample.weights, eta + h) for h in (-1e-3, 0, 1e-3)
    )
    curvature = (2 * at - below - above) / 1e-6
    if family.name == "binomial":
        curvature = sample.weights * family.mean_slope(eta) ** 2 / family.variance(family.mean(eta))
    precision = np.linalg.pinv(g, 1e-12, hermitian=True)
    log_det = np.linalg.slogdet(np.eye(len(g)) + g @ (z.T * curvature) @ z)[1]
    slope = precision @ (g @ ((above - below) @ z / 2e-3) - blups)
    return at.sum() - 0.5 * (blups @ precision @ blups + log_det), np.abs(slope).max()


def assert_matches_differences(local):
    steps = 1e-4 * np.eye(len(local.gradient))

    def value(step):
        return local.move(step).value

    assert_allclose(local.gradient, [(value(h) - value(-h)) / 2e-4 for h in steps], rtol=1e-5, atol=1e-5)
    steps *= 20
    hessian = [[value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in steps] for b in steps]
    assert_allclose(local.hessian, np.array(hessian) / 16e-6, rtol=1e-3, atol=1e-2)
