"""LAPACK's Cholesky routines without the GIL, which SciPy's wrappers hold, so that threads can factorise at once."""

import ctypes
from functools import cache
from typing import Any

import numpy as np


@cache
def _routine(name: str) -> Any:
    from numba.extending import get_cython_function_address

    number = ctypes.POINTER(ctypes.c_int)
    signature = ctypes.CFUNCTYPE(None, ctypes.c_char_p, number, ctypes.c_void_p, number, number)
    return signature(get_cython_function_address("scipy.linalg.cython_lapack", name))


def _in_place(name: str, matrix: np.ndarray) -> bool:
    if not (matrix.dtype == float and matrix.flags.f_contiguous and matrix.shape == (len(matrix),) * 2):
        raise ValueError("A square matrix of doubles in Fortran's order is needed")
    size, failed = ctypes.c_int(len(matrix)), ctypes.c_int()
    _routine(name)(b"U", size, matrix.ctypes.data, ctypes.c_int(max(len(matrix), 1)), failed)
    return not failed.value


def factorise(matrix: np.ndarray) -> bool:
    """Replace the upper triangle by U, where Uᵗ U is the matrix. Returns whether it was positive definite."""
    return _in_place("dpotrf", matrix)


def invert(factor: np.ndarray) -> None:
    """Replace that U by the upper triangle of the matrix's inverse."""
    _in_place("dpotri", factor)
