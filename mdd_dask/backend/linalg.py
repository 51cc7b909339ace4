"""The few dense operations that the methods need, for NumPy and CuPy arrays alike.

Matrices are complex64 or float32. On the CPU, column-major ones are used without a copy.
"""

import importlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from mdd_dask.backend import cpu
from mdd_dask.errors import InputError
from mdd_dask.survey.taps import Taps

Array = Any
# Returns the first so many of some vectors, as the columns of a new matrix.
Vectors = Callable[[int], Array]
Blocks = tuple[Array, np.ndarray, np.ndarray]


def backend(device: str) -> Any:
    """Return the module that serves `device`, which is "cpu" or "gpu".

    Its `upload` and `download` move a list of arrays to and from the device in one transfer.
    """
    if device == "cpu":
        return cpu
    try:
        if importlib.import_module("cupy").cuda.runtime.getDeviceCount() < 1:
            raise RuntimeError("no CUDA device is visible")
        return importlib.import_module("mdd_dask.backend.gpu")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"device='gpu' needs CuPy and a CUDA device ({error}). Install the CuPy build for "
            "your CUDA version (the `gpu` extra is for CUDA 12), or use device='cpu'."
        ) from None


def accelerator(device: str) -> Any:
    """Return the backend of a GPU, or None for the CPU."""
    return None if device == "cpu" else backend(device)


def _of(a: Array) -> Any:
    return cpu if isinstance(a, np.ndarray) else importlib.import_module("mdd_dask.backend.gpu")


def device_of(a: Array) -> str:
    return "cpu" if isinstance(a, np.ndarray) else "gpu"


def namespace(a: Array) -> Any:
    """Return `numpy` or `cupy`, whichever holds `a`."""
    return _of(a).xp


def to_device(a: Array, host: np.ndarray) -> Array:
    """Return the host array `host` on the device of `a`."""
    return _of(a).to_device(host)


def kept(a: Array, table: Callable[[Any], np.ndarray], key: Any) -> Array:
    """Return the cached `table(key)` on the device of `a`, to which it moves only once."""
    return _of(a).kept(table, key)


def together(a: Array, hosts: list[np.ndarray]) -> list[Array]:
    """Return float32 and complex64 host arrays on the device of `a`, in one transfer."""
    return _of(a).upload(hosts)


def in_bulk(a: Array, groups: Iterable[list[np.ndarray]]) -> Iterator[list[Array]]:
    """Yield `groups` of host arrays on the device of `a`: made one by one, or moved at once."""
    if isinstance(a, np.ndarray):
        return iter(groups)
    groups = list(groups)
    moved = iter(together(a, [each for group in groups for each in group]))
    return ([next(moved) for _ in group] for group in groups)


def to_host(a: Array) -> np.ndarray:
    """Return `a` as a NumPy array."""
    return _of(a).to_host(a)


def product(a: Array, b: Array) -> Array:
    """Return `a b`. On the CPU, a real factor makes it a real product, at half the cost."""
    return _of(a).product(a, b)


def product_into(a: Array, b: Array, out: Array) -> None:
    """Write `a b` into `out`. On the CPU, adjoining whole columns take it without a copy."""
    if not (isinstance(out, np.ndarray) and cpu.product_into(a, b, out)):
        out[...] = product(a, b)


def inner(a: Array, b: Array) -> Array:
    """Return `a^H b`."""
    return _of(a).inner(a, b)


def symmetric_product(a: Array, b: Array, adjoint: bool = False) -> Array:
    """Return `a b`, or `a^H b`, which is known to be symmetric. The CPU computes only half."""
    return _of(a).symmetric_product(a, b, adjoint)


def gram(a: Array) -> Array:
    """Return `a^H a`. Only its lower triangle is valid."""
    return _of(a).gram(a)


def add_gram(out: Array, a: Array) -> None:
    """Add `a^H a` to the lower triangle of `out`. Both are column-major."""
    _of(out).add_gram(out, a)


def add_inner(out: Array, a: Array, b: Array) -> None:
    """Add `a^H b` to `out`, which is column-major."""
    _of(out).add_inner(out, a, b)


def mirrored(lower: Array) -> Array:
    """Complete a column-major sum of `add_gram` from its lower triangle, in place."""
    return _of(lower).mirrored(lower)


def hermitian(a: np.ndarray) -> np.ndarray:
    """Return the whole of `a^H a` for a host matrix, at half the cost of `inner`."""
    return mirrored(cpu.gram(a))


def real_gram(a: Array) -> Array:
    """Return `Re(a^H a)`. Only its lower triangle is valid."""
    return _of(a).real_gram(a)


