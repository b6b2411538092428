"""Test loss on real data, over random 70/15/15 splits.

python benchmarks/real_data.py FOLDER [--splits 100]

FOLDER holds mashable_dec2014.csv.gz and riboflavin71.csv.gz; docs/selection.md says where they come from.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import REAL_DATA, markdown, mean_and_error

import mixedsel


def loss(family: str, y: pd.Series, mean: pd.Series | float) -> float:
    if family == "gaussian":
        return float(np.mean((y - mean) ** 2))
    return float(-np.mean(np.log(np.where(y == 1, mean, 1 - mean))))


def one_split(data: pd.DataFrame, formula: str, family: str, seed: int) -> tuple[float, int, int]:
    order, n = np.random.default_rng(seed).permutation(len(data)), len(data)
    train, validation, test = (data.iloc[rows] for rows in np.split(order, [round(0.7 * n), round(0.85 * n)]))
    res = mixedsel.fit(formula, train, family, validation=validation, ridge=(0, 0.05, 0.3), max_terms=25)
    y = data.columns[0]
    relative = loss(family, test[y], res.predict(test)) / loss(family, test[y], train[y].mean())
    return relative, len(res.fixed_terms), len(res.random_terms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mixedsel.MixedSelWarning)
    rows = []
    for name, (file, formula, family) in REAL_DATA.items():
        data = pd.read_csv(arguments.folder / file)
        scores = np.array([one_split(data, formula, family, seed) for seed in range(arguments.splits)])
        rows.append([name, *(mean_and_error(scores[:, j], digits) for j, digits in enumerate((3, 1, 1)))])
    print(markdown(["data", "relative test loss", "terms", "random slopes"], rows))


if __name__ == "__main__":
    main()
