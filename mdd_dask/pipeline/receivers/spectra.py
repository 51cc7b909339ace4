"""Where spectra come from: arrays in time, arrays in frequency, or a survey store."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from mdd_dask.backend.runtime.builder import Graph, inline, refs
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.runtime.plan import chunks_of
from mdd_dask.io.stores.survey_store import FIELDS, StoredField, SurveyStore
from mdd_dask.pipeline import transform
from mdd_dask.pipeline.receivers.footprint import readers
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Index, Samples, Survey

_BLOCK_BYTES = 2**27


class Reader(Protocol):
    def __call__(self, picks: np.ndarray, shots: Index, places: Index = ALL) -> np.ndarray:
        """Return new (frequency, receiver, source) spectra, of all or some `shots`.

        `picks` and `places` rise, and count among the reader's frequencies and receivers.
        """


class Spectra(Protocol):
    def reader(self, graph: Graph, name: str, frequencies: range, receivers: np.ndarray) -> Any:
        """Return the task argument that arrives as a `Reader` of "down" or "up"."""


def _picked(spectra: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """Return `picks` of the spectra from the first to the last of them."""
    return spectra if len(spectra) == len(picks) else spectra[picks - picks[0]]


@dataclass(frozen=True)
class StoredSpectra:
    """Tasks read the store themselves. The solve's band starts `offset` frequencies into it."""

    survey: SurveyStore
    offset: int
    virtuals: np.ndarray

    def reader(self, graph: Graph, name: str, frequencies: range, receivers: np.ndarray) -> Any:
        columns = receivers if name == "down" else self.virtuals[receivers]
        return partial(_stored, self.survey.fields[name], frequencies.start + self.offset, columns)


def _stored(
    stored: StoredField,
    first: int,
    columns: np.ndarray,
    picks: np.ndarray,
    shots: Index,
    places: Index = ALL,
) -> np.ndarray:
    spectra = stored.read(range(first + picks[0], first + picks[-1] + 1), columns[places])
    return np.ascontiguousarray(_picked(spectra, picks)[..., shots])


@dataclass(frozen=True)
class GivenSpectra:
    """Input in frequency. Each task reads or computes only its own part."""

    survey: Survey
    sampling: Sampling
    chunks: list[range]
    after: Any = None
    _panels: dict[tuple[str, bytes], Any] = field(default_factory=dict)

    def once(self, graph: Graph, task: Any) -> "GivenSpectra":
        """Return a source whose Dask inputs are computed afresh, once `task` has finished."""
        if all(f.samples.as_dask() is None for f in (self.survey.down, self.survey.up)):
            return self
        from dask.delayed import Delayed

        after = Delayed(task.key, graph.finish().cull_layers([task.key[0]]), layer=task.key[0])
        return replace(self, after=after, _panels={})

    def reader(self, graph: Graph, name: str, frequencies: range, receivers: np.ndarray) -> Any:
        samples = getattr(self.survey, name).samples
        if samples.as_dask() is None:
            first = self.sampling.bins[frequencies.start]
            part = samples.select(ALL, receivers, slice(first, first + len(frequencies)))
            return partial(_given, part, 0, self.sampling)
        number = next(n for n, chunk in enumerate(self.chunks) if frequencies.start in chunk)
        block = graph.block(self._panel(name, receivers), (0, 0, number))
        part = inline(transform.loaded, block, name, np.arange(samples.shape[0]), receivers)
        first = frequencies.start - self.chunks[number].start
        return inline(partial, _given, part, first, self.sampling)

    def _panel(self, name: str, receivers: np.ndarray) -> Any:
        if (name, b"") not in self._panels:
            array = getattr(self.survey, name).samples.as_dask()
            if self.after is not None:
                from dask.graph_manipulation import bind

                array = bind(array, self.after)
            self._panels[name, b""] = array[..., transform.band_of(self.sampling)]
        key = name, receivers.tobytes()
        if key not in self._panels:
            chunks = -1, -1, tuple(map(len, self.chunks))
            self._panels[key] = self._panels[name, b""][:, receivers].rechunk(chunks)
        return self._panels[key]


def _given(
    samples: Samples,
    first: int,
    sampling: Sampling,
    picks: np.ndarray,
    shots: Index,
    places: Index = ALL,
) -> np.ndarray:
    span = samples.select(shots, places, slice(first + picks[0], first + picks[-1] + 1))
    return _picked(transform.transform(span, 0.0, sampling), picks)


class TransformedSpectra:
    """Input in time, transformed by blocks of shots, which the readers join.

    `live` is `sampling`, or the task that narrows it when the graph runs. Frequencies outside it
    are zeroed, which makes them free to solve.
    """

    def __init__(
        self,
        graph: Graph,
        survey: Survey,
        sampling: Sampling,
        live: Any,
        machine: Machine,
        device: str,
    ) -> None:
        self.bins, self.live = sampling.bins, live
        self.blocks: dict[str, list[Any]] = {}
        lanes = readers(transform.decoding_bytes(survey.down, survey.up), machine)
        for name in FIELDS:
            wavefield = getattr(survey, name)
            sources = wavefield.samples.shape[0]
            size = 4 * math.prod(wavefield.samples.shape)
            count = max(2 * lanes * machine.workers, math.ceil(size / _BLOCK_BYTES))
            self.blocks[name] = [
                graph.add(
                    "transform",
                    transform.transform,
                    transform.selection(graph, wavefield, slice(shots.start, shots.stop)),
                    wavefield.t0,
                    inline(whole_band, sampling, live),
                    transform.horizontals(graph, survey, name, slice(shots.start, shots.stop)),
                    transform.Places.of(survey, name, slice(shots.start, shots.stop)),
                    device,
                    gpu=device == "gpu",
                    at_once=2 * count if lanes == machine.cores else lanes,
                )
                for shots in chunks_of(sources, math.ceil(sources / count))
            ]

    def reader(self, graph: Graph, name: str, frequencies: range, receivers: np.ndarray) -> Any:
        where = frequencies.start, receivers, self.bins, self.live
        return inline(partial, _joined, refs(self.blocks[name]), *where)


def whole_band(sampling: Sampling, live: Sampling) -> Sampling:
    return replace(live, bins=sampling.bins)


def _joined(
    blocks: list[np.ndarray],
    first: int,
    receivers: np.ndarray,
    bins: range,
    live: Sampling,
    picks: np.ndarray,
    shots: Index,
    places: Index = ALL,
) -> np.ndarray:
    receivers = receivers[places]
    columns = ALL if len(receivers) == blocks[0].shape[1] else receivers
    out = np.empty((len(picks), len(receivers), sum(b.shape[2] for b in blocks)), np.complex64)
    for spectrum, f in zip(out, (first + picks).tolist(), strict=True):
        if bins[f] in live.bins:
            np.concatenate([block[f, columns] for block in blocks], axis=1, out=spectrum)
        else:
            spectrum[...] = 0
    return np.ascontiguousarray(out[..., shots])
