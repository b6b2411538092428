"""A statsmodels table whose names stay text in HTML, LaTeX and CSV."""

from __future__ import annotations

import copy
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from statsmodels.iolib.table import SimpleTable

from .escape import csv_text, html_block, html_text, latex_text

_is_figure = re.compile(r"-(?:[\d.]+(?:e[-+]\d+)?|inf)?").fullmatch  # a bare dash stands for no value


class TextTable(SimpleTable):
    """Holds its cells as they are, and escapes them for each format."""

    def _repr_html_(self, **fmt_dict: Any) -> str:
        return html_block(self.as_html(**fmt_dict))

    def as_html(self, **fmt_dict: Any) -> str:
        """Return the table as an HTML fragment."""
        return SimpleTable.as_html(self._escaped(html_text), **fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        options = {"replacements": {}, **fmt_dict}
        return SimpleTable.as_latex_tabular(self._escaped(latex_text), center, **options)

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the table as comma-separated values, or with another `colsep`."""
        return write_csv(csv_rows(self), fmt_dict.get("colsep", ",").strip(" ") or " ").removesuffix("\n")

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title = escape(self.title or "")
        for row in table:
            for cell in row:
                cell.data = escape(cell.data) if isinstance(cell.data, str) else cell.data
        return table


def csv_rows(table: SimpleTable) -> Iterator[list[str]]:
    """The title and the rows, where only negative numbers start as a spreadsheet's formulas do."""
    if table.title:
        yield [csv_text(table.title)]
    for row in table:
        cells = ((str(cell.data), cell.datatype == "stub") for cell in row)
        yield [text if _is_figure(text) and not is_name else csv_text(text) for text, is_name in cells]


def write_csv(rows: Iterable[list[str]], separator: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=separator[0], lineterminator="\n").writerows(rows)
    return text.getvalue()
