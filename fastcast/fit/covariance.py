"""Σ, the covariance of the spectral parameters, without forming it when it is large."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fastcast_kernels.threads import spans

from ..support.cache import size_of
from ..support.inverse_root import inverse_root

COMPLEX_STEP = 1e-30


class Covariance:
    """H⁻¹ = T Tᵗ, or the sandwich H⁻¹ J H⁻¹ if `meat` J is given."""

    def __init__(self, hessian: Any, root: Any, meat: Any = None) -> None:
        self.hessian, self.root, self.meat = hessian, root, meat
        self.size = hessian.shape[0]

    @property
    def nbytes(self) -> int:
        """Roughly what it will hold, once its factors are made."""
        return 4 * size_of([self.hessian, self.root, self.meat]) + 8 * self.size**2 * (self.size < 5000)

    @cached_property
    def _chain(self) -> list[Any]:
        """Matrices whose product L has L Lᵗ = Σ. J times the root of its own inverse is a root of J."""
        root = self.root
        if sparse.issparse(root) and root.nnz > 0.05 * self.size**2:
            root = root.toarray()
        return [root] if self.meat is None else [root, root.T, self.meat, inverse_root(self.meat)]

    def times_root(self, x: np.ndarray) -> np.ndarray:
        """L x."""
        for matrix in reversed(self._chain):
            x = matrix @ x
        return x

    def times_root_transposed(self, x: np.ndarray) -> np.ndarray:
        """Lᵗ x."""
        for matrix in self._chain:
            x = matrix.T @ x
        return x

    def times(self, x: np.ndarray) -> np.ndarray:
        """Σ x."""
        x = self.root @ (self.root.T @ x)
        return x if self.meat is None else self.root @ (self.root.T @ (self.meat @ x))

    @cached_property
    def dense(self) -> np.ndarray:
        """Σ itself."""
        root = self.root.toarray() if sparse.issparse(self.root) else self.root
        inverse = root @ root.T
        return inverse if self.meat is None else inverse @ (self.meat @ inverse)

    @cached_property
    def sparse_pair(self) -> tuple[Any, Any]:
        """Sparse U and Z for which Σ is the symmetric part of U Zᵗ.

        The sandwich is minus the derivative of (H + εJ)⁻¹, so a complex step keeps the pattern of T.
        """
        if self.meat is None:
            root = sparse.csr_array(self.root)
            return root, root
        stepped = sparse.csr_array(inverse_root(self.hessian + 1j * COMPLEX_STEP * self.meat))
        return stepped.real, stepped.imag * (-2 / COMPLEX_STEP)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Σ at pairs of indices, in their shape."""
        if not sparse.issparse(self.root):
            return self.dense[rows, columns]
        u, z = self.sparse_pair
        distinct, places = np.unique(
            rows.astype(np.int64) * self.size + columns, return_inverse=True
        )  # wide patches recur often
        found = []
        for span in spans(distinct.size, max(1, int(2**22 * self.size / u.nnz))):
            i, j = np.divmod(distinct[span], self.size)
            products = u[i] * z[j] if u is z else (u[i] * z[j] + u[j] * z[i]) / 2
            found.append(products.sum(axis=1))
        return np.concatenate(found)[places].reshape(rows.shape)

    @cached_property
    def sigma(self) -> np.ndarray:
        """Each parameter's error."""
        if not sparse.issparse(self.root):
            return np.sqrt(abs(self.dense.diagonal()))
        u, z = self.sparse_pair
        return np.sqrt(abs((u * z).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class Errors:
    """How the fitted parameters scatter, by one of the rules that `options.beta_covariance` names."""

    covariance: Covariance
    response: Covariance  # H⁻¹, which turns a change in ½∂S into one in the parameters
    sigma: np.ndarray  # as it is reported, with 0 where a bound pins a parameter
    notes: list[str]
    push: np.ndarray | float = 0.0  # the mean force of the bounds, in the units of ½∂S
    counts_quadratic: bool = False  # whether the mean of δβ takes in J's term in the square of the noise
    clipping: np.ndarray | float = 0.0  # for each free parameter, the mean share of its scatter that bounds take
