"""Sparse roots of Σ, against dense inverses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fastcast.fit.covariance import Covariance
from fastcast.support.inverse_root import NotPositiveError, inverse_root, inverse_times


def test_sparse_roots_invert_any_pattern(random):
    factors = [sparse.random_array((300, 300), density=0.006, rng=random) + sparse.eye_array(300) for _ in range(2)]
    hessian, meat = ((x @ x.T).tocsr() for x in factors)
    inverse, (i, j) = np.linalg.inv(hessian.toarray()), hessian.nonzero()
    for given, wanted in ((None, inverse), (meat, inverse @ meat @ inverse)):
        covariance = Covariance(hessian, inverse_root(hessian), given)
        root = covariance.times_root(np.eye(300))
        assert_allclose(covariance.entries(i, j), wanted[i, j], atol=1e-9 * wanted.max())
        assert_allclose(root @ root.T, wanted, atol=1e-9 * wanted.max())
    with pytest.raises(NotPositiveError):
        inverse_root((hessian - 0.9 * sparse.eye_array(300)).tocsr())


@pytest.mark.parametrize("density", [0, 0.001, 0.006, 0.1], ids=["diagonal", "by levels", "by SuperLU", "dense"])
def test_products_with_the_inverse_and_where_it_is_not_positive(density, random):
    factor = sparse.random_array((300, 300), density=density, rng=random) + 2 * sparse.eye_array(300)
    hessian, x = (factor @ factor.T).tolil(), random.standard_normal(300)
    assert_allclose(hessian @ inverse_times(hessian.tocsr())(x), x, atol=1e-10)
    i, j = np.argsort(np.diff(hessian.tocsr().indptr))[-2:]  # which are among the last to be eliminated
    hessian[i, j] = hessian[j, i] = 2 * np.sqrt(hessian[i, i] * hessian[j, j])
    with pytest.raises(NotPositiveError) as error:
        inverse_times(hessian.tocsr())
    assert {i, j} & set(error.value.parameters)
