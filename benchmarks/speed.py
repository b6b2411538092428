"""One path beside its peers, default fits, and the smaller timings.

    python benchmarks/speed.py paths [--rows 1 3] [--no-glmmsel]    glmmsel takes a quarter of an hour
    python benchmarks/speed.py defaults [--data FOLDER]
    python benchmarks/speed.py small

Link R to an optimised BLAS first: the reference one is unfair to glmmsel.
FOLDER holds the real data; docs/selection.md says where they come from.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rscript
from common import DOT, REAL_DATA, markdown, seconds
from threadpoolctl import threadpool_limits

import mixedsel

#: The arguments of `simulate`, and the most terms.
CASES: dict[str, tuple[dict[str, Any], int]] = {
    "n = 100, p = 1,000": ({"n": 100, "p": 1000}, 100),
    "n = 100, p = 10,000": ({"n": 100, "p": 10_000}, 100),
    "n = 1,000, p = 100": ({"n": 1000, "p": 100}, 100),
    "n = 1,000, p = 100, 5 groups": ({"n": 1000, "p": 100, "n_groups": 5}, 100),
    "n = p = 1,000": ({"n": 1000, "p": 1000}, 100),
    "binary, n = p = 1,000": ({"n": 1000, "p": 1000, "family": "binomial"}, 30),
}
GLMMSEL = """
time <- system.time(fit <- glmmsel::glmmsel(x, y, group, "{family}", max.nnz = {most}, alpha = 0.8))
c(time[["elapsed"]], max(colSums(fit$beta != 0)))
"""
GLMNET = """
library(glmnet)
median(replicate(5, system.time(glmnet(x, y, family = "{family}", dfmax = 100))[["elapsed"]]))
"""


def time_abess(x: np.ndarray, y: np.ndarray, family: str, most: int) -> float:
    from abess.linear import LinearRegression, LogisticRegression

    kind = LinearRegression if family == "gaussian" else LogisticRegression
    return seconds(lambda: kind(support_size=range(most + 1), thread=1).fit(x, y), 1)


def path_row(design: dict[str, Any], most: int, with_glmmsel: bool) -> list[str]:
    data, truth = mixedsel.simulate(**design)
    x, y, family = np.ascontiguousarray(data.iloc[:, 2:]), data["y"].to_numpy(float), truth.family
    path = partial(mixedsel.fit_path, DOT, data, family, max_terms=most)
    terms = path(local_search=False).table["n_fixed"].max()
    ours, searching = seconds(partial(path, local_search=False), 7), seconds(path, 5)
    glmmsel, glmnet, abess = ["-", "-"], "-", "-"
    if with_glmmsel and rscript.has("glmmsel"):
        time, size = rscript.run(GLMMSEL.format(family=family, most=most), x=x, y=y, group=data["group"])
        glmmsel = [f"{time:.1f} s ({size:.0f})", f"**{time / ours:.0f}**"]
    if rscript.has("glmnet"):
        glmnet = f"{rscript.run(GLMNET.format(family=family), x=x, y=y)[0]:.3f} s"
    if find_spec("abess"):
        abess = f"{time_abess(x, y, family, terms):.2f} s"
    floor = f"{1000 * seconds(lambda: x.T @ y, 21):.2f} ms"
    return [f"{ours:.3f} s ({terms})", *glmmsel, f"× {searching / ours:.1f}", glmnet, abess, floor]


def paths(options: argparse.Namespace) -> str:
    header = [
        "case",
        "mixedsel (terms)",
        "glmmsel (terms)",
        "ratio",
        "local search",
        "glmnet",
        "abess",
        "`X.T @ v`",
    ]
    rows = []
    with threadpool_limits(1):
        for name, case in (case for row, case in enumerate(CASES.items(), 1) if row in options.rows):
            rows.append([name, *path_row(*case, options.glmmsel)])
            print(*rows[-1], file=sys.stderr)
    return markdown(header, rows)


def default_jobs(folder: Path | None) -> Iterator[tuple[str, Any]]:
    for name, (file, formula, family) in REAL_DATA.items() if folder else ():
        yield name, partial(mixedsel.fit, formula, pd.read_csv(folder / file), family)
    yield "n = p = 1,000", partial(mixedsel.fit, DOT, mixedsel.simulate(1000, 1000).data)


def defaults(options: argparse.Namespace) -> str:
    rows = []
    for name, fit in default_jobs(options.data):
        assert fit(n_jobs=1).params.equals(fit(n_jobs=2).params)
        in_turn = [[seconds(partial(fit, n_jobs=n_jobs), 1) for n_jobs in (1, 2)] for _ in range(7)]
        one, two = np.median(in_turn, axis=0)
        rows.append([name, f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}"])
    return markdown(["data", "one thread", "two threads", "ratio"], rows)


def time_import(statement: str) -> float:
    script = f"import pandas, time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return float(
        np.median([float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5)])
    )


def small(_: argparse.Namespace) -> str:
    data = mixedsel.simulate(500, 10_000).data
    result, row = mixedsel.fit(DOT, data, size=5), data.iloc[[0]]
    times = {
        "`predict` on one row of 10,000 columns": seconds(lambda: result.predict(row), 51),
        "`import mixedsel`, after pandas": time_import("import mixedsel"),
        "that, and loading the solver and SciPy for the first fit": time_import("from mixedsel import fit"),
    }
    return markdown(["task", "time"], [[name, f"{1000 * time:.1f} ms"] for name, time in times.items()])


def main() -> None:
    parts = {"paths": paths, "defaults": defaults, "small": small}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--no-glmmsel", dest="glmmsel", action="store_false")
    parser.add_argument("--rows", type=int, nargs="+", default=range(1, len(CASES) + 1), help="of the paths")
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    print(parts[options.part](options))


if __name__ == "__main__":
    main()
