"""Whether the cells' sums, and the fit that follows, have room in memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._core.errors import MixedSelError
from ..._core.records import Floats

#: Copies that exist at once: of the sums as they are joined and sent, and of the surrogate rows in a fit.
_SUMS_COPIES, _ROWS_COPIES = 4, 4


class Budget(NamedTuple):
    """In bytes."""

    caller: float
    worker: float

    def check(self, sizes: Floats, n_columns: int, n_slices: int) -> None:
        """For groups of these sizes, each cut into so many cells."""
        width, n_cells = n_columns + 1, np.minimum(sizes, n_slices).sum()
        sums = 8 * _SUMS_COPIES * n_cells * (width + 1) * (width + 2) / 2
        rows = 8 * _ROWS_COPIES * np.minimum(sizes, n_slices * (width + 1)).sum() * width
        demands = ("this process", sums + rows, self.caller), ("a worker", sums, self.worker)
        for whose, needed, limit in demands:
            if needed > limit:
                folds = " A criterion, such as select='ebic', needs no sums by fold." * (n_slices > 1)
                raise MixedSelError(
                    "A Dask frame is reduced to a matrix of cross-products for each group. For "
                    f"{n_columns:,} columns and {np.count_nonzero(sizes):,} groups or more, that needs "
                    f"{needed / 1e9:,.1f} GB of memory, and {whose} has {limit / 1e9:,.1f}.{folds} Use fewer "
                    "columns or coarser groups. Small groups' rows take less room than their sums, so you "
                    "may be able to call .compute() on the frame, or on some of its groups, and fit that."
                )
