import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel import MixedSelError


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 400
    frame = pd.DataFrame({name: rng.normal(size=n) for name in ("a", "b", "noise")})
    frame["f"], frame["g"], frame["t"] = (
        rng.choice(list("uvw"), n),
        rng.integers(20, size=n),
        rng.uniform(1, 3, n),
    )
    u = rng.normal(size=(20, 2))[frame["g"]]
    signal = u[:, 0] + (2 + u[:, 1]) * frame["a"] - frame["b"] + 2 * (frame["f"] == "w")
    frame["y"] = signal + np.log(frame["t"]) + rng.normal(size=n)
    frame["count"] = rng.poisson(frame["t"] * np.exp(0.3 * signal))
    return frame.set_axis(rng.integers(50, size=n))


@pytest.fixture(scope="module")
def res(data):
    fitted = mixedsel.fit("y ~ a + b + noise + f + offset(log(t)) | g", data, select="bic")
    assert fitted.fixed_terms == ["a", "b", "f"] and fitted.random_terms == ["a"]
    return fitted


def test_predictions_are_each_groups_coefficients_times_the_columns(res, data):
    columns = np.column_stack([np.ones(len(data)), data["a"], data["b"], data["f"] == "v", data["f"] == "w"])
    offset = np.log(data["t"])
    np.testing.assert_allclose(
        res.predict(data), (res.coef().loc[data["g"]] * columns).sum(axis=1).array + offset
    )
    np.testing.assert_allclose(res.predict(data, random=False), columns @ res.params + offset)


def test_training_rows_give_the_fitted_values(res, data):
    pd.testing.assert_series_equal(res.predict(data), res.fittedvalues, check_exact=True)
    pd.testing.assert_series_equal(res.predict(), res.fittedvalues, check_exact=True)
    pd.testing.assert_series_equal(res.predict(random=False), res.predict(data, random=False))
    pd.testing.assert_frame_equal(
        res.predict(interval="prediction"), res.predict(data, interval="prediction")
    )


def test_only_the_selected_columns_are_needed(res, data):
    pd.testing.assert_series_equal(res.predict(data[["t", "g", "f", "b", "a"]]), res.fittedvalues)
    with pytest.raises(MixedSelError, match="'b'"):
        res.predict(data.drop(columns="b"))


def test_the_group_column_is_needed_only_for_random_effects(res, data):
    assert res.predict(data.drop(columns="g"), random=False, new_groups="raise").notna().all()
    with pytest.raises(MixedSelError, match="random=False"):
        res.predict(data.drop(columns="g"))


@pytest.mark.parametrize("interval", [None, "confidence", "prediction"])
@pytest.mark.parametrize("n_rows", [0, 1])
def test_one_row_and_none(res, data, interval, n_rows):
    whole, part = res.predict(data, interval=interval), res.predict(data.iloc[:n_rows], interval=interval)
    assert part.index.equals(data.index[:n_rows])
    np.testing.assert_allclose(part, whole.iloc[:n_rows])


def test_a_dict_of_arrays_gives_the_same_values(res, data):
    np.testing.assert_array_equal(
        res.predict({name: data[name].to_numpy() for name in data}), res.fittedvalues
    )


def test_nan_appears_only_where_a_needed_value_is_missing(res, data):
    holed = data.iloc[:8].reset_index(drop=True).astype({"g": float})
    for row, column in enumerate(["a", "f", "t", "g", "noise", "y"]):
        holed.loc[row, column] = np.nan
    assert np.flatnonzero(res.predict(holed).isna()).tolist() == [0, 1, 2, 3]
    assert np.flatnonzero(res.predict(holed, random=False).isna()).tolist() == [0, 1, 2]
    assert res.predict(holed, interval="prediction").isna().sum(axis=1).tolist() == [3] * 4 + [0] * 4
    np.testing.assert_allclose(res.predict(holed)[4:], res.fittedvalues.iloc[4:8])


def test_a_new_group_gets_the_population_prediction_or_an_error(res, data):
    mixed = data.iloc[:2].assign(g=[data["g"].iloc[0], 777])
    expected = [res.fittedvalues.iloc[0], res.predict(random=False).iloc[1]]
    np.testing.assert_allclose(res.predict(mixed), expected)
    with pytest.raises(MixedSelError, match=r"'g'.*777"):
        res.predict(mixed, new_groups="raise")
    pd.testing.assert_series_equal(res.predict(data, new_groups="raise"), res.fittedvalues)


def test_an_unseen_level_is_an_error(res, data):
    with pytest.raises(MixedSelError, match="zebra"):
        res.predict(data.assign(f="zebra"))


def test_offsets_are_evaluated_on_the_new_data(data):
    res = mixedsel.fit("count ~ a + offset(log(t)) | g", data, "poisson", select=None)
    np.testing.assert_allclose(res.predict(data.assign(t=3 * data["t"])), 3 * res.fittedvalues)
    np.testing.assert_allclose(np.exp(res.predict(data, type="link")), res.fittedvalues)


def test_a_model_with_no_term_and_one_with_no_effect_at_all(data):
    empty = mixedsel.fit("y ~ noise | g", data, lam=1e6)
    np.testing.assert_allclose(empty.predict(data[["g"]]), empty.coef().loc[data["g"], "Intercept"])
    bare = mixedsel.fit("y ~ 0 + noise + (0 + noise || g)", data, lam=1e6)
    table = bare.predict(data[["t"]], interval="prediction")
    assert (table["fit"] == 0).all()
    np.testing.assert_allclose(table["upper"], 1.959964 * np.sqrt(np.mean(data["y"] ** 2)), rtol=1e-6)


@pytest.mark.parametrize(
    "argument",
    [{"type": "lnik"}, {"random": "no"}, {"new_groups": "drop"}, {"interval": True}, {"level": 95}],
    ids=str,
)
def test_bad_arguments_are_refused_by_name(res, argument):
    with pytest.raises(MixedSelError, match=next(iter(argument))):
        res.predict(**argument)
