"""Read a block of shots and turn it into (frequency, receiver, source) spectra."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.spread import evenly
from mdd_dask.conditioning.traces import drift, source_type
from mdd_dask.conditioning.traces import preview as previewing
from mdd_dask.errors import InputError, log
from mdd_dask.io.arrays.samples import MemorySamples
from mdd_dask.io.common.selection import Selection
from mdd_dask.options.band import Band
from mdd_dask.options.conditioning import IN_TIME
from mdd_dask.runtime import machine, plan
from mdd_dask.runtime.builder import Graph, refs
from mdd_dask.survey import fourier
from mdd_dask.survey.clusters import cluster_size
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Index, Samples, Survey, Wavefield

_READ_BYTES = 2**25
# More shots at a time than this would push their transpose out of the cache.
_MOST_SHOTS = 256
_BAND_SHOTS = 16
_BAND_RECEIVERS = 64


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
    sizes = (f.samples.chunk_bytes for f in fields if isinstance(f.samples, Selection))
    return 3 * max(sizes, default=0)


def require_decodable(memory: str | float | None, *fields: Wavefield) -> None:
    """Refuse chunks that even the first look at the input, before any plan, has no room for."""
    decoding = decoding_bytes(*(field for field in fields if not field.samples.deferred))
    if decoding > _READ_BYTES and decoding > (here := machine.local(memory)).memory:
        # The figure must do for the transform too.
        peak = decoding + 2 * max(read_bytes(field, 1) for field in fields) + _READ_BYTES
        what = f"Reading input in chunks of {plan.size(decoding / 3)}"
        plan.require(what, peak, here, "store the input in smaller chunks")


def read_bytes(field: Wavefield, sources: int) -> int:
    """Project the bytes that `transform` holds for reading a block of `sources` shots."""
    shot = field.samples.shape[1] * field.samples.shape[2] * (4 if field.dt else 8)
    whole = field.samples.as_dask() is not None
    return 3 * (sources * shot if whole else min(sources * shot, max(shot, _READ_BYTES)))


def transform(samples: Samples, t0: float, sampling: Sampling) -> np.ndarray:
    """Return the band of `samples`. Samples in frequency must already be cut to it."""
    sources, receivers, count = samples.shape
    out = np.empty((count if sampling.dt is None else len(sampling.bins), receivers, sources), "c8")
    step = max(1, _READ_BYTES // (receivers * count * (4 if sampling.dt else 8)))
    step = cluster_size(sources, min(step, _MOST_SHOTS))
    for start in range(0, sources, step):
        shots = slice(start, start + step)
        part, spectra = samples.select(shots), out[:, :, shots]
        values = part.read()
        if sampling.dt is None:
            spectra[...] = values.T
        else:
            values = drift.remove(values, sampling.drift) if sampling.drift else values
            fourier.to_frequency(values, t0, sampling, spectra)
        # One bad sample in time spoils every frequency of its trace.
        telling = spectra if sampling.dt is None else spectra[-1:]
        # NumPy tests real numbers several times faster than complex ones.
        if not np.isfinite(telling.view(np.float32)).all():
            source, receiver = np.argwhere(~np.isfinite(telling).all(axis=0).T)[0].tolist()
            raise InputError(
                f"A trace holds NaN or infinite samples: {part.describe(source, receiver)}. "
                "Mend the trace or set it to zero."
            )
    return out


def band_of(sampling: Sampling) -> slice:
    """Return the samples of an input that `transform` needs."""
    return ALL if sampling.dt else slice(sampling.bins.start, sampling.bins.stop)


def _corrects(acquisition: Acquisition) -> bool:
    """Return whether point sources may have to be turned into lines."""
    stated = acquisition.source_type == "point" and len(acquisition.axes) == 1
    return stated or acquisition.tests_source


def is_open(sampling: Sampling, band: Band, acquisition: Acquisition) -> bool:
    """Return whether the data have a say in the transform: in the band, or by some steps."""
    edits = acquisition.steps & set(IN_TIME) or _corrects(acquisition)
    return sampling.dt is not None and (band.fmax is None or bool(edits))


def preview(
    graph: Graph, survey: Survey, sampling: Sampling, band: Band, acquisition: Acquisition
) -> Any:
    """Add the tasks that settle `sampling` on a sample of the traces."""
    shots, *receivers = acquisition.ranks
    fields = (survey.down, survey.up) if acquisition.steps else (survey.down,)
    samples = [
        selection(graph, field, evenly(shots, _BAND_SHOTS), evenly(rank, _BAND_RECEIVERS))
        for field, rank in zip(fields, receivers, strict=False)
    ]
    chosen = graph.add("band", _choose, refs(samples), sampling, band, acquisition, at_once=2)
    if not _corrects(acquisition):
        return chosen
    rows, columns, excerpt = source_type.excerpt(acquisition)
    samples = [
        selection(graph, field, rows, columns) for field in fields[: 1 + acquisition.tests_source]
    ]
    return graph.add("sources", _correct, refs(samples), survey.down.t0, chosen, excerpt, at_once=2)


def _choose(
    fields: list[Samples], sampling: Sampling, band: Band, acquisition: Acquisition
) -> Sampling:
    if acquisition.steps:
        return previewing.preview(fields[0].read(), fields[1].read(), sampling, band, acquisition)
    return sampling if band.fmax else fourier.choose_band(fields[0].read(), sampling, band)


def _correct(
    fields: list[Samples], start: float, sampling: Sampling, excerpt: Acquisition
) -> Sampling:
    return previewing.with_source([each.read() for each in fields], start, sampling, excerpt)


def settle(survey: Survey, sampling: Sampling, band: Band, acquisition: Acquisition) -> Sampling:
    """Settle the transform now, reading a few traces."""
    if is_open(sampling, band, acquisition):
        graph = Graph()
        (sampling,) = graph.compute([preview(graph, survey, sampling, band, acquisition)])
    frequencies = sampling.frequencies
    log.info("Band %.3g to %.3g Hz, %d frequencies.", *frequencies[[0, -1]], len(frequencies))
    return sampling
