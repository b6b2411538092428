"""Booleans and R's functions mean what they mean in R. reference/formulas.R made the expected values."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from design_helpers import assert_same_fit, columns, design, fit_all, formula_of, make_frame

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning

R = json.loads((Path(__file__).parents[1] / "reference" / "formulas.json").read_text())
TRAIN = pd.DataFrame(
    {
        "x": [1, 2, 4, 4, 4, 4, 7, 11, 16, 22, 25, 29],
        "f": ["mid", "low", "high"] * 4,
        "y": range(12),
        "g": [0, 1] * 6,
    }
)


@pytest.fixture
def sleep(sleepstudy):
    days = sleepstudy.Days
    return sleepstudy.assign(
        late=sleepstudy.Subject > 335, odd=days % 2 == 1, shift=np.array([*"abc"])[days % 3]
    )


def reloaded(res, **options):
    res.save(file := io.StringIO())
    return mixedsel.load(io.StringIO(file.getvalue()), **options)


def encoded(built, data):
    """New rows, through an encoder that has been saved."""
    encoder = type(built.encoder).from_json(json.loads(json.dumps(built.encoder.to_json())))
    return encoder.transform(data, factors=[]).x


@pytest.mark.parametrize("right", R["fits"])
def test_models_match_lme4_and_outlive_their_formula_and_a_file(sleep, right):
    res, expected = fit_all(f"Reaction ~ {right}", sleep), R["fits"][right]
    assert res.llf == pytest.approx(expected["llf"], abs=1e-4)
    np.testing.assert_allclose(res.params, expected["params"], atol=1e-3)
    assert_same_fit(fit_all(res.formula, sleep), res)
    np.testing.assert_allclose(reloaded(res).predict(sleep[3:6]), res.fittedvalues[3:6])


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("late*Days + I(Days > 2)", ["late", "Days", "I(Days > 2)", "late:Days"]),
        ("late/Days", ["late", "late[False]:Days", "late[True]:Days"]),
        ("0 + late + odd", ["late[False]", "late[True]", "odd"]),
        ("0 + shift + late", ["shift[a]", "shift[b]", "shift[c]", "late"]),
    ],
)
def test_a_boolean_has_its_own_name_unless_it_needs_two_columns(sleep, right, names):
    assert list(columns(f"Reaction ~ {right} | Subject", sleep)) == names


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d.astype({"late": "boolean"}),
        lambda d: d.astype({"late": "bool[pyarrow]"}),
        lambda d: d,
        lambda d: d.dropna().astype({"late": bool}).astype({"late": "Sparse[bool]"}),
        lambda d: d.to_dict("list"),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pa.table(d.to_dict("list")),
    ],
)
@pytest.mark.parametrize("right", ["0 + late", "Days:late"])
def test_booleans_of_any_dtype_with_a_missing_value(sleep, store, right):
    formula, holed = f"Reaction ~ {right} | Subject", sleep.assign(late=[None, *sleep.late[1:]])
    expected = columns(formula, sleep[1:])
    assert expected.shape[1] == 2
    np.testing.assert_array_equal(columns(formula, store(holed)), expected)


def test_an_own_function_can_give_booleans_but_zeros_and_ones_are_numbers(sleep):
    names, data = {"after": lambda days: days > 4}, sleep.assign(late=sleep.late * 1)
    found = columns("Reaction ~ 0 + late + after(Days) | Subject", data, functions=names)
    assert list(found) == ["late", "after(Days)[False]", "after(Days)[True]"]


def test_later_booleans_stay_plain_columns_and_wait_for_the_first(sleep):
    built = design("Reaction ~ 0 + . - shift + (1 | Subject)", sleep)
    assert built.encoder.terms[2] == "odd" and built.terms.parents == {2: (1,)}
    assert formula_of(built, [1, 2]) == "Reaction ~ 0 + late + odd + (1 | Subject)"


def test_an_uncorrelated_boolean_slope_without_an_intercept_gets_a_warning(sleep):
    with pytest.warns(MixedSelWarning, match=r"odd is false.*as\.numeric\(odd\)"):
        res = fit_all("Reaction ~ odd + (0 + odd || Subject)", sleep)
    meant = fit_all("Reaction ~ as.numeric(odd) + (0 + as.numeric(odd) || Subject)", sleep)
    assert res.llf == pytest.approx(meant.llf)


@pytest.mark.parametrize("call", R["splines"])
def test_natural_splines_match_r_within_and_beyond_the_data(call):
    found = encoded(design(f"y ~ 0 + {call} + (1 | g)", TRAIN), {"x": [-6, 1, 3, 29, 40, None]})
    np.testing.assert_allclose(found[:-1], R["splines"][call], atol=1e-9)
    assert np.isnan(found[-1]).all()


@pytest.mark.parametrize("call", R["factors"])
def test_factors_and_their_numbers_match_r_in_the_fit_and_for_new_rows(call):
    formula, expected = f"y ~ {call} | g", R["factors"][call]
    built, found = design(formula, TRAIN), columns(formula, TRAIN)
    np.testing.assert_allclose(found, expected["columns"], atol=1e-9)
    for name, suffix in zip(found, expected["suffixes"], strict=True):
        assert name.removeprefix(built.term_names[0]) in (suffix, f"[{suffix}]", f"[T.{suffix}]")
    np.testing.assert_allclose(encoded(built, TRAIN[7:9]), expected["columns"][7:9], atol=1e-9)


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (pd.Categorical([30, 10, 30, 50], [50, 10, 20, 30]), [4, 2, 4, 1]),
        (["30", "10", "2.5", "50"], [30, 10, 2.5, 50]),
        (["b", "c", "a", "b"], [2, 3, 1, 2]),
    ],
)
def test_as_numeric_of_a_column(values, numbers):
    data = pd.DataFrame({"v": values, "y": range(4), "g": [0, 0, 1, 1]})
    built = design("y ~ as.numeric(v) | g", data)
    assert built.sample.x.ravel().tolist() == numbers
    assert encoded(built, {"v": [values[1], None]}).ravel() == pytest.approx(
        [numbers[1], np.nan], nan_ok=True
    )


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("cut(x, c(1, 10, 29))", "value 1 lies in no interval.*include.lowest"),
        ("cut(x, 1)", "number of intervals"),
        ("cut(x, c(0, 5, 5, 30))", "all differ"),
        ("cut(x, 3, labels=c('a', 'b'))", "list of 3"),
        ("ns(x, df=3, knots=5)", "not both"),
        ("ns(x, knots=40)", "strictly between"),
        ("as.numeric(comma)", "'1,5' is not a number"),
        ("as.numeric(day)", "is not a number"),
        ("s(x)", r"ns\(x, df=4\)"),
        ("lo(x)", r"ns\(x, df=4\)"),
        ("te(x, y)", "cross splines"),
        ("rcs(x, 4)", "natural spline"),
        ("strata(f)", r"factor\(x\)"),
        ("sum(x)", "Define it"),
        ("f(x)", "Define it"),
        ("ploy(x, 2)", "Did you mean 'poly'"),
    ],
)
def test_refusals_say_what_to_write(term, expected):
    data = TRAIN.assign(comma=["1,5", "2,5"] * 6, day=pd.date_range("2020-01-01", periods=12))
    with pytest.raises(MixedSelError, match=expected):
        design(f"y ~ {term} | g", data)


@pytest.mark.parametrize(
    ("term", "expected"), [("cut(x, 3)", "99 lies in no interval"), ("as.numeric(factor(x))", "never saw")]
)
def test_a_new_value_without_a_level_is_refused(term, expected):
    with pytest.raises(MixedSelError, match=expected):
        encoded(design(f"y ~ {term} | g", TRAIN), {"x": [99]})


def test_the_callers_function_wins_over_ns_in_the_fit_and_in_the_file():
    frame, formula = make_frame(), "y ~ ns(t, 2) + (1 | g)"
    built_in = fit_all(formula, frame)

    def ns(values, power):
        return values**power

    own = mixedsel.fit(formula, frame, select=None)
    assert own.llf == pytest.approx(fit_all("y ~ I(t^2) + (1 | g)", frame).llf)
    with pytest.raises(MixedSelError, match="functions="):
        reloaded(own)
    for res in (own, built_in):
        np.testing.assert_allclose(reloaded(res, functions={"ns": ns}).predict(frame), res.fittedvalues)
