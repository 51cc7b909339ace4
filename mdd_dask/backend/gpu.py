"""The dense operations on CuPy arrays. `mdd_dask.backend.linalg` states what each one promises."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import cupy
import cupyx
import numpy as np
from cupy import cublas
from cupyx.scipy.linalg import solve_triangular

from mdd_dask.errors import BudgetError
from mdd_dask.survey.taps import Taps

xp, rfft, irfft = cupy, cupy.fft.rfft, cupy.fft.irfft
fft = cupy.fft
to_host = cupy.asnumpy

_BATCH_BYTES, _INDEX_BYTES = 2**28, 2**16
# For each row of a matrix, the share of its largest entry that rounding leaves of `A V - V D`.
_CONVERGED = 1e-6
# The largest matrices for Jacobi's batched routine, which was made for those that fit one warp.
_JACOBI = 32
# CUDA's libraries allocate outside CuPy's pool, and name a failure in a RuntimeError.
_FULL = "_ALLOC_FAILED", "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY"


def device_count() -> int:
    return cupy.cuda.runtime.getDeviceCount()


def free_bytes() -> int:
    """Return the device's memory that is free, or that CuPy's pool would give out again."""
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


@contextmanager
def budgeted() -> Iterator[None]:
    """Turn a full device into a `BudgetError`."""
    try:
        yield
    except (cupy.cuda.memory.OutOfMemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(mark in str(error) for mark in _FULL):
            raise
        raise BudgetError(
            f"The GPU ran out of memory ({str(error).rstrip('.')}). Use method h2, lower fmax, "
            "raise tol, run one worker for each device, or use device='cpu' (--device cpu)."
        ) from None


@lru_cache(512)
def _index(content: bytes, dtype: np.dtype, device: int) -> Any:
    return cupy.asarray(np.frombuffer(content, dtype))


def to_device(a: np.ndarray) -> Any:
    """Move an array. Every frequency uses the same small indices, so those move only once."""
    if a.dtype.kind == "i" and a.ndim == 1 and 0 < a.nbytes <= _INDEX_BYTES:
        return _index(a.tobytes(), a.dtype, cupy.cuda.runtime.getDevice())
    return cupy.asarray(a)


def _together(arrays: list[Any], module: Any, move: Any) -> list[Any]:
    """Move float32 and complex64 arrays in one transfer, as each costs a synchronisation."""
    if len(arrays) < 2:
        return [move(a) for a in arrays]
    # Complex arrays go first, which keeps them aligned.
    order = sorted(range(len(arrays)), key=lambda i: -arrays[i].itemsize)
    packed = move(module.concatenate([arrays[i].ravel().view(np.float32) for i in order]))
    moved, start = list(arrays), 0
    for i in order:
        stop = start + arrays[i].nbytes // 4
        moved[i] = packed[start:stop].view(arrays[i].dtype).reshape(arrays[i].shape)
        start = stop
    return moved


def upload(arrays: list[np.ndarray]) -> list[Any]:
    """Those that were made on the device stay."""
    moved = iter(_together([a for a in arrays if isinstance(a, np.ndarray)], np, to_device))
    return [next(moved) if isinstance(a, np.ndarray) else a for a in arrays]


def download(arrays: list[Any]) -> list[np.ndarray]:
    return _together(arrays, cupy, to_host)


@lru_cache(4)
def _blocks(taps: Taps, device: int) -> list[tuple[np.ndarray, Any]]:
    needed, matrices = zip(*taps.blocks, strict=True)
    return list(zip(needed, upload(list(matrices)), strict=True))


def blocks_of(taps: Taps) -> list[tuple[np.ndarray, Any]]:
    """Return the blocks of `taps`. Every frequency uses them, so their matrices move only once."""
    return _blocks(taps, cupy.cuda.runtime.getDevice())


@lru_cache(12)
def _kept(table: Callable[[Any], np.ndarray], key: Any, device: int) -> Any:
    return cupy.asarray(table(key))


def kept(table: Callable[[Any], np.ndarray], key: Any) -> Any:
    return _kept(table, key, cupy.cuda.runtime.getDevice())


def polar(size: Any, phase: Any, out: Any) -> None:
    out[...] = cupy.exp(phase * 1j) * size


def add_inner(out: Any, a: Any, b: Any) -> None:
    out += inner(a, b)


def add_gram(out: Any, a: Any) -> None:
    out += inner(a, a)


def mirrored(whole: Any) -> Any:
    return whole


def product(a: Any, b: Any) -> Any:
    return a @ b


def inner(a: Any, b: Any) -> Any:
    if a.dtype != b.dtype or not (a.size and b.size):
        return a.conj().T @ b
    # cuBLAS conjugates as it multiplies, which spares a copy of `a`.
    return cublas.gemm("H" if a.dtype.kind == "c" else "T", "N", a, b)


def symmetric_product(a: Any, b: Any, adjoint: bool) -> Any:
    return inner(a, b) if adjoint else a @ b


def row_energies(a: Any) -> np.ndarray:
    return to_host((abs(a) ** 2).sum(axis=1)).astype(float)


def live(stack: Any) -> np.ndarray:
    return to_host(stack.any(axis=0))


def gram(a: Any) -> Any:
    return inner(a, a)


def real_gram(a: Any) -> Any:
    return gram(a.real) + gram(a.imag)


def eigh(a: Any) -> tuple[Any, Any]:
    """A stack must hold whole matrices. It is checked at one go, as Jacobi's may stop early."""
    with cupyx.errstate(linalg="raise"):
        if a.ndim == 2:
            return cupy.linalg.eigh(a, UPLO="L")
    with cupyx.errstate(linalg="ignore"):
        if a.shape[1] <= _JACOBI:
            values, vectors = cupy.linalg.eigh(a, UPLO="L")
        else:
            pairs = [cupy.linalg.eigh(each, UPLO="L") for each in a]
            values, vectors = map(cupy.stack, zip(*pairs, strict=True))
    sizes = cupy.maximum(abs(a).max(axis=(1, 2), keepdims=True), 1e-37)
    left = abs(a @ vectors - vectors * values[:, None]) / sizes
    errors = to_host(left.max(axis=(1, 2)))
    for number in np.flatnonzero(~(errors < _CONVERGED * a.shape[1])).tolist():
        values[number], vectors[number] = eigh(a[number])
    return values, vectors


