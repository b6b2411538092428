"""Limits on a formula and on what it expands to, each checked before the work is done."""

from __future__ import annotations

from .._core.errors import MixedSelError

MAX_NESTING = 100
MAX_INTERACTIONS = 200_000
MAX_ORDER = 10
MAX_TERM_COLUMNS = 5_000
MAX_DEGREE = 30
#: Rows times columns of everything but plain numeric columns, which are no larger than the caller's data.
MAX_COMPUTED_VALUES = 500_000_000


def check_term_width(name: str, width: int) -> None:
    """Refuse a single term of too many columns."""
    if width > MAX_TERM_COLUMNS:
        raise MixedSelError(
            f"The term {name!r} would have {width:,} columns; the limit is {MAX_TERM_COLUMNS:,}. "
            "Leave it out, or give it fewer levels or knots."
        )


def check_computed_size(
    n_rows: int, width: int, fix: str = "Use fewer interactions, levels or knots."
) -> None:
    """Refuse factors, bases and interactions that together would take too much memory."""
    if n_rows * width > MAX_COMPUTED_VALUES:
        raise MixedSelError(
            f"The formula's factors, transforms and interactions expand to {width:,} or more columns of "
            f"{n_rows:,} rows ({8e-9 * n_rows * width:,.1f} GB); the limit is {MAX_COMPUTED_VALUES:,} "
            f"values. {fix}"
        )
