"""The average of the observed and expected information, which needs solves and no traces.

For the derivatives E and F of V by two coordinates it is dᵀP d′, where d = E V⁻¹r and d′ = F V⁻¹r are the
working variates, and P is V⁻¹ with the fixed effects projected out.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..._core.records import Floats
from ..coordinates import CholeskyCoordinates
from .system import JointDesign, JointPrecision


def working_variates(
    design: JointDesign, coordinates: CholeskyCoordinates, scores: Sequence[Floats]
) -> Floats:
    """(n, coordinates), from ZᵀV⁻¹r by factor."""
    z, score = design.z @ coordinates.axes, design.by_row(scores) @ coordinates.axes
    rows, columns = coordinates.rows, coordinates.columns
    return (z[:, rows] * score[:, columns] + z[:, columns] * score[:, rows]) * coordinates.spread[columns]


def marginal_gram(precision: JointPrecision, values: Floats) -> Floats:
    """valuesᵀ V⁻¹ values, as a sum of squares."""
    spherical = precision.regress(values)
    left = values - precision.loadings.times(spherical)
    return left.T @ (left * precision.weights[:, None]) + spherical.T @ spherical
