"""The rules of docs/architecture.md that a change could break unnoticed."""

import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mixedsel
from mixedsel._api.options import make_options
from mixedsel._families import FAMILIES, Family
from mixedsel._families.links import Log
from mixedsel.sklearn import MixedSelClassifier, MixedSelRegressor

PACKAGE = Path(mixedsel.__file__).parent
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports_of(name):
    """The package's modules that one imports, be it for types alone or inside a function."""
    for node in ast.walk(ast.parse(MODULES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = name.split(".")[: -node.level] + (node.module.split(".") if node.module else [])
            for alias in node.names:
                options = ([*base, alias.name], [*base, alias.name, "__init__"], base, [*base, "__init__"])
                yield from [module for module in map(".".join, options) if module in MODULES][:1]


def test_no_imports_form_a_circle():
    graph = {name: set(imports_of(name)) for name in MODULES}
    assert "_core.records" in graph["_results.result"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_folders_import_each_other():
    graph = {name.split(".")[0]: set() for name in MODULES}
    for name in MODULES:
        own = name.split(".")[0]
        graph[own] |= {other.split(".")[0] for other in imports_of(name)} - {own}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("_core") < order.index("_solver") < order.index("_api")


def test_class_names_are_unique():
    texts = [path.read_text(encoding="utf-8") for kind in ("*.py", "*.pyx") for path in PACKAGE.rglob(kind)]
    names = Counter(re.findall(r"^(?:cdef )?class _?(\w+)", "\n".join(texts), re.MULTILINE))
    assert names["Result"] == 1 and [name for name, count in names.items() if count > 1] == []


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


@pytest.mark.parametrize(
    ("function", "own"),
    [
        (make_options, set()),
        (mixedsel.fit_path, {"alpha", "ridge"}),
        (mixedsel.split_inference, set()),
        (mixedsel.stability, set()),
        (MixedSelRegressor, {"select", "folds", "holdout", "alpha", "ridge"}),
        (MixedSelClassifier, {"select", "folds", "holdout", "alpha", "ridge", "family"}),
    ],
)
def test_an_option_has_the_default_that_it_has_in_fit(function, own):
    of_fit = defaults(mixedsel.fit)
    assert {name for name, value in defaults(function).items() if of_fit.get(name, value) != value} == own


def test_fit_takes_every_option_and_the_estimators_spell_out_those_of_cross_validation():
    assert defaults(make_options).keys() <= defaults(mixedsel.fit).keys()
    spelt = {name: defaults(MixedSelRegressor)[name] for name in ("folds", "holdout", "alpha", "ridge")}
    assert vars(make_options(**spelt)) == vars(make_options(select="cv"))
    assert defaults(MixedSelClassifier) == defaults(MixedSelRegressor) | {"family": "binomial"}


def test_a_family_that_lacks_a_method_cannot_be_made():
    class Tweedie(Family):
        name, links = "tweedie", (Log(),)

    with pytest.raises(TypeError, match="abstract"):
        Tweedie(Log(), True)


def test_only_a_familys_own_folder_asks_for_it_by_name():
    asking = re.compile(rf"""\.name (==|!=|in|not in) \(?["']({"|".join(FAMILIES)})["']""")
    assert [name for name, path in MODULES.items() if asking.search(path.read_text(encoding="utf-8"))] == []
