"""Assemble chosen virtual sources from the factors, and take them back to time."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.deconvolution.methods import factors as factored
from mdd_dask.deconvolution.methods.factors import Factors, Selection
from mdd_dask.deconvolution.methods.time_domain import Window
from mdd_dask.errors import InputError
from mdd_dask.io.stores.output import Frame, picked
from mdd_dask.io.stores.solution_store import Description, StoredChunk
from mdd_dask.io.stores.store import job_id
from mdd_dask.io.stores.variables import spelt
from mdd_dask.options.shaping import Pulse, Shaping, grid_values
from mdd_dask.options.solving import Virtuals
from mdd_dask.pipeline import record
from mdd_dask.pipeline.receivers.footprint import COMPLEX
from mdd_dask.pipeline.receivers.job import Chunk
from mdd_dask.survey import clusters, fourier
from mdd_dask.survey.wavelet import Wavelet

_PLAIN = Shaping()
# Every task reads the bases of all frequencies, so it should assemble a good deal with them.
_TASK_BYTES = 2**30
# This many gathers go to time together, so that whole cache lines of their spectra are used.
_TOGETHER = 8


def kept_samples(time: np.ndarray | None, dt: float | None, shaping: Shaping) -> slice:
    """Return the samples from `tmin` to `tmax`."""
    tmin, tmax = shaping.tmin, shaping.tmax
    if tmin is None and tmax is None:
        return slice(None)
    if time is None or dt is None:
        raise InputError("tmin and tmax do not apply to a result in frequency.")
    first = 0 if tmin is None else int(np.searchsorted(time, tmin - 1e-6 * dt))
    stop = len(time) if tmax is None else int(np.searchsorted(time, tmax + 1e-6 * dt))
    if first >= stop:
        raise InputError(
            f"No sample lies between tmin and tmax. The result runs from {time[0]:g} to "
            f"{time[-1]:g} s."
        )
    return slice(first, stop)


def shaped_attributes(
    attributes: dict[str, Any], shaping: Shaping, wavelet: Wavelet | None, virtual_sources: Any
) -> dict[str, Any]:
    """Return the `attributes` of a result that is cut and shaped."""
    more = record.given(shaping) | record.given(Virtuals(virtual_sources=virtual_sources))
    if more and (earlier := attributes.get("given_options")):
        both = [earlier, spelt(more)] if earlier != spelt({}) else [spelt(more)]
        attributes = attributes | {"given_options": " ".join(both)}
    if shaping.bin_grid is not None:
        attributes = attributes | {"bin_grid": _listed(grid_values(shaping.bin_grid))}
    return attributes | pulse_attributes(attributes, shaping, wavelet)


def _listed(numbers: Iterable[float]) -> str:
    return ",".join(f"{each:.12g}" for each in numbers)


def pulse_attributes(
    earlier: Mapping[str, Any], pulse: Pulse, wavelet: Wavelet | None
) -> dict[str, Any]:
    """Return what a result with the `earlier` attributes says of the `wavelet` of `pulse`."""
    said: dict[str, Any] = {}
    if wavelet and wavelet.corners:
        both = earlier.get("bandpass"), _listed(wavelet.corners)
        said["bandpass"] = " and ".join(filter(None, both))
    if wavelet is None or (pulse.ricker is None and pulse.wavelet is None):
        return said
    given = f"given, {len(wavelet.values)} samples"
    name = given if pulse.ricker is None else f"Ricker, {pulse.ricker:g} Hz"
    return said | {"shaped": 1, "wavelet": name}


def shaped_job(owner: str, virtuals: np.ndarray, samples: slice, wavelet: Wavelet | None) -> str:
    """Return the name of the job that cuts and shapes the result of the job `owner`."""
    shaping = (wavelet.values, wavelet.origin, *wavelet.corners) if wavelet else ()
    return job_id(owner, virtuals, samples.start, samples.stop, *shaping)


def indices(wanted: Any, count: int) -> np.ndarray:
    """Return the virtual sources `wanted` (None, an index, a slice or indices) as an array."""
    if wanted is None or isinstance(wanted, slice):
        chosen = np.arange(count)[wanted or slice(None)]
    else:
        try:
            chosen = np.atleast_1d(wanted)
        except ValueError:
            chosen = np.arange(0)
    valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not (valid and -count <= chosen.min() and chosen.max() < count):
        raise InputError(f"virtual_sources must be one or more indices from 0 to {count - 1}.")
    chosen = chosen.astype(np.int64) % count
    if len(np.unique(chosen)) < len(chosen):
        raise InputError("virtual_sources names one of them twice. List each once.")
    return chosen


@dataclass(frozen=True)
class View:
    """The part of a solution to assemble, and how: on which device, and with what wavelet."""

    about: Description
    virtuals: np.ndarray
    samples: slice
    wavelet: Wavelet | None
    device: str
    # The options as they were given, for the record.
    shaping: Shaping = _PLAIN
    asked: Any = None

    @classmethod
    def of(
        cls, about: Description, device: str, shaping: Shaping, virtual_sources: Any = None
    ) -> "View":
        sampling = about.sampling
        samples = kept_samples(sampling.time if sampling.dt else None, sampling.dt, shaping)
        virtuals = indices(virtual_sources, len(about.geometry.virtual_sources))
        wavelet = Wavelet.asked(shaping, sampling.dt, sampling.samples)
        return cls(about, virtuals, samples, wavelet, device, shaping, virtual_sources)

    def on(self, about: Description) -> "View":
        """Return the view of the solution as it turned out, and no longer as it was planned."""
        return replace(self, about=about)

    @cached_property
    def frame(self) -> Frame:
        geometry, sampling = self.about.geometry, self.about.sampling
        time = sampling.time[self.samples] if sampling.dt else None
        virtuals = geometry.virtual_sources[self.virtuals]
        axes = geometry.receivers, geometry.weights, virtuals, time, sampling.dt, len(sampling.bins)
        return Frame(
            *axes, numbers=(geometry.numbers, picked(geometry.virtual_numbers, self.virtuals))
        )

    def taken(self, order: np.ndarray) -> "View":
        """Return the view with its virtual sources in another `order`."""
        return replace(self, virtuals=self.virtuals[order])

    @property
    def job(self) -> str:
        return shaped_job(self.about.job, self.virtuals, self.samples, self.wavelet)

    @property
    def attributes(self) -> dict[str, Any]:
        """The options of the solve, and the wavelet of a result that is not the raw response."""
        return shaped_attributes(self.about.attributes, self.shaping, self.wavelet, self.asked)

    @property
    def spectrum_bytes(self) -> int:
        """The size of one virtual source over the band."""
        return COMPLEX * len(self.about.sampling.bins) * len(self.about.geometry.receivers)

    def spectra(self, chunk: Chunk, rows: range, out: Array | None = None) -> np.ndarray:
        """Return (frequency, receiver, virtual source) for one chunk and some of `virtuals`."""
        about, backend = self.about, linalg.backend(self.device)
        wanted = self.virtuals[rows.start : rows.stop]
        needed, across = about.taps.narrowed(wanted) if about.taps else (wanted, None)
        if across and across.picks:
            needed, across = needed[across.index[:, 0]], None
        selection = Selection.of(needed, about.virtuals, clusters.labels(about.virtuals))
        if isinstance(chunk, StoredChunk):
            slices = factored.transfer(chunk.read(selection.columns), backend.upload)
        else:
            slices = [solved.factors for solved in chunk]
        if out is None:
            out = backend.xp.empty((len(slices), len(about.geometry.receivers), len(wanted)), "c8")
        taps, receivers, method = about.taps, about.receivers, about.options.declared
        each: Iterable[Factors] = slices
        # A basis is cheaper to take to the receivers than all that it makes.
        if taps and across and method.shared_basis and not method.clustered:
            selection = Selection({0: wanted}, np.arange(len(wanted)))
            each, taps = map(partial(Factors.resampled, taps=taps), slices), None
        elif taps and taps.picks and method.shared_basis:
            receivers, within = clusters.among(receivers, taps.index[:, 0])
            each, taps = map(partial(Factors.picked, rows=within), slices), None
        shape = sum(map(len, receivers)), len(needed)
        on_nodes = backend.xp.empty(shape, "c8") if taps else None
        for f, factors in enumerate(each):
            factored.assemble(factors, receivers, selection, on_nodes if taps else out[f])
            if taps:
                picked = linalg.resample(on_nodes.T, taps).T  # type: ignore[union-attr]
                out[f] = linalg.resample(picked, across) if across else picked
        return backend.to_host(out)

    def gathers(self, pieces: list[np.ndarray], rows: range) -> np.ndarray:
        """Return (receiver, virtual source, sample) from the `spectra` of all chunks."""
        about, wanted = self.about, self.virtuals[rows.start : rows.stop]
        if about.sampling.dt is None:
            return np.concatenate(pieces).transpose(1, 2, 0)
        out = np.empty((self.frame.shape[0], len(rows), self.frame.shape[2]), np.float32)
        window = Window(about.sampling, about.geometry, about.options.velocity)
        for receivers, traces in fourier.to_time(
            pieces, about.sampling, linalg.accelerator(self.device)
        ):
            if about.options.declared.whole_band:
                traces *= window(wanted, receivers, traces)
            shaped = self.wavelet.apply(traces) if self.wavelet else traces
            out[receivers] = shaped[..., self.samples]
        return out

    def band(self, chunks: Sequence[Chunk], rows: range) -> np.ndarray:
        """Return the `spectra` of all chunks as one array."""
        about = self.about
        out = np.empty((len(about.sampling.bins), len(about.geometry.receivers), len(rows)), "c8")
        for chunk, span in zip(chunks, about.chunks, strict=True):
            if self.device == "cpu":
                self.spectra(chunk, rows, out[span.start : span.stop])
            else:
                out[span.start : span.stop] = self.spectra(chunk, rows)
        return out

    def block(self, chunks: Sequence[Chunk], rows: range) -> np.ndarray:
        """Return the gathers of some of `virtuals`, straight from the factors."""
        return self.gathers([self.band(chunks, rows)], rows)

    def traces(self, chunks: Sequence[Chunk], some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return (receiver, virtual source, sample) for `some` of `virtuals`, on rising `rows`."""
        return replace(self, virtuals=self.virtuals[some]).block(chunks, range(len(some)))[rows]

    def pieces(self, chunks: Sequence[Chunk], rows: range) -> Iterator[np.ndarray]:
        """Yield the gathers of `rows`, a piece of the output at a time."""
        step = self.frame.step
        spectra, width = self.band(chunks, rows), step * math.ceil(_TOGETHER / step)
        for start in range(0, len(rows), width):
            part = slice(start, start + width)
            gathers = self.gathers([spectra[..., part]], rows[part])
            yield from (
                gathers[:, first : first + step] for first in range(0, gathers.shape[1], step)
            )

    def block_size(self, machine: Machine, step: int = 1) -> tuple[int, int]:
        """Return how many virtual sources a task assembles, a multiple of `step`, and its peak."""
        about, frame = self.about, self.frame
        receivers, leaf = (
            max(sum(map(len, about.receivers)), frame.shape[0]),
            max(map(len, about.virtuals)),
        )
        # Unsorted virtual sources can need the cores of every cluster.
        columns = min(sum(map(len, about.virtuals)), leaf * len(self.virtuals))
        each = self.spectrum_bytes * (1 if frame.time is not None else 2) + frame.gather_bytes
        fixed = 2 * COMPLEX * max(map(len, about.chunks)) * receivers * leaf
        fixed += 2 * step * frame.gather_bytes + 16 * receivers * about.sampling.nfft
        per_cluster = 2 * COMPLEX * max(map(len, about.chunks)) * receivers

        def peak(count: int) -> int:
            return fixed + count * each + per_cluster * min(columns, leaf * count)

        plan.require("Assembling the gathers", peak(step), machine, "lower fmax")
        pieces = math.ceil(len(self.virtuals) / step)
        count = math.ceil(pieces / (machine.cores * machine.workers))
        count = min(count, max(1, _TASK_BYTES // (step * each)))
        while count > 1 and peak(count * step) > machine.memory / machine.cores:
            count = count * 3 // 4
        return count * step, peak(count * step)
