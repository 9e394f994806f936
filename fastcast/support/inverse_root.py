"""The inverse of a dense or sparse Hessian: its square root, or its product with a vector.

Sparse elimination takes, at each level, parameters that share no pixel and have the fewest neighbours.
Nested patches then go finest first and fill nothing in, so block-diagonal and block-arrow matrices are
solved as such, and any other layout is still solved exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from . import limits

_LEAST_PIVOT = 1e-13  # of the original diagonal; anything smaller is rounding
_REMAINDER = 32
# Chosen: SuperLU takes over once a level would eliminate under this share of what is left, if that is small and sparse.
_SLOW_LEVEL, _MOST_FOR_LU, _MOST_NEIGHBOURS = 0.25, 4096, 64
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


def _next_level(matrix: sparse.csr_array, floor: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Which parameters to eliminate next. It is none, if the matrix is better taken as dense."""
    size = matrix.shape[0]
    good = matrix.diagonal().real > floor
    if not good.all():
        raise NotPositiveError(names[~good])
    chosen = _independent(matrix) if size > _REMAINDER else np.zeros(size, bool)
    return chosen & (chosen.sum() > 0.01 * size)


def _root_as_dense(matrix: sparse.csr_array, floor: np.ndarray, names: np.ndarray) -> np.ndarray:
    limits.require_memory(48 * names.size**2, f"Coupling {names.size:,} parameters to each other", _REMEDY)
    return _dense_root(matrix.toarray(), floor, names)


def _eliminated(matrix: sparse.csr_array, first: np.ndarray, rest: np.ndarray) -> tuple[Any, sparse.csr_array]:
    """The coupling of some independent parameters to the rest, over their pivots; and the Schur complement."""
    coupling = matrix[first][:, rest]
    ratio = sparse.diags_array(1 / matrix.diagonal()[first]) @ coupling
    return ratio, (matrix[rest][:, rest] - coupling.T @ ratio).tocsr()


def _sparse_root(matrix: sparse.csr_array, floor: np.ndarray, names: np.ndarray) -> sparse.csr_array:
    """Eliminate independent parameters, then treat their Schur complement in the same way."""
    chosen = _next_level(matrix, floor, names)
    if not chosen.any():
        return sparse.csr_array(_root_as_dense(matrix, floor, names))
    first, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    own = sparse.diags_array(matrix.diagonal()[first] ** -0.5, format="csr")
    if not rest.size:
        return own
    ratio, complement = _eliminated(matrix, first, rest)
    inner = _sparse_root(complement, floor[rest], names[rest])
    entries = np.minimum(
        np.add.reduceat(np.append(np.diff(inner.indptr)[ratio.indices], 0), ratio.indptr[:-1]), rest.size
    )
    limits.require_memory(64 * entries.sum(), "The covariance of patches that overlap so widely", _REMEDY)
    root = sparse.block_array([[own, -(ratio @ inner)], [None, inner]], format="csr")
    return root[np.argsort(np.concatenate([first, rest]))]


Product = Callable[[np.ndarray], np.ndarray]


def inverse_times(matrix: Any) -> Product:
    """What multiplies a vector by matrix⁻¹. It checks a real matrix as `inverse_root` does, but forms no inverse."""
    if not sparse.issparse(matrix):
        return _by_root(inverse_root(matrix))
    return _sparse_product(matrix.tocsr(), _LEAST_PIVOT * abs(matrix.diagonal()), np.arange(matrix.shape[0]))


def _by_root(root: np.ndarray) -> Product:
    return lambda x: root @ (root.T @ x)


def symmetric_factors(matrix: Any) -> Any:
    """SuperLU's factors of a sparse symmetric matrix, with the pivots of Cholesky's method on the diagonal of U."""
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _by_lu(matrix: sparse.csr_array, floor: np.ndarray, names: np.ndarray) -> Product:
    """For patches that do not nest, which would need many levels."""
    try:
        factors = symmetric_factors(matrix)
    except RuntimeError:  # a pivot is exactly 0, and SuperLU does not say which
        return _by_root(_root_as_dense(matrix, floor, names))
    good = (factors.U.diagonal()[factors.perm_c] > floor) & (factors.perm_r == factors.perm_c)
    if not good.all():
        raise NotPositiveError(names[~good])
    return factors.solve


def _sparse_product(matrix: sparse.csr_array, floor: np.ndarray, names: np.ndarray) -> Product:
    """By the levels of `_sparse_root`."""
    chosen = _next_level(matrix, floor, names)
    if not chosen.any():
        return _by_root(_root_as_dense(matrix, floor, names))
    if chosen.mean() < _SLOW_LEVEL and names.size <= _MOST_FOR_LU and matrix.nnz <= _MOST_NEIGHBOURS * names.size:
        return _by_lu(matrix, floor, names)
    first, rest, pivots = np.flatnonzero(chosen), np.flatnonzero(~chosen), matrix.diagonal()
    if not rest.size:
        return lambda x: x / pivots
    ratio, complement = _eliminated(matrix, first, rest)
    inner = _sparse_product(complement, floor[rest], names[rest])

    def product(x: np.ndarray) -> np.ndarray:
        solution = x / pivots
        solution[rest] = inner(x[rest] - ratio.T @ x[first])
        solution[first] -= ratio @ solution[rest]
        return solution

    return product
