"""The default call's test loss on real data, beside cv.glmnet's, over random 80/20 splits.

python benchmarks/real_data.py FOLDER [--splits 30] [--data lupus ...] [--methods mixedsel lasso ...]

FOLDER holds the files that `common.REAL_DATA` names; docs/selection.md says where they come from.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import rscript
from common import REAL_DATA, markdown, mean_and_error

import mixedsel

#: Each peer's share of the lasso in the elastic net, and whether it gets a dummy for each group.
PEERS = {"lasso": (1.0, False), "elastic net": (0.5, False), "lasso with group dummies": (1.0, True)}
_GLMNET = """
set.seed(1)
fit <- glmnet::cv.glmnet(x, y, family = "{family}", alpha = {alpha})
c(sum(coef(fit, s = "lambda.min")[-1] != 0), predict(fit, x_new, s = "lambda.min", type = "response"))
"""


def loss(family: str, y: np.ndarray, mean: np.ndarray | float) -> float:
    if family == "gaussian":
        return float(np.mean((y - mean) ** 2))
    return float(-np.mean(np.log(np.where(y == 1, mean, 1 - mean))))


def one_split(data: pd.DataFrame, formula: str, family: str, method: str, seed: int) -> tuple[float, float]:
    """The test loss relative to that of the training mean, and the number of terms."""
    train, test = np.split(np.random.default_rng(seed).permutation(len(data)), [round(0.8 * len(data))])
    y = data.iloc[:, 0].to_numpy(float)
    if method == "mixedsel":
        res = mixedsel.fit(formula, data.iloc[train], family)
        terms, mean = len(res.fixed_terms), res.predict(data.iloc[test]).to_numpy()
    else:
        alpha, dummies = PEERS[method]
        left_out = formula.split("|")[0].replace(" ", "").split("-")[1:]
        x = data.iloc[:, 2:].drop(columns=left_out)
        x = (x.join(pd.get_dummies(data.iloc[:, 1], prefix="group")) if dummies else x).to_numpy(float)
        found = rscript.run(_GLMNET.format(family=family, alpha=alpha), x=x[train], x_new=x[test], y=y[train])
        terms, mean = found[0], found[1:]
    return loss(family, y[test], mean) / loss(family, y[test], y[train].mean()), terms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=30)
    parser.add_argument("--data", nargs="+", choices=REAL_DATA, default=list(REAL_DATA))
    parser.add_argument("--methods", nargs="+", choices=["mixedsel", *PEERS], default=["mixedsel", *PEERS])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mixedsel.MixedSelWarning)
    methods = [method for method in arguments.methods if method == "mixedsel" or rscript.has("glmnet")]
    rows = []
    for name in arguments.data:
        file, formula, family = REAL_DATA[name]
        data, cells = pd.read_csv(arguments.folder / file), []
        for method in methods:
            losses, terms = np.array(
                [one_split(data, formula, family, method, s) for s in range(arguments.splits)]
            ).T
            cells.append(f"{mean_and_error(losses, 3)}, {terms.mean():.0f} terms")
        rows.append([name, *cells])
    print(markdown(["data", *methods], rows))


if __name__ == "__main__":
    main()
