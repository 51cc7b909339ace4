"""Read a block of shots and turn it into (frequency, receiver, source) spectra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime import machine, plan
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.errors import InputError
from mdd_dask.io.arrays.samples import MemorySamples
from mdd_dask.io.common.selection import Selection
from mdd_dask.io.common.ungained import Ungained
from mdd_dask.preprocessing.kriging.plain import distances
from mdd_dask.preprocessing.traces import edits
from mdd_dask.preprocessing.traces.horizontals import subtract
from mdd_dask.survey import fourier
from mdd_dask.survey.clusters import cluster_size
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Index, Samples, Survey, Wavefield

_READ_BYTES = 2**25
# More shots at a time than this would push their transpose out of the cache.
_MOST_SHOTS = 256


def loaded(block: Any, name: str, sources: np.ndarray, receivers: np.ndarray) -> Samples:
    """Return a block that Dask has computed, which holds those traces of the field `name`."""
    samples = MemorySamples.of(name, np.asarray(block))
    return replace(samples, picks=(sources, receivers, samples.picks[2]))


def selection(
    graph: Graph, field: Wavefield, sources: Index = ALL, receivers: Index = ALL, band: slice = ALL
) -> Any:
    """Return a task argument that arrives as `Samples`."""
    array = field.samples.as_dask()
    if array is None:
        return field.samples.select(sources, receivers, band)
    block = graph.block(array[sources][:, receivers][..., band].rechunk(-1))
    numbers = np.arange(array.shape[0])[sources], np.arange(array.shape[1])[receivers]
    return graph.add("read", loaded, block, field.name, *numbers)


def decoding_bytes(*fields: Wavefield) -> int:
    """Project what a task holds of a stored chunk: compressed, decoded, and the part it cuts."""
    stored = (f.samples.recorded if isinstance(f.samples, Ungained) else f.samples for f in fields)
    sizes = (each.chunk_bytes for each in stored if isinstance(each, Selection))
    return 3 * max(sizes, default=0)


def require_decodable(memory: str | float | None, *fields: Wavefield) -> None:
    """Refuse chunks that even the first look at the input, before any plan, has no room for."""
    decoding = decoding_bytes(*(field for field in fields if not field.samples.deferred))
    if decoding > _READ_BYTES and decoding > (here := machine.local(memory)).memory:
        # The figure must do for the transform too.
        peak = decoding + 2 * max(read_bytes(field, 1) for field in fields) + _READ_BYTES
        what = f"Only to open the input, reading it in chunks of {plan.size(decoding / 3)}"
        plan.require(what, peak, here, "store the input in smaller chunks")


def read_bytes(field: Wavefield, sources: int) -> int:
    """Project the bytes that `transform` holds for reading a block of `sources` shots."""
    shot = field.samples.shape[1] * field.samples.shape[2] * (4 if field.dt else 8)
    whole = field.samples.as_dask() is not None
    return 3 * (sources * shot if whole else min(sources * shot, max(shot, _READ_BYTES)))


def horizontals(graph: Graph, survey: Survey, name: str, shots: Index) -> Any:
    """Return the task argument with the components that the field `name` may need."""
    fields = survey.horizontals if name == "up" and survey.up.dt else ()
    return refs(selection(graph, field, shots) for field in fields)


@dataclass(frozen=True)
class Places:
    """The positions of the `sources` and `receivers` of a block of the field `which`."""

    which: int
    sources: np.ndarray
    receivers: np.ndarray

    @classmethod
    def of(cls, survey: Survey, name: str, shots: Index) -> "Places | None":
        geometry, which = survey.geometry, int(name == "up")
        receivers = geometry.virtual_sources if which else geometry.receivers
        return None if geometry.sources is None else cls(which, geometry.sources[shots], receivers)


def transform(
    samples: Samples,
    t0: float,
    sampling: Sampling,
    beside: Sequence[Samples] = (),
    places: Places | None = None,
    device: str = "cpu",
) -> np.ndarray:
    """Return the band of `samples`, less what the horizontal components `beside` them explain.

    Samples in frequency must already be cut to the band.
    """
    sources, receivers, count = samples.shape
    out = np.empty((count if sampling.dt is None else len(sampling.bins), receivers, sources), "c8")
    step = max(1, _READ_BYTES // (receivers * count * (4 if sampling.dt else 8)))
    step = cluster_size(sources, min(step, _MOST_SHOTS))
    for start in range(0, sources, step):
        shots = slice(start, start + step)
        values, spectra = samples.select(shots).read(), out[:, :, shots]
        points = places and sampling.point_source
        offsets = distances(places.sources[shots], places.receivers) if places and points else None
        if sampling.dt is None:
            spectra[...] = values.T
        else:
            traces = edits.edited(values, sampling)
            fourier.to_frequency(traces, t0, sampling, spectra, offsets, linalg.accelerator(device))
        if beside and sampling.horizontal_filters is not None:
            leaked, motion = np.zeros_like(spectra), np.empty_like(spectra)
            for field, filters in zip(beside, sampling.horizontal_filters, strict=True):
                with np.errstate(invalid="ignore", over="ignore"):
                    traces = edits.edited(field.select(shots).read(), sampling)
                    fourier.to_frequency(traces, t0, sampling, motion, offsets)
                    motion *= filters[sampling.bins.start : sampling.bins.stop, :, None]
                    leaked += motion
            subtract(spectra, leaked, axis=0)
        if places and points and offsets is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                points.filter(spectra, places.which, offsets, sampling.bins)
    # One bad sample in time spoils every frequency of its trace.
    telling = out if sampling.dt is None else out[-1:]
    # The energy is the quickest test, though large samples may overflow it.
    if not math.isfinite(linalg.energy(telling)) and not (fine := np.isfinite(telling)).all():
        source, receiver = np.argwhere(~fine.all(axis=0).T)[0].tolist()
        raise InputError(
            f"A trace holds NaN or infinite samples: {samples.describe(source, receiver)}. "
            "Mend the trace or set it to zero."
        )
    return out


def band_of(sampling: Sampling) -> slice:
    """Return the samples of an input that `transform` needs."""
    return ALL if sampling.dt else slice(sampling.bins.start, sampling.bins.stop)
