"""Work on a matrix in pieces that fit the cache."""

from __future__ import annotations

from collections.abc import Iterator

#: Values in a temporary block. It fits the cache, and is no power of two, whose strides would collide there.
TILE = 64_000


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Cut rows into runs that make a tile each."""
    step = max(TILE // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, n_rows, step))
