"""A cross-validated mixed model beside a cross-validated lasso, which ignores the groups.

    python benchmarks/lasso.py [--rows 1 3] [--seeds 3]

Both run on one thread, on the paper's design. R needs glmnet and an optimised BLAS.
"""

from __future__ import annotations

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np
import rscript
from common import DOT, markdown, seconds
from threadpoolctl import threadpool_limits

import mixedsel

CASES: dict[str, dict[str, Any]] = {
    "1,000 × 1,000": {"n": 1000, "p": 1000, "n_groups": 100},
    "1,000 × 20,000": {"n": 1000, "p": 20_000, "n_groups": 100},
    "200,000 × 100": {"n": 200_000, "p": 100, "n_groups": 200},
    "50,000 × 100": {"n": 50_000, "p": 100, "n_groups": 5000},
    "binary, 50,000 × 100": {"n": 50_000, "p": 100, "n_groups": 100, "family": "binomial"},
}
LONG = {"n": 1_000_000, "p": 100, "n_groups": 1000}
_REPEATS = 3
_LASSO = """
library(glmnet)
median(replicate({repeats}, system.time({call}(x, y, family = "{family}", dfmax = 100{more}))[["elapsed"]]))
"""


def time_lasso(data: Any, family: str, call: str, more: str = "") -> float:
    script = _LASSO.format(repeats=_REPEATS, call=call, family=family, more=more)
    return float(rscript.run(script, x=data.iloc[:, 2:], y=data["y"])[0])


def tuned_times(design: dict[str, Any], seed: int) -> list[float]:
    """Of cv.glmnet, `select="cv"` and the default call."""
    data, truth = mixedsel.simulate(**design, seed=seed)
    fit = partial(mixedsel.fit, DOT, data, truth.family, n_jobs=1, progress=False)
    in_turn = [[seconds(partial(fit, select="cv"), 1), seconds(fit, 1)] for _ in range(_REPEATS)]
    return [time_lasso(data, truth.family, "cv.glmnet", ", nfolds = 5"), *np.median(in_turn, axis=0)]


def path_times(seed: int) -> list[float]:
    data = mixedsel.simulate(**LONG, seed=seed).data
    ours = seconds(partial(mixedsel.fit_path, DOT, data, max_terms=20, progress=False), _REPEATS)
    return [time_lasso(data, "gaussian", "glmnet"), ours]


def spread(ratios: np.ndarray) -> str:
    return f"**{np.median(ratios):.2f}** ({ratios.min():.2f}–{ratios.max():.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=range(1, len(CASES) + 2), help="of the table")
    parser.add_argument("--seeds", type=int, default=3, help="data sets in each row")
    options, rows = parser.parse_args(), []
    if not rscript.has("glmnet"):
        parser.error("this needs R with glmnet")
    mixedsel.fit(DOT, mixedsel.simulate(100, 10).data)  # loads the solver
    with threadpool_limits(1):
        for name, design in (case for row, case in enumerate(CASES.items(), 1) if row in options.rows):
            lasso, cv, default = np.transpose([tuned_times(design, seed) for seed in range(options.seeds)])
            times = [f"{np.median(each):.2f} s" for each in (lasso, cv)]
            rows.append([name, f"{design['n_groups']:,}", *times, spread(cv / lasso), spread(default / cv)])
            print(*rows[-1], file=sys.stderr)
        if len(CASES) + 1 in options.rows:
            lasso, ours = np.transpose([path_times(seed) for seed in range(options.seeds)])
            times = [f"{np.median(each):.2f} s" for each in (lasso, ours)]
            rows.append(["one path, 1,000,000 × 100", "1,000", *times, spread(ours / lasso), ""])
    print(markdown(["rows × columns", "groups", "glmnet", "mixedsel", "ratio", "default call"], rows))


if __name__ == "__main__":
    main()
