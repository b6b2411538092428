import hashlib
import io
import json
import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixedsel
from mixedsel import MixedSelError

SAVED = Path(__file__).parents[1] / "saved"
FORMULA = "y ~ a + f + bs(t, df=4) + poly(b, 2) + scale(c) + a:f + noise + offset(log(e)) + (1 + a | g)"


def draw(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.normal(size=n) for name in ("a", "b", "c", "noise")})
    data["t"], data["e"], data["f"] = (
        rng.uniform(0, 6, n),
        rng.uniform(1, 2, n),
        rng.choice(["lo", "mid", "hö"], n),
    )
    code = rng.integers(8, size=n)
    u = rng.normal(size=(8, 2))[code]
    slope = 1 + u[:, 1] + 2 * (data["f"] == "mid")
    signal = u[:, 0] + slope * data["a"] + 2 * np.sin(data["t"]) + data["b"] ** 2 + data["c"]
    data["count"] = rng.poisson(np.exp(1 + 0.2 * signal) * rng.gamma(3, 1 / 3, n))
    data["label"] = np.where(signal + rng.logistic(size=n) > 1, "yes", "no")
    return data.assign(y=signal + np.log(data["e"]) + rng.normal(size=n), g=[f"site {k}" for k in code])


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.fixture(scope="module")
def res(data):
    return mixedsel.fit(FORMULA, data, folds=3)


def saved_text(res):
    stream = io.StringIO()
    res.save(stream)
    return stream.getvalue()


def load_text(text, **options):
    return mixedsel.load(io.StringIO(text), **options)


def sealed(envelope):
    """The text of an edited file, with a checksum to match."""
    model = json.dumps(envelope["model"], sort_keys=True, separators=(",", ":"))
    return json.dumps(envelope | {"sha256": hashlib.sha256(model.encode()).hexdigest()})


def assert_same(loaded, res, data):
    new = data.iloc[:40].copy()
    new["g"] = new["g"].where(new["a"] > 0, "elsewhere")
    for interval in ("confidence", "prediction"):
        actual, expected = (model.predict(new, interval=interval) for model in (loaded, res))
        pd.testing.assert_frame_equal(actual, expected, check_exact=True)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.coef(), res.coef(), check_exact=True)
    pd.testing.assert_frame_equal(pd.concat(loaded.random_effects_cov), pd.concat(res.random_effects_cov))
    for name in (
        "fixed_terms",
        "random_terms",
        "formula",
        "lam",
        "alpha",
        "ridge",
        "theta",
        "aic",
        "singular",
    ):
        assert getattr(loaded, name) == getattr(res, name)


def test_a_loaded_model_is_the_same_model(res, data, tmp_path):
    assert len(res.fixed_terms) >= 6
    res.save(tmp_path / "model.json")
    loaded = mixedsel.load(str(tmp_path / "model.json"))
    assert_same(loaded, res, data)
    assert_same(pickle.loads(pickle.dumps(loaded)), res, data)
    pd.testing.assert_frame_equal(loaded.tuning, res.tuning, check_exact=True)
    assert saved_text(loaded) == saved_text(res)
    assert os.listdir(tmp_path) == ["model.json"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ a + f + (1 | g)", {"family": "negative_binomial", "select": None}),
        ("label ~ a + c | g", {"family": "probit", "select": "bic"}),
        ("e ~ a + (1 | g)", {"family": "gamma", "select": None, "weights": "t"}),
        ("y ~ np.clip(a, 0, np.inf) | g", {"select": None}),
        ("y ~ noise | g", {"lam": 1e6}),
        ("y ~ 0 + noise + (0 + noise || g)", {"lam": 1e6}),
    ],
)
def test_other_models_survive_saving(data, formula, options):
    res = mixedsel.fit(formula, data, **options)
    assert_same(load_text(saved_text(res)), res, data)


@pytest.mark.parametrize("mode", ["w+", "w+b"])
def test_open_files_of_either_kind(res, mode):
    with tempfile.NamedTemporaryFile(mode) as stream:
        res.save(stream)
        stream.seek(0)
        assert mixedsel.load(stream).llf == res.llf


def test_the_file_is_strict_json_that_does_not_grow_with_the_rows(data):
    small, large = (saved_text(mixedsel.fit(FORMULA, d, select="bic", keep="a")) for d in (data, draw(6000)))
    assert json.loads(small, parse_constant=pytest.fail)["version"] == 2
    assert len(large) < 2 * len(small)
    assert not any(repr(value) in small for value in data["y"].tolist() + data["a"].tolist())


