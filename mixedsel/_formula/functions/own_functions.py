"""Calls of the caller's own functions, which get copies of their columns as Series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import MixedSelError, warn
from ..._core.records import Floats, Indices
from ..._data.columns import is_boolean, numbers_or_labels
from ..._data.frames import as_array
from ..._data.labels import Labels, recode


@dataclass(frozen=True, eq=False)
class OwnCall:
    """A function with its arguments: constants, and Series numbered from zero."""

    text: str
    function: Callable[..., Any]
    arguments: list[Any]
    keywords: dict[str, Any]

    def evaluate(
        self, order: Indices, complain: Callable[[str], None] | None
    ) -> tuple[Floats | Labels, bool]:
        """Call the function on the rows in the caller's `order`, and say whether it gave booleans.

        `complain` hears the call's text if its value in one row depends on the others.
        """
        if not any(isinstance(value, pd.Series) for value in [*self.arguments, *self.keywords.values()]):
            raise MixedSelError(f"{self.text} must take a column of the data as an argument.")
        result, logical = self._call(order)
        result = _take(result, np.argsort(order))
        if complain and not self._agrees(order[1::2], _take(result, order[1::2])):
            complain(self.text)
        return result, logical

    def _call(self, rows: Indices) -> tuple[Floats | Labels, bool]:
        def fresh(value: Any) -> Any:
            return value.iloc[rows].reset_index(drop=True) if isinstance(value, pd.Series) else value

        try:
            keywords = {keyword: fresh(value) for keyword, value in self.keywords.items()}
            result = self.function(*map(fresh, self.arguments), **keywords)
        except Exception as error:
            raise MixedSelError(f"{self.text} raised {type(error).__name__}: {error}") from error
        if isinstance(result, pd.Series | pd.DataFrame) and result.index.dtype.kind == "i":
            result = result.sort_index()
        if getattr(result, "ndim", 1) == 2:
            value: Floats | Labels = np.array(result, dtype=float)
            logical = False
        else:
            array = as_array(result, f"The result of {self.text}")
            value, logical = numbers_or_labels(array, self.text), is_boolean(array)
        if len(result) != len(rows):
            raise MixedSelError(f"{self.text} gives {len(result):,} values for {len(rows):,} rows.")
        return value, logical

    def _agrees(self, rows: Indices, whole: Floats | Labels) -> bool:
        """Whether some rows by themselves get the values that they got as part of the `whole`."""
        try:
            part = self._call(rows)[0]
        except MixedSelError:
            return False
        if isinstance(whole, Labels) and isinstance(part, Labels):
            codes = recode(part.codes, whole.levels.find(part.levels.keys))
            return np.array_equal(codes, whole.codes)
        if isinstance(whole, Labels) or isinstance(part, Labels) or part.shape != whole.shape:
            return False
        rounding = 1e-12 * np.abs(whole[np.isfinite(whole)]).max(initial=0.0)
        return np.allclose(part, whole, rtol=1e-9, atol=rounding, equal_nan=True)


def warn_of_dependence(call: str) -> None:
    warn(
        f"The value of {call} in one row depends on the other rows, so predictions for new data will be "
        "wrong. Use scale(), center() or mean(), which remember the training rows, or compute the column "
        "beforehand."
    )


def _take(value: Floats | Labels, rows: Indices) -> Floats | Labels:
    return replace(value, codes=value.codes[rows]) if isinstance(value, Labels) else value[rows]
