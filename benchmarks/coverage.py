"""How often the intervals cover: after selection, and for new responses.

python benchmarks/coverage.py [--quick] [--draws 500]
"""

from __future__ import annotations

import argparse
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import mixedsel

N_PREDICTORS = 30
#: The first three slopes vary by group. The last effects are weak enough to be missed often.
BETA = np.array([1.0, -1.0, 0.5, 0.5, 0.15, -0.1, 0.1, 0.05] + [0.0] * (N_PREDICTORS - 8))
SLOPE_SD = np.array([0.7, 0.4, 0.2] + [0.0] * (N_PREDICTORS - 3))
NAMES = [f"x{j}" for j in range(N_PREDICTORS)]


@dataclass(frozen=True)
class Setting:
    family: str
    n_groups: int
    group_size: int
    select: str

    def __str__(self) -> str:
        return f"{self.family}, {self.n_groups} groups of {self.group_size}, {self.select}"


SETTINGS = [
    Setting("gaussian", 80, 8, "cv"),
    Setting("gaussian", 24, 25, "bic"),
    Setting("binomial", 80, 15, "cv"),
    Setting("binomial", 80, 15, "bic"),
]


def draw_effects(rng: np.random.Generator, n_groups: int) -> np.ndarray:
    """Each group's random intercept and slopes."""
    return rng.normal(size=(n_groups, 1 + N_PREDICTORS)) * np.append(1.0, SLOPE_SD)


def draw_rows(rng: np.random.Generator, family: str, effects: np.ndarray, size: int) -> pd.DataFrame:
    """Independent predictors, so that leaving one out of a linear model changes no other coefficient."""
    group = np.repeat(np.arange(len(effects)), size)
    x = rng.normal(size=(len(group), N_PREDICTORS))
    eta = effects[group, 0] + ((BETA + effects[group, 1:]) * x).sum(axis=1)
    y = rng.normal(eta) if family == "gaussian" else 1.0 * (rng.logistic(eta) > 0)
    return pd.DataFrame(x, columns=NAMES).assign(y=y, g=group)


def covers_slopes(result: mixedsel.Result) -> pd.Series:
    bounds = result.conf_int(0.05).drop("Intercept")
    truth = pd.Series(BETA, NAMES)[bounds.index]
    return (bounds[0] <= truth) & (truth <= bounds[1])


def covers_responses(result: mixedsel.Result, rows: pd.DataFrame) -> pd.Series:
    bounds = result.predict(rows, interval="prediction", level=0.9)
    return rows["y"].between(bounds["lower"], bounds["upper"])


def one_draw(setting: Setting, seed: int) -> dict[str, pd.Series]:
    """For each kind of interval, whether each one covered."""
    rng = np.random.default_rng(seed)
    effects = draw_effects(rng, setting.n_groups)
    data = draw_rows(rng, setting.family, effects, setting.group_size)
    arguments = {"family": setting.family, "select": setting.select, "seed": seed, "n_jobs": 1}
    whole = mixedsel.fit("y ~ . | g", data, **arguments)
    split, naive = (
        covers_slopes(mixedsel.split_inference("y ~ . | g", data, **arguments)),
        covers_slopes(whole),
    )
    weak = [name for name, beta in zip(NAMES, BETA, strict=True) if abs(beta) < 0.2]
    covered = {
        "95% split, all selected": split,
        "95% naive, all selected": naive,
        "95% split, weak or null": split[split.index.isin(weak)],
        "95% naive, weak or null": naive[naive.index.isin(weak)],
    }
    if setting.family == "gaussian":
        known = draw_rows(rng, "gaussian", effects, 2)
        new = draw_rows(rng, "gaussian", draw_effects(rng, 100), 1).assign(g=-1)
        covered["90% prediction, known group"] = covers_responses(whole, known)
        covered["90% prediction, new group"] = covers_responses(whole, new)
    return covered


def pooled(draws: list[pd.Series]) -> str:
    """The share of all intervals that covered, with a standard error that takes the draws as independent."""
    hits, counts = np.array([d.sum() for d in draws]), np.array([len(d) for d in draws])
    if not counts.any():
        return "-"
    share = hits.sum() / counts.sum()
    return f"{100 * share:.1f}% ± {100 * np.linalg.norm(hits - share * counts) / counts.sum():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500, help="data sets for each setting")
    parser.add_argument("--quick", action="store_true", help="5 draws, to see that it runs")
    options = parser.parse_args()
    n_draws = 5 if options.quick else options.draws

    columns = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mixedsel.MixedSelWarning)
        for setting in SETTINGS:
            draws = [one_draw(setting, seed) for seed in range(n_draws)]
            columns[str(setting)] = {kind: pooled([draw[kind] for draw in draws]) for kind in draws[0]}
    table = pd.DataFrame(columns).fillna("-")
    print("| interval |", " | ".join(table.columns), "|")
    print("| --- " * (1 + len(columns)) + "|")
    for kind, cells in table.iterrows():
        print(f"| {kind} |", " | ".join(cells), "|")
    print(f"\n{n_draws} draws a column; ± one standard error; {len(caught)} warnings.")


if __name__ == "__main__":
    main()
