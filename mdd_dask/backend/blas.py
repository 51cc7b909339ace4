"""SciPy's BLAS and LAPACK through ctypes, which keeps single precision and releases the GIL."""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

# The largest integer of these routines. ctypes would wrap a larger one in silence.
LARGEST = 2**31 - 1

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def routine(name: str, arguments: int) -> Any:
    """Return the routine `name`, which takes `arguments` addresses."""
    module: Any = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack  # type: ignore[attr-defined]
    capsule = module.__pyx_capi__[name]
    address = _capsule_pointer(capsule, _capsule_name(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


@lru_cache(maxsize=4096, typed=True)
def _constant(value: float | bytes) -> Any:
    if isinstance(value, bytes):
        return value
    if isinstance(value, int) and value > LARGEST:
        raise OverflowError(f"{value} does not fit the 32-bit integers of BLAS and LAPACK")
    # A real routine reads the first float of the pair, a complex one both.
    return (ctypes.c_float * 2)(value, 0) if isinstance(value, float) else (ctypes.c_int * 1)(value)


def _reference(value: Any) -> Any:
    return value.ctypes.data if isinstance(value, np.ndarray) else _constant(value)


def call(name: str, *arguments: Any) -> None:
    """Call a routine with flags (bytes), integers, real scalars and arrays, all by reference."""
    routine(name, len(arguments))(*map(_reference, arguments))


def lapack(name: str, *arguments: Any) -> None:
    """Call a routine whose last argument is `info`, and raise if that reports a failure."""
    info = np.zeros(1, np.int32)
    call(name, *arguments, info)
    if info[0]:
        raise np.linalg.LinAlgError(f"{name} failed with info = {info[0]}")


def column_major(a: np.ndarray) -> tuple[np.ndarray, bool, int]:
    """Return `a` as BLAS can read it: the array, whether it lies transposed, its leading size."""
    for transposed, view in ((False, a), (True, a.T)):
        rows, columns = view.shape
        down, across = view.strides
        if rows > 1 and down != a.itemsize:
            continue
        if columns <= 1:
            return a, transposed, max(rows, 1)
        if across >= rows * a.itemsize and across % a.itemsize == 0:
            return a, transposed, max(across // a.itemsize, 1)
    return np.asfortranarray(a), False, max(a.shape[0], 1)
