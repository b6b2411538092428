import pickle

import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel import MixedSelError

ALPHA = 0.8


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 6)), columns=list("abcdeh"))
    frame["f"], frame["g"] = rng.choice(list("uvw"), 300), rng.integers(20, size=300)
    u = rng.normal(size=(20, 3))[frame["g"]]
    slopes = (3 + u[:, 1]) * frame["a"] + (1 + 0.4 * u[:, 2]) * frame["c"]
    frame["y"] = u[:, 0] + slopes + (frame["f"] == "v") + rng.normal(size=300)
    return frame.set_axis(np.arange(300)[::-1] // 2)


@pytest.fixture(scope="module")
def path(data):
    return mixedsel.fit_path("y ~ . | g", data, alpha=ALPHA)


def test_a_path_is_a_sequence_of_results(path):
    results = list(path)
    assert len(results) == len(path) > 4
    assert path[-1] is results[-1] and path[np.int64(2)] is results[2]
    assert path[1:4] == results[1:4] and path[::-1] == list(reversed(path))
    assert path.index(results[3]) == 3
    assert results[0].fixed_terms == [] and results[2].path is path
    assert (results[2].alpha, results[2].ridge) == (ALPHA, 0)
    for position in (len(path), -len(path) - 1):
        with pytest.raises(IndexError):
            path[position]
    with pytest.raises(TypeError, match="lam="):
        path[0.5]


def test_the_table_describes_each_result(path):
    table = path.table
    assert table["lam"].tolist() == [res.lam for res in path]
    assert table["n_fixed"].tolist() == [len(res.fixed_terms) for res in path]
    assert table["n_random"].tolist() == [len(res.random_terms) for res in path]
    assert table["llf"].tolist() == [res.llf for res in path]
    assert table["converged"].all()
    assert path[table["ebic"].idxmin()].fixed_terms == ["a", "c", "f"]


def test_entries_and_exits_add_up_to_each_model(path):
    effects = set()
    for res, entered, left in zip(path, path.table["entered"], path.table["left"], strict=True):
        effects = (effects | set(entered.split(", "))) - set(left.split(", ")) - {""}
        assert effects == {*res.fixed_terms, *(f"{name} (random)" for name in res.random_terms)}


def test_at_lam_is_the_last_model_that_reached_it(path):
    lams = path.table["lam"].to_numpy()
    for lam in lams:
        last = np.flatnonzero(lams == lam)[-1]
        for nearby in (lam, lam * (1 + 1e-13), lam * (1 - 1e-9)):
            assert path.at(lam=nearby) is path[last]
    assert path.at(lam=np.inf) is path[0] and path.at(lam=0) is path[-1]


def test_at_size_compares_models_at_one_lam(path):
    assert path.table["n_fixed"].duplicated().any()
    for size in set(path.table["n_fixed"]):
        rivals = [res for res in path if len(res.fixed_terms) == size]
        price = max(res.lam for res in rivals) * (1 - ALPHA)
        assert path.at(size=size) is min(rivals, key=lambda res: -2 * res.llf + price * len(res.cov_re))


@pytest.mark.parametrize(
    "arguments",
    [{}, {"lam": 1, "size": 1}, {"lam": -1}, {"lam": np.nan}, {"lam": "1"}, {"size": 1.5}, {"size": 99}],
    ids=str,
)
def test_at_refuses_what_it_cannot_answer(path, arguments):
    with pytest.raises(MixedSelError, match=r"lam|size|99 terms"):
        path.at(**arguments)


@pytest.mark.parametrize("random", [True, False])
def test_predict_has_a_column_for_each_model(path, data, random):
    new = data.assign(c=data["c"].where(data["a"] > 0), g=data["g"] + 10)
    for rows in (new, None):
        table = path.predict(rows, random=random)
        assert table.index.equals(data.index) and list(table.columns) == list(range(len(path)))
        for position, res in enumerate(path):
            np.testing.assert_array_equal(table[position], res.predict(rows, random=random))
    with pytest.raises(MixedSelError, match="new groups"):
        path.predict(new, new_groups="raise")


def test_a_path_is_immutable_and_pickles(path):
    with pytest.raises(AttributeError, match="immutable"):
        path.stop_reason = ""
    table = path.table
    table["llf"] = 0.0
    assert (path.table["llf"] < 0).all()
    twin = pickle.loads(pickle.dumps(path))
    assert twin.stop_reason == path.stop_reason
    pd.testing.assert_frame_equal(twin.predict(), path.predict())


def test_a_path_displays_briefly_and_escapes_names(data):
    path = mixedsel.fit_path("y ~ . | g", data[["y", "a", "g"]].rename(columns={"a": "<b>x"}))
    assert len(repr(path)) <= 80
    assert "&lt;b&gt;x" in path._repr_html_() and "<b>" not in path._repr_html_()
