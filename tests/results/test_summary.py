import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

import mixedsel
from mixedsel import MixedSelWarning

SLEEP = "Reaction ~ Days | Subject"
AWKWARD = ["<b>x", "a_b%", "$x$", "_lead", "[1]&{#}", "back\\slash~^"]


def frame(names, n=240, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    g = rng.integers(20, size=n)
    slopes = 2 + rng.normal(size=(20, len(names) + 1))[g]
    return data.assign(y=(data * slopes[:, 1:]).sum(axis=1) + slopes[:, 0] + rng.normal(size=n), g=g)


def words(res):
    return " ".join(str(res.summary()).split())


def numbers_after(name, text):
    """The rows of numbers that follow a name at the start of a line."""
    rows = re.findall(rf"^{re.escape(name)}\s+([-\d][-+<\d.e ]*)$", text, flags=re.MULTILINE)
    return [[float(cell.lstrip("<")) for cell in row.split()] for row in rows]


def test_sections_come_in_lme4s_order(sleepstudy):
    summary = mixedsel.fit(SLEEP, sleepstudy).summary()
    text = summary.as_text()
    marks = ["maximum likelihood", "Reaction ~", "logLik", "modified BIC", "1 of 1 candidate", "Std.Dev."]
    places = [
        text.index(mark) for mark in [*marks, "Residual", "180", "Groups:", "Std.Err.", "p-values ignore"]
    ]
    assert places == sorted(places)
    assert str(summary) == repr(summary) == text
    assert isinstance(summary, Summary) and all(isinstance(table, SimpleTable) for table in summary.tables)


def test_the_printed_numbers_are_the_results(sleepstudy):
    res = mixedsel.fit(SLEEP, sleepstudy, select=None).refit(reml=True, correlated=True)
    text = str(res.summary())
    random, fixed = numbers_after("Days", text)
    assert random == pytest.approx([35.072, 5.922, 0.066], abs=1e-3)
    assert fixed == pytest.approx(res.tidy().loc["Days"].tolist(), abs=5e-3)
    assert "REML" in text and "-871.81" in text


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e-2, 1e3, 1e9])
def test_no_scale_of_a_column_hides_its_numbers(unit):
    data = frame(["a", "b"])
    res = mixedsel.fit("y ~ . | g", data.assign(a=data["a"] * unit), select=None)
    text = str(res.summary())
    for name in "ab":
        random, fixed = numbers_after(name, text)
        assert random[0] == pytest.approx(res.cov_re.loc[name, name], rel=5e-3, abs=0)
        assert fixed[:2] == pytest.approx([res.params[name], res.bse[name]], rel=5e-3, abs=0)
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("count", [3, 6])
def test_long_names_stay_whole_within_80_columns(count):
    names = ["n" * 200, "two\nlines", *(f"{'a_long_name_' * 5}{k}" for k in range(count - 2))]
    data = frame(names).rename(columns={"g": "g" * 100})
    res = mixedsel.fit(f"y ~ . | {'g' * 100}", data, select=None).refit(correlated=True)
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 80
    assert "Corr" in text and "two\\nlines" in text
    assert numbers_after(names[-1], text)[-1][0] == pytest.approx(res.params[names[-1]], rel=1e-3)
    assert len(repr(res)) <= 80


def test_notes_appear_only_where_they_apply(sleepstudy):
    plain = words(mixedsel.fit(SLEEP, sleepstudy, select=None))
    for phrase in ("p-values", "ridge", "singular", "dropped", "Set aside", "converge"):
        assert phrase not in plain
    with pytest.warns(mixedsel.MixedSelWarning, match="under half"):
        shrunk = mixedsel.fit(SLEEP, sleepstudy, select="bic", ridge=0.3, keep="Days")
    assert "ridge = 0.3" in words(shrunk) and "Kept: Days" in words(shrunk)
    assert "ridge" not in words(shrunk.refit()) and "p-values ignore the selection" in words(shrunk.refit())


