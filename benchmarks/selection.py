"""The paper's simulation study.

    python benchmarks/selection.py run scores.csv [--quick] [--draws 100] [--methods ...] [--targets]
    python benchmarks/selection.py report scores.csv [--plots FOLDER]

`run` adds a line to the file for each fit that it lacks, draw by draw, so it can be stopped and resumed.
"""

from __future__ import annotations

import argparse
import csv
import itertools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import markdown, mean_and_error
from methods import METHODS, Choice, Draw, is_installed, roles
from threadpoolctl import threadpool_limits

import mixedsel

DENSE = {"n_fixed": 15, "n_random": 5}
DESIGNS: dict[str, dict[str, Any]] = {
    "Gaussian": {"p": 1000},
    "binary": {"p": 1000, "family": "binomial"},
    "Gaussian, ρ = 0.9": {"p": 1000, "rho": 0.9},
    "Gaussian, p = 10,000": {"p": 10_000},
    "Gaussian, p = 10": {"p": 10},
    "binary, p = 10": {"p": 10, "family": "binomial"},
    "Gaussian, dense": {"p": 1000, **DENSE},
    "Gaussian, dense, p = 10,000": {"p": 10_000, **DENSE},
}
SIZES = (30, 55, 100, 175, 300, 550, 1000)
TARGETS = (("Gaussian", 100), ("Gaussian", 300), ("Gaussian, ρ = 0.9", 300), ("binary", 300))
METRICS = {
    "error": "prediction error",
    "terms": "predictors selected",
    "f1_type": "F1 of effect types",
    "f1_nonzero": "F1 of nonzeros",
}


class Job(NamedTuple):
    design: str
    n: int
    seed: int


def draw(job: Job) -> Draw:
    data, truth = mixedsel.simulate(job.n, **DESIGNS[job.design], seed=job.seed)
    return Draw(data, truth.sample(job.n, [job.seed, 1]), truth)


def score(choice: Choice, sample: Draw) -> tuple[float, int, float, float]:
    eta = sample.truth.linear_predictor(sample.validation).to_numpy()
    true = roles(sample.truth, sample.truth.params.index)
    selected, both = np.count_nonzero(choice.roles), (true > 0) & (choice.roles > 0)
    mean_size = (selected + np.count_nonzero(true)) / 2
    error = np.sum((eta - choice.eta) ** 2) / np.sum(eta**2)
    return error, selected, np.sum(both & (true == choice.roles)) / mean_size, both.sum() / mean_size


def run(file: Path, jobs: list[Job], methods: list[str]) -> None:
    if not file.exists():
        file.write_text(",".join([*Job._fields, "method", *METRICS]) + "\n")
    done = set(pd.read_csv(file).iloc[:, :4].itertuples(index=False, name=None))
    for job in jobs:
        missing = [method for method in methods if (*job, method) not in done]
        sample = draw(job) if missing else None
        for method in missing:
            if method == "no local search" and sample.truth.rho < 0.9:
                continue
            with warnings.catch_warnings(), threadpool_limits(1):
                warnings.simplefilter("ignore")
                line = [*job, method, *score(METHODS[method](sample), sample)]
            with file.open("a", newline="", encoding="utf-8") as out:
                csv.writer(out).writerow(line)


def table(scores: pd.DataFrame, cells: Any) -> str:
    by_cell, rows = dict(list(scores.groupby(["design", "n", "method"]))), []
    for (design, n), method in itertools.product(cells, METHODS):
        if (part := by_cell.get((design, n, method))) is not None:
            means = [mean_and_error(part[metric], 1 if metric == "terms" else 3) for metric in METRICS]
            rows.append([f"{design}, n = {n:,}", method, len(part), *means])
    return markdown(["setting", "method", "draws", *METRICS.values()], rows)


def paired_table(scores: pd.DataFrame, rival: str) -> str:
    """mixedsel and a rival, on the draws that both have."""
    ours, theirs = (scores[scores["method"] == method] for method in ("mixedsel", rival))
    rows = []
    for (design, n), part in ours.merge(theirs, on=list(Job._fields)).groupby(["design", "n"], sort=False):
        means = [mean_and_error(part[f"{metric}_{side}"]) for metric in ("error", "f1_type") for side in "xy"]
        rows.append([f"{design}, n = {n:,}", len(part), *means])
    names = [f"{metric}: {method}" for metric in ("error", "type F1") for method in ("mixedsel", rival)]
    return markdown(["setting", "draws", *names], rows)


def plot(scores: pd.DataFrame, designs: list[str], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.2 * len(designs) + 0.5), layout="constrained")
    grid, lines = figure.subplots(len(designs), 4, sharex=True, squeeze=False), {}
    for design, axes in zip(designs, grid, strict=True):
        for (colour, method), (ax, metric) in itertools.product(
            enumerate(METHODS), zip(axes, METRICS, strict=True)
        ):
            part = scores[(scores["design"] == design) & (scores["method"] == method)].groupby("n")[metric]
            if len(part):
                style = {
                    "color": f"C{colour}",
                    "marker": ".",
                    "linestyle": ":" if method == "oracle" else "-",
                }
                lines[method] = ax.errorbar(part.mean().index, part.mean(), part.sem(), **style)
        axes[0].set(ylabel=design, ylim=(0, 1.25))
        for ax in axes[2:]:
            ax.set_ylim(-0.03, 1.03)
    for top, bottom, title in zip(grid[0], grid[-1], METRICS.values(), strict=True):
        top.set(title=title, xscale="log")
        bottom.set(xlabel="rows")
        bottom.set_xticks(SIZES[::2], SIZES[::2])
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False)
    figure.savefig(file, dpi=90)


def report(scores: pd.DataFrame, folder: Path | None) -> None:
    print(table(scores[scores["method"] != "glmmsel"], TARGETS), paired_table(scores, "glmmsel"), sep="\n\n")
    print("\n" + table(scores, itertools.product(DESIGNS, SIZES)))
    if folder:
        plot(scores, list(DESIGNS)[:4], folder / "selection_main.png")
        plot(scores, list(DESIGNS)[4:], folder / "selection_other.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["run", "report"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS))
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--targets", action="store_true", help="only the four settings of the first table")
    parser.add_argument("--quick", action="store_true", help="those four, 3 draws, and no glmmsel")
    parser.add_argument("--plots", type=Path, help="a folder for the plots")
    options = parser.parse_args()
    if options.action == "run":
        methods = options.methods or [name for name in METHODS if name != "glmmsel" or not options.quick]
        cells = (
            TARGETS
            if options.targets or options.quick
            else list(itertools.product(options.designs, options.sizes))
        )
        jobs = [Job(*cell, seed) for seed in range(3 if options.quick else options.draws) for cell in cells]
        run(options.file, jobs, list(filter(is_installed, methods)))
    report(pd.read_csv(options.file), options.plots)


if __name__ == "__main__":
    main()
