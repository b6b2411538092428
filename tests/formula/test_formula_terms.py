"""Formulas expand and are coded as in R and formulaic."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from design_helpers import columns, design, make_frame

from mixedsel import MixedSelError, MixedSelWarning
from mixedsel._design import find_terms


@pytest.fixture
def frame():
    return make_frame().assign(k=lambda d: d.g % 3 + 1)


# attr(terms(~ right), "term.labels") in R
@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("(f + h + x)^2 - f:x", "f h x f:h h:x"),
        ("f/h/x", "f f:h f:h:x"),
        ("x + h %in% f", "x h:f"),
        ("f*h*x - f:h:x", "f h x f:h f:x h:x"),
        ("(f + h)/x", "f h f:h:x"),
        ("f:(x + z) + h", "h f:x f:z"),
        ("x*z - x", "z x:z"),
        ("(f + h)*(x + z)", "f h x z f:x f:z h:x h:z"),
        ("x - x + z", "z"),
        ("f + (x - f)", "f x"),
        ("x:z + z:x + x:x", "x x:z"),
        ("(x*z + t)**2", "x z t x:z x:t z:t x:z:t"),
    ],
)
def test_operators_expand_as_in_r(frame, right, labels):
    assert list(design(f"y ~ {right} | g", frame).term_names) == labels.split()


@pytest.mark.parametrize(
    "right",
    [
        "x + f + h",
        "f*h*x",
        "0 + f*h",
        "x + f - 1",
        "f + f:h",
        "x:f",
        "x + x:f",
        "C(k) + np.log(t) + I(x ** 2)",
        "C(f, contr.sum)*x + C(k, contr.helmert)",
        "C(f, contr.poly) + C(k, contr.diff) + C(h, contr.SAS)",
        "C(f, Treatment('b')) + C(k, levels=[3, 1, 2])",
        "scale(x) + center(z) + I(t > 2)",
        "poly(x, 3)*h + bs(z, df=5) + bs(t, knots=[1.5, 2], degree=2)",
    ],
)
def test_columns_match_formulaic(frame, right):
    expected = formulaic.model_matrix(right, frame).drop(columns="Intercept", errors="ignore")
    found = columns(f"y ~ {right} | g", frame)
    assert list(found) == list(expected)
    np.testing.assert_allclose(found, expected.to_numpy(dtype=float), atol=1e-12)


@pytest.mark.parametrize("right", ["f:h", "0 + f:h", "x:f + x:h", "f:h + f:C(k)", "h + f:h + x:f:h"])
def test_coding_without_margins_has_full_rank_and_the_right_span(frame, right):
    expected = formulaic.model_matrix(right, frame).to_numpy(dtype=float)
    found = columns(f"y ~ {right} | g", frame).to_numpy()
    if not right.startswith("0"):
        found = np.column_stack([np.ones(len(found)), found])
    rank = np.linalg.matrix_rank
    assert found.shape[1] == rank(found) == rank(expected) == rank(np.hstack([found, expected]))


def test_parents_are_the_contained_terms_and_those_that_span_a_margin(frame):
    assert design("y ~ x:z:f + x:z + f + x + t | g", frame).terms.parents == {3: (1,), 4: (0, 1, 3)}
    assert design("y ~ 0 + x + f + h | g", frame).terms.parents == {2: (1,)}


def test_an_empty_cell_has_no_column(frame):
    built = design("y ~ f*h | g", frame[(frame.f != "c") | (frame.h != "v")])
    assert built.column_names[-1] == "f[T.b]:h[T.v]"
    assert list(built.set_aside) == ["f[T.c]:h[T.v]"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(-x^2)", lambda d: -(d.x**2)),
        ("I(2^k^2)", lambda d: 2.0 ** (d.k**2)),
        ("I(t^-1 * x)", lambda d: d.x / d.t),
        ("I(x - z - 2 * t / 3)", lambda d: d.x - d.z - 2 * d.t / 3),
        ("{x + z}", lambda d: d.x + d.z),
        ("I(k %% 2)", lambda d: d.k % 2),
        ("log(t, 2)", lambda d: np.log2(d.t)),
        ("sqrt(abs(x))", lambda d: d.x.abs() ** 0.5),
        ("pmax(x, 0)", lambda d: d.x.clip(0)),
        ("I(x > 0 & !z > 0)", lambda d: (d.x > 0) & (d.z <= 0)),
        ("I(f == 'b')", lambda d: d.f == "b"),
        ("I('b' != f)", lambda d: d.f != "b"),
        ("I(f %in% c('a', 'c'))", lambda d: d.f != "b"),
        ("ifelse(h == 'u', x, 0)", lambda d: d.x * (d.h == "u")),
        ("I((x - mean(x)) / sd(x))", lambda d: (d.x - d.x.mean()) / d.x.std()),
        ("factor(x > 0)", lambda d: d.x > 0),
        ("relevel(h, ref='v')", lambda d: d.h == "u"),
        ("Q('x')", lambda d: d.x),
    ],
)
def test_expressions(frame, text, expected):
    np.testing.assert_allclose(columns(f"y ~ {text} | g", frame).squeeze(), expected(frame), atol=1e-12)


def test_bases_extrapolate_as_in_r():
    train = pd.DataFrame({"x": [1, 2, 4, 7, 11, 16, 22, 29], "y": range(8), "g": [0, 1] * 4})

    def encode(term, x):
        return design(f"y ~ {term} | g", train).encoder.transform({"x": x}, factors=[]).x

    # predict(poly(x, 3), c(0, 40)) and predict(bs(x, df = 5), c(-2, 29, 35))
    poly = [[-0.4303766834, 0.52311413021, -0.6911301856], [1.0665856937, 2.69530946724, 8.0182614717]]
    spline = [
        [-5.03015625, 0.68886160714, -0.01808035714, 0, 0],
        [0, 0, 0, 0, 1],
        [0, -0.02191558442, 0.39614079103, -2.172027611, 2.797802404],
    ]
    np.testing.assert_allclose(encode("poly(x, 3)", [0, 40]), poly, atol=1e-8)
    np.testing.assert_allclose(encode("bs(x, df=5)", [-2, 29, 35]), spline, atol=1e-8)


def test_stateful_transforms_learn_from_the_kept_rows(frame):
    holes = frame.assign(x=frame.x.mask(frame.index < 3), y=frame.y.mask(frame.x > 1))
    formula = "y ~ scale(x) + poly(x, 2):h + bs(x, df=4) | g"
    pd.testing.assert_frame_equal(
        columns(formula, holes).reset_index(drop=True), columns(formula, holes.dropna())
    )


@pytest.mark.parametrize(
    ("left", "options", "used"),
    [
        ("scale(y)", {}, "y"),
        ("y/(y^2 + t)", {}, "y t"),
        ("y", {"weights": "t", "offset": "z"}, "y t z"),
        ("cbind(k, 3 - k)", {"family": "binomial"}, "k"),
    ],
)
def test_the_dot_leaves_out_what_is_used_elsewhere(frame, left, options, used):
    names = design(f"{left} ~ . - h | g", frame, **options).term_names
    assert list(names) == [name for name in frame if name not in [*used.split(), "g", "h"]]


def test_the_dot_leaves_out_offsets_group_parts_and_a_column_passed_as_a_series(frame):
    built = design("y ~ . + offset(log(t)) | g:h", frame, weights=frame.k, offset=2 * frame.z)
    assert list(built.term_names) == ["x", "z", "f"]


@pytest.mark.parametrize(
    ("right", "varying", "intercepts", "correlated"),
    [
        ("x + z | g", "x z", (True, True), False),
        ("0 + x | g", "x", (False, False), False),
        ("-1 + x + (1 | g)", "", (False, True), False),
        ("x + z + (1 + x || g)", "x", (True, True), False),
        ("x + z + (0 + x || g)", "x", (True, False), False),
        ("x + z + (x - 1 | g)", "x", (True, False), False),
        ("x + z + (x | g)", "x", (True, True), True),
        ("x + z + (1 | g) + (0 + z | factor(g))", "z", (True, True), False),
        ("(. - t || g) + . - f - h - k", "x z", (True, True), False),
        ("x*z + (1 + z:x || g)", "x:z", (True, True), False),
        ("1 | g", "", (True, True), False),
    ],
)
def test_random_parts(frame, right, varying, intercepts, correlated):
    built = design(f"y ~ {right}", frame)
    assert [
        n for n, may in zip(built.term_names, built.terms.may_vary[0], strict=True) if may
    ] == varying.split()
    assert (built.terms.intercept, built.terms.random[0].intercept) == intercepts
    assert built.terms.correlated is correlated


def test_a_named_slope_that_is_set_aside_is_announced(frame):
    with pytest.warns(MixedSelWarning, match="'twin'.*goes to x"):
        built = design("y ~ x + twin + z + (1 + twin || g)", frame.assign(twin=frame.x))
    assert built.terms.may_vary.tolist() == [[True, False]]
    with pytest.warns(MixedSelWarning, match="'one'.*no random slope"):
        design("y ~ x + one + (1 + one || g)", frame.assign(one=1))


def test_names_stay_unique_and_plain_columns_keep_theirs(frame):
    frame = frame.assign(**{"x:z": frame.t, "f[T.b]": frame.t**2, "Intercept": frame.t**3})
    built = design("y ~ f + x*z + `x:z` + `f[T.b]` + Intercept | g", frame)
    assert list(built.term_names) == ["f", "x", "z", "x:z", "f[T.b]", "`Intercept`", "x:z.1"]
    assert len(set(built.column_names)) == len(built.column_names)


def test_terms_are_found_by_any_spelling(frame):
    built = design("y ~ x*f + poly(z,2) + `a b` + `7` | g", frame.assign(**{"a b": frame.t, "7": frame.k}))
    found = find_terms(built, ["f:x", "poly( z,2 )", "`a b`", "a b", 7], "keep")
    assert [built.term_names[term] for term in found] == ["x:f", "poly(z, 2)", "a b", "a b", "7"]
    for name, hint in [("z", r"poly\(z, 2\)"), ("f[T.b]", "name 'f'"), ("Intercept", "never selected")]:
        with pytest.raises(MixedSelError, match=hint):
            find_terms(built, name, "keep")


def test_own_functions_and_constants(frame):
    names = {"shift": lambda v, by: v + by, "knots": np.array([0.0, 0.5]), "cut": 2, "np": np, "x": 5}
    found = columns("y ~ shift(x, by=cut) + np.hypot(x, z) + bs(z, knots=knots) | g", frame, functions=names)
    np.testing.assert_allclose(found.iloc[:, 0], frame.x + 2)
    np.testing.assert_allclose(found.iloc[:, 1], np.hypot(frame.x, frame.z))
    assert found.shape[1] == 7


def test_an_own_function_may_fill_in_missing_values_or_make_labels(frame):
    names = {"fill": lambda v: v.fillna(0), "side": lambda v: np.where(v > 0, "right", "left")}
    found = columns("y ~ fill(x) + side(z) | g", frame.assign(x=frame.x.mask(frame.x > 1)), functions=names)
    assert list(found) == ["fill(x)", "side(z)[T.right]"]
    assert len(found) == len(frame)


@pytest.mark.parametrize("function", [lambda v: v - v.mean(), np.cumsum])
def test_an_own_function_that_looks_at_other_rows_gets_a_warning(frame, function):
    with pytest.warns(MixedSelWarning, match="depends on the other rows"):
        found = columns("y ~ own(x) | g", frame, functions={"own": function})
    np.testing.assert_allclose(found.squeeze(), function(frame.x))
