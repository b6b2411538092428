"""What the benchmarks share."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

DOT = "y ~ . | group"
REAL_DATA = {
    "lupus": ("lupus.csv.gz", "y ~ . | patient", "gaussian"),
    "basal": ("basal.csv.gz", "y ~ . | study", "binomial"),
    "mice": ("mice.csv.gz", "y ~ . - family - day | cage", "gaussian"),
    "Mashable": ("mashable_dec2014.csv.gz", "popular ~ . - shares - url - timedelta | date", "binomial"),
    "riboflavin": ("riboflavin71.csv.gz", "y ~ . - sample - time | group", "gaussian"),
}


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def mean_and_error(values: Any, digits: int = 2) -> str:
    error = np.std(values, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return f"{np.mean(values):.{digits}f} ({error:.{digits}f})"


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """The median time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))
