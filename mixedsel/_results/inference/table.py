"""A data frame that carries its own footnotes."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..report.escape import html_block, html_text
from ..report.sections import selection_note
from ..selection import Selection

_WIDTH = 80


class NotedFrame(pd.DataFrame):
    """A data frame that shows the sentences in ``attrs["notes"]`` beneath itself."""

    @property
    def _constructor(self) -> type[NotedFrame]:
        return NotedFrame

    def __repr__(self) -> str:
        notes = (textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in self.attrs.get("notes", ()))
        with pd.option_context("display.max_columns", None):  # wrap, or a terminal would hide the p-values
            return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> str | None:
        if (table := super()._repr_html_()) is None:
            return None
        return html_block(table + "".join(f"<p>{html_text(n)}</p>" for n in self.attrs.get("notes", ())))


def with_notes(columns: Any, index: pd.Index, notes: Iterable[str], *selections: Selection) -> pd.DataFrame:
    """A table whose last notes say what the way that its models were chosen does to its inference."""
    table = NotedFrame(columns, index=index)
    table.attrs["notes"] = [*notes, *dict.fromkeys(filter(None, map(selection_note, selections)))]
    return table
