from .._core.records import Floats, Indices, Sample
from .engine import Engine

class Predictor:
    def __init__(self, engine: Engine, sample: Sample, rows: Indices) -> None: ...
    def __call__(self) -> Floats: ...

def set_worst_apart(
    deviance: Floats, weights: Floats, most_weight: float, part: Indices, n_parts: int, count: int
) -> tuple[Floats, Floats, Floats, Indices]: ...