def eigh_on_demand(a: Any) -> tuple[Any, Callable[[int], Any]]:
    values, vectors = eigh(a)
    return values, lambda count: vectors[:, :count].copy(order="F")


def svd(a: Any) -> tuple[Any, Any, Any]:
    with cupyx.errstate(linalg="raise"):
        return cupy.linalg.svd(a, full_matrices=False)


def solve_positive(a: Any, b: Any) -> Any:
    with cupyx.errstate(linalg="raise"):
        factor = cupy.linalg.cholesky(a)
    half = solve_triangular(factor, b, lower=True)
    return solve_triangular(factor.conj().swapaxes(-1, -2), half, lower=False)


def dot(a: Any, b: Any) -> float:
    return float((a.real * b.real + a.imag * b.imag).sum(dtype=np.float64))


def add_scaled(y: Any, scale: float, x: Any) -> None:
    y += scale * x


def add_block_products(*operands: tuple[Any, np.ndarray, np.ndarray]) -> None:
    (out, first, second), _, _ = operands
    # Indexed `+=` keeps only one of several writes to a block, so each batch hits a block once.
    target = first * out.shape[1] + second
    order = np.argsort(target, kind="stable")
    turn = np.arange(len(order)) - np.searchsorted(target[order], target[order])
    step = max(1, _BATCH_BYTES // sum(8 * a.shape[2] * a.shape[3] for a, _, _ in operands))
    for number in range(turn.max() + 1):
        due = order[turn == number]
        for start in range(0, len(due), step):
            batch = due[start : start + step]
            o, a, b = ((cupy.asarray(i[batch]), cupy.asarray(j[batch])) for _, i, j in operands)
            out[o] += operands[1][0][a] @ operands[2][0][b]
