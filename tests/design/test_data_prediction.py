"""New data are read as the training data were, also by an encoder that was saved."""

import gc
import json
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from design_helpers import design, fit_all, make_frame

import mixedsel
from mixedsel import MixedSelError, MixedSelWarning
from mixedsel._design import Encoder


@pytest.fixture(scope="module")
def frame():
    return make_frame()


@pytest.fixture(scope="module")
def res(frame):
    return mixedsel.fit("y ~ . | g", frame, lam=15, alpha=0.8, ridge=0)


def double(values):
    return 2 * values


def saved(encoder):
    return json.loads(json.dumps(encoder.to_json(), allow_nan=False))


def test_one_value_a_row_and_nan_only_where_a_needed_value_is_missing(res, frame):
    new = frame[:6].assign(**{c: frame[c].mask(frame.index == row) for row, c in enumerate("xfgzy")})
    new.index = list("aabbcc")
    predicted = res.predict(new)
    assert predicted.index.equals(new.index)
    assert predicted.isna().tolist() == [True, True, True, False, False, False]
    np.testing.assert_allclose(predicted[3:], res.fittedvalues[3:6])
    assert res.predict(new, random=False).isna().sum() == 2


def test_only_selected_columns_are_needed(res, frame):
    assert res.fixed_terms == ["x", "f"]
    np.testing.assert_allclose(res.predict(frame[["g", "f", "x"]]), res.fittedvalues)
    np.testing.assert_allclose(res.predict(frame.assign(z="?", h="unseen", t=np.inf)), res.fittedvalues)
    with pytest.raises(MixedSelError, match="no column 'x'"):
        res.predict(frame[["g", "f"]])


def test_one_row_and_none(frame):
    model = fit_all("y ~ scale(x)*f + poly(z, 2) + bs(t, df=4) + (1 | g)", frame)
    assert model.predict(frame.iloc[[5]]).item() == pytest.approx(model.fittedvalues[5])
    assert model.predict(frame.iloc[5].to_dict()).item() == pytest.approx(model.fittedvalues[5])
    assert model.predict(frame.iloc[:0]).empty
    assert model.predict(dict.fromkeys(frame, (None,))).isna().all()


def test_new_groups_get_the_population_prediction(res, frame):
    population = res.predict(frame[["x", "f"]], random=False)
    expected = res.params["Intercept"] + res.params["x"] * frame.x
    np.testing.assert_allclose(population[frame.f == "a"], expected[frame.f == "a"])
    np.testing.assert_allclose(res.predict(frame.assign(g="new")), population)
    with pytest.raises(MixedSelError, match="99"):
        res.predict(frame.assign(g=99), new_groups="raise")
    with pytest.raises(MixedSelError, match="random=False"):
        res.predict(frame[["x", "f"]])


@pytest.mark.parametrize("dtype", [float, "Int8", "category", object, str])
def test_a_group_is_the_same_in_any_type(res, frame, dtype):
    np.testing.assert_allclose(res.predict(frame.astype({"g": dtype})), res.fittedvalues)


def test_dates_match_their_text_and_lookalike_groups_get_a_warning(frame):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.g, unit="D")
    model = fit_all("y ~ x + (1 | g)", frame.assign(g=days.astype(str)))
    np.testing.assert_allclose(model.predict(frame.assign(g=days)), model.fittedvalues)
    with pytest.warns(MixedSelWarning, match="new group"):
        model.predict({"x": [0.0], "g": ["2020-01-01 "]})


def test_levels_are_matched_by_label(frame):
    data = frame.assign(k=pd.Categorical(frame.f.map({"a": 10, "b": 20, "c": 30})))
    model = fit_all("y ~ k + (1 | g)", data)
    for k in (data.k.astype(int), data.k.astype(float), data.k.cat.reorder_categories([30, 10, 20])):
        np.testing.assert_allclose(model.predict(data.assign(k=k)), model.fittedvalues)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"f": "d"}, "'f' has the level 'd'"),
        ({"x": "1,5"}, "'x'.*'1,5'"),
        ({"x": np.inf}, "'x' has infinite"),
    ],
)
def test_unusable_new_values_are_refused(res, frame, change, expected):
    with pytest.raises(MixedSelError, match=expected):
        res.predict(frame.assign(**change))


def test_offsets_are_evaluated_on_the_new_data(frame):
    model = fit_all("y ~ x + offset(log(t)) + (1 | g)", frame, offset="z")
    moved = model.predict(frame.assign(t=2 * frame.t, z=frame.z + 1))
    np.testing.assert_allclose(moved - model.fittedvalues, np.log(2) + 1)
    with pytest.raises(MixedSelError, match="offset='column'"):
        fit_all("y ~ x + (1 | g)", frame, offset=frame.z.to_numpy()).predict(frame)


def test_a_saved_encoder_encodes_alike(frame):
    data = frame.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.g, unit="D"))
    formula = "y ~ C(f, contr.sum)*poly(x, 2) + bs(z, df=k) + f:h + double(t) + offset(scale(t)) | day:h"
    built = design(formula, data, weights="t", functions={"double": double, "k": 4})
    for encoder in (
        Encoder.from_json(saved(built.encoder), {"double": double}),
        pickle.loads(pickle.dumps(built)).encoder,
    ):
        new = encoder.transform(data.iloc[built.position[:40]], factors=[0])
        np.testing.assert_allclose(new.x, built.sample.x[:40], atol=1e-12)
        np.testing.assert_allclose(new.offset, built.sample.offset[:40])
        np.testing.assert_array_equal(new.groups[0].codes, built.sample.groups[0].codes[:40])
        np.testing.assert_array_equal(encoder.row_sizes(data), data.t)
        assert encoder.groupings[0].labels.equals(built.encoder.groupings[0].labels)


def test_only_the_functions_of_selected_terms_are_needed_again(frame):
    encoder = design("y ~ log(t) + double(x) | g", frame, functions={"double": double}).encoder
    with pytest.raises(MixedSelError, match=r"functions=\{'double': double\}"):
        Encoder.from_json(saved(encoder))
    assert Encoder.from_json(saved(encoder.subset([0]))).n_columns == 1


@pytest.mark.parametrize("text", ["print(t)", "np.save('{}', t)", "t.tofile('{}')", "open('{}', 'w')"])
def test_a_saved_formula_is_not_code(frame, tmp_path, text):
    state = saved(design("y ~ log(t) | g", frame).encoder)
    state["variables"][0]["expression"]["text"] = text.format((tmp_path / "written").as_posix())
    with pytest.raises(MixedSelError, match="holds no code"):
        Encoder.from_json(state)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [{"terms": [{"variables": [9]}]}, {"groups": {}}, {"variables": None}])
def test_a_damaged_encoder_is_refused(frame, damage):
    with pytest.raises(MixedSelError, match="damaged"):
        Encoder.from_json(saved(design("y ~ f | g", frame).encoder) | damage)


def test_a_design_lets_go_of_the_frame_and_the_namespace():
    data = make_frame()
    alive = weakref.ref(data)
    built = design("y ~ . + double(x):f | g", data, functions={"double": double, "data": data})
    del data
    gc.collect()
    assert alive() is None
    assert built.term_names[-1] == "double(x):f"
