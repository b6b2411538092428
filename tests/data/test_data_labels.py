"""Values keep their meaning in float32, as times, as undecodable text, and in other libraries' frames."""

import io
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from design_helpers import assert_same_fit, columns, fit_all, make_frame

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning
from mixedsel.sklearn import MixedSelClassifier, MixedSelRegressor

FORMULA = "y ~ x + (1 | g)"
LIBRARIES = [pl.from_pandas, pa.Table.from_pandas, pa.RecordBatch.from_pandas]


@pytest.fixture
def frame():
    return make_frame()


def reloaded(res):
    res.save(file := io.StringIO())
    return mixedsel.load(io.StringIO(file.getvalue()))


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize(
    "test", ["v > 0.2", "0.7 <= v", "v == 0.1", "v != 0.3", "v * 3 + 0.1 > 0.7", "v > w"]
)
def test_narrow_floats_compare_as_in_pandas(frame, dtype, test):
    data = frame.assign(v=np.resize([0.1, 0.2, 0.3, 0.7], len(frame)), w=0.3).astype({"v": dtype})
    narrow = data.v.to_numpy(dtype.lower().removesuffix("[pyarrow]"))
    expected = eval(test, {"v": pd.Series(narrow), "w": data.w})
    np.testing.assert_array_equal(columns(f"y ~ I({test}) | g", data).squeeze(), expected)


@pytest.mark.parametrize(
    "term", ["I(v > 0.2)", "I(v %in% c(0.1, 0.3))", "cut(v, c(0, 0.2, 1))", "relevel(v, 0.3)", "C(v)"]
)
def test_float32_and_float64_give_one_model_and_predict_each_other(frame, term):
    wide = frame.assign(v=np.resize([0.1, 0.2, 0.3], len(frame)), g=frame.g / 7)
    both = [wide, wide.astype({"v": "float32", "g": "float32"})]
    fits = [reloaded(fit_all(f"y ~ {term} + (1 | g)", data)) for data in both]
    for res in fits:
        for data in both:
            np.testing.assert_allclose(res.predict(data, new_groups="raise"), fits[0].predict(wide))


@pytest.mark.parametrize(("known", "new"), [(0.1, 0.1 + 1e-10), (0.5, 0.5 + 1e-10), (2.0**24, 2.0**24 + 1)])
def test_close_float64_labels_stay_apart(frame, known, new):
    res = fit_all(FORMULA, frame.assign(g=4 * frame.g + known))
    with pytest.raises(MixedSelError, match="new groups"):
        res.predict({"x": [0], "g": [new]}, new_groups="raise")


TIMES = {
    "repeated hour": pd.date_range("2022-10-30", periods=15, freq="30min", tz=ZoneInfo("Europe/Berlin")),
    "nanoseconds": pd.date_range("2022-01-01", periods=15, freq="7ns"),
    "both": pd.date_range("2022-11-06 05:59:59.99999999", periods=15, freq="1ns", tz="UTC").tz_convert(
        "America/Toronto"
    ),
    "durations": pd.to_timedelta(np.arange(15), unit="ns"),
}


@pytest.mark.parametrize("library", [pd.DataFrame, *LIBRARIES])
@pytest.mark.parametrize("kind", TIMES)
def test_times_stay_distinct_in_any_library_and_in_a_file(frame, kind, library):
    data, expected = frame.assign(g=TIMES[kind][frame.g]), fit_all(FORMULA, frame).fittedvalues
    res = fit_all(FORMULA, library(data))
    for model in (res, reloaded(res)):
        for new in (data, library(data)):
            np.testing.assert_allclose(model.predict(new, new_groups="raise"), expected)
    assert kind == "durations" or list(map(str, reloaded(res).ranef().index)) == list(map(str, TIMES[kind]))


@pytest.mark.parametrize(
    "respell", [lambda t: t.tz_convert("UTC"), lambda t: t.astype(str), lambda t: t.to_pydatetime()]
)
def test_the_repeated_hour_in_other_spellings(frame, respell):
    times = TIMES["repeated hour"][frame.g]
    data = {"x": frame.x, "y": frame.y}
    res, other = (fit_all(FORMULA, {**data, "g": labels}) for labels in (times, respell(times)))
    np.testing.assert_allclose(res.predict({**data, "g": respell(times)}), res.fittedvalues)
    np.testing.assert_allclose(other.predict({**data, "g": times}), res.fittedvalues, atol=1e-6)


def test_times_of_day_are_refused_rather_than_merged(frame):
    data = pl.from_pandas(frame)
    assert len(fit_all(FORMULA, data.with_columns((pl.col("g") * 1000).cast(pl.Time))).ranef()) == 15
    with pytest.raises(MixedSelError, match="nanoseconds"):
        fit_all(FORMULA, data.with_columns((pl.col("g") * 100).cast(pl.Time)))


@pytest.mark.parametrize("store", [lambda v: pd.Series(v, dtype=object), list, np.array])
def test_undecodable_text_fits_as_labels_and_as_names(frame, store):
    def spoilt(values):
        return store([(b"\xe9%b" % str(v).encode()).decode(errors="surrogateescape") for v in values])

    data = {"y": frame.y, "x\udcff": frame.x, "f": spoilt(frame.f), "g": spoilt(frame.g), "h": frame.h}
    res, clean = fit_all("y ~ . + (1 | g:h)", data), fit_all("y ~ x + f + (1 | g:h)", frame)
    np.testing.assert_allclose(reloaded(res).predict(data), clean.fittedvalues, atol=1e-6)
    assert rb"f[T.\udce9b]" in res.summary().as_csv().encode()
    assert set(fit_all("y ~ f + (1 | g)", data).ranef().index) == set(data["g"])
    model = MixedSelRegressor(select=None).fit(frame[["x"]], frame.y, groups=data["g"])
    assert len(model.result_.ranef()) == 15


