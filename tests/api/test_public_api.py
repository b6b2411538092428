"""What is public, that it is documented, and what importing it costs."""

import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mixedsel
from mixedsel.sklearn import MixedSelClassifier, MixedSelRegressor

ROOT = Path(__file__).parents[2]
PUBLIC = {
    *("fit", "fit_path", "split_inference", "stability", "simulate", "load", "compare"),
    *("Control", "Path", "Result", "Stability", "MixedSelError", "MixedSelWarning"),
}
HEAVY = {
    *("formulaic", "statsmodels", "matplotlib", "sklearn", "joblib", "tqdm", "distributed", "polars"),
    *("scipy.stats", "scipy.optimize", "scipy.interpolate", "narwhals"),
}


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("mixedsel")]
    names = {name for base in own for name in vars(base) if not name.startswith("_")}
    return {f"{cls.__name__}.{name}": inspect.getattr_static(cls, name) for name in sorted(names)}


MEMBERS = members(mixedsel.Result) | members(mixedsel.Path) | members(mixedsel.Stability)
CALLABLES = {
    **{name: value for name in sorted(PUBLIC) if inspect.isfunction(value := getattr(mixedsel, name))},
    **{cls.__name__: cls for cls in (mixedsel.Control, MixedSelRegressor, MixedSelClassifier)},
    **{name: member for name, member in MEMBERS.items() if inspect.isfunction(member)},
}


def documented_parameters(docstring):
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\S[^\n]*\n-{3,}$|\Z)", docstring + "\n", re.M | re.S)
    lines = section[1].split("\n\n")[0].splitlines() if section else []
    heads = [line.split(" : ")[0] for line in lines if line and not line.startswith(" ")]
    return {name.strip(" *") for head in heads for name in head.split(",")}


def test_only_the_promised_names_are_public():
    assert set(mixedsel.__all__) == PUBLIC
    assert {name for name in vars(mixedsel) if not name.startswith("_")} == PUBLIC | {"sklearn"}
    assert [m.name for m in pkgutil.iter_modules(mixedsel.__path__) if m.name[0] != "_"] == ["sklearn"]


def test_the_sklearn_module_shows_none_of_the_private_helpers():
    shown = {name: value for name, value in vars(mixedsel.sklearn).items() if not name.startswith("_")}
    own = {name for name, value in shown.items() if getattr(value, "__module__", "").startswith("mixedsel")}
    assert own - PUBLIC == set(mixedsel.sklearn.__all__) == {"MixedSelClassifier", "MixedSelRegressor"}


def test_the_version_is_the_declared_one():
    assert f'\nversion = "{mixedsel.__version__}"' in (ROOT / "pyproject.toml").read_text(encoding="utf-8")


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r":: mixedsel\.(\w+)", page)) == PUBLIC | {"sklearn"}


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_describes_exactly_the_parameters(name):
    parameters = set(inspect.signature(CALLABLES[name]).parameters) - {"self"}
    assert documented_parameters(inspect.getdoc(CALLABLES[name])) == parameters


def test_every_public_attribute_has_a_docstring():
    assert [name for name, member in MEMBERS.items() if not member.__doc__] == []


def test_importing_loads_no_heavy_library():
    code = "import sys, pandas; old = {*sys.modules}; from mixedsel import *; print(*{*sys.modules} - old)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert {"mixedsel._api", "mixedsel._resampling"} <= loaded and not loaded & HEAVY


def test_an_unbuilt_checkout_says_how_to_build(tmp_path):
    built = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(mixedsel.__path__[0], tmp_path / "mixedsel", ignore=built)
    # Without `site`, an editable install cannot lend its compiled modules to the copy.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-S", "-c", "from mixedsel import fit"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert re.match(r"ImportError: .*pip install -e \.", run.stderr.splitlines()[-1])
