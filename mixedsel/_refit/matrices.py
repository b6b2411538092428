"""Small matrices, alone or in stacks."""

from __future__ import annotations

import numpy as np

from .._core.records import Floats


def transposed(matrices: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return matrices.transpose(0, 2, 1)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each vector of a stack by its matrix."""
    return np.einsum("iab,ib->ia", matrices, vectors)


def stacked(matrices: Floats) -> Floats:
    """Put a stack of matrices under one another."""
    return matrices.reshape(matrices.shape[0] * matrices.shape[1], matrices.shape[2])


def cholesky(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.cholesky(matrices), dtype=float)


def invert(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrix), dtype=float)


def invert_lower(lower: Floats) -> Floats:
    """Invert a stack of lower triangles by forward substitution, which beats a LAPACK call a group."""
    inverse = np.zeros(lower.shape)
    for row in range(lower.shape[1]):
        pivot = 1 / lower[:, row, row]
        earlier = np.einsum("ia,iab->ib", lower[:, row, :row], inverse[:, :row, :row])
        inverse[:, row, :row] = -pivot[:, None] * earlier
        inverse[:, row, row] = pivot
    return inverse


def log_determinant(triangles: Floats) -> float:
    """The sum of log det(T Tᵀ) over a triangle T or a stack of them."""
    return 2 * float(np.log(np.abs(np.diagonal(triangles, axis1=-2, axis2=-1))).sum())


def triangle(matrix: Floats) -> Floats:
    """A square upper triangle R with RᵀR = matrixᵀ matrix."""
    upper = np.zeros((matrix.shape[1], matrix.shape[1]))
    if matrix.size:
        upper[: len(matrix)] = np.linalg.qr(matrix, mode="r")
    return upper
