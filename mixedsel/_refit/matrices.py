"""Small matrices, alone or in stacks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.records import Floats, Indices

#: Matrices whose sizes lie within this factor share a stack, which bounds the padding.
_SIZE_RATIO = 1.25


def size_bands(sizes: Indices) -> Indices:
    """Label positive sizes so that those near enough to be padded to one size share a label."""
    return np.floor(np.log(sizes) / np.log(_SIZE_RATIO)).astype(np.intp)


def runs(keys: Indices) -> list[Indices]:
    """The positions of each distinct key, by which matrices are sorted into stacks."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def transposed(matrices: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return matrices.transpose(0, 2, 1)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each vector of a stack by its matrix."""
    return np.einsum("iab,ib->ia", matrices, vectors)


def product(left: Floats, right: Floats) -> Floats:
    """left @ right for stacks. Outer products are much faster by broadcasting."""
    return left * right if left.shape[-1] == 1 else left @ right


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """Square blocks along a diagonal, at a tenth of the cost of SciPy's function."""
    size, end = sum(map(len, blocks)), 0
    matrix = np.zeros((size, size))
    for block in blocks:
        span = slice(end, end := end + len(block))
        matrix[span, span] = block
    return matrix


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


def definite_root(information: Floats) -> Floats:
    """R with RᵀR = information, kept invertible where rounding has left the matrix indefinite."""
    size = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    return (vectors * np.sqrt(np.maximum(values, 1e-14))).T * size


def square_root(covariance: Floats) -> Floats:
    """A factor L with LLᵀ = covariance, found from the correlations so that units don't matter."""
    sd = np.sqrt(np.diag(covariance))
    divisor = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return sd[:, np.newaxis] * vectors * np.sqrt(np.maximum(values, 0.0))
