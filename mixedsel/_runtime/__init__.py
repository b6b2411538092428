"""How work runs: threads, Dask, the progress bar and late imports."""
