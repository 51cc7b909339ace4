"""The Numba loop that multiplies blocks where they lie, with no gather and no GIL."""

import ctypes
from typing import Any

import numpy as np

from mdd_dask.backend.blas import routine
from mdd_dask.backend.compiling import compiled

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray]

# Addresses cross into Numba as integers.
_CGEMM = ctypes.cast(routine("cgemm", 13), ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 13))


@compiled
def _accumulate(
    gemm: Any, out: np.ndarray, a: np.ndarray, b: np.ndarray, no: int, one: int, sizes: int
) -> None:
    m, n, k, lda, ldb, ldc = sizes, sizes + 4, sizes + 8, sizes + 12, sizes + 16, sizes + 20
    for i in range(out.size):
        gemm(no, no, m, n, k, one, a[i], lda, b[i], ldb, one, out[i], ldc)


def _addresses(blocks: Blocks) -> np.ndarray:
    array, first, second = blocks
    return array.ctypes.data + first * array.strides[0] + second * array.strides[1]


def add_block_products(out: Blocks, left: Blocks, right: Blocks) -> None:
    """See `mdd_dask.backend.linalg.add_block_products`."""
    # BLAS sees row-major blocks transposed, so it computes out^T += right^T left^T.
    arrays = right[0], left[0], out[0]
    if any(a.dtype != np.complex64 or (a.shape[3] > 1 and a.strides[3] != 8) for a in arrays):
        raise ValueError("blocks must be complex64 with contiguous rows")
    leading = [max(a.strides[2] // a.itemsize, a.shape[3]) for a in arrays]
    sizes = np.array([out[0].shape[3], out[0].shape[2], left[0].shape[3], *leading], np.int32)
    constants = np.array([b"N"]), np.ones(1, np.complex64), sizes
    addresses = _addresses(out), _addresses(right), _addresses(left)
    _accumulate(_CGEMM, *addresses, *(constant.ctypes.data for constant in constants))
