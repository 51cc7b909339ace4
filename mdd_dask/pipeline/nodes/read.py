"""Open a `Recording` as a survey of nodes: its transform, its radius and its digest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.fft

from mdd_dask.backend.runtime import machine, plan
from mdd_dask.backend.runtime.builder import Graph
from mdd_dask.calibration.model.water import GUNS
from mdd_dask.errors import InputError
from mdd_dask.io.inputs import recordings
from mdd_dask.io.stores.store import job_id
from mdd_dask.io.stores.survey_store import StoredField, SurveyStore
from mdd_dask.options.band import Band
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.reading import option
from mdd_dask.options.solving import Options, Virtuals
from mdd_dask.pipeline import preview, prior, record
from mdd_dask.pipeline.nodes.job import NodeJob, NodeSurvey, Setup
from mdd_dask.pipeline.receivers.assemble import indices
from mdd_dask.pipeline.receivers.read import attributes_of, known_of, recording_of
from mdd_dask.preprocessing.regularisation.basis import BEYOND
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.recording import Layout, Recording
from mdd_dask.survey.wavefield import ALL, Index, Survey, Wavefield

# The central nodes on which the band and the steps in time are settled.
_PREVIEWED = 64


class Opened(NamedTuple):
    """A `survey` and its `recording`. If its transform waits for a `preview`, this adds it."""

    survey: NodeSurvey
    recording: Recording
    preview: Callable[[Graph], Any] | None = None


def _radius(layout: Layout, sampling: Sampling, speed: float) -> float:
    """Return the longest offset that counts. No wave comes from farther than the records last."""
    longest = max(float(np.quantile(each, 0.999)) for each in layout.offsets() if len(each))
    return BEYOND * max(
        min(longest, speed * sampling.samples * sampling.dt) if sampling.dt else longest, 1
    )


def padded(band: Band, sampling: Sampling, layout: Layout, speed: float) -> Band:
    """Return the `band` with an FFT that has room for the lags before time zero.

    Fading the flattest waves mirrors the seabed's reflection to minus its time. Without room, that
    would wrap around to the end of the record.
    """
    if band.nfft or not sampling.dt:
        return band
    before = math.ceil(_radius(layout, sampling, speed) / BEYOND / speed / sampling.dt)
    return replace(band, nfft=scipy.fft.next_fast_len(sampling.samples + before, real=True))


def _survey(
    request: Any,
    recording: Recording,
    known: Any,
    sampling: Sampling,
    attributes: dict[str, Any],
    made: dict[str, Any],
    digest: bool = True,
) -> NodeSurvey:
    layout, stated = recording.layout, replace(known.water, depths=None)
    if (np.diff(sampling.frequencies) <= 0).any():
        raise InputError("A solve over the shots needs rising frequencies. Sort them.")
    radius, guns = _radius(layout, sampling, stated.speed), recording.gun_depth or GUNS
    setup = Setup(sampling, known.steps, recording.pz, stated, len(layout.axes) == 1, radius, guns)
    tables = None
    if request.calibration is not None:
        tables, told = prior.read(request, prior.of_layout(layout, stated.velocity))
        attributes = attributes | told
    content = [each.data.hex() for each in layout.members], layout.nodes, layout.shots
    job = digest and job_id(recording.source.fingerprint(), *content, setup.to_json(), attributes)
    return NodeSurvey(job or "", layout, setup, attributes, made, recording.notes, tables)


def open_nodes(request: Any, recording: Recording, lazily: bool = False) -> Opened:
    """Settle the transform on some central nodes. `lazily`, that may wait for the graph to run."""
    cleaning, excerpt = request.part(Cleaning), recording.excerpt(_PREVIEWED)
    excerpt = replace(excerpt, horizontals=())
    band, stated = request.part(Band), recording_of(excerpt, cleaning)
    plain, geometry = Sampling.of(excerpt, band), excerpt.geometry
    known = known_of(cleaning, geometry, excerpt.down.samples.shape[0], plain, stated)
    if band.nfft and plain.dt:
        preview.require_room(excerpt, band.nfft, machine.local(request.memory))
    sampling, later = (
        Sampling.of(excerpt, padded(band, plain, recording.layout, known.water.speed)),
        None,
    )
    deferred = excerpt.down.samples.deferred or excerpt.up.samples.deferred
    if lazily and deferred and preview.is_open(sampling, band, known):
        later = partial(
            preview.preview, survey=excerpt, sampling=sampling, band=band, acquisition=known
        )
    else:
        sampling = preview.settle(excerpt, sampling, band, known)
    made = record.of_request(request) | {"start": excerpt.up.t0}
    about = sampling, attributes_of(cleaning, known, stated), made
    return Opened(_survey(request, recording, known, *about, digest=not lazily), recording, later)


@dataclass(frozen=True, eq=False)
class _StoredSamples:
    """Some `shots` and frequencies of one node in a survey store, which is read once for all."""

    field: StoredField
    node: int
    shots: np.ndarray
    band: slice
    whole: list[np.ndarray]
    deferred: ClassVar[bool] = False

    def select(self, sources: Index = ALL, receivers: Index = ALL, samples: slice = ALL) -> Self:
        return replace(
            self, shots=self.shots[sources], band=self.band if samples == ALL else samples
        )

    def read(self) -> np.ndarray:
        if not self.whole:
            spans = plan.chunks_of(self.field.array.shape[0], self.field.array.chunks[0])
            parts = [self.field.read(span, np.array([self.node])) for span in spans]
            self.whole.append(np.concatenate(parts).T)
        return self.whole[0][self.shots, :, self.band]

    def as_dask(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class _Stored:
    survey: SurveyStore

    def select(self, shots: np.ndarray, nodes: np.ndarray) -> list[Wavefield]:
        hertz, (node,) = self.survey.sampling.frequencies, nodes.tolist()
        each: Any = {
            n: _StoredSamples(f, node, shots, ALL, []) for n, f in self.survey.fields.items()
        }
        return [Wavefield(name, samples, frequencies=hertz) for name, samples in each.items()]

    def fingerprint(self) -> str:
        return self.survey.job


def of_store(stored: SurveyStore) -> Recording:
    """Return a fixed spread that was ingested as spectra."""
    depths = {n: np.array(stored.record[n]) for n in ("depths", "water") if n in stored.record}
    unread: Any = None
    down = Wavefield(
        "down", unread, receiver_depths=depths.get("depths"), water_depths=depths.get("water")
    )
    survey = Survey(
        down, down, stored.geometry, stored.notes, stored.recording.get("fields") == "pz"
    )
    guns = stored.record.get("gun_depth")
    return replace(recordings.of_survey(survey), source=_Stored(stored), gun_depth=guns)


def open_ingested(
    request: Any, stored: SurveyStore, recording: Recording, sampling: Sampling
) -> Opened:
    cleaning, stated = request.part(Cleaning), stored.recording
    known = known_of(cleaning, stored.geometry, len(recording.layout.shots), sampling, stated)
    attributes = attributes_of(cleaning, known, stated, sampling)
    return Opened(
        _survey(request, recording, known, sampling, attributes, stored.record), recording
    )


def job_of(request: Any, survey: NodeSurvey, given: dict[str, str] | None = None) -> NodeJob:
    """Resolve the options of the solve. Some may have been `given` to a later stage."""
    wanted = request.part(Virtuals)
    at_shots, kept = (
        wanted.gathers_at != "nodes",
        indices(wanted.virtual_sources, len(survey.layout.nodes)),
    )
    made = {"given": survey.record.get("given", {}) | given} if given else {}
    options, mirror = request.part(Options).over_shots(at_shots), wanted.gathers_at == "mirror"
    if mirror and not survey.setup.pz:
        raise InputError(
            f"{option('gathers_at')} mirror needs the direct wave and the depths, which only "
            f"pressure and vertical velocity give. Pass those, with {option('fields')} pz."
        )
    return NodeJob(survey, options, at_shots, kept, made, mirror=mirror)
