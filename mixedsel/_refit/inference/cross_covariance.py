"""The conditional covariance between the random effects of different factors."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from ..._core.errors import MixedSelError
from ..._core.records import Floats, Indices, Model
from ..matrices import square_root
from ..several_factors.pattern import from_sparse, pair_cells, transform

#: The most entries of the covariance that are held at once.
_CHUNK = 2**21


class CrossCovariance:
    """The blocks of C = (G⁻¹ + ZᵀWZ)⁻¹ between factors, from a model and `Uncertainty.information`.

    Making one costs a factorisation, so keep it for repeated predictions.
    """

    def __init__(self, model: Model, information: sparse.csr_array) -> None:
        self._varying = [factor for factor, effects in enumerate(model.random) if len(effects.columns)]
        varying = [model.random[factor] for factor in self._varying]
        counts, widths = [len(each.blups) for each in varying], [len(each.columns) for each in varying]
        if information.shape != (size := int(np.dot(counts, widths)), size):
            raise MixedSelError(
                f"The model has {size} random effects, but its information matrix has the shape "
                f"{information.shape}. Fit the model again."
            )
        self._roots = [square_root(each.cov) for each in varying]
        if len(varying) > 1:
            self._pattern, blocks = from_sparse(sparse.csr_array(information), counts, widths)
            self._inverse = self._pattern.factorise(transform(blocks, self._roots)).invert()

    def variance(self, z: Sequence[Floats], codes: Sequence[Indices]) -> Floats:
        """For each row, Σ z_fᵀ C[(f, code_f), (g, code_g)] z_g over the ordered pairs of factors f ≠ g.

        `z` holds each factor's random columns (n, q), and `codes` its groups (n,). A negative code adds
        nothing. The groups need not have met in the training rows.
        """
        total = np.zeros(len(codes[0]))
        for (f, first), (g, second) in combinations(enumerate(self._varying), 2):
            known = np.flatnonzero((codes[first] >= 0) & (codes[second] >= 0))
            step = _CHUNK // (len(self._roots[f]) * len(self._roots[g])) + 1
            for rows in (known[start : start + step] for start in range(0, len(known), step)):
                (a, b), cell = pair_cells(codes[first][rows], codes[second][rows])
                own, other = self._pattern.effects(f, a), self._pattern.effects(g, b)
                blocks = self._inverse.entries(own[:, :, None], other[:, None, :])[cell]
                left, right = z[first][rows] @ self._roots[f], z[second][rows] @ self._roots[g]
                total[rows] += 2 * np.einsum("ia,iab,ib->i", left, blocks, right)
        return total
