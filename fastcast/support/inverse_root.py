"""Square roots of the inverse of a dense or sparse Hessian.

Sparse elimination takes, at each level, parameters that share no pixel and have the fewest neighbours.
Nested patches then go finest first and fill nothing in, so block-diagonal and block-arrow matrices are
solved as such, and any other layout is still solved exactly.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from . import limits

_LEAST_PIVOT = 1e-13  # of the original diagonal; anything smaller is rounding
_REMAINDER = 32
_REMEDY = "Use patches that nest within each other, or fewer of them."


class NotPositiveError(Exception):
    """The matrix is not positive definite; `parameters` are where that showed."""

    def __init__(self, parameters: np.ndarray) -> None:
        self.parameters = parameters


def inverse_root(matrix: Any) -> Any:
    """T with T Tᵗ = matrix⁻¹, sparse if the matrix is.

    A tiny imaginary part is carried to first order, which differentiates the inverse exactly.
    """
    floor = _LEAST_PIVOT * abs(matrix.diagonal().real)
    names = np.arange(matrix.shape[0])
    return _sparse_root(matrix.tocsr(), floor, names) if sparse.issparse(matrix) else _dense_root(matrix, floor, names)


def _dense_root(matrix: np.ndarray, floor: np.ndarray, names: np.ndarray) -> np.ndarray:
    """By Cholesky's method. A pivot must exceed its `floor`, and `names` are the parameters' places in the whole."""
    if not matrix.size:
        return matrix
    upper, failed = lapack.dpotrf(matrix.real)
    if failed:
        raise NotPositiveError(names[failed - 1 : failed])
    good = upper.diagonal() ** 2 > floor
    if not good.all():
        raise NotPositiveError(names[~good])
    root = lapack.dtrtri(upper)[0]
    return root - 0.5j * root @ (root.T @ matrix.imag @ root) if np.iscomplexobj(matrix) else root


def _independent(matrix: sparse.csr_array) -> np.ndarray:
    """Parameters whose count of neighbours, with ties broken by a hash, is below all their neighbours'."""
    size = matrix.shape[0]
    rank = np.diff(matrix.indptr).astype(np.int64) * 2**32 + np.arange(size) * 2654435761 % 2**32
    return rank == np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1])


def _sparse_root(matrix: sparse.csr_array, floor: np.ndarray, names: np.ndarray) -> sparse.csr_array:
    """Eliminate independent parameters, then treat their Schur complement in the same way."""
    size = matrix.shape[0]
    pivots = matrix.diagonal()
    good = pivots.real > floor
    if not good.all():
        raise NotPositiveError(names[~good])
    chosen = _independent(matrix) if size > _REMAINDER else np.zeros(size, bool)
    if chosen.sum() <= 0.01 * size:
        limits.require_memory(48 * size**2, f"Coupling {size:,} parameters to each other", _REMEDY)
        return sparse.csr_array(_dense_root(matrix.toarray(), floor, names))
    first = np.flatnonzero(chosen)
    rest = np.flatnonzero(~chosen)
    own = sparse.diags_array(pivots[first] ** -0.5, format="csr")
    if not rest.size:
        return own
    coupling = matrix[first][:, rest]
    ratio = sparse.diags_array(1 / pivots[first]) @ coupling
    inner = _sparse_root((matrix[rest][:, rest] - coupling.T @ ratio).tocsr(), floor[rest], names[rest])
    entries = np.minimum(
        np.add.reduceat(np.append(np.diff(inner.indptr)[ratio.indices], 0), ratio.indptr[:-1]), rest.size
    )
    limits.require_memory(64 * entries.sum(), "The covariance of patches that overlap so widely", _REMEDY)
    root = sparse.block_array([[own, -(ratio @ inner)], [None, inner]], format="csr")
    return root[np.argsort(np.concatenate([first, rest]))]
