"""Time and peak memory of building a design from a frame of numeric columns.

Run ``python benchmarks/design.py``; ``--large`` adds two frames of 800 MB. The time is the best of several
runs. The peak is what tracemalloc sees beyond the caller's frame, in copies of the predictors.
"""

import argparse
import timeit
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from mixedsel._design import build_design
from mixedsel._families import resolve_family

CASES = [
    (1_000, 10_000, "dot", "one block"),
    (1_000, 10_000, "written out", "one block"),
    (1_000, 10_000, "dot", "row-major array"),
    (1_000, 10_000, "dot", "a block a column"),
    (1_000, 10_000, "dot", "missing and constant"),
    (100, 1_000, "dot", "one block"),
]
LARGE_CASES = [(1_000_000, 100, "dot", "one block"), (1_000, 100_000, "dot", "one block")]


def make_frame(n_rows, n_columns, layout):
    """Normal predictors, with groups in random order so that the rows have to be sorted."""
    random = np.random.default_rng(0)
    names = [f"x{k}" for k in range(n_columns)]
    if layout == "row-major array":
        frame = pd.DataFrame(random.normal(size=(n_rows, n_columns)), columns=names, copy=False)
    elif layout == "a block a column":  # as pandas.read_csv leaves it
        frame = pd.DataFrame({name: random.normal(size=n_rows) for name in names}, copy=False)
    else:
        values = random.normal(size=(n_columns, n_rows))
        if layout == "missing and constant":
            values[0], values[1], values[3, :10] = 1.0, values[2], np.nan
        frame = pd.DataFrame(values.T, columns=names, copy=False)
    groups = random.integers(min(n_rows // 10, 1_000), size=n_rows)
    others = pd.DataFrame({"y": random.normal(size=n_rows), "g": groups})
    return pd.concat([frame, others], axis=1), names


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(n_rows, n_columns, terms, layout, repeats):
    """One row of the table."""
    frame, names = make_frame(n_rows, n_columns, layout)
    formula = f"y ~ {'.' if terms == 'dot' else ' + '.join(names)} | g"
    build = partial(build_design, formula, frame, resolve_family("gaussian"))
    seconds = min(timeit.repeat(build, number=1, repeat=repeats))
    copies = peak_bytes(build) / (8 * n_rows * n_columns)

    encoder = build().encoder.subset(np.arange(0, n_columns // 2, n_columns // 50))
    encode = partial(encoder.transform, frame.iloc[[0]], factors=[0])
    one_row = min(timeit.repeat(encode, number=1, repeat=20))
    cells = [f"{n_rows:,} × {n_columns:,}", terms, layout, f"{seconds:.3f}", f"{copies:.2f}"]
    return f"| {' | '.join(cells)} | {1e3 * one_row:.2f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add 1,000,000 × 100 and 1,000 × 100,000")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print("| rows × columns | terms | frame | seconds | peak, in copies | one new row of 25 terms, ms |")
    print("| --- | --- | --- | ---: | ---: | ---: |")
    for case in CASES + (LARGE_CASES if options.large else []):
        print(measure(*case, options.repeats), flush=True)


if __name__ == "__main__":
    main()
