"""Time and memory on large data, and how the time grows with each dimension.

python benchmarks/scale.py [--quick]
"""

from __future__ import annotations

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import DOT, markdown, seconds

import mixedsel

path = partial(mixedsel.fit_path, DOT, max_terms=20)


def draw(n: int, p: int, n_groups: int) -> pd.DataFrame:
    return mixedsel.simulate(n, p, n_groups=n_groups).data


def peak(work: Callable[[], Any]) -> int:
    """Bytes held at once by NumPy and Python, which allocate all of the solver's large buffers."""
    tracemalloc.start()
    work()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def large(name: str, data: pd.DataFrame, work: Callable[[pd.DataFrame], Any] = path) -> list[str]:
    n, p = len(data), data.shape[1] - 2
    time, memory = seconds(partial(work, data), 1), peak(partial(work, data)) / (8 * n * p)
    return [f"{n:,} × {p:,}, {name}", f"{time:.1f} s", f"{memory:.2f}"]


def growth(name: str, *shapes: tuple[int, int, int]) -> list[str]:
    jobs = [partial(path, draw(*shape)) for shape in shapes]
    small, big = np.median([[seconds(job, 1) for job in jobs] for _ in range(7)], axis=0)
    return [name, *(" / ".join(f"{size:,}" for size in shape) for shape in shapes), f"{big / small:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a hundredth of the size, to see that it runs")
    n = 10_000 if parser.parse_args().quick else 1_000_000
    path(draw(100, 10, 10))
    many = draw(n // 9, 100, n // 900)
    lopsided = many.assign(group=np.where(np.arange(len(many)) < n // 10, -1, many["group"]))
    rows = [
        large(f"{n // 1000:,} groups", draw(n, 100, n // 1000)),
        large("100 groups", draw(1000, n // 10, 100)),
        large("groups of 100 rows", many),
        large("groups of 10 rows", draw(n // 20, 100, n // 200)),
        large(f"one group of {n // 10:,} rows", lopsided),
        large(
            "default `fit` on two threads", draw(n // 5, 100, n // 1000), partial(mixedsel.fit, DOT, n_jobs=2)
        ),
    ]
    print(markdown(["data", "time", "peak memory, in design matrices"], rows), end="\n\n")
    rows = [
        growth("rows", (n // 100, 100, n // 1000), (n // 10, 100, n // 100)),
        growth("rows", (n // 200, 200, n // 2000), (n // 20, 200, n // 200)),
        growth("columns", (1000, n // 500, 100), (1000, n // 50, 100)),
        growth("group size", (n // 100, 100, 100), (n // 10, 100, 100)),
    ]
    print(markdown(["ten times the", "from rows / columns / groups", "to", "times the time"], rows))


if __name__ == "__main__":
    main()
