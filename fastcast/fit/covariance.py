"""Σ, the covariance of the spectral parameters β, and what the rules for it have in common.

H = ½ ∂²S is the curvature of the spectral likelihood, and J is the covariance that noise gives its *score* ½ ∂S.
Σ is H⁻¹ (Eq. 9), or else the *sandwich* H⁻¹ J H⁻¹.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fastcast_kernels.threads import spans

from ..observation.layout import Layout
from ..support.cache import size_of
from ..support.errors import NumericalError
from ..support.inverse_root import inverse_root
from .objective import Objective

COMPLEX_STEP = 1e-30  # ε in f′(x) = Im f(x + iε)/ε, a derivative that has no cancellation

# Chosen values.
UNCONSTRAINED = 30  # an error of this many e-folds leaves the SED free to take any shape
PINNED = 3.0  # a parameter counts as fixed on its bound if its optimum is this many σ beyond
_DENSE_FILL = 0.05  # the share of non-zero entries above which a dense product is the faster
_MOST_DENSE = 5000  # parameters up to which Σ itself is likely to be formed
_ENTRIES_AT_ONCE = 2**22  # of sparse rows


class Covariance:
    """Σ, held as factors so that it need not be formed when it is large.

    Args:
        hessian: H, dense or sparse.
        root: A matrix T with T Tᵗ = H⁻¹, which is sparse if H is.
        score_variance: J, if Σ is the sandwich. Without it Σ is H⁻¹.
    """

    def __init__(self, hessian: Any, root: Any, score_variance: Any = None) -> None:
        self.hessian, self.root, self.score_variance = hessian, root, score_variance
        self.size = hessian.shape[0]

    def sandwich(self, score_variance: Any) -> "Covariance":
        """H⁻¹ J H⁻¹, for this H and the given J."""
        return Covariance(self.hessian, self.root, score_variance)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that it will hold, once each matrix has a few factors or copies beside it."""
        dense_bytes = 8 * self.size**2 if self.size < _MOST_DENSE else 0
        return 4 * size_of([self.hessian, self.root, self.score_variance]) + dense_bytes

    @cached_property
    def _factors_of_root(self) -> list[Any]:
        """Matrices whose product L has L Lᵗ = Σ. For the sandwich, L = H⁻¹ J R with R Rᵗ = J⁻¹."""
        root = self.root
        if sparse.issparse(root) and root.nnz > _DENSE_FILL * self.size**2:
            root = root.toarray()
        if self.score_variance is None:
            return [root]
        return [root, root.T, self.score_variance, inverse_root(self.score_variance)]

    def times_root(self, x: np.ndarray) -> np.ndarray:
        """L x, where L Lᵗ = Σ. It turns unit Gaussian numbers into a draw of δβ."""
        for matrix in reversed(self._factors_of_root):
            x = matrix @ x
        return x

    def times_root_transposed(self, x: np.ndarray) -> np.ndarray:
        """Lᵗ x, for the L of `times_root`."""
        for matrix in self._factors_of_root:
            x = matrix.T @ x
        return x

    def times(self, x: np.ndarray) -> np.ndarray:
        """Σ x, with the parameters along the first axis of x."""
        x = self.root @ (self.root.T @ x)
        return x if self.score_variance is None else self.root @ (self.root.T @ (self.score_variance @ x))

    @cached_property
    def dense(self) -> np.ndarray:
        """Σ as a full matrix."""
        root = self.root.toarray() if sparse.issparse(self.root) else self.root
        inverse = root @ root.T
        return inverse if self.score_variance is None else inverse @ (self.score_variance @ inverse)

    @cached_property
    def sparse_pair(self) -> tuple[Any, Any]:
        """Sparse U and Z for which Σ is the symmetric part of U Zᵗ. For Σ = H⁻¹ both are T.

        (H + iεJ)⁻¹ = H⁻¹ - iε H⁻¹ J H⁻¹ has a root T + iε T′, which is as sparse as T. The sandwich is therefore
        -(T T′ᵗ + T′ Tᵗ), so that U = T and Z = -2 T′.
        """
        if self.score_variance is None:
            root = sparse.csr_array(self.root)
            return root, root
        stepped = sparse.csr_array(inverse_root(self.hessian + 1j * COMPLEX_STEP * self.score_variance))
        return stepped.real, stepped.imag * (-2 / COMPLEX_STEP)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Σ[rows, columns], for two index arrays of one shape."""
        if not sparse.issparse(self.root):
            return self.dense[rows, columns]
        u, z = self.sparse_pair
        flat_index = rows.astype(np.int64) * self.size + columns
        distinct, places = np.unique(flat_index, return_inverse=True)  # a wide patch's entries recur often
        rows_at_once = max(1, int(_ENTRIES_AT_ONCE * self.size / u.nnz))
        found = []
        for span in spans(distinct.size, rows_at_once):
            i, j = np.divmod(distinct[span], self.size)
            products = u[i] * z[j] if u is z else (u[i] * z[j] + u[j] * z[i]) / 2
            found.append(products.sum(axis=1))
        return np.concatenate(found)[places].reshape(rows.shape)

    @cached_property
    def sigma(self) -> np.ndarray:
        """Each parameter's error, √Σ_ii."""
        if not sparse.issparse(self.root):
            return np.sqrt(abs(self.dense.diagonal()))
        u, z = self.sparse_pair
        return np.sqrt(abs((u * z).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class Errors:
    """How the fitted parameters scatter, by one of the rules that `options.beta_covariance` names.

    Attributes:
        covariance: Σ.
        response: H⁻¹. A change g in the score moves the best fit by -H⁻¹ g.
        sigma: The errors as they are reported, with 0 where a bound pins a parameter.
        notes: Warnings for the user.
        bound_score: What the bounds add to the mean of the score, where a rule treats them as terms of S.
        counts_quadratic: Whether the mean of δβ is to take in the part of J from the square of the noise.
        clipping: For each free parameter, the share of its scatter that bounds remove, averaged over its patches.
    """

    covariance: Covariance
    response: Covariance
    sigma: np.ndarray
    notes: list[str]
    bound_score: np.ndarray | float = 0.0
    counts_quadratic: bool = False
    clipping: np.ndarray | float = 0.0


def is_uninformed(objective: Objective, curvature: np.ndarray) -> np.ndarray:
    """Whether each entry of H's diagonal is too small to constrain its parameter, even if the others were known."""
    return ~(curvature * (UNCONSTRAINED * objective.e_fold) ** 2 > 1)


def unconstrained(objective: Objective, parameters: np.ndarray) -> NumericalError:
    """The error to raise for these entries of β, which neither the data, nor a prior, nor bounds hold."""
    remedy = "bounds = [low, high]"
    if not objective.precision[parameters].any():
        remedy = f"a prior (prior = [mean, sigma]) and {remedy}"
    return NumericalError(
        f"The data cannot constrain {objective.layout.name(parameters)}. Give it {remedy}, with "
        'options.beta_covariance = "scatter". Bounds alone suffice, as may larger patches or a fixed value. '
        "A wrong prior or value biases r."
    )


def pinned_notes(layout: Layout, is_pinned: np.ndarray) -> list[str]:
    """A warning if bounds hold any parameter so firmly that it no longer scatters."""
    if not is_pinned.any():
        return []
    return [
        f"The fit stopped at the bounds of {layout.name(np.flatnonzero(is_pinned))}, over {PINNED:g}σ from "
        "its optimum. It counts as fixed there, and has no error."
    ]