def test_an_arrow_column_that_is_not_utf8_is_refused(frame):
    labels = pa.array([b"\xe9%d" % g for g in frame.g]).view(pa.string())
    with pytest.raises(MixedSelError, match=r"'g'.*encoding"):
        fit_all(FORMULA, pa.table({"y": frame.y, "x": frame.x, "g": labels}))


@pytest.mark.parametrize("library", LIBRARIES)
def test_other_frames_keep_nulls_large_integers_and_columns_as_arguments(frame, library):
    data = frame.assign(
        g=frame.g.astype("Int64").mask(frame.index == 4) + 2**60, f=frame.f.mask(frame.index == 5)
    )
    other = library(data)
    assert_same_fit(*(fit_all("y ~ x + f + (1 | g)", each, weights=each["t"]) for each in (other, data)))


def test_an_arrow_dictionary_keeps_its_order(frame):
    table = pa.Table.from_pandas(frame.assign(f=pd.Categorical(frame.f, ["c", "a", "b"])))
    assert list(columns("y ~ f | g", table)) == ["f[T.a]", "f[T.b]"]


def test_repeated_names_in_an_arrow_table_are_refused(frame):
    with pytest.raises(MixedSelError, match="rename"):
        fit_all(FORMULA, pa.table([frame.y, frame.x, frame.z, frame.g], names=[*"yxxg"]))


@pytest.mark.parametrize("resample", [mixedsel.split_inference, mixedsel.stability])
def test_resampling_refuses_a_dask_frame_with_advice(frame, resample):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2)
    with pytest.raises(MixedSelError, match=r"\.compute\(\)"):
        resample(FORMULA, lazy)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("choose", [mixedsel.fit, mixedsel.split_inference])
def test_validation_rows_in_other_frames(library, choose):
    data = make_frame(n_groups=20)
    train, held_out = data[:170], data[170:].reset_index(drop=True)
    expected, res = (
        choose("y ~ . | g", train, select="cv", validation=v) for v in (held_out, library(held_out))
    )
    pd.testing.assert_frame_equal(res.tuning, expected.tuning)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("kind", [MixedSelRegressor, MixedSelClassifier])
def test_the_estimators_take_factors_and_groups_from_other_frames(frame, library, kind):
    data = frame.assign(
        k=pd.Categorical(np.resize(["1", "2", "3"], len(frame))), g=TIMES["nanoseconds"][frame.g]
    )
    X, y, groups = data[["z", "h", "k"]], 1 * (frame.y > 1), library(data)["g"]
    expected = kind(select=None, random_slopes=False).fit(X, y, groups=data.g)
    model = kind(select=None, random_slopes=False).fit(library(X), y, groups=groups)
    assert_same_fit(model.result_, expected.result_)
    assert "k[T.3]" in model.result_.params and list(model.feature_names_in_) == ["z", "h", "k"]
    np.testing.assert_allclose(model.predict(library(X), groups=groups), expected.predict(X, groups=data.g))


def read(sleepstudy, above="", below="", **options):
    header, body = sleepstudy.to_csv(index=False).split("\n", 1)
    return pd.read_csv(io.StringIO(f"{above}{header}\n{below}{body}"), **options)


@pytest.mark.parametrize(
    ("units", "skip"), [("ms,days,id\n", [1]), ("(ms),,\n", [1]), ("mean,since start,\nms,d,\n", [1, 2])]
)
def test_a_units_row_is_pointed_at_with_the_way_to_skip_it(sleepstudy, units, skip):
    with pytest.raises(MixedSelError, match="in its first row, above its numbers") as caught:
        fit_all("Reaction ~ Days | Subject", read(sleepstudy, below=units))
    assert f"skiprows={skip}" in str(caught.value)
    assert read(sleepstudy, below=units, skiprows=skip).to_dict() == sleepstudy.to_dict()


def test_one_bad_cell_at_the_top_is_no_units_row(sleepstudy):
    with pytest.raises(MixedSelError, match=r"^'Reaction' must hold numbers"):
        fit_all("Reaction ~ Days | Subject", read(sleepstudy, below="#N/V,3,308\n"))


def test_a_units_row_that_only_makes_a_factor_gets_a_warning(sleepstudy):
    with pytest.warns(MixedSelWarning, match="'Days' is taken as a factor.*'days' in its first row"):
        fit_all("Reaction ~ Days + (1 | Subject)", read(sleepstudy, below=",days,\n"))


@pytest.mark.parametrize(
    ("title", "line"), [("Trial 7\n", 1), ("Trial 7,,\n", 1), ("Trial,,\n\nby,us,\n,,\n", 3)]
)
def test_a_title_is_pointed_at_with_the_way_to_skip_it(sleepstudy, title, line):
    with pytest.raises(MixedSelError, match=f"title.*header={line}"):
        fit_all("Reaction ~ Days | Subject", read(sleepstudy, above=title))
    assert read(sleepstudy, above=title, header=line).to_dict() == sleepstudy.to_dict()


def test_a_level_that_is_taken_for_a_column_is_no_header(frame):
    with pytest.raises(MixedSelError, match="The columns are"):
        fit_all("y ~ placebo | g", frame.assign(f=["placebo", *frame.f[1:]]))
