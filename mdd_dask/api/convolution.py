"""The multidimensional convolution as an operator, for the user's own solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from mdd_dask.api.keywords import takes
from mdd_dask.backend.runtime import machine, plan
from mdd_dask.deconvolution.solvers.convolution import Convolution, Transform, compress
from mdd_dask.errors import InputError
from mdd_dask.io.inputs import opening
from mdd_dask.options.band import LONGEST_FFT, Band, Limits
from mdd_dask.options.group import flag
from mdd_dask.options.reading import Reading
from mdd_dask.options.requests import Down
from mdd_dask.options.running import Budget
from mdd_dask.options.values import check_number
from mdd_dask.pipeline import preview, transform
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.survey import fourier
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.fourier import Sampling

_TOL = 1e-3


@dataclass(frozen=True, kw_only=True)
class Operator(Down, Limits, Budget):
    virtual_sources: int | None = flag(None, "how many R and up have (default: one per receiver)")
    samples: int | None = flag(None, "length of the traces of R and up (default: that of down)")
    nfft: int | None = flag(None, "FFT length (default: so long that nothing wraps around)")
    tol: float | None = flag(None, f"drop singular values below this share of s_max ({_TOL:g})")
    rank: int | None = flag(None, "keep so many at each frequency instead")
    dtype: Any = flag("float32", "of the traces and the arithmetic: float32 or float64")

    def check(self) -> None:
        for name in ("virtual_sources", "rank"):
            check_number(name, getattr(self, name), 1, whole=True)
        check_number("samples", self.samples, 1, most=LONGEST_FFT // 2, whole=True)
        check_number("nfft", self.nfft, 1, most=LONGEST_FFT, whole=True)
        check_number("tol", self.tol)
        if self.rank is not None and self.tol is not None:
            raise InputError("rank and tol both set the size of the bases. Give only one.")
        if (self.tol or 0) >= 1:
            raise InputError(f"tol={self.tol} would discard everything. Use a value below 1.")
        if not any(self.dtype in (each, np.dtype(each)) for each in (np.float32, np.float64)):
            raise InputError(f"dtype must be float32 or float64, not {self.dtype!r}.")


@takes(Operator)
def operator(request: Operator) -> Convolution:
    """Return the convolution with `down` as a SciPy `LinearOperator`, from `R` to `up`.

        up[s, j] = dt * sum_i weight[i] * down[s, i] (*) R[i, j]

    It acts on flat real traces: `R` of the shape `dims`, (receiver, virtual source, time), and `up`
    of the shape `dimsd`, (source, virtual source, time). If `R` starts at lag 0, `up` starts when
    `down` does. `down` is taken as it is, within its band, and is held compressed in memory.
    """
    survey = opening.open_down(request.down, request.part(Reading))
    down, here = survey.down, machine.local(request.memory)
    if down.dt is None:
        raise InputError("operator acts on traces, and down is in frequency. Give it in time.")
    sources, receivers, length = down.samples.shape
    samples, virtuals = request.samples or length, request.virtual_sources or receivers
    nfft = request.nfft or scipy.fft.next_fast_len(samples + length - 1, real=True)
    if nfft < samples:
        raise InputError(f"nfft={nfft} is shorter than the traces. Use at least {samples}.")
    preview.require_room(survey, nfft, here, "lower samples or nfft")
    sampling = Sampling.of(survey, band := replace(request.part(Band), nfft=nfft))
    if band.fmax is None:
        some = down.samples.select(spread(sources, 16), spread(receivers, 64)).read()
        sampling = fourier.choose_band(some, sampling, band)
    bins, size = sampling.bins, np.dtype(request.dtype).itemsize // 4 * footprint.COMPLEX
    held = size * len(bins) * (2 * sources * receivers + (sources + receivers) * virtuals)
    plan.require("The operator", held, here, "lower fmax or virtual_sources")
    kernel = transform.transform(down.samples, 0.0, sampling)
    kernel *= survey.geometry.weights.astype(np.float32)[:, None]
    tol = _TOL if request.tol is None else request.tol
    return Convolution(
        compress(kernel, tol, request.rank, here.cores),
        Transform(samples, nfft, slice(bins.start, bins.stop), here.cores),
        (sources, receivers, virtuals),
        np.dtype(request.dtype),
    )
