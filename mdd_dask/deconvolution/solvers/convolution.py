"""Multidimensional convolution of real traces, with a kernel of low rank at each frequency."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

from mdd_dask.backend import linalg
from mdd_dask.backend.threads import share
from mdd_dask.deconvolution.solvers import norm

# Samples that are transformed at a time: few enough that their transpose stays in the cache.
_TILE = 2**18


def _each(cores: int, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    def shared(item: Any) -> Any:
        with share(cores, cores):
            return work(item)

    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(shared, items))


def compress(
    kernel: np.ndarray, tol: float, rank: int | None, cores: int
) -> list[list[np.ndarray]]:
    """Return the factors of each (receiver, source) slice, transposed: one, two or none.

    Singular values below `tol` times the band's largest are dropped, or those beyond `rank`.
    """
    balanced, scale, _ = linalg.balance(kernel)
    floor = tol * scale * float(norm.largest_squared(balanced, norm.ROUGH_STEPS).max()) ** 0.5

    def factors(transposed: np.ndarray) -> list[np.ndarray]:
        u, values, v = linalg.svd(transposed.T)
        kept = min(rank or len(values), np.count_nonzero(values > (0 if rank else floor)))
        left, right = u[:, :kept] * values[:kept], v[:kept].copy()
        if not kept:
            return []
        return [left, right] if left.size + right.size < transposed.size else [left @ right]

    return _each(cores, factors, kernel)


@dataclass(frozen=True)
class Transform:
    """Between traces of `samples` samples and the `bins` of an FFT of length `nfft`."""

    samples: int
    nfft: int
    bins: slice
    cores: int

    def _tiles(self, traces: int) -> list[list[slice]]:
        step = max(1, _TILE // self.nfft)
        tiles = [slice(start, start + step) for start in range(0, traces, step)]
        return [tiles[core :: self.cores] for core in range(self.cores)]

    def forward(self, traces: np.ndarray) -> np.ndarray:
        """Return (frequency, trace) from (trace, time)."""
        shape = self.bins.stop - self.bins.start, len(traces)
        out = np.empty(shape, np.result_type(traces, np.complex64))

        def work(tiles: list[slice]) -> None:
            padded = np.zeros((max(1, _TILE // self.nfft), self.nfft), traces.dtype)
            for tile in tiles:
                part = padded[: len(traces[tile])]
                part[:, : self.samples] = traces[tile]
                out[:, tile] = scipy.fft.rfft(part)[:, self.bins].T

        _each(self.cores, work, self._tiles(len(traces)))
        return out

    def inverse(self, spectra: np.ndarray) -> np.ndarray:
        out = np.empty((spectra.shape[1], self.samples), spectra.real.dtype)

        def work(tiles: list[slice]) -> None:
            padded = np.zeros((max(1, _TILE // self.nfft), self.nfft // 2 + 1), spectra.dtype)
            for tile in tiles:
                part = padded[: len(out[tile])]
                part[:, self.bins] = spectra[:, tile].T
                out[tile] = scipy.fft.irfft(part, self.nfft)[:, : self.samples]

        _each(self.cores, work, self._tiles(len(out)))
        return out


class Convolution(LinearOperator):
    """From a response of the shape `dims` to traces of the shape `dimsd`, both flattened.

    At each frequency of `transform`, the kernel is the product of its `factors`.
    """

    def __init__(
        self,
        factors: list[list[np.ndarray]],
        transform: Transform,
        sizes: tuple[int, int, int],
        dtype: np.dtype,
    ) -> None:
        sources, receivers, virtuals = sizes
        self.dims = receivers, virtuals, transform.samples
        self.dimsd = sources, virtuals, transform.samples
        super().__init__(dtype, (int(np.prod(self.dimsd)), int(np.prod(self.dims))))
        complex_type = np.result_type(dtype, np.complex64)
        self._factors = [[a.astype(complex_type, copy=False) for a in own] for own in factors]
        self._transform = transform

    @property
    def nbytes(self) -> int:
        """The size of the compressed kernel."""
        return sum(each.nbytes for own in self._factors for each in own)

    def _apply(self, flat: np.ndarray, adjoint: bool) -> np.ndarray:
        if np.iscomplexobj(flat):
            return self._apply(flat.real, adjoint) + 1j * self._apply(flat.imag, adjoint)
        before, after = (self.dimsd, self.dims) if adjoint else (self.dims, self.dimsd)
        transform = self._transform
        spectra = transform.forward(np.asarray(flat, self.dtype).reshape(-1, before[2]))
        out = np.zeros((len(spectra), after[0] * after[1]), spectra.dtype)

        def multiply(f: int) -> None:
            if own := self._factors[f]:
                chain = [each.conj().T for each in own] if adjoint else own[::-1]
                given = reduce(lambda x, a: a @ x, chain[:-1], spectra[f].reshape(before[:2]))
                np.matmul(chain[-1], given, out=out[f].reshape(after[:2]))

        def work(core: int) -> None:
            for f in range(core, len(spectra), transform.cores):
                multiply(f)

        _each(transform.cores, work, range(transform.cores))
        return transform.inverse(out).ravel()

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._apply(x, adjoint=False)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._apply(x, adjoint=True)
