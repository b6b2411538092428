"""Rows stay in line, and degenerate columns and groups are handled."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from design_helpers import assert_same_fit, design, fit_all, make_frame

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning
from mixedsel._design import align_rows, held_out_sample, take_rows
from mixedsel._families import resolve_family

FORMULA = "y ~ x + f + (1 + x || g)"


@pytest.fixture
def frame():
    return make_frame()


@pytest.fixture
def holes(frame):
    return frame.assign(**{name: frame[name].mask(frame.index == 7 * row) for row, name in enumerate(frame)})


def test_one_mask_covers_everything_in_use_and_nothing_else(holes):
    res = fit_all(FORMULA, holes.set_axis([0] * len(holes)), weights="t", offset="z")
    complete = holes.drop(columns="h").dropna()
    assert_same_fit(res, fit_all(FORMULA, complete, weights="t", offset="z"))
    assert res.nobs == len(holes) - 6
    assert any("6" in line and "missing" in line for line in str(res.summary()).splitlines())


def test_missing_raise_names_the_columns(holes, frame):
    with pytest.raises(MixedSelError, match="missing values in y, g, x, f;"):
        fit_all(FORMULA, holes, missing="raise")
    assert fit_all(FORMULA, frame.assign(z=np.nan), missing="raise").nobs == len(frame)


def test_columns_that_would_cost_most_rows_are_named(holes):
    sparse = holes.assign(a=holes.z.where(holes.index < 30), **{"b c": holes.h.where(holes.index < 30)})
    with pytest.raises(MixedSelError, match=r"2 predictors.*\(86%\).*terms: - a - `b c`\."):
        fit_all("y ~ . + (1 | g)", sparse)
    assert fit_all("y ~ . - a - `b c` + (1 | g)", sparse).nobs == len(holes) - 7


def test_a_mostly_missing_response_just_drops_rows(frame):
    assert fit_all(FORMULA, frame.assign(y=frame.y.where(frame.index < 80))).nobs == 80


def test_series_are_matched_by_index_and_arrays_by_position(frame):
    part = frame.sample(150, random_state=1)
    by_name = fit_all(FORMULA, part, weights="t", offset="z")
    assert_same_fit(fit_all(FORMULA, part, weights=frame.t, offset=frame.z[::-1]), by_name)
    assert_same_fit(fit_all(FORMULA, part, weights=part.t.tolist(), offset=part.z.to_numpy()), by_name)


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (lambda d: d.t[1:], "has no row 0"),
        (lambda d: d.t.set_axis(d.g), "repeated labels"),
        (lambda d: d.t.to_numpy()[1:], "179 values"),
        (lambda d: d.x, "negative"),
        (lambda d: 0 * d.t, "zero in every"),
        (lambda d: "T", "Did you mean 't'"),
        (lambda d: "f", "must hold numbers"),
        (lambda d: 2.0, "one value for each row"),
    ],
)
def test_unusable_weights(frame, weights, expected):
    with pytest.raises(MixedSelError, match=expected):
        fit_all(FORMULA, frame, weights=weights(frame))


def test_an_offset_is_not_counted_twice(frame):
    with pytest.raises(MixedSelError, match="keep one"):
        fit_all("y ~ x + offset(z) | g", frame, offset="z")


def test_constant_and_duplicate_columns_are_set_aside_and_reported(frame):
    extra = frame.assign(ones=1, same="k", twin=frame.x, copy=frame.f.str.upper(), zeros=0.0)
    res = fit_all("y ~ . + (1 | g)", extra)
    assert_same_fit(res, fit_all("y ~ . + (1 | g)", frame))
    assert all(name in str(res.summary()) for name in ("ones", "same", "twin", "copy", "zeros"))


def test_near_duplicates_and_near_constants_stay(frame):
    last = frame.g.idxmax()
    extra = frame.assign(
        twin=frame.x.mask(frame.index == last, 0), rare=frame.index == last, big=1e9 + frame.z
    )
    assert design("y ~ . | g", extra).set_aside == {}


def test_without_an_intercept_a_constant_stays(frame):
    built = design("y ~ 0 + one + x + zero | g", frame.assign(one=1, zero=0))
    assert (list(built.term_names), built.set_aside) == (["one", "x"], {"zero": "constant"})


def test_collinear_columns_never_enter_together(frame):
    data = frame.assign(both=frame.x + frame.z, double=2 * frame.x - 1, is_c=frame.f == "c")
    for res in mixedsel.fit_path("y ~ . + (1 | g)", data):
        chosen = set(res.fixed_terms)
        assert not any(s <= chosen for s in ({"x", "z", "both"}, {"x", "double"}, {"f", "is_c"}))
        assert np.isfinite(res.bse).all()


def test_groups_of_one_row_and_predictors_constant_within_groups(frame):
    data = frame.assign(g=np.where(frame.index < 30, frame.index + 100, frame.g))
    data["level"] = np.sin(data.g)
    data["y"] += 5 * data.level
    res = mixedsel.fit("y ~ x + z + level | g", data, select="bic")
    assert res.fixed_terms == ["x", "level"]
    assert len(res.ranef()) == 45


def test_zero_weights_are_as_good_as_absent_rows(frame):
    absent = (frame.g == 3) | (frame.f == "a")
    data = frame.assign(t=frame.t.mask(absent, 0), y=frame.y.mask(absent, 1e6))
    assert_same_fit(fit_all(FORMULA, data, weights="t"), fit_all(FORMULA, frame[~absent], weights="t"))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"g": "all"}, "only one group, 'all'"),
        ({"t": lambda d: 1.0 * (d.g == 2)}, "only one group, 2"),
        ({"g": lambda d: d.index}, "only one row"),
        ({"y": 2.5}, r"'y' is constant \(2.5"),
        ({"y": np.nan}, "No row.*'y'"),
    ],
)
def test_data_that_cannot_be_modelled(frame, change, expected):
    with pytest.raises(MixedSelError, match=expected):
        fit_all(FORMULA, frame.assign(**change), weights="t")


def test_separation_gives_finite_estimates_and_names_the_term(frame):
    with pytest.warns(MixedSelWarning, match="dose"):
        res = fit_all("y ~ z + dose + (1 | g)", frame.assign(y=frame.x > 0, dose=frame.x), "binomial")
    assert np.isfinite(res.params).all()
    assert res.params["dose"] > 0


@pytest.mark.parametrize(("n_rows", "n_columns"), [(700, 1500), (70_000, 3)])
def test_the_matrix_is_right_across_tiles(n_rows, n_columns):
    random = np.random.default_rng(0)
    x, g = random.normal(size=(n_rows, n_columns)), random.integers(300, size=n_rows)
    x[:, 1], x[[5, -1], [0, -1]] = 4.0, np.nan
    built = design("y ~ . | g", pd.DataFrame(x).assign(y=np.arange(n_rows), g=g))
    rows = [row for row in np.argsort(g, kind="stable") if row not in (5, n_rows - 1)]
    np.testing.assert_array_equal(built.sample.x, np.delete(x, 1, axis=1)[rows])
    np.testing.assert_array_equal(built.sample.y, rows)
    assert built.sample.x.flags.c_contiguous


@pytest.mark.parametrize("written_out", [False, True])
def test_a_wide_design_takes_one_copy(written_out):
    x = np.random.default_rng(0).normal(size=(1000, 3000))
    x[:, 7], x[3, 9] = x[:, 2], np.nan
    data = pd.DataFrame(x).add_prefix("x")
    formula = f"y ~ {' + '.join(data) if written_out else '.'} | g"
    data = data.assign(y=np.arange(1000), g=np.arange(1000) % 30)
    tracemalloc.start()
    try:
        design(formula, data)
        assert tracemalloc.get_traced_memory()[1] < 1.15 * x.nbytes
    finally:
        tracemalloc.stop()


def test_held_out_rows_are_encoded_like_training_rows(holes):
    train = holes[holes.g != 4]
    built = design("h ~ scale(x) + f + offset(z) | g", train, "binomial", weights="t")
    sample = held_out_sample(built, holes, resolve_family("binomial"))
    known = sample.groups[0].codes >= 0
    assert np.count_nonzero(~known) == len(holes[holes.g == 4].drop(columns="y").dropna())
    for name in ("x", "y", "weights", "offset"):
        np.testing.assert_allclose(getattr(sample, name)[known], getattr(built.sample, name))
    np.testing.assert_array_equal(sample.groups[0].codes[known], built.sample.groups[0].codes)


def test_a_subset_of_rows_leads_back_to_the_callers_rows(holes):
    data = holes.set_axis([f"row {k}" for k in range(len(holes))])
    whole = design(FORMULA, data)
    part = take_rows(whole, np.flatnonzero(whole.sample.groups[0].codes % 2))
    source = data.loc[part.index[part.position]]
    np.testing.assert_array_equal(part.sample.y, source.y)
    np.testing.assert_array_equal(part.encoder.groupings[0].labels[part.sample.groups[0].codes], source.g)
    np.testing.assert_array_equal(
        part.encoder.transform(source, factors=[0]).groups[0].codes, part.sample.groups[0].codes
    )
    np.testing.assert_array_equal(align_rows(whole, data.y[::-1], "folds"), whole.sample.y)
