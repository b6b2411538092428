"""What the default call chooses on the paper's design and on pure noise, beside "cv" and "ebic".

python benchmarks/defaults.py [--draws 100] [--first-seed 0] [--part signal noise]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable

import numpy as np
from common import DOT, markdown, mean_and_error
from methods import choice_of
from selection import DESIGNS, METRICS, Job, draw, score

import mixedsel

SETTINGS = (
    ("Gaussian", 300),
    ("Gaussian, ρ = 0.9", 300),
    ("binary", 300),
    ("Gaussian", 100),
    ("Gaussian", 1000),
)
NOISE = ((300, 20), (300, 1000), (100, 1000))


def signal(seeds: Iterable[int]) -> str:
    """The models are chosen from the training rows alone, and scored on as many further rows."""
    rows = []
    for design, n in SETTINGS:
        scores: dict[str, list[tuple[float, ...]]] = {"auto": [], "cv": [], "ebic": []}
        for seed in seeds:
            sample = draw(Job(design, n, seed))
            for select, found in scores.items():
                result = mixedsel.fit(
                    DOT, sample.data, DESIGNS[design].get("family", "gaussian"), select=select
                )
                figures = score(choice_of(sample, result), sample)
                found.append((*figures, figures[2] == 1))
        for select, found in scores.items():
            means = map(mean_and_error, np.array(found).T, (3, 1, 3, 3, 2))
            rows.append([f"{design}, n = {n:,}", f'`"{select}"`', *means])
    return markdown(["setting", "`select`", *METRICS.values(), "exactly the true model"], rows)


def noise(seeds: Iterable[int]) -> str:
    rows = []
    for n, p in NOISE:
        samples = (mixedsel.simulate(n, p, n_fixed=0, n_random=0, seed=seed).data for seed in seeds)
        rows.append(
            [n, f"{p:,}", mean_and_error([not mixedsel.fit(DOT, data).fixed_terms for data in samples])]
        )
    return markdown(["rows", "candidates", "share of draws with no term"], rows)


def main() -> None:
    parts = {"signal": signal, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mixedsel.MixedSelWarning)
    for part in arguments.part:
        print(parts[part](range(arguments.first_seed, arguments.first_seed + arguments.draws)), end="\n\n")


if __name__ == "__main__":
    main()
