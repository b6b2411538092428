"""Lays a report out as text, HTML and LaTeX, on statsmodels' tables."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator

from statsmodels.iolib import summary as statsmodels_summary
from statsmodels.iolib.table import SimpleTable

from .escape import csv_text, html_block, html_text, latex_text
from .sections import Facts, NumberTable, Report
from .tables import TextTable, csv_rows, write_csv

_WIDTH = 80
_LABEL_WIDTH = 11
_LATEX_ROWS, _LATEX_NAME_WIDTH = 20, 22  # what a page of the article class holds, with two lines to a row
_LEFT = 'style="text-align: left"'


class Summary(statsmodels_summary.Summary):
    """The summary of a fitted model. `tables` holds its sections, as statsmodels' `SimpleTable`."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report
        self.tables = [_simple_table(section, str, TextTable) for section in report.sections]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def as_text(self) -> str:
        """Return the summary as plain text, at most 80 characters wide."""
        parts = [
            "\n".join(_facts_text(section) if isinstance(section, Facts) else _table_text(section))
            for section in self._report.sections
        ]
        lines = [self._report.title, "=" * _WIDTH, "\n\n".join(parts), "=" * _WIDTH]
        return "\n".join(lines + [line for note in self._notes() for line in _wrap(note)])

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        parts = [f"<p><strong>{html_text(self._report.title)}</strong></p>"]
        for section in self._report.sections:
            cells = {"data_fmts": [f"<td {_LEFT}>%s</td>"]} if isinstance(section, Facts) else {}
            parts.append(_simple_table(section, html_text).as_html(stub=f"<th {_LEFT}>%s</th>", **cells))
        return html_block("\n".join(parts + [f"<p>{html_text(note)}</p>" for note in self._notes()]))

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = [rf"\textbf{{{latex_text(self._report.title)}}}"]
        parts += [table for section in self._report.sections for table in _latex_tables(section)]
        tables = "\n\n\\medskip\n".join(parts)
        centred = f"\\begin{{center}}\n\\small\\setlength{{\\tabcolsep}}{{4pt}}\n{tables}\n\\end{{center}}"
        return "\n\n".join([centred, *map(latex_text, self._notes())])

    def as_csv(self) -> str:
        """Return the tables and notes as comma-separated values."""
        rows = [row for table in self.tables for row in (*csv_rows(table), [])]
        return write_csv(rows + [[csv_text(note)] for note in self._notes()])

    def _notes(self) -> list[str]:
        """The report's notes, and any lines added through statsmodels' `add_extra_txt`."""
        return [*self._report.notes, *(self.extra_txt or "").splitlines()]


def _simple_table(
    section: Facts | NumberTable, escape: Callable[[str], str], kind: type = SimpleTable
) -> SimpleTable:
    """statsmodels escapes no HTML and only some LaTeX, so every cell is escaped here instead."""
    if isinstance(section, Facts):
        rows, stubs = (
            [[escape(text)] for _, text in section.lines],
            [f"{label}:" for label, _ in section.lines],
        )
        return kind(rows, stubs=stubs, data_aligns="l")
    rows = [list(map(escape, row)) for row in section.rows]
    headers, stubs = list(map(escape, section.headers)), list(map(escape, section.names))
    return kind(rows, headers, stubs, escape(section.title), data_aligns="r", header_align="r")


def _latex_tables(section: Facts | NumberTable) -> Iterator[str]:
    """LaTeX lets a table run off the page, so a tall one is cut into parts."""
    if isinstance(section, Facts):
        paragraph = [r"\parbox[t]{0.75\linewidth}{\raggedright %s\strut}"]
        table = _simple_table(section, latex_text)
        yield table.as_latex_tabular(center=False, replacements={}, data_fmts=paragraph)
        return
    names, rows = list(map(_latex_name, section.names)), [list(map(latex_text, row)) for row in section.rows]
    for start in range(0, len(rows) or 1, _LATEX_ROWS):
        part = slice(start, start + _LATEX_ROWS)
        table = _simple_table(
            NumberTable("", names[part], list(map(latex_text, section.headers)), rows[part]), str
        )
        title = latex_text(section.title) + " (continued)" * (start > 0)
        heading = f"{title}\\nopagebreak\n\n" if title else ""
        yield heading + table.as_latex_tabular(center=False, replacements={}, stub="%s")


def _latex_name(name: str) -> str:
    """As in the text, a name too long to stand beside its numbers gets a line of its own."""
    if len(name) <= _LATEX_NAME_WIDTH:
        return latex_text(name)
    return rf"\rlap{{\parbox[t]{{0.8\linewidth}}{{\raggedright {latex_text(name)}\strut}}}} \\"


def _wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


def _facts_text(facts: Facts) -> Iterator[str]:
    for label, text in facts.lines:
        yield from _wrap(text, f"{label}:".ljust(_LABEL_WIDTH), " " * _LABEL_WIDTH)


def _table_text(table: NumberTable) -> Iterator[str]:
    """Names are never cut short: one too long to stand beside its numbers gets a line of its own."""
    longest = max(map(len, table.names), default=0)
    header, *rows = _number_lines(table, "  ")
    if longest + 2 + len(header) > _WIDTH:
        header, *rows = _number_lines(table, " ")
    indent = min(longest + 2, _WIDTH - len(header)) if table.names else 0
    if table.title:
        yield from _wrap(f"{table.title}:")
    yield (" " * indent + header).rstrip()
    yield "-" * (indent + len(header))
    for name, row in zip(table.names or [""] * len(rows), rows, strict=True):
        if name and len(name) >= indent:
            yield from (name[start : start + _WIDTH] for start in range(0, len(name), _WIDTH))
            name = ""
        yield (name.ljust(indent) + row).rstrip()


def _number_lines(table: NumberTable, gap: str) -> list[str]:
    numbers = SimpleTable(table.rows, table.headers, data_aligns="r", header_align="r", colsep=gap)
    return numbers.as_text(table_dec_above="", table_dec_below="", header_dec_below=None).split("\n")
