"""The first step: open the survey that a request describes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend.runtime import machine
from mdd_dask.backend.runtime.builder import Graph
from mdd_dask.errors import InputError
from mdd_dask.io.arrays.described import UNPLACED
from mdd_dask.io.inputs.opening import open_survey
from mdd_dask.io.inputs.pairing import look_alike
from mdd_dask.options.band import Band
from mdd_dask.options.conditioning import DEEPEST, STEPS, WATER, Cleaning
from mdd_dask.options.reading import Reading, option
from mdd_dask.options.requests import Deconvolve, Fields, Solve
from mdd_dask.pipeline import preview as previewing
from mdd_dask.pipeline import prior, record, transform
from mdd_dask.pipeline.example import Example
from mdd_dask.pipeline.receivers.assemble import indices
from mdd_dask.pipeline.receivers.footprint import is_large
from mdd_dask.pipeline.receivers.job import Job
from mdd_dask.pipeline.sections import OverReceivers
from mdd_dask.preprocessing.acquisition import Acquisition, StatedWater
from mdd_dask.preprocessing.traces import edits
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Geometry, Survey


def read_survey(request: Fields, memory: str | float | None, announce: bool = True) -> Survey:
    """Open the input of a solve."""
    admit = partial(transform.require_decodable, memory)
    reading, cleaning = request.part(Reading), request.part(Cleaning)
    survey = open_survey(request.down, request.up, reading, admit, cleaning, announce)
    if (nfft := request.part(Band).nfft) and survey.down.dt:
        previewing.require_room(survey, nfft, machine.local(memory))
    if look_alike(survey):
        raise previewing.same_data(survey.pz)
    return survey


def _stated(request: Cleaning, recording: dict[str, Any]) -> dict[str, Any]:
    """Return what is said of the water and the sources: now, or when the survey was ingested."""
    given = {n: getattr(request, n) or recording.get(n) for n in (*WATER, "source_type")}
    return {name: float(v) if name in WATER else v for name, v in given.items() if v}


def acquisition_of(
    request: Cleaning,
    geometry: Geometry,
    sources: int,
    sampling: Sampling,
    recording: dict[str, Any],
) -> Acquisition:
    """Do `known_of` for a solve over the receivers."""
    if recording.get("fields") == "pz" and not (
        geometry.colocated and len(geometry.receivers) >= 3
    ):
        raise InputError(
            "Separating needs both components on at least three receivers, and all of them as "
            "virtual sources. Solve for all, and export the ones that you need."
        )
    return known_of(request, geometry, sources, sampling, recording, over_shots=False)


def known_of(
    request: Cleaning,
    geometry: Geometry,
    sources: int,
    sampling: Sampling,
    recording: dict[str, Any],
    over_shots: bool = True,
) -> Acquisition:
    """Return what is known before any sample is read, and refuse what cannot apply to it."""
    pz, given = recording.get("fields") == "pz", _stated(request, recording)
    depths = given.get("receiver_depth") or recording.get("depths")
    depths = np.full(len(geometry.receivers), depths, float) if depths else None
    if depths is not None and depths.max() > DEEPEST:
        raise InputError(
            f"The headers put a receiver {depths.max():.0f} m deep, beyond {DEEPEST:.0f} m. "
            f"Check their scalar, or pass {option('depth_unit')} or {option('receiver_depth')}."
        )
    water = StatedWater(given.get("water_velocity"), given.get("water_density"), depths)
    top, kind = float(sampling.frequencies[-1]), given.get("source_type")
    found = Acquisition(geometry, sources, top, request.steps(pz), pz, water, kind)
    if kind == "line" and len(found.axes) > 1:
        raise InputError(f"{option('source_type')} line needs a survey along a line. Leave it out.")
    spread = found.spreads[0]
    if (
        kind == "point"
        and len(found.axes) > 1
        and (spread is None or spread.line)
        and not over_shots
    ):
        raise InputError(
            f"{option('source_type')} point corrects a line, but "
            + (
                "the shots cover an area. Keep those along the receivers, or pass method carpet."
                if spread
                else "that takes three receivers or more. Leave it out."
            )
        )
    if kind == "point" and len(found.axes) == 1 and not sampling.dt:
        raise InputError(f"{option('source_type')} point needs input in time. Leave it out.")
    return replace(found, grid=getattr(request, "grid", None), in_time=bool(sampling.dt))


def recording_of(survey: Survey, request: Cleaning) -> dict[str, Any]:
    """Return what the solve must know of a survey beside its spectra and its geometry."""
    known = _stated(request, {})
    if survey.pz:
        known |= {"fields": "pz", "start": survey.down.t0}
        if (depths := survey.down.receiver_depths) is not None:
            known["depths"] = depths.tolist()
    return known


class Opened(NamedTuple):
    """A survey that is ready for the transform. If that waits for a `preview`, this adds it."""

    survey: Survey
    job: Job
    recording: dict[str, Any]
    preview: Callable[[Graph], Any] | None


def open_job(
    request: Deconvolve, survey: Survey | None = None, lazily: bool = False, solved: bool = True
) -> Opened:
    """Open the input unless it is a `survey`, keep its virtual sources, and resolve the options.

    Fields that are not to be `solved` get no correction that could not be undone.
    """
    request.steps(request.fields == "pz")
    survey, band = survey or read_survey(request, request.memory), request.part(Band)
    if request.velocity is not None and UNPLACED in survey.notes:
        raise InputError(
            f"velocity needs the position of up's virtual source. Pass {option('up_receivers')}."
        )
    sampling, preview = Sampling.of(survey, band, padded=request.in_time), None
    recording, sources = recording_of(survey, request), survey.down.samples.shape[0]
    known = acquisition_of(request, survey.geometry, sources, sampling, recording)
    whole = survey
    if request.virtual_sources is not None:
        kept = indices(request.virtual_sources, len(survey.geometry.virtual_sources))
        up = survey.up.select(ALL, kept)
        survey = replace(survey, up=up, geometry=survey.geometry.for_virtuals(kept))
        known = acquisition_of(request, survey.geometry, sources, sampling, recording)
    known = replace(known, solved=solved)
    both = bool(known.steps) or known.source_type == "point"
    deferred = survey.down.samples.deferred or (both and survey.up.samples.deferred)
    if lazily and deferred and previewing.is_open(sampling, band, known):
        how = {"survey": survey, "sampling": sampling, "band": band, "acquisition": known}
        preview = partial(previewing.preview, whole=whole, **how)  # type: ignore[arg-type]
    else:
        sampling = previewing.settle(survey, sampling, band, known, whole)
    job = job_of(request, survey.geometry, sources, sampling, survey.notes, recording)
    return Opened(
        survey, replace(job, record=record.of_survey(request, survey)), recording, preview
    )


def attributes_of(
    request: Cleaning, known: Acquisition, recording: dict[str, Any], done: Sampling | None = None
) -> dict[str, Any]:
    """Return what a result says of its conditioning. It must allow what was `done`."""
    for name in edits.steps(done) if done else ():
        if name not in known.steps:
            raise InputError(
                f"The step {name} was applied when this survey was ingested, and cannot be undone. "
                "Ingest it again with the same conditioning (--no-conditioning) or skip (--skip)."
            )
    if not (request.conditioning or known.pz):
        return {"source_type": known.source_type} if known.source_type else {}
    steps = " ".join(name for name in STEPS if name in known.steps)
    attributes = {"conditioning": steps, **_stated(request, recording)}
    attributes |= {"grid": float(known.grid)} if known.grid else {}
    return attributes | ({"fields": "pz"} if known.pz else {})


def job_of(
    request: Deconvolve | Solve,
    geometry: Geometry,
    sources: int,
    sampling: Sampling,
    notes: tuple[str, ...],
    recording: dict[str, Any],
) -> Job:
    """Resolve the options for a survey, as it was opened or ingested."""
    known = acquisition_of(request, geometry, sources, sampling, recording)
    attributes = attributes_of(request, known, recording, sampling)
    if request.calibration is not None:
        tables, told = prior.read(request, prior.of_acquisition(known))
        known, attributes = replace(known, prior=tables), attributes | told
    acquisition = known if request.conditioning or known.pz else None
    width = acquisition.width if acquisition else len(geometry.receivers)
    options = request.resolve(width, geometry.colocated)
    if acquisition and options.leaf_size and is_large(sources, width):
        acquisition = replace(acquisition, leaf=options.leaf_size)
    job = Job(options, geometry, sources, sampling, notes, acquisition, attributes=attributes)
    if not sampling.dt:
        return job
    return replace(
        job, example=Example.of_shot(geometry, sources), sections=OverReceivers.of(geometry)
    )
