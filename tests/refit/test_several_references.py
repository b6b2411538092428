"""Fits, degrees of freedom and profiles against lme4 and lmerTest. Each name leads to reference/several.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from designs import unfitted
from numpy.testing import assert_allclose
from references import dataset

from mixedsel import Control
from mixedsel._design import build_design
from mixedsel._families import resolve_family
from mixedsel._refit import profile_bounds, refit, satterthwaite, variance_rows

EXPECTED = json.loads((Path(__file__).parents[1] / "reference" / "several.json").read_text())


def thinned(name):
    data = prepared(name)
    row = np.arange(1, len(data) + 1)
    return data[(row**2 + row // 3) % 7 > 1]


def prepared(name):
    if name.startswith("thinned "):
        return thinned(name.split()[1])
    if name == "lectures":
        return dataset("InstEval").query("dept in (5, 7) and s <= 1000")
    if name == "ratings":
        data = dataset("VerbAgg").query("id <= 60")
        score = data["resp"].map({"no": 0, "perhaps": 1, "yes": 2})
        data = data.assign(anger=(data["Anger"] - 20) / 5, score=score)
        data["self"] = 1 * (data["situ"] == "self")
        return data
    extra = {
        "sleepstudy": {"bend": lambda d: (d["Days"] - 4.5) ** 2 / 10},
        "cake": {"heat": lambda d: (d["temp"] - 200) / 25},
        "cbpp": {"obs": lambda d: np.arange(len(d))},
    }
    return dataset(name).assign(**extra.get(name, {}))


PLATES = "diameter ~ 1 + (1 | plate) + (1 | sample)"
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
BOTH_SLOPES = "anger + self + (1 + self | id) + (1 + anger | item)"
#: The data, the formula, the method and, unless it is Gaussian, the family.
MODELS = {
    "penicillin": ("Penicillin", PLATES, "reml"),
    "penicillin_thinned": ("thinned Penicillin", PLATES, "ml"),
    "pastes": ("Pastes", "strength ~ 1 + (1 | batch/cask)", "reml"),
    "cake": ("cake", "angle ~ recipe * heat + (1 | recipe:replicate)", "reml"),
    "cake_thinned": (
        "thinned cake",
        "angle ~ recipe + heat + (1 | replicate) + (1 | recipe:replicate)",
        "reml",
    ),
    "oats": ("Oats", "`yield` ~ nitro + Variety + (1 | Block/Variety)", "reml"),
    "oats_zero": ("Oats", "`yield` ~ nitro + (1 | Block) + (1 + nitro || Block:Variety)", "ml"),
    "oats_perfect": ("Oats", "`yield` ~ nitro + (1 + nitro | Block) + (1 | Block:Variety)", "reml"),
    "machines": ("thinned Machines", "score ~ Machine + (1 | Worker/Machine)", "reml"),
    "dyestuff_zero": ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", "reml"),
    "sleep": ("sleepstudy", "Reaction ~ Days + (1 + Days | Subject)", "reml"),
    "sleep_weighted": ("thinned sleepstudy", "Reaction ~ Days + (1 + Days || Subject)", "ml"),
    "sleep_blocks": (
        "sleepstudy",
        "Reaction ~ Days + bend + (1 + Days | Subject) + (0 + bend | Subject)",
        "reml",
    ),
    "lectures": ("lectures", "y ~ service + (1 | s) + (1 + service | d)", "reml"),
    "ratings": ("ratings", f"score ~ {BOTH_SLOPES}", "reml"),
    "insteval": ("InstEval", "y ~ service + (1 | s) + (1 | d) + (1 | dept)", "ml"),
    "herds": ("cbpp", HERDS, "laplace", "binomial"),
    "herds_quadrature": ("cbpp", HERDS, "quadrature", "binomial"),
    "herds_probit": ("cbpp", f"{HERDS} + (1 | obs)", "laplace", "probit"),
    "verbagg": (
        "VerbAgg",
        "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
        "laplace",
        "binomial",
    ),
    "verbagg_slopes": ("ratings", f"r2 ~ {BOTH_SLOPES}", "laplace", "binomial"),
    "grouseticks": (
        "grouseticks",
        "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)",
        "laplace",
        "poisson",
    ),
}


@cache
def fitted(name):
    data, formula, method, family = (*MODELS[name], "gaussian")[:4]
    family = resolve_family(family)
    design = build_design(formula, prepared(data), family, weights="w" if "weighted" in name else None)
    terms = design.terms
    random = [terms.columns_of(np.flatnonzero(part.may_vary), part.intercept) for part in terms.random]
    start = unfitted(terms.columns_of(range(terms.n_fixed), terms.intercept), random)
    blocks = terms.written_blocks(start)
    return (
        design,
        family,
        refit(design.sample, family, start, method=method, correlated=blocks, control=Control()),
    )


def in_order_of_rows(name, key):
    """R's values for our rows. lme4 sorts the factors by their sizes, and numbers those with several bars."""
    design, family, model = fitted(name)
    names, labels = [*design.column_names, "(Intercept)"], []
    for row in variance_rows(model, family):
        if row.factor is None:
            labels.append(({"Residual"}, "NA", "NA"))
            continue
        listed = [names[column] for column in model.random[row.factor].columns]
        other = "NA" if row.other is None else listed[row.other]
        labels.append((set(design.group_names[row.factor].split(":")), listed[row.effect], other))
    theirs = [
        (set(g.removesuffix(".1").replace(".", ":").split(":")), a, b)
        for g, a, b in map(str.split, EXPECTED[name]["rows"])
    ]
    assert len(labels) == len(theirs)
    return np.reshape(EXPECTED[name][key], (len(theirs), -1))[
        [theirs.index(label) for label in labels]
    ].squeeze()


@pytest.mark.parametrize("name", MODELS)
def test_estimates_match_lme4(name):
    (_, family, model), expected = fitted(name), EXPECTED[name]
    tolerance, se_tolerance = (1e-4, 1e-4) if family.is_linear else (3e-3, 0.02)
    assert model.converged
    if model.method != "quadrature":  # there glmer leaves out the saturated model's log-likelihood
        assert model.llf == pytest.approx(expected["llf"][0], abs=tolerance)
    assert model.beta == pytest.approx(expected["beta"], rel=tolerance, abs=tolerance)
    assert_allclose(np.sqrt(np.diag(model.cov_beta)), expected["se"], rtol=se_tolerance)
    for key in ("vcov", "sdcor"):
        found = np.squeeze([getattr(row, key) for row in variance_rows(model, family)])
        assert found == pytest.approx(in_order_of_rows(name, key), rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("name", [name for name in MODELS if "df" in EXPECTED[name]])
def test_degrees_of_freedom_match_lmertest(name):
    design, _, model = fitted(name)
    contrasts = np.vstack([np.eye(len(model.beta)), np.ones(len(model.beta))])
    assert_allclose(satterthwaite(design.sample, model).df(contrasts), EXPECTED[name]["df"], rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in MODELS if "bounds" in EXPECTED[name]])
def test_profile_bounds_match_lme4(name):
    design, family, model = fitted(name)
    bounds = profile_bounds(design.sample, family, model, 0.95, Control()).squeeze()
    expected = in_order_of_rows(name, "bounds")
    if name == "dyestuff_zero":  # lme4 gives up on σ, with a warning; test_profile.py checks that case
        bounds, expected = bounds[0], expected[0]
    assert_allclose(bounds, expected, rtol=0, atol=1e-3)
