"""A family's likelihood of some rows, as the refits use it."""

from __future__ import annotations

from .._core.records import Floats
from .base import Derivatives, Family, GeneralisedFamily, Observed


class Density:
    """Ties a family's methods to the rows."""

    def __init__(self, family: Family, y: Floats, weights: Floats) -> None:
        if not isinstance(family, GeneralisedFamily):
            raise TypeError(f"The {family.name} family's likelihood needs no approximation.")
        self.family, self._rows = family, Observed(y, weights)
        self.has_dispersion = family.has_scale or family.estimates_theta

    def rows(self, eta: Floats, dispersion: float) -> Derivatives:
        return self.family.derivatives(self._rows, eta, dispersion)

    def scale(self, dispersion: float) -> float:
        return self.family.from_dispersion(self._rows, dispersion)[0]

    def theta(self, dispersion: float) -> float | None:
        return self.family.from_dispersion(self._rows, dispersion)[1]

    def dispersion_unit(self, dispersion: float) -> float:
        return self.family.dispersion_unit(self._rows, dispersion)

    def saturated(self, dispersion: float) -> tuple[float, float]:
        return self.family.saturated(self._rows, dispersion)

    def dispersion_slopes(self, eta: Floats, dispersion: float, at: Derivatives) -> tuple[Floats, ...]:
        return self.family.dispersion_slopes(self._rows, eta, dispersion, at)
