"""A formula that cannot be meant as written is refused, with the right spelling."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from design_helpers import design, fit_all, make_frame

import mixedsel
from mixedsel import MixedSelError


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + z", "'y ~ x + z + (1 | g)'"),
        ("y ~ x | g | h", "Write '| g + h' for crossed"),
        ("y ~ x + (1 | g) | g", "Keep one"),
        ("y ~ . | g - z", "before the bar"),
        ("y ~ x * (1 | g)", "(1 + x || g)"),
        ("y ~ z + (1 + x || g)", "+ x + (1 + x || g)"),
        ("y ~ x + z + (1 + x | g) + (z | g)", "both give the intercept a random effect"),
        ("y ~ f + (0 + f || g)", "0 + f + (0 + f || g)"),
        ("y ~ x + (0 | g)", "no possible random effect"),
        ("y ~ 0 | g", "no possible random effect"),
        ("y ~ x^2 | g", "I(x^2)"),
        ("y ~ x/2 | g", "I(x / 2)"),
        ("y ~ x + 2 | g", "`2`"),
        ("y ~ x + (z > 0) | g", "I(z > 0)"),
        ("y ~ x:offset(t) | g", "by itself"),
        ("y ~ y + x | g", "also a predictor"),
        ("y + z ~ x | g", "one response"),
        ("cbind(y, z) ~ x | g", "family='binomial'"),
        ("~ x | g", "response on its left"),
        ("y ~ x ~ z | g", "one ~"),
        ("y ~ x + | g", "has '|' after 'y ~ x +'"),
        ("y ~ (x | g", "')'"),
        ("y ~ `x | g", "never closes"),
        ("y ~ body mass | g", "write `body mass`"),
        ("y ~ weigth | g", "Did you mean 'weight'?"),
        ("y ~ . - weigth | g", "Did you mean 'weight'?"),
        ("y ~ weight + (weigth | g)", "Did you mean 'weight'?"),
        ("y ~ log(weigth) | g", "Did you mean 'weight'?"),
        ("Y ~ x | g", "Did you mean 'y'?"),
        ("y ~ x | G", "Did you mean 'g'?"),
        ("y ~ sqr(t) | g", "Did you mean 'sqrt'?"),
        ("y ~ log(x) | g", "where x = -"),
        ("y ~ log(f) | g", "'f' must hold numbers"),
        ("y ~ log(.) | g", "dot"),
        ("y ~ I(0 < x < 1) | g", "(x > 0) & (x < 1)"),
        ("y ~ poly(x, 2.5) | g", "whole number"),
        ("y ~ poly(x, dgree=2) | g", "dgree"),
        ("y ~ bs(x, knots=[99]) | g", "strictly between"),
        ("y ~ C(f, Treatment('d')) | g", "reference 'd'"),
        ("y ~ C(f, levels=['a', 'b']) | g", "leave out 'c'"),
        (None, "must be a string"),
    ],
)
def test_refusals(formula, expected):
    frame = make_frame().assign(weight=lambda d: d.t**2, **{"body mass": lambda d: d.t**3})
    with pytest.raises(MixedSelError) as caught:
        fit_all(formula, frame)
    assert expected in str(caught.value)


@pytest.mark.parametrize(
    "option", [{"keep": ["weigth"]}, {"keep_random": "weigth"}, {"penalty_factor": {"weigth": 2}}]
)
def test_a_misspelt_term_in_an_argument(option):
    frame = make_frame().rename(columns={"t": "weight"})
    with pytest.raises(MixedSelError, match=f"{next(iter(option))}.*Did you mean 'weight'"):
        mixedsel.fit("y ~ . | g", frame, **option)


def test_keeping_a_term_that_is_set_aside_says_why():
    with pytest.raises(MixedSelError, match="duplicate of x"):
        mixedsel.fit("y ~ . | g", make_frame().assign(twin=lambda d: d.x), keep="twin")


def test_nesting_has_a_limit_far_above_real_use():
    frame = make_frame()
    assert len(design(f"y ~ {'abs(' * 90}x{')' * 90} | g", frame).term_names) == 1
    for right in ("(" * 5000 + "x" + ")" * 5000, "-" * 5000 + "x", "I(" + "x^" * 5000 + "x)"):
        with pytest.raises(MixedSelError, match="100 levels"):
            design(f"y ~ {right} | g", frame)


@pytest.mark.parametrize("right", [".^3", ".*.*.", ".^1000", ":".join(f"x{k}" for k in range(40))])
def test_a_huge_expansion_is_refused_before_it_is_made(right):
    frame = pd.DataFrame(np.eye(20, 1000)).add_prefix("x").assign(y=range(20), g=[0, 1] * 10)
    tracemalloc.start()
    try:
        with pytest.raises(MixedSelError, match="the limit is"):
            design(f"y ~ {right} | g", frame)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("right", "limit"), [("C(a)*C(b)", "5,000"), ("C(a) + C(b)", "500,000,000")])
def test_huge_factors_are_refused(right, limit):
    rows = np.arange(120_000)
    with pytest.raises(MixedSelError, match=f"the limit is {limit}"):
        levels = 100 if "*" in right else 3000
        design(f"y ~ {right} | g", {"y": rows, "a": rows % levels, "b": rows % (levels + 1), "g": rows % 7})
