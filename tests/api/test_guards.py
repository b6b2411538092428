"""Names in exported tables, first imports from threads, memory before a refusal, and older files."""

import csv
import io
import json
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from design_helpers import design, fit_all, make_frame

import mixedsel
from mixedsel import MixedSelError
from mixedsel._formula import limits, syntax
from mixedsel._runtime.imports import import_whole

SAVED = Path(__file__).parents[1] / "saved"
NAMES = ["=SUM(A1)", "+x", "-2", "@x", " =x", 'a",=1', r"<i>&\input{x}_%"]


@pytest.fixture(scope="module")
def summary():
    frame, random = make_frame(), np.random.default_rng(5)
    data = {name: random.normal(size=len(frame)) for name in NAMES}
    return fit_all("y ~ . + (1 | `<g>`)", {"y": -frame.y / 1000, "<g>": frame.g, "=one": 1, **data}).summary()


def cells(text):
    return [cell for row in csv.reader(io.StringIO(text)) for cell in row]


def test_a_spreadsheet_gets_names_as_text_and_numbers_as_numbers(summary):
    fit, fixed = summary.tables[1], summary.tables[-1]
    figures = {
        cell for cell in [*fit.data[1], *(c for row in fixed.data for c in row[1:])] if cell[:1] == "-"
    }
    assert len(figures) > 8
    for text in (summary.as_csv(), "\n".join(table.as_csv() for table in summary.tables)):
        found = cells(text)
        assert {cell for cell in found if cell.lstrip().startswith(("=", "+", "-", "@"))} == figures
        assert {*(f"'{name}" for name in NAMES[:5]), *NAMES[5:], "'=one (constant)"} <= set(found)


def test_single_tables_escape_html_and_latex_once(summary):
    for _ in range(2):
        html = "".join(table.as_html() + table._repr_html_() for table in summary.tables)
        assert "<i>" not in html and "<g>" not in html and "&lt;i&gt;&amp;\\input" in html
        for latex in (summary.tables[-1].as_latex_tabular(), summary.tables[-1]._repr_latex_()):
            assert r"\textless{}i\textgreater{}\&\textbackslash{}input\{x\}\_\%" in latex
    assert summary.tables[-1].data[-1][0] == NAMES[-1] and NAMES[-1] in summary.tables[-1].as_text()


def test_threads_take_turns_at_first_imports(tmp_path, monkeypatch):
    """Each module waits a moment for the other, which can come only if the two imports overlap."""
    meeting = SimpleNamespace(barrier=threading.Barrier(2), ignoring=suppress(threading.BrokenBarrierError))
    code = "from meeting import *\nmet = False\nwith ignoring:\n    barrier.wait(0.3)\n    met = True"
    names = ["first_library", "second_library"]
    for name in names:
        (tmp_path / f"{name}.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "meeting", meeting)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(import_whole, names))
    assert [sys.modules.pop(name).met for name in names] == [False, False]


@pytest.mark.parametrize("mark", "'\"`")
def test_an_unclosed_quote_is_searched_once(mark):
    formula = f"y ~ {mark}" + f"\\{mark}" * 1000
    assert len(syntax._TOKEN.findall(formula)) == 3
    with pytest.raises(MixedSelError, match="after 'y ~' and never closes"):
        syntax.parse(formula)


def peak_of_refusal(call):
    tracemalloc.start()
    try:
        with pytest.raises(MixedSelError, match="the limit is"):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def tall(monkeypatch):
    """The limit is 50 columns of these rows, which is 8 MB."""
    monkeypatch.setattr(limits, "MAX_COMPUTED_VALUES", 1_000_000)
    import_whole("scipy.interpolate")
    values, rows = np.random.default_rng(0).normal(size=(20_000, 31)), np.arange(20_000)
    return pd.DataFrame(values).add_prefix("x").assign(f=rows % 40, g=rows % 7)


@pytest.mark.parametrize(
    "right",
    [
        "bs(x1, df=45) + bs(x2, df=45)",
        "ns(x1, df=45) + ns(x2, df=45)",
        "poly(x1, 30) + poly(x2, 30, raw=True)",
        "I(2 * bs(x1, df=45) * bs(x2, df=45))",
        "bs(x1, df=45):C(f)",
        "ns(x1, df=45) + cut(x2, 40)",
        "(. - f)^2",
    ],
)
def test_too_large_a_formula_is_refused_before_any_of_it_is_computed(tall, right):
    assert peak_of_refusal(lambda: design(f"x0 ~ {right} | g", tall)) < 3e6


@pytest.mark.parametrize("right", ["bs(x1, df=30) + ns(x2, df=30)", "x1*C(f)"])
def test_too_many_new_rows_are_refused_before_they_are_encoded(tall, right):
    res = fit_all(f"x0 ~ {right} + (1 | g)", tall[:500])
    assert peak_of_refusal(lambda: res.predict(tall)) < 1e6


OWN = {"ns": lambda v, k: v**k, "cut": lambda v, at: np.where(v > at, "high", "low"), "ordered": abs}


@pytest.mark.parametrize(
    "name", ["nested_boolean", "boolean_without_intercept", "bases", "float32", "own_functions"]
)
def test_files_of_the_first_release_predict_as_they_did_even_if_saved_again(name):
    """Never write these files again. They hold booleans as numbers, and compare float32 as float64."""
    rows = pd.read_csv(SAVED / "version1_more_predictions.csv", dtype={"dose": "float32"})
    loaded = mixedsel.load(SAVED / f"version1_{name}.json", functions=OWN)
    loaded.save(file := io.StringIO())
    for model in (loaded, mixedsel.load(io.StringIO(file.getvalue()), functions=OWN)):
        table = model.predict(rows, interval="prediction")
        np.testing.assert_allclose(table[["fit", "upper"]], rows[[name, f"{name}_upper"]], rtol=1e-12)
    assert json.loads(file.getvalue())["version"] == 2


def test_a_saved_model_predicts_without_formulaic(tmp_path):
    res = fit_all("y ~ poly(x, 2) + bs(z) + ns(t, 2) + ordered(f) + (1 | g)", make_frame())
    res.save(tmp_path / "model.json")
    row = {"x": [1], "z": [0], "t": [2], "f": ["b"], "g": [3]}
    code = "import sys; sys.modules['formulaic'] = None; import mixedsel; "
    code += f"print(mixedsel.load(sys.argv[1]).predict({row})[0])"
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "model.json"], text=True)
    assert float(printed) == pytest.approx(res.predict(row)[0])