def test_dropped_rows_set_aside_columns_and_the_success_label():
    data = frame(["a", "b"])
    data = data.assign(y=np.where(data["y"] > 2, "yes", "no"), flat=1.0, twin=data["a"])
    data.loc[:2, "b"] = np.nan
    text = words(mixedsel.fit("y ~ . | g", data, "binomial", select="bic"))
    assert "237 (3 rows dropped" in text and "Success: y = 'yes'" in text
    assert "flat (constant)" in text and "twin (duplicate of a)" in text


def test_a_singular_fit_names_its_zero_variance():
    data = frame(["a"])
    data["y"] -= data.groupby("g")["y"].transform("mean")
    res = mixedsel.fit("y ~ 1 + (1 | g)", data, select=None)
    assert "singular: zero variance for Intercept" in words(res)


def test_separation_is_noted():
    data = frame(["a", "b"])
    with pytest.warns(MixedSelWarning):
        res = mixedsel.fit("y ~ a + (1 | g)", data.assign(y=data["a"] > 0), "binomial", select=None)
    assert "Separation" in words(res)


def test_split_inference_says_that_its_intervals_are_valid():
    text = words(mixedsel.split_inference("y ~ . | g", frame(["a", "b"]), select="bic"))
    assert "valid after selection" in text and "ignore" not in text


def test_a_model_with_no_effects_at_all():
    summary = mixedsel.fit("y ~ 0 + a + (0 + a || g)", frame(["a"]), lam=1e6).summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert "0 of 1 candidate" in text and "Residual" in text


@pytest.fixture(scope="module")
def awkward():
    return mixedsel.fit("y ~ . | `<i>g`", frame(AWKWARD).rename(columns={"g": "<i>g"}), select=None)


def test_html_keeps_names_as_text(awkward):
    tags, texts, parser = set(), set(), HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = lambda text: texts.add(text.strip())
    parser.feed(awkward.summary().as_html())
    assert tags == {"div", "p", "strong", "table", "caption", "tr", "th", "td"}
    assert texts >= set(AWKWARD)
    assert awkward._repr_html_() == awkward.summary()._repr_html_() == awkward.summary().as_html()


def test_latex_keeps_names_as_text(awkward):
    latex = awkward.summary().as_latex()
    for escaped in (r"\textless{}b\textgreater{}x", r"a\_b\%", r"\$x\$", r"\_lead", r"{[}1{]}\&\{\#\}"):
        assert escaped in latex
    assert not re.search(r"(?<!\\)[$%#_~^<>|]|\\slash", latex)
    bare = re.sub(r"\\[{}]", "", latex)
    assert bare.count("{") == bare.count("}")
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") == len(awkward.summary().tables)


def test_latex_spells_out_what_pdflatex_would_refuse_or_change():
    latex = (
        mixedsel.fit("y ~ . + (1 | g)", frame(["TNF-α", "age ≥ 65", "a--b'"]), select=None)
        .summary()
        .as_latex()
    )
    assert latex.isascii()
    for name in (r"TNF-\ensuremath{\alpha}", r"age \ensuremath{\geq} 65", r"a-{}-b\textquotesingle{}"):
        assert name in latex


def test_latex_cuts_a_tall_table_and_keeps_every_row_with_its_name():
    res = mixedsel.fit("y ~ . + (1 | g)", frame([f"x{j}" + "z" * j for j in range(45)]), select=None)
    latex = res.summary().as_latex()
    assert latex.count("Fixed effects (continued)") == 2
    rows = re.findall(r"^.*?(x\d+z*)[^&\n]*& +(\S+) &", latex.split("Fixed effects", 1)[1], re.M)
    assert {name: float(value) for name, value in rows} == pytest.approx(dict(res.params[1:]), abs=1e-3)


def test_text_and_csv_keep_names_as_they_are(awkward):
    summary = awkward.summary()
    assert all(numbers_after(name, summary.as_text()) for name in AWKWARD)
    assert {row[0] for row in csv.reader(io.StringIO(summary.as_csv())) if row} >= set(AWKWARD)
