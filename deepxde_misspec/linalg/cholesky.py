"""LAPACK's Cholesky routines, called so that other threads can run meanwhile.

`scipy.linalg` holds Python's lock through these calls, so that the members of an ensemble would
take turns. SciPy also exports the bare routines, and `ctypes` releases the lock.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_lapack, lapack

from .arrays import Array


def factor(gram: Array, shift: float) -> Array | None:
    """L with L Lᵀ = gram + shift I, or None if there is none. Its upper triangle is not zeroed."""
    matrix = gram.astype(np.float64, order="C").T
    matrix[np.diag_indices(len(matrix))] += shift
    return matrix if _in_place("dpotrf", matrix) else None


def solve(lower: Array, right: Array) -> Array:
    """(L Lᵀ)⁻¹ right."""
    if right.ndim == 1:  # for one vector, LAPACK's routine takes twice as long
        return blas.dtrsv(lower, blas.dtrsv(lower, right, lower=1), lower=1, trans=1)
    return lapack.dpotrs(lower, right, lower=True)[0]


def inverse(lower: Array) -> Array:
    """(L Lᵀ)⁻¹."""
    matrix = lower.copy(order="F")
    _in_place("dpotri", matrix)
    for column in range(1, len(matrix)):
        matrix[:column, column] = matrix[column, :column]
    return matrix


def _in_place(name: str, matrix: Array) -> bool:
    """Run a routine on the lower triangle of a square Fortran array. True if it succeeded."""
    if (routine := _routine(name)) is None:
        matrix[:], failed = getattr(lapack, name)(matrix, lower=True)
        return not failed
    size, status = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    routine(b"L", size, matrix.ctypes.data, size, ctypes.byref(status))
    return status.value == 0


@cache
def _routine(name: str) -> Any:
    """The bare routine; None if this SciPy or Python does not export it with 32-bit integers."""
    try:
        capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
        named = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
        pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        signature = named(capsule)
        address = pointer(("PyCapsule_GetPointer", api))(capsule, signature)
    except (AttributeError, KeyError, ValueError):
        return None
    routine = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_void_p] * 4)(address)
    return routine if signature.startswith(b"void (char *, int *") else None