def eigh(a: Array) -> tuple[Array, Array]:
    """Return rising eigenvalues and their vectors from the lower triangle. `a` is overwritten."""
    return _of(a).eigh(a)


def eigh_on_demand(a: Array) -> tuple[Array, Vectors]:
    """Do `eigh`, but pay on the CPU only for the vectors that are then asked for."""
    return _of(a).eigh_on_demand(a)


def svd(a: Array) -> tuple[Array, Array, Array]:
    """Return the thin `U, s, V` with `a = U diag(s) V`."""
    return _of(a).svd(a)


def solve_positive(a: Array, b: Array) -> Array:
    """Solve `a x = b` by Cholesky from the lower triangle. `a` is overwritten. A GPU takes stacks.

    Raises `numpy.linalg.LinAlgError` unless `a` is positive definite.
    """
    return _of(a).solve_positive(a, b)


def invert_positive(a: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse and the log determinant of a positive host matrix. `a` is overwritten."""
    return cpu.invert_positive(a)


def dot(a: Array, b: Array) -> float:
    """Return `Re <a, b>`, summed over all entries."""
    return _of(a).dot(a, b)


def add_scaled(y: Array, scale: float, x: Array) -> None:
    """Do `y += scale * x`."""
    _of(y).add_scaled(y, scale, x)


def energy(a: Array) -> float:
    """Return the squared Frobenius norm of an array that is near unit size."""
    return dot(a, a)


def row_energies(a: Array) -> np.ndarray:
    """Return the energy of each row of a complex matrix near unit size, on the host."""
    return _of(a).row_energies(a)


def live(stack: Array) -> np.ndarray:
    """Return, on the host, which entries of a row-major stack are not zero in every matrix."""
    return _of(stack[0]).live(stack)


def balance(a: Array) -> tuple[Array, float, float]:
    """Return `b, scale, energy(b)` with `a = scale * b`, where `b` is safe to square in float32."""
    total = energy(a)
    if 1e-8 < total < 1e12 or not a.size:
        return a, 1.0, total
    largest = math.sqrt(total) if 1e-30 < total < 1e37 else float(abs(a).max())
    if not largest:
        return a, 1.0, 0.0
    # A power of two scales without rounding.
    scale = 2.0 ** min(max(round(math.log2(largest)), -120), 120)
    a = a * (1 / scale)
    return a, scale, energy(a)


def take(a: Array, index: np.ndarray, axis: int) -> Array:
    """Return the rows or columns of a matrix at a host `index`: a view where they adjoin."""
    if len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all():
        run = slice(int(index[0]), int(index[-1]) + 1)
        return a[:, run] if axis else a[run]
    return a.T.take(to_device(a, index), axis=1 - axis).T


def join_columns(blocks: list[Array]) -> Array:
    """Return the blocks side by side, column-major."""
    if len(blocks) == 1:
        return blocks[0]
    return namespace(blocks[0]).concatenate([block.T for block in blocks]).T


def add_block_products(out: Blocks, left: Blocks, right: Blocks) -> None:
    """Do `out[i, j] += left[k, l] @ right[m, n]` for each entry of the six host index arrays.

    Each operand is a 4-D array of row-major blocks and its two index arrays.
    """
    if len(out[1]) and left[0].size and right[0].size:
        _of(out[0]).add_block_products(out, left, right)


def phasor(exponent: np.ndarray) -> np.ndarray:
    """Return `exp(exponent)` in single precision, several times faster than NumPy's own."""
    return polar(np.exp(exponent.real, dtype="f4"), exponent.imag.astype("f4"))


def polar(size: Any, phase: Array, out: Array | None = None) -> Array:
    """Return `size exp(i phase)` in single precision."""
    out = namespace(phase).empty(phase.shape, np.complex64) if out is None else out
    _of(phase).polar(size, phase, out)
    return out


def rfft(a: Array, size: int) -> Array:
    """Transform along the last axis."""
    return _of(a).rfft(a, size)


def irfft(a: Array, size: int) -> Array:
    """Undo `rfft`."""
    return _of(a).irfft(a, size)


def fftn(a: Array) -> Array:
    """Transform along all axes but the first."""
    return _of(a).fft.fftn(a, axes=tuple(range(1, a.ndim)))


def ifftn(a: Array) -> Array:
    """Undo `fftn`."""
    return _of(a).fft.ifftn(a, axes=tuple(range(1, a.ndim)))


def resample(a: Array, taps: Taps) -> Array:
    """Interpolate the columns of a matrix."""
    if taps.picks:
        return take(a, taps.index[:, 0], axis=1)
    blocks = _of(a).blocks_of(taps)
    return join_columns([product(take(a, needed, axis=1), matrix) for needed, matrix in blocks])