def test_what_needs_the_training_rows_says_so(res):
    loaded = load_text(saved_text(res))
    assert loaded.path is None
    asks = [loaded.predict, loaded.refit, lambda: loaded.plot("residuals")]
    for ask in [*asks, lambda: loaded.fittedvalues, lambda: loaded.resid, lambda: loaded.resid_pearson]:
        with pytest.raises(MixedSelError, match="training rows"):
            ask()


def test_the_callers_own_function_must_be_passed_again(data):
    def squash(x):
        return np.tanh(x)

    res = mixedsel.fit("y ~ squash(a) + (1 | g)", data, select=None)
    with pytest.raises(MixedSelError, match="squash"):
        load_text(saved_text(res))
    with pytest.raises(MixedSelError, match="functions must be a dict"):
        load_text(saved_text(res), functions=[squash])
    assert_same(load_text(saved_text(res), functions={"squash": squash}), res, data)


def test_a_version_1_file_still_loads():
    """The file is `FORMULA` fitted to `draw()`. Never write it again: it stands for the files users have."""
    loaded = mixedsel.load(SAVED / "version1.json")
    rows = pd.read_csv(SAVED / "version1_predictions.csv")
    table = loaded.predict(rows, interval="prediction")
    np.testing.assert_allclose(table, rows[["fit", "lower", "upper"]], rtol=1e-10)
    assert loaded.fixed_terms == ["a", "f", "bs(t, df=4)", "poly(b, 2)", "scale(c)", "a:f"]
    assert "cross-validation" in str(loaded.summary()) and loaded.tuning["chosen"].sum() == 1


def test_truncated_files_are_refused(res):
    text = saved_text(res).rstrip()
    for length in (0, 10, len(text) // 2, len(text) - 1):
        with pytest.raises(MixedSelError, match="truncated"):
            load_text(text[:length])


@pytest.mark.parametrize(
    "content",
    [b"{}", b"[1]", b'{"format": "other"}', b"a,b\n1,2", b"\xff\xfe\x00", b"[" * 10**5, pickle.dumps({})],
    ids=range(7),
)
def test_foreign_files_are_refused(content):
    with pytest.raises(MixedSelError, match="not a mixedsel model"):
        mixedsel.load(io.BytesIO(content))


def test_a_newer_file_is_refused(res):
    with pytest.raises(MixedSelError, match=r"newer.*Upgrade"):
        load_text(json.dumps(json.loads(saved_text(res)) | {"version": 3}))


def test_the_checksum_sees_a_changed_digit_but_not_a_new_layout(res):
    text, estimate = saved_text(res), repr(float(res.params["a"]))
    with pytest.raises(MixedSelError, match="checksum"):
        load_text(text.replace(estimate, "1" + estimate.lstrip("-")))
    assert load_text(json.dumps(json.loads(text), indent=2).replace("\n", "\r\n")).llf == res.llf


def entries(node):
    """Every (container, key) below a JSON value, taking only the first item of a list."""
    keys = list(node) if isinstance(node, dict) else [0] if isinstance(node, list) and node else []
    for key in keys:
        yield node, key
        yield from entries(node[key])


def test_any_damaged_entry_gives_a_clear_error_or_a_working_model(data):
    envelope = json.loads((SAVED / "version1.json").read_text())
    refused = 0
    for container, key in list(entries(envelope["model"])):
        original = container[key]
        for wrong in (None, "text", -7, [[1]]):
            container[key] = wrong
            try:
                loaded = load_text(sealed(envelope))
                assert len(loaded.predict(data.iloc[:3], interval="prediction")) == 3 and loaded.aic
            except MixedSelError:
                refused += 1
        container[key] = original
    assert refused > 300


def test_a_formula_in_a_file_is_never_run(res, data, tmp_path):
    marker = tmp_path / "marker"
    code = f"open({marker.as_posix()!r}, 'w')"
    envelope = json.loads(saved_text(res).replace("log(e)", code).replace("scale(c)", code))
    with pytest.raises(MixedSelError):
        load_text(sealed(envelope)).predict(data)
    assert not marker.exists()


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    target = tmp_path / "model.json"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        res.save(target)
    assert target.read_text() == "old" and os.listdir(tmp_path) == ["model.json"]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and permissions")
def test_saving_keeps_a_link_and_the_files_permissions(res, tmp_path):
    target, link = tmp_path / "model.json", tmp_path / "latest.json"
    target.touch(mode=0o600)
    link.symlink_to(target)
    res.save(link)
    assert link.is_symlink() and mixedsel.load(target).llf == res.llf
    assert target.stat().st_mode & 0o777 == 0o600


def test_bad_destinations(res, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"model\.json"):
        res.save(tmp_path / "nowhere" / "model.json")
    for use in (res.save, mixedsel.load):
        with pytest.raises(MixedSelError, match="must be a path"):
            use(3)
