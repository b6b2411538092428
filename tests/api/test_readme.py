"""The README and the pages that sit beside it say things that run."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/index.md"])
def test_the_example_selects_a_model_and_prints_it(page, capsys):
    names = {}
    exec("\n".join(blocks((ROOT / page).read_text(encoding="utf-8"), "python")), names)
    assert "standLRT" in names["res"].fixed_terms
    assert "Random effects by school" in capsys.readouterr().out


def test_the_commands_name_real_extras_and_scripts():
    commands = "".join(blocks(README, "sh"))
    declared = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    extras, scripts = re.findall(r"\.\[(\w+)\]", commands), re.findall(r"\S+\.py\b", commands)
    assert extras and all(f"\n{extra} = [" in declared for extra in extras)
    assert scripts and all((ROOT / script).is_file() for script in scripts)


def test_every_page_of_the_manual_is_listed():
    pages = {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")} - {"docs/index.md"}
    assert pages == set(re.findall(r"\((docs/\w+\.md)\)", README))


def test_the_example_for_data_larger_than_memory_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks((ROOT / "docs/parallel.md").read_text(encoding="utf-8"), "python")[-1], names)
    assert names["res"].nobs == 20_000 and "Random effects by group" in capsys.readouterr().out
