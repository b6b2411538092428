"""However the data arrive, they give the result of clean data or a clear refusal."""

import copy
import datetime
import decimal
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from design_helpers import assert_same_fit, columns, design, fit_all, make_frame

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning

FORMULA = "y ~ . + (1 + x || g)"


@pytest.fixture
def frame():
    """Columns of every common kind, with a missing value in each of four."""
    frame = make_frame().assign(flag=lambda d: d.z > 0.5, count=lambda d: (10 * d.t).astype(int))
    return frame.assign(
        **{c: frame[c].mask(frame.index == row) for row, c in enumerate(["x", "f", "g", "count"])}
    )


def as_lists(frame):
    return {name: [None if pd.isna(value) else value for value in frame[name].tolist()] for name in frame}


CONTAINERS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(t=d.t.map(decimal.Decimal)),
    "category": lambda d: d.assign(
        f=pd.Categorical(d.f, ["unused", "a", "b", "c"]), g=d.g.astype("category")
    ),
    "sparse": lambda d: d.assign(z=pd.arrays.SparseArray(d.z)),
    "repeated index": lambda d: d.set_axis(np.arange(len(d)) % 3),
    "multi-index": lambda d: d.set_index(["h", "flag"], drop=False),
    "polars": lambda d: pl.DataFrame(as_lists(d)),
    "polars categories": lambda d: pl.DataFrame(as_lists(d)).cast(
        {"f": pl.Categorical, "h": pl.Enum(["u", "v"])}
    ),
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": as_lists,
    "dict of series": lambda d: {name: d[name] if name == "x" else d[name][::-1] for name in d},
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_clean_result(frame, kind):
    clean, data = fit_all(FORMULA, frame), CONTAINERS[kind](frame)
    res = fit_all(FORMULA, data)
    assert_same_fit(res, clean)
    assert res.nobs == len(frame) - 4
    for model, new in [(res, data), (res, frame), (clean, data)]:
        np.testing.assert_allclose(model.predict(new), clean.predict(frame), atol=1e-6)


def test_arrow_dictionaries_and_dates(frame):
    frame = frame.dropna().reset_index(drop=True)
    days = [datetime.date(2020, 1, 1 + int(g)) for g in frame.g]
    table = pa.table({"y": frame.y, "f": pa.array(frame.f.astype("category")), "g": days})
    built = design("y ~ f | g", table.to_pandas(types_mapper=pd.ArrowDtype))
    np.testing.assert_array_equal(built.sample.x, design("y ~ f | g", frame).sample.x)
    assert built.encoder.groupings[0].labels[0] == pd.Timestamp("2020-01-01")


def test_integer_column_names(frame):
    numbered = frame[["y", "x", "z", "g"]].set_axis(range(4), axis=1)
    res = fit_all("`0` ~ . + (1 | `3`)", numbered)
    assert res.fixed_terms == ["1", "2"]
    np.testing.assert_allclose(res.predict(numbered), fit_all("y ~ x + z + (1 | g)", frame).predict(frame))


def test_the_callers_data_are_neither_changed_nor_shared(frame):
    def overwrite(values):
        values[:] = values**2
        return values

    data = {name: values.to_numpy(copy=True) for name, values in frame.dropna().sort_values("g").items()}
    before = copy.deepcopy(data)
    res = mixedsel.fit("y ~ x + scale(z) + overwrite(count) + (1 | g)", data, select=None, weights="t")
    np.testing.assert_equal(data, before)
    for name in ("x", "y", "t"):
        data[name][:] = 0
    np.testing.assert_allclose(res.fittedvalues + res.resid, before["y"])
    np.testing.assert_allclose(res.fittedvalues, res.predict(before))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (lambda d: d.to_numpy(), "not ndarray"),
        (lambda d: pl.DataFrame(as_lists(d)).lazy(), "collect"),
        (lambda d: {**as_lists(d), "z": [1, 2]}, "equally long"),
        (lambda d: {**as_lists(d), "z": np.ones((len(d), 2))}, "'z' must hold one value"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.set_index("g"), "reset_index"),
        (lambda d: d.rename(columns={"z": "x"}), "more than one column 'x'"),
        (lambda d: d.assign(z=[[k] for k in range(len(d))]), "'z' holds values such as"),
        (lambda d: d.assign(z=d.z + 1j), "'z'"),
        (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), "sep"),
    ],
)
def test_unusable_containers(frame, data, expected):
    with pytest.raises(MixedSelError, match=expected):
        fit_all(FORMULA, data(frame))


@pytest.mark.parametrize(
    ("spell", "example"),
    [
        (lambda v: v.map("{:.2f}".format).str.replace(".", ","), r"\d,\d\d"),
        (lambda v: (v * 2).round().div(2).astype(str).str.replace(".", ","), "1,0"),
        (lambda v: (1000 * v).map("{:,.0f}".format).str.replace(",", " "), r"\d \d{3}"),
        (lambda v: v.map("${:.2f}".format), r"\$1"),
        (lambda v: v.map("{:.2f} kg".format), "kg"),
        (lambda v: v.astype(str), "to_numeric"),
        (lambda v: v.astype(str).mask(v.index == 9, "?"), r"'\?'"),
        (lambda v: v.astype(object).mask(v.index == 9, "n/a"), "'n/a'"),
        (lambda v: v.round().astype(int).astype(str).mask(v.index == 9, "?"), r"'\?'"),
    ],
)
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x*t | g", "t ~ x | g"])
def test_numbers_as_text_are_refused(frame, formula, spell, example):
    with pytest.raises(MixedSelError, match=f"'t'.*{example}"):
        fit_all(formula, frame.assign(t=spell(frame.t)))


