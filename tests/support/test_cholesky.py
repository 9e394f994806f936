import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastcast.support import cholesky


def test_factor_and_inverse(random):
    root = random.normal(size=(7, 20))
    matrix = root @ root.T
    upper = np.asfortranarray(np.triu(matrix))
    assert cholesky.factorise(upper)
    assert_allclose(upper.T @ upper, matrix)
    cholesky.invert(upper)
    assert_allclose(upper, np.triu(np.linalg.inv(matrix)), atol=1e-12)


def test_a_matrix_that_is_not_positive_or_that_lapack_would_misread():
    assert not cholesky.factorise(np.asfortranarray([[1.0, 2], [2, 1]]))
    for wrong in (np.eye(3), np.eye(3, dtype=np.float32, order="F"), np.ones((3, 2), order="F")):
        with pytest.raises(ValueError, match="square matrix of doubles"):
            cholesky.factorise(wrong)


def test_a_lapack_with_integers_of_64_bits(random, monkeypatch):
    """NumPy's wheels carry one."""
    library = ctypes.CDLL(np.linalg._umath_linalg.__file__)
    if not hasattr(library, "scipy_dpotrf_64_"):
        pytest.skip("this NumPy has another LAPACK")

    def address(module, name):
        return ctypes.cast(getattr(library, f"scipy_{name}_64_"), ctypes.c_void_p).value

    monkeypatch.setattr("numba.extending.get_cython_function_address", address)
    monkeypatch.setattr(cholesky, "_routine", cholesky._routine.__wrapped__)
    test_factor_and_inverse(random)
    assert not cholesky.factorise(np.asfortranarray([[1.0, 2], [2, 1]]))
    assert ctypes.sizeof(cholesky._routine("dpotrf").argtypes[1]._type_) == 8  # or it reads beyond each integer
