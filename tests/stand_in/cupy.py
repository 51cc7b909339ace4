"""A strict stand-in for CuPy, on NumPy, for machines without a GPU.

It offers only calls that CuPy 14 has, with no argument that CuPy lacks. Host and device arrays
never mix, reductions stay on the device, and a failed factorisation is silent unless
`cupyx.errstate` says otherwise. `transfers` lists the explicit moves of complex or float arrays.
`counts` holds the launches (operations that are no views) and the times that the host waits.
"""

import operator
import os
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np

transfers, counts = [], Counter()
state = threading.local()


def _raw(value):
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>: an implicit transfer")
    if isinstance(value, tuple | list):
        return type(value)(map(_raw, value))
    return value


def _device(value):
    if not isinstance(value, ndarray):
        raise TypeError(f"expected a cupy.ndarray, not {type(value)}")
    return value._values


def _single(value):
    if _device(value).dtype not in (np.float32, np.complex64):
        raise TypeError(f"{value.dtype} reached a decomposition")
    return value._values


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values):
        self._values = np.asarray(values)
        counts["launches"] += self._values.base is None

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, index):
        return ndarray(self._values[_raw(index)])

    def __setitem__(self, index, value):
        counts["launches"] += 1
        self._values[_raw(index)] = _raw(value)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return map(ndarray, self._values)

    def __float__(self):
        counts["waits"] += 1
        return float(self._values)

    def __bool__(self):
        counts["waits"] += 1
        return bool(self._values)

    def __neg__(self):
        return ndarray(-self._values)

    def __abs__(self):
        return ndarray(abs(self._values))

    def conj(self):
        return ndarray(self._values.conj())

    def copy(self, order="C"):
        return ndarray(self._values.copy(order))

    def astype(self, dtype):
        return ndarray(self._values.astype(dtype))

    def view(self, dtype):
        return ndarray(self._values.view(dtype))

    def ravel(self):
        return ndarray(self._values.ravel())

    def reshape(self, *shape):
        return ndarray(self._values.reshape(*shape))

    def swapaxes(self, axis1, axis2):
        return ndarray(self._values.swapaxes(axis1, axis2))

    def transpose(self, *axes):
        return ndarray(self._values.transpose(*axes))

    def take(self, indices, axis=None):
        return ndarray(self._values.take(_device(indices), axis))

    def sum(self, axis=None, dtype=None, keepdims=False):
        return ndarray(self._values.sum(axis, dtype, keepdims=keepdims))

    def any(self, axis=None):
        return ndarray(self._values.any(axis))

    def max(self, axis=None, keepdims=False):
        return ndarray(self._values.max(axis, keepdims=keepdims))


def _binary(function, reflected=False):
    def method(self, other):
        operands = self._values, _raw(other)
        return ndarray(function(*(operands[::-1] if reflected else operands)))

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name)))
    setattr(ndarray, f"__r{_name}__", _binary(getattr(operator, _name), reflected=True))
for _name in ("iadd", "isub", "imul", "gt"):
    setattr(ndarray, f"__{_name}__", _binary(getattr(operator, _name)))
for _name in ("shape", "dtype", "size", "nbytes", "itemsize", "ndim"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(lambda self, n=_name: ndarray(getattr(self._values, n))))


def asarray(a):
    if not isinstance(a, np.ndarray):
        raise TypeError(f"uploading {type(a)}")
    transfers.append(("in", a.dtype.kind, a.size))
    return ndarray(a.copy(order="K")[...])


def asnumpy(a):
    transfers.append(("out", a.dtype.kind, a.size))
    counts["waits"] += 1
    return _device(a).copy()


def zeros(shape, dtype=float, order="C"):
    return ndarray(np.zeros(shape, dtype, order))


def empty(shape, dtype=float, order="C"):
    return ndarray(np.full(shape, np.nan, dtype, order))


def arange(start, dtype=None):
    return ndarray(np.arange(start, dtype=dtype))


def add(a, b, out):
    return ndarray(np.add(_device(a), _raw(b), _device(out)))


def multiply(a, b, out):
    return ndarray(np.multiply(_device(a), _raw(b), _device(out)))


def eye(N, M=None, k=0, dtype=float):
    return ndarray(np.eye(N, M, k, dtype))


def _function(function):
    return lambda a, *more: ndarray(function(_device(a), *_raw(more)))


zeros_like, sqrt, exp, sin, cos, diag, maximum, clip = map(
    _function, (np.zeros_like, np.sqrt, np.exp, np.sin, np.cos, np.diag, np.maximum, np.clip)
)
empty_like = _function(lambda a: np.full_like(a, np.nan))


def concatenate(tup):
    return ndarray(np.concatenate([_device(a) for a in tup]))


def stack(tup):
    return ndarray(np.stack([_device(a) for a in tup]))


def _factored(a):
    # Raising on failure means reading the routine's status back.
    counts["waits"] += getattr(state, "linalg", "ignore") == "raise"
    return _single(a)


def _gemm(transa, transb, a, b):
    if _single(a).dtype != _single(b).dtype or a.ndim != 2 or b.ndim != 2:
        raise TypeError("gemm takes two matrices of one type")
    turned = {"N": lambda m: m, "T": np.transpose, "H": lambda m: m.conj().T}
    return ndarray(np.asfortranarray(turned[transa](a._values) @ turned[transb](b._values)))


def _cholesky(a):
    try:
        return ndarray(np.linalg.cholesky(_factored(a)))
    except np.linalg.LinAlgError:
        if getattr(state, "linalg", "ignore") == "raise":
            raise
        return empty_like(a)


def _eigh(a, UPLO="L"):
    return tuple(map(ndarray, np.linalg.eigh(_factored(a), UPLO)))


def _svd(a, full_matrices=True):
    return tuple(map(ndarray, np.linalg.svd(_factored(a), full_matrices)))


cublas = SimpleNamespace(gemm=_gemm)
linalg = SimpleNamespace(cholesky=_cholesky, eigh=_eigh, svd=_svd)
fft = SimpleNamespace(
    fftn=lambda a, s=None, axes=None: ndarray(np.fft.fftn(_single(a), s, axes)),
    ifftn=lambda a, s=None, axes=None: ndarray(np.fft.ifftn(_single(a), s, axes)),
    rfft=lambda a, n=None, axis=-1: ndarray(np.fft.rfft(_single(a), n, axis)),
    irfft=lambda a, n=None, axis=-1: ndarray(np.fft.irfft(_single(a), n, axis)),
)


class OutOfMemoryError(MemoryError):
    def __init__(self, size, total, limit=0):
        super().__init__(f"Out of memory allocating {size:,} bytes (allocated so far: {total:,}).")


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def _device_count():
    return len(os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(","))


cuda = SimpleNamespace(
    runtime=SimpleNamespace(
        getDeviceCount=_device_count, getDevice=lambda: 0, memGetInfo=lambda: (2**34, 2**34)
    ),
    memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
)
