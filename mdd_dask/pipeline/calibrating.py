"""Plan the way from an input to its calibration alone, by either route."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.execute import local_progress
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.calibration.by_shot.tables import calibration_of
from mdd_dask.calibration.model.parameters import Calibration, Firing, Lines, Nodes, Shots
from mdd_dask.io.calibration.register import Register
from mdd_dask.io.location import Location
from mdd_dask.io.stores.destination import Destination
from mdd_dask.options.requests import Run
from mdd_dask.pipeline import planning, prior
from mdd_dask.pipeline.nodes import footprint, read, stored
from mdd_dask.pipeline.nodes.tasks import Eager
from mdd_dask.pipeline.receivers import line
from mdd_dask.pipeline.receivers.ingest import Ingest
from mdd_dask.pipeline.receivers.read import open_job
from mdd_dask.pipeline.receivers.separate import without_solve
from mdd_dask.pipeline.receivers.storage import InMemory
from mdd_dask.pipeline.receivers.stored import InStores
from mdd_dask.preprocessing.estimates import Estimates
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import Survey

# The columns of nodes, of sail lines and of shots that each step fits.
_FITS = {
    "clocks": (["late"], [], ["late"]),
    "positions": (["shifts"], ["shifts"], ["shifts"]),
    "tides": ([], ["tides", "faster"], []),
    "gains": ([], [], ["gains"]),
    "geophone": (["geophones", "responses"], [], []),
    "leakage": (["tilts", "shear"], [], []),
}


class Calibrating(NamedTuple):
    """The `steps` of the `job` with this digest, and the stores that they leave to be deleted.

    `run` returns the calibration of the `register`, and the variables that a result would have of
    it beside the `attributes`.
    """

    job: str
    steps: list[plan.Step]
    run: Callable[[], tuple[Calibration, dict[str, Any]]]
    register: Register
    attributes: dict[str, Any]
    destinations: list[Destination]


def planner(
    request: Run, opened: Recording | Survey, folder: Location
) -> Callable[[Machine], Calibrating]:
    """Resolve the options for an `opened` input, which may keep stores in a `folder` meanwhile."""
    if isinstance(opened, Recording):
        return _over_shots(request, opened)
    return _over_receivers(request, opened, folder)


def _over_shots(request: Run, recording: Recording) -> Callable[[Machine], Calibrating]:
    opened = read.open_nodes(request, recording)
    job, survey = read.job_of(request, opened.survey), opened.survey
    register = prior.of_layout(survey.layout, survey.setup.stated.velocity)

    def planned(here: Machine) -> Calibrating:
        steps = footprint.compression(survey, here, stored=False)
        run = partial(stored.calibrated, opened, job, Eager(here, request.progress), steps)
        return Calibrating(survey.job, steps, run, register, job.attributes, [])

    return planned


class _Unsolved(InStores):
    """Examines the spectra of a survey store, and keeps nothing."""

    def planned(self, problem: Any) -> plan.Step:
        return plan.Step("calibrate", 0, 0, 1)


def _over_receivers(
    request: Run, opened: Survey, folder: Location
) -> Callable[[Machine], Calibrating]:
    survey, job, recording, _ = open_job(request, opened)
    job, known = without_solve(job), job.acquisition
    assert known is not None
    register = prior.of_acquisition(known)

    def planned(here: Machine) -> Calibrating:
        destinations, storage = [], None
        if not (here.client or request.workers or folder.exists()):
            storage = planning.in_memory(job, survey, recording, here)
        if storage is None:
            made = survey, job.sampling, recording, job.record, folder / "survey.zarr"
            first = Ingest.of(*made, here, request.overwrite)
            storage = _Unsolved(job, first, job.everything[1], folder / "unsolved", here, request)
            destinations = [first.destination]
        tasks = len(known.tiles)
        last = plan.fit("calibrate", tasks, job.steps[0].peak(job, storage.machine), here)

        def run() -> tuple[Calibration, dict[str, Any]]:
            flow = line.fields(storage)
            estimated, values = flow.estimated[0], flow.findings()
            if isinstance(storage, InMemory):
                with local_progress("calibrate", request.progress):
                    estimated, values = storage.graph.compute([estimated, values])
            return _by_line(calibration_of(known, Estimates(estimated)), register), values

        steps = [*storage.steps[:-1], last]
        return Calibrating(storage.about.job, steps, run, register, job.attributes, destinations)

    return planned


def left_open(found: Calibration, steps: Collection[str]) -> Calibration:
    """Return it with NaN for what none of the `steps` has looked at, and no prior has changed.

    Tables that called it faultless would keep a later run from fitting it.
    """
    firing, count = found.firing, len(found.nodes.live)
    assert firing is not None
    tables: list[Any] = [found.nodes, firing.lines, firing.shots]
    perfect = (
        Nodes.perfect(np.zeros(count)),
        Lines.perfect(firing.lines.numbers),
        Shots.perfect(firing.shots.lines),
    )
    # The clock and the position of a node show only against those of two others.
    idle = (_FITS.keys() - steps) | ({"clocks", "positions"} if count < 3 else set())
    for step in idle:
        for n, names in enumerate(_FITS[step]):
            for name in names:
                values = getattr(tables[n], name).astype(float)
                same = values == getattr(perfect[n], name)
                values[same.reshape(len(values), -1).all(axis=1)] = np.nan
                tables[n] = replace(tables[n], **{name: values})
    nodes, lines, shots = tables
    if "guns" not in steps and len(firing.guns.filters) == 1:
        shots = replace(shots, guns=shots.unknown().guns)
    return replace(found, nodes=nodes, firing=replace(firing, lines=lines, shots=shots))


def _by_line(found: Calibration, register: Register) -> Calibration:
    """Give the shots their sail lines, and leave open the sea and the guns, which go unfitted."""
    assert found.firing is not None
    bare = Firing.perfect(register.lines)
    unknown = np.full(len(bare.lines.numbers), np.nan)
    lines = replace(bare.lines, tides=unknown, faster=unknown)
    shots = replace(found.firing.shots, lines=bare.shots.lines, guns=bare.shots.unknown().guns)
    return replace(found, firing=Firing(shots, lines))
