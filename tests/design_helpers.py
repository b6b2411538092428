"""Data and shortcuts shared by the tests of formulas and data."""

import numpy as np
import pandas as pd

import mixedsel
from mixedsel._core.records import Model, RandomEffects
from mixedsel._design import build_design, lme4_formula
from mixedsel._families import resolve_family


def make_frame(seed=0, n_groups=15, size=12):
    """Shuffled rows in which x (with a random slope) and the factor f matter, and z, t and h do not."""
    random = np.random.default_rng(seed)
    n = n_groups * size
    g = random.permutation(np.repeat(np.arange(n_groups), size))
    frame = pd.DataFrame(
        {
            "x": random.normal(size=n),
            "z": random.normal(size=n),
            "t": random.uniform(1, 3, size=n),
            "f": random.choice(["a", "b", "c"], size=n),
            "h": random.choice(["u", "v"], size=n),
            "g": g,
        }
    )
    intercept, slope = random.normal(size=(2, n_groups))
    signal = 1 + intercept[g] + (2 + slope[g]) * frame.x + 1.5 * (frame.f == "c")
    return frame.assign(y=signal + 0.5 * random.normal(size=n))


def design(formula, data, family="gaussian", **options):
    return build_design(formula, data, resolve_family(family), **options)


def columns(formula, data, **options):
    """The design's columns by name, in the order of the data's rows."""
    built = design(formula, data, **options)
    return pd.DataFrame(built.sample.x, index=built.position, columns=list(built.column_names)).sort_index()


def formula_of(built, terms):
    """The formula of a model with these fixed terms and a random intercept."""
    none, one = np.zeros(0, int), np.zeros(1, int)
    effects = RandomEffects(none, one - 1, np.eye(1), np.zeros((0, 1)), one)
    return lme4_formula(
        built, Model(np.array(terms, int), none, none, none, (effects,), 1.0, 0.0, True, "ML")
    )


def fit_all(formula, data, family="gaussian", **options):
    return mixedsel.fit(formula, data, family, select=None, **options)


def assert_same_fit(first, second, tolerance=1e-5):
    assert list(first.params.index) == list(second.params.index)
    np.testing.assert_allclose(first.llf, second.llf, rtol=0, atol=tolerance)
    np.testing.assert_allclose(first.params, second.params, rtol=100 * tolerance, atol=10 * tolerance)
