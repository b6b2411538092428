from collections.abc import Callable

from ..._core.records import Floats, Indices

def measure_columns(
    x: Floats, row: Indices, weight: Floats, poll: Callable[[], None]
) -> tuple[Floats, Floats]: ...