@pytest.mark.parametrize("levels", [["0", "1", "2", "3+"], ["1", "2"], ["0-9", "10-19"], ["10mg", "20mg"]])
def test_true_factors_with_digits_work(frame, levels):
    res = fit_all(FORMULA, frame.assign(kids=np.resize(levels, len(frame))))
    assert list(res.params.filter(like="kids").index) == [f"kids[T.{level}]" for level in levels[1:]]


@pytest.mark.parametrize(
    "values",
    [
        lambda n: [f"row{k}" for k in range(n)],
        lambda n: pd.Categorical([f"row{k}" for k in range(n)]),
        lambda n: np.resize(pd.date_range("2020-01-01", periods=5), n),
        lambda n: np.resize(["2020-01-01", "2020-02-01"], n),
        lambda n: np.resize(["1/2/2020", "13/2/2020"], n),
        lambda n: np.resize([datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)], n),
    ],
)
def test_identifiers_and_dates_are_refused_under_the_dot(frame, values):
    data = frame.assign(**{"my id": values(len(frame))})
    with pytest.raises(MixedSelError, match="'- `my id`'"):
        fit_all(FORMULA, data)
    assert_same_fit(fit_all("y ~ . - `my id` + (1 + x || g)", data), fit_all(FORMULA, frame))


def test_a_date_can_be_asked_for_as_a_factor(frame):
    data = frame.assign(day=np.resize(pd.date_range("2020-01-01", periods=2), len(frame)))
    assert list(columns("y ~ C(day) | g", data)) == ["C(day)[T.2020-01-02]"]


@pytest.mark.parametrize("name", ["y", "x", "z", "t", "count", "g"])
def test_infinite_values_are_refused(frame, name):
    frame.loc[9, name] = np.inf
    with pytest.raises(MixedSelError, match=f"'{name}' has infinite"):
        fit_all("y ~ x + z:h | g", frame, weights="t", offset="count")


@pytest.mark.parametrize(("name", "label"), [("f", "A"), ("f", "b "), ("h", " U"), ("h", "")])
def test_lookalike_labels_get_a_warning(frame, name, label):
    frame.loc[10:20, name] = label
    with pytest.warns(MixedSelWarning, match=f"'{name}'.*{re.escape(repr(label))}"):
        fit_all("y ~ f + (1 | g:h)", frame)


@pytest.mark.parametrize(
    "labels",
    [
        lambda g: g.map("site {:.0f}".format, na_action="ignore"),
        lambda g: g / 4 - 1,
        lambda g: g.astype("Int64") + 2**60,
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, unit="D"),
        lambda g: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(g, unit="h"),
        lambda g: (pd.Timestamp("2020-01-01") + pd.to_timedelta(g, unit="D")).dt.to_period("D"),
        lambda g: pd.Categorical(g, np.arange(20.0)[::-1]),
        lambda g: pd.cut(g, np.arange(-1, 20)),
        lambda g: g.astype(object).mask(g < 3, "g" + g.astype(str)),
    ],
)
def test_groups_of_any_type(frame, labels):
    data = frame.assign(g=labels(frame.g))
    res, clean = fit_all(FORMULA, data), fit_all(FORMULA, frame)
    assert_same_fit(res, clean)
    assert set(res.ranef().index) == set(data.g.dropna())
    np.testing.assert_allclose(
        res.predict(data[50:], new_groups="raise"), clean.predict(frame[50:]), atol=1e-4
    )


@pytest.mark.parametrize(
    ("labels", "success"),
    [
        (lambda b: b, None),
        (lambda b: b.astype("boolean"), None),
        (lambda b: b.map({False: "no", True: "Yes"}), "Yes"),
        (lambda b: pd.Categorical(b.map({False: "well", True: "ill"}), ["well", "ill"]), "ill"),
    ],
)
def test_binary_responses(frame, labels, success):
    binary = frame.y + 3 * frame.z > 1
    res = fit_all("y ~ x + (1 | g)", frame.assign(y=labels(binary)), "binomial")
    assert_same_fit(res, fit_all("y ~ x + (1 | g)", frame.assign(y=binary.astype(int)), "binomial"))
    assert success is None or success in str(res.summary())


@pytest.mark.parametrize(
    ("left", "family", "expected"),
    [
        ("y", "binomial", "between 0 and 1"),
        ("f", "binomial", "two labels"),
        ("t/4", "binomial", "weights="),
        ("cbind(count, 15 - count)", "binomial", "never negative"),
        ("cbind(t, count)", "binomial", "whole numbers"),
        ("h", "gaussian", "family='binomial'"),
        ("round(y)", "poisson", "never negative"),
        ("t", "poisson", "whole numbers"),
        ("round(y)", "negative_binomial", "never negative"),
        ("t", "negative_binomial", "whole numbers"),
        ("pmax(y, 0)", "gamma", "positive"),
        ("poly(y, 2)", "gaussian", "one number"),
    ],
)
def test_a_response_outside_the_familys_range(frame, left, family, expected):
    with pytest.raises(MixedSelError, match=f"response.*{expected}"):
        fit_all(f"{left} ~ x | g", frame, family)


def test_weights_that_are_not_trials_get_a_warning(frame):
    with pytest.warns(MixedSelWarning, match="numbers of trials"):
        design("t/4 ~ x | g", frame, "binomial", weights="count")
