"""LAPACK's Cholesky routines without the GIL, which SciPy's wrappers hold, so that threads can factorise at once."""

import ctypes
from functools import cache
from typing import Any

import numpy as np

# SciPy's LAPACK may have integers of 32 bits or of 64. Every processor that Numba serves is little-endian, so a pointer
# to a small one of 64 bits suits both.
_Integer = ctypes.c_int64


@cache
def _routine(name: str) -> Any:
    from numba.extending import get_cython_function_address

    number = ctypes.POINTER(_Integer)
    signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, number, ctypes.c_void_p, number, number)
    return signature(get_cython_function_address("scipy.linalg.cython_lapack", name))


def _in_place(name: str, matrix: np.ndarray) -> bool:
    if not (matrix.dtype == float and matrix.flags.f_contiguous and matrix.shape == (len(matrix),) * 2):
        raise ValueError("A square matrix of doubles in Fortran's order is needed")
    size, failed = _Integer(len(matrix)), _Integer()
    _routine(name)(b"U", size, matrix.ctypes.data, _Integer(max(len(matrix), 1)), failed)
    return not failed.value


def factorise(matrix: np.ndarray) -> bool:
    """Replace the upper triangle by U, where Uᵗ U is the matrix. Returns whether it was positive definite."""
    return _in_place("dpotrf", matrix)


def invert(factor: np.ndarray) -> None:
    """Replace that U by the upper triangle of the matrix's inverse."""
    _in_place("dpotri", factor)
