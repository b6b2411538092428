"""Selection and inference with nested and crossed grouping factors.

python benchmarks/groups.py selection [--draws 100]
python benchmarks/groups.py coverage [--draws 400]
python benchmarks/groups.py mice --data FOLDER
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import markdown, mean_and_error
from coverage import pooled

import mixedsel

#: The candidates that describe the first factor's groups, the second's, and the rows.
NAMES = [f"{kind}{j}" for kind, count in (("a", 20), ("b", 20), ("x", 60)) for j in range(1, count + 1)]
CLEAR = {"a1": 0.8, "b1": 0.8, "x1": 0.6, "x2": 0.6, "x3": 0.4}
WEAK = {"a2": 0.2, "b2": 0.2, "x4": 0.05, "x5": 0.05}
INTERCEPT_SD, SLOPE_SD = 0.7, 0.5  # x1 varies by the first factor, and x2 by the second


class Setting(NamedTuple):
    family: str
    nested: bool
    groups: str  #: the formula's part after the bar
    strength: float = 1.0  #: multiplies every effect


SETTINGS = {
    "60 subjects × 60 items, half filled": Setting("gaussian", False, "first + second"),
    "the same, binary": Setting("binomial", False, "first + second"),
    "binary, with effects 1.5 times as large": Setting("binomial", False, "first + second", 1.5),
    "60 schools of 4 classes of 8 pupils": Setting("gaussian", True, "first/second"),
    "the same, nested in 20 districts": Setting("gaussian", True, "first/second + district"),
    "subjects × items, with the items left out": Setting("gaussian", False, "first"),
}


def draw(setting: Setting, effects: dict[str, float], seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    if setting.nested:
        second = np.repeat(np.arange(240), 8)
        first = second // 4
    else:
        first, second = np.divmod(np.sort(rng.choice(3600, 1800, replace=False)), 60)
    x = [
        rng.normal(size=(240, 20))[first],
        rng.normal(size=(240, 20))[second],
        rng.normal(size=(len(first), 60)),
    ]
    data = pd.DataFrame(np.hstack(x), columns=NAMES)
    eta = data[list(effects)] @ pd.Series(effects)
    for codes, varying in ((first, "x1"), (second, "x2")):
        eta += rng.normal(0, INTERCEPT_SD, 240)[codes] + rng.normal(0, SLOPE_SD, 240)[codes] * data[varying]
    groups = {"first": first, "second": second, "district": first // 3}
    if "district" in setting.groups:
        eta += rng.normal(0, INTERCEPT_SD, 20)[groups["district"]]
    eta *= setting.strength
    y = rng.normal(eta) if setting.family == "gaussian" else 1 * (rng.logistic(eta) > 0)
    return data.assign(y=y, **{name: codes for name, codes in groups.items() if name in setting.groups})


def selection(options: argparse.Namespace) -> str:
    def scores(setting: Setting, seed: int) -> tuple[float, ...]:
        data, start = draw(setting, CLEAR, seed), time.process_time()
        result = mixedsel.fit(f"y ~ . | {setting.groups}", data, setting.family, n_jobs=1)
        terms, slopes = set(result.fixed_terms), list(result.random_slopes.values())
        is_exact = terms == set(CLEAR) and slopes[:2] == [["x1"], ["x2"]] and not any(slopes[2:])
        return 100 * is_exact, len(terms - set(CLEAR)), len(set(CLEAR) - terms), time.process_time() - start

    rows = []
    for name, setting in SETTINGS.items():
        exact, false, missed, seconds = np.transpose(
            [scores(setting, seed) for seed in range(options.draws or 100)]
        )
        rows.append(
            [
                name,
                mean_and_error(exact, 0),
                *map(mean_and_error, (false, missed)),
                f"{np.median(seconds):.1f} s",
            ]
        )
        print(*rows[-1])
    return markdown(["design", "exact model, %", "false terms", "missed terms", "time"], rows)


def covered(result: mixedsel.Result) -> Iterator[tuple[str, pd.Series]]:
    bounds = result.conf_int().drop("Intercept")
    truth = pd.Series(CLEAR | WEAK).reindex(bounds.index, fill_value=0.0)
    hits = (bounds[0] <= truth) & (truth <= bounds[1])
    is_exposed = hits.index.str.startswith("b") | hits.index.isin(result.random_slopes["second"])
    for kind, some in (("of items", hits[is_exposed]), ("others", hits[~is_exposed])):
        yield f"{kind}, clear", some[some.index.isin(CLEAR)]
        yield f"{kind}, weak or null", some[~some.index.isin(CLEAR)]


def coverage(options: argparse.Namespace) -> str:
    """By BIC, which lets enough weak and false terms in to measure."""
    setting, draws = Setting("gaussian", False, "first + second"), []
    for seed in range(options.draws or 400):
        arguments = {
            "formula": "y ~ . | first + second",
            "data": draw(setting, CLEAR | WEAK, seed),
            "select": "bic",
        }
        fits = {
            f"split by {by}": mixedsel.split_inference(**arguments, by=by, seed=seed)
            for by in ("first", "second")
        }
        fits["naive"] = mixedsel.fit(**arguments)
        draws.append({way: dict(covered(result)) for way, result in fits.items()})
    ways, kinds = list(draws[0]), list(draws[0]["naive"])
    rows = [[kind, *(pooled([each[way][kind] for each in draws]) for way in ways)] for kind in kinds]
    return markdown(["terms", *ways], rows)


def mice(options: argparse.Namespace) -> str:
    data, rows = pd.read_csv(options.data / "mice.csv.gz"), []
    for formula in (
        "y ~ . - day - family | cage",
        "y ~ . - day | family/cage",
        "y ~ . | family + cage + day",
    ):
        start = time.process_time()
        result = mixedsel.fit(formula, data, n_jobs=1)
        shares = ", ".join(f"{name} {share:.2f}" for name, share in result.icc.items())
        counts = len(result.fixed_terms), result.random_slopes, result.ridge
        rows.append([formula.replace("|", "\\|"), *counts, shares, f"{time.process_time() - start:.1f} s"])
    return markdown(["formula", "terms", "slopes", "ridge", "ICC", "time"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["selection", "coverage", "mice"])
    parser.add_argument("--draws", type=int)
    parser.add_argument("--data", type=Path, help="the folder of real data; see docs/selection.md")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mixedsel.MixedSelWarning)
    print({"selection": selection, "coverage": coverage, "mice": mice}[options.study](options))


if __name__ == "__main__":
    main()
