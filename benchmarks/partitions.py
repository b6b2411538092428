"""The default call on Parquet files that are larger than memory, beside merely reading them.

    python benchmarks/partitions.py FOLDER [--rows 4000000] [--files 80] [--select auto cv]

The files have 80 predictors and 300 groups, and every group is in every file. They are written to FOLDER
unless they are there: 2.6 GB at the usual size. For ten times the rows, each file is listed ten times;
that makes chance effects look real, so only the first row should find the true model.
Two workers with one thread and 1 GB each run on this machine.
"""

from __future__ import annotations

import argparse
import resource
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
from common import DOT, markdown, seconds
from distributed import Client, LocalCluster

import mixedsel

_TRUTH = {"n": 3000, "p": 80, "n_groups": 300}


def write(folder: Path, number: int, n_rows: int) -> str:
    file = folder / f"{n_rows}-{number}.parquet"
    if not file.exists():
        mixedsel.simulate(**_TRUTH).truth.sample(n_rows, seed=number + 1).to_parquet(
            file, use_dictionary=False
        )
    return str(file)


def peak_gigabytes() -> float:
    """Of this process so far, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def row(client: Any, files: list[str], select: str) -> list[str]:
    frame, results = dd.read_parquet(files), []
    reading = seconds(lambda: frame.map_partitions(len).compute(), 1)
    fitting = seconds(lambda: results.append(mixedsel.fit(DOT, frame, select=select)), 1)
    truth, (res,) = mixedsel.simulate(**_TRUTH).truth, results
    is_exact = (res.fixed_terms, res.random_terms) == (truth.fixed_terms, truth.random_terms)
    times = [f"{reading:.1f} s", f"{fitting:.1f} s", f"**{fitting / reading:.1f}**"]
    memory = [f"{peak:.2f} GB" for peak in (peak_gigabytes(), max(client.run(peak_gigabytes).values()))]
    return [f"{res.nobs:,}", select, *times, *memory, "yes" if is_exact else "no"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--files", type=int, default=80)
    parser.add_argument("--select", nargs="+", default=["auto"])
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10], help="that each file is listed")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client:
        writer = partial(write, options.folder.resolve(), n_rows=options.rows // options.files)
        files = client.gather(client.map(writer, range(options.files)))
        client.restart()
        row(client, files[:2], "bic")  # loads the libraries everywhere
        rows = [row(client, files * times, select) for select in options.select for times in options.times]
    header = [
        "rows",
        "select",
        "reading",
        "fit",
        "ratio",
        "caller's peak",
        "a worker's peak",
        "the true model",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
