from collections.abc import Callable, Iterable

from .._core.records import Floats, Indices
from .problem import Problem, Settings, Snapshot
from .subsample import Subsample

class _Rows:
    nobs: int
    centre: memoryview
    factor: memoryview
    slope: memoryview

class _WorkingResponse:
    unit: float
    weight_unit: float

class Engine:
    rows: _Rows
    response: _WorkingResponse
    settings: Settings
    def __init__(
        self,
        problem: Problem,
        subsample: Subsample,
        settings: Settings,
        poll: Callable[[], None],
        start: Snapshot | None = None,
    ) -> None: ...
    def advance(self, floor: float = 0) -> str | None: ...
    @property
    def lam(self) -> float: ...
    @property
    def threshold(self) -> float: ...
    @property
    def penalty(self) -> float: ...
    @property
    def n_terms(self) -> int: ...
    @property
    def theta(self) -> float: ...
    def restore(self, snapshot: Snapshot, lam: float) -> None: ...
    def move_to(self, snapshot: Snapshot) -> None: ...
    def fit_changed(self, changes: Iterable[tuple[int, int]]) -> Snapshot | None: ...
    def cross_products(self, terms: Iterable[int]) -> tuple[Floats, Indices]: ...
    def snapshot(self) -> Snapshot: ...
