"""Calls of the caller's own functions, which get copies of their columns as Series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import MixedSelError, warn
from .._records import Floats
from .columns import numbers_or_labels
from .frames import as_array
from .labels import Labels, recode


@dataclass(frozen=True, eq=False)
class OwnCall:
    """A function with its arguments: constants, and Series numbered from zero."""

    text: str
    function: Callable[..., Any]
    arguments: list[Any]
    keywords: dict[str, Any]

    def evaluate(self, n_rows: int, check: bool) -> Floats | Labels:
        """Call the function, and with `check` warn if its value in one row depends on the others."""
        if not any(isinstance(value, pd.Series) for value in [*self.arguments, *self.keywords.values()]):
            raise MixedSelError(f"{self.text} must take a column of the data as an argument.")
        result = self._first_rows(n_rows)
        if check and not self._agrees_on(result, (n_rows + 1) // 2):
            warn(
                f"The value of {self.text} in one row depends on the other rows, so predictions for new "
                "data will be wrong. Use scale(), center() or mean(), which remember the training rows, or "
                "compute the column beforehand."
            )
        return result

    def _first_rows(self, n_rows: int) -> Floats | Labels:
        def fresh(value: Any) -> Any:
            return value.iloc[:n_rows].copy() if isinstance(value, pd.Series) else value

        try:
            keywords = {keyword: fresh(value) for keyword, value in self.keywords.items()}
            result = self.function(*map(fresh, self.arguments), **keywords)
        except Exception as error:
            raise MixedSelError(f"{self.text} raised {type(error).__name__}: {error}") from error
        if isinstance(result, pd.Series | pd.DataFrame) and result.index.dtype.kind == "i":
            result = result.sort_index()
        if getattr(result, "ndim", 1) == 2:
            value: Floats | Labels = np.array(result, dtype=float)
        else:
            value = numbers_or_labels(as_array(result, f"The result of {self.text}"), self.text)
        if len(result) != n_rows:
            raise MixedSelError(f"{self.text} gives {len(result):,} values for {n_rows:,} rows.")
        return value

    def _agrees_on(self, whole: Floats | Labels, n_rows: int) -> bool:
        """Whether the first rows by themselves get the values that they have in the `whole`."""
        try:
            part = self._first_rows(n_rows)
        except MixedSelError:
            return False
        if isinstance(whole, Labels) and isinstance(part, Labels):
            codes = recode(part.codes, whole.levels.find(part.levels.keys))
            return np.array_equal(codes, whole.codes[:n_rows])
        if isinstance(whole, Labels) or isinstance(part, Labels) or part.shape != whole[:n_rows].shape:
            return False
        rounding = 1e-12 * np.abs(whole[np.isfinite(whole)]).max(initial=0.0)
        return np.allclose(part, whole[:n_rows], rtol=1e-9, atol=rounding, equal_nan=True)
