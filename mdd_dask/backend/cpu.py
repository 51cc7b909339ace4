"""The dense operations on NumPy arrays. `mdd_dask.backend.linalg` states what each one promises."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from mdd_dask.backend.blas import LARGEST, call, column_major, lapack
from mdd_dask.errors import InputError
from mdd_dask.survey.taps import Taps

xp, rfft, irfft = np, scipy.fft.rfft, scipy.fft.irfft
fft = scipy.fft

# Room for LAPACK's blocked code paths, which it abandons when given the documented minimum.
_BLOCK = 64
_BLOCK_EXTRA = 65 * 64
_RUN = 4096
_STRIP = 192
# BLAS counts in 32 bits, and a complex entry is two.
_LONGEST = 2**30


def to_device(a: np.ndarray) -> np.ndarray:
    return a


def upload(arrays: list[np.ndarray]) -> list[np.ndarray]:
    return arrays


to_host, download = to_device, upload


def kept(table: Callable[[Any], np.ndarray], key: Any) -> np.ndarray:
    return table(key)


def polar(size: Any, phase: np.ndarray, out: np.ndarray) -> None:
    np.multiply(np.cos(phase), size, out=out.real)
    np.multiply(np.sin(phase), size, out=out.imag)


def blocks_of(taps: Taps) -> list[tuple[np.ndarray, np.ndarray]]:
    return taps.blocks


def _prefix(a: np.ndarray) -> str:
    return {"f": "s", "F": "c"}[a.dtype.char]


def _as_real(a: np.ndarray) -> np.ndarray:
    """View a complex matrix as a real one whose rows alternate real and imaginary parts."""
    if a.shape[0] > 1 and a.strides[0] != a.itemsize:
        a = np.asfortranarray(a)
    return a.T.view(np.float32).T


def _gemm(
    a: np.ndarray, b: np.ndarray, adjoint: bool, out: np.ndarray | None = None, keep: float = 0.0
) -> np.ndarray:
    rows, inner_size = a.shape[::-1] if adjoint else a.shape
    if not (rows and inner_size and b.shape[1]):
        return np.zeros((rows, b.shape[1]), a.dtype, order="F")
    a, a_transposed, lda = column_major(a)
    b, b_transposed, ldb = column_major(b)
    if adjoint and a_transposed:
        a, a_transposed, lda = column_major(a.conj().T)
        adjoint = False
    out = np.empty((rows, b.shape[1]), a.dtype, order="F") if out is None else out
    flags = b"C" if adjoint else b"T" if a_transposed else b"N", b"T" if b_transposed else b"N"
    call(_prefix(a) + "gemm", *flags, *out.shape, inner_size, 1.0, a, lda, b, ldb, keep, out, rows)
    return out


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype == b.dtype:
        return _gemm(a, b, adjoint=False)
    if a.dtype.kind == "f":
        return product(b.T, a.T).T
    if not (a.size and b.size):
        return np.zeros((a.shape[0], b.shape[1]), a.dtype, order="F")
    return _gemm(_as_real(a), b, adjoint=False).T.view(np.complex64).T


def product_into(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> bool:
    """Return False, with nothing done, unless `a` is complex, `b` real and `out` column-major."""
    kinds = "".join(each.dtype.char for each in (a, b, out))
    if fits := bool(kinds == "FfF" and a.size and b.size and out.flags.f_contiguous):
        _gemm(_as_real(a), b, False, _as_real(out))
    return fits


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _gemm(a, b, adjoint=True)


def add_inner(out: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    _require_column_major(out)
    _gemm(a, b, True, out, 1.0)


def add_gram(out: np.ndarray, a: np.ndarray) -> None:
    _require_column_major(out)
    a, (rows, size) = np.asfortranarray(a), a.shape
    if a.size:
        call("cherk", b"L", b"C", size, rows, 1.0, a, rows, 1.0, out, size)


def _require_column_major(out: np.ndarray) -> None:
    if out.dtype != np.complex64 or not out.flags.f_contiguous:
        raise ValueError("a sum must be complex64 and column-major")


def symmetric_product(a: np.ndarray, b: np.ndarray, adjoint: bool) -> np.ndarray:
    size = b.shape[1]
    if size < 2 * _STRIP:
        return _gemm(a, b, adjoint)
    out, step = np.empty((size, size), a.dtype, order="F"), max(_STRIP, size // 8)
    for start in range(0, size, step):
        stop = start + step
        strip = _gemm(a[:, start:] if adjoint else a[start:], b[:, start:stop], adjoint)
        out[start:, start:stop] = strip
        out[start:stop, stop:] = strip[step:].T
    return out


def row_energies(a: np.ndarray) -> np.ndarray:
    real = _as_real(a).T
    return np.einsum("ij,ij->j", real, real).reshape(-1, 2).sum(axis=1, dtype=float)


def live(stack: np.ndarray) -> np.ndarray:
    found = np.zeros(stack[0].shape, bool)
    for matrix in stack:
        # NumPy tests real numbers several times faster than complex ones.
        found |= (np.ascontiguousarray(matrix).view(np.float32) != 0).view(np.uint16) != 0
        if found.all():
            break
    return found


def gram(a: np.ndarray) -> np.ndarray:
    rows, size = a.shape
    out = np.zeros((size, size), a.dtype, order="F")
    if a.size:
        a, transposed, lda = column_major(a)
        name = "cherk" if a.dtype.kind == "c" else "ssyrk"
        call(name, b"L", b"N" if transposed else b"C", size, rows, 1.0, a, lda, 0.0, out, size)
        if transposed:
            np.conjugate(out, out=out)
    return out


def real_gram(a: np.ndarray) -> np.ndarray:
    return gram(_as_real(a) if a.size else a.real)


def eigh(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    vectors, n = np.asfortranarray(a), len(a)
    values = np.empty(n, np.float32)
    if not n:
        return values, vectors
    room = 2 * n * n + (6 + _BLOCK) * n + _BLOCK_EXTRA
    if room > LARGEST:
        return _eigh_in_little_room(vectors)
    integers, reals = np.empty(5 * n + 3, np.int32), np.empty(room, np.float32)
    head, tail = (b"V", b"L", n, vectors, n, values), (reals, reals.size, integers, integers.size)
    if a.dtype.kind == "c":
        work = np.empty(n * n + (2 + _BLOCK) * n + _BLOCK_EXTRA, np.complex64)
        lapack("cheevd", *head, work, work.size, *tail)
    else:
        lapack("ssyevd", *head, *tail)
    return values, vectors


def eigh_on_demand(a: np.ndarray) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """Take the steps of `eigh` one by one. The last is half of the work, and goes by vectors."""
    a, n = np.asfortranarray(a), len(a)
    room = n * n + (4 + _BLOCK) * n + _BLOCK_EXTRA
    if not n or room > LARGEST:
        values, every = eigh(a)
        return values, lambda count: every[:, :count].copy(order="F")
    reduce, restore = ("chetrd", "cunmtr") if a.dtype.kind == "c" else ("ssytrd", "sormtr")
    values, beside, reflectors = np.empty(n, "f4"), np.empty(n, "f4"), np.empty(n, a.dtype)
    work, reals = np.empty(_BLOCK * n + _BLOCK_EXTRA, a.dtype), np.empty(room, np.float32)
    lapack(reduce, b"L", n, a, n, values, beside, reflectors, work, work.size)
    reduced, integers = np.empty((n, n), np.float32, order="F"), np.empty(5 * n + 3, np.int32)
    lapack("sstedc", b"I", n, values, beside, reduced, n, reals, room, integers, integers.size)

    def first(count: int) -> np.ndarray:
        vectors = np.array(reduced[:, :count], a.dtype, order="F")
        matrices = a, n, reflectors, vectors, n
        lapack(restore, b"L", b"L", b"N", *vectors.shape, *matrices, work, work.size)
        return vectors

    return values, first


def _eigh_in_little_room(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Use relatively robust representations, whose workspace grows with n, not with its square."""
    n = len(a)
    values, vectors = np.empty(n, np.float32), np.empty_like(a)
    found, support, integers = (np.empty(size, np.int32) for size in (1, 2 * n, 10 * n))
    reals = np.empty((26 + _BLOCK) * n + _BLOCK_EXTRA, np.float32)
    head = b"V", b"A", b"L", n, a, n, 0.0, 0.0, 0, 0, 0.0, found, values, vectors, n, support
    tail = reals, reals.size, integers, integers.size
    if a.dtype.kind == "c":
        work = np.empty((2 + _BLOCK) * n + _BLOCK_EXTRA, np.complex64)
        lapack("cheevr", *head, work, work.size, *tail)
    else:
        lapack("ssyevr", *head, *tail)
    return values, vectors


def svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    m, n = a.shape
    if m * n > LARGEST:
        raise InputError(
            f"A {m} x {n} matrix has more entries than LAPACK's SVD can count. Use fewer sources "
            "or receivers, or solve with method h2."
        )
    a = np.array(a, np.complex64, order="F")
    k = min(m, n)
    u, vh = np.empty((m, k), a.dtype, order="F"), np.empty((k, n), a.dtype, order="F")
    values = np.empty(k, np.float32)
    matrices = m, n, a, m, values, u, m, vh, k
    linear = 3 * k + _BLOCK * (m + n) + _BLOCK_EXTRA
    room, real_room = 2 * k * k + linear, k * max(5 * k + 7, 2 * (m + n) + 1)
    if max(room, real_room) > LARGEST:
        # QR iteration is slower than divide and conquer, but needs no square workspace.
        work, reals = np.empty(min(linear, LARGEST), a.dtype), np.empty(5 * k, np.float32)
        lapack("cgesvd", b"S", b"S", *matrices, work, work.size, reals)
    else:
        work, reals = np.empty(room, a.dtype), np.empty(real_room, np.float32)
        lapack("cgesdd", b"S", *matrices, work, work.size, reals, np.empty(8 * k, np.int32))
    return u, values, vh


def solve_positive(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    factor, x = np.asfortranarray(a), np.array(b, order="F")
    n = len(a)
    lapack(_prefix(a) + "posv", b"L", n, x.shape[1], factor, n, x, n)
    return x


def invert_positive(a: np.ndarray) -> tuple[np.ndarray, float]:
    factor, n = np.asfortranarray(a), len(a)
    lapack(_prefix(a) + "potrf", b"L", n, factor, n)
    volume = 2 * float(np.log(factor.diagonal().real).sum(dtype=float))
    _invert_lower(factor, n)
    lapack(_prefix(a) + "lauum", b"L", n, factor, n)
    return mirrored(factor), volume


def _invert_lower(a: np.ndarray, leading: int) -> None:
    """Invert a triangle in place by halves. OpenBLAS takes hundreds of columns one by one."""
    if (n := len(a)) <= _BLOCK:
        lapack(_prefix(a) + "trtri", b"L", b"N", n, a, leading)
        return
    half = n // 16 * 8
    corner = a[half:, :half]
    for part, side, sign in ((a[:half, :half], b"R", 1.0), (a[half:, half:], b"L", -1.0)):
        _invert_lower(part, leading)
        name = _prefix(a) + "trmm"
        call(name, side, b"L", b"N", b"N", *corner.shape, sign, part, leading, corner, leading)


def mirrored(lower: np.ndarray) -> np.ndarray:
    """Complete a column-major Hermitian matrix from its lower triangle, in place."""
    np.copyto(lower.T, lower.conj(), where=np.tri(len(lower), k=-1, dtype=bool))
    return lower


def dot(a: np.ndarray, b: np.ndarray) -> float:
    order = "F" if a.flags.f_contiguous else "C"
    x = a.ravel(order).view(np.float32)  # type: ignore[arg-type]
    y = x if b is a else b.ravel(order).view(np.float32)  # type: ignore[arg-type]
    whole = x.size - x.size % _RUN
    # Short runs summed in double precision: one long single-precision sum loses digits.
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        runs = np.vecdot(x[:whole].reshape(-1, _RUN), y[:whole].reshape(-1, _RUN))
        return float(runs.sum(dtype=np.float64)) + float(x[whole:] @ y[whole:])


def add_scaled(y: np.ndarray, scale: float, x: np.ndarray) -> None:
    alike = (x.dtype, x.shape, x.strides) == (y.dtype, y.shape, y.strides)
    if alike and y.flags.forc and y.size < _LONGEST:
        call(_prefix(y) + "axpy", y.size, float(scale), x, 1, y, 1)
    else:
        y += scale * x


def add_block_products(*operands: tuple[np.ndarray, np.ndarray, np.ndarray]) -> None:
    # Numba takes longer to import than a small survey takes to solve.
    from mdd_dask.backend.kernels import add_block_products

    add_block_products(*operands)
