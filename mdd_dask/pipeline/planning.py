"""Plan the way from an input to its solution, by either route."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import BudgetError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.survey_store import survey_job
from mdd_dask.options.requests import Run
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.nodes import read as nodes
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.nodes.stored import Compression, Solving
from mdd_dask.pipeline.receivers import footprint, line
from mdd_dask.pipeline.receivers.assemble import View
from mdd_dask.pipeline.receivers.ingest import Ingest
from mdd_dask.pipeline.receivers.job import Job, Solution
from mdd_dask.pipeline.receivers.read import open_job
from mdd_dask.pipeline.receivers.storage import InMemory
from mdd_dask.pipeline.receivers.stored import InStores
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import Survey

# In bytes. A job that holds more goes through stores, so that a kill loses little.
_IN_MEMORY_BYTES = 10**9


class Planned(NamedTuple):
    """The `steps` that `solve` takes, the `room` that they leave, and their stores."""

    steps: list[plan.Step]
    view: Any
    solve: Callable[[], Solution]
    room: Machine
    destinations: list[Destination]


# Plans on a machine, and is told whether the job must go through stores.
Planner = Callable[[Machine, bool], Planned]


def planner(
    request: Run, opened: Recording | Survey, stores: list[Location], shaping: Shaping
) -> Planner:
    """Resolve the options for an `opened` input, whose survey and solution may go to `stores`."""
    if isinstance(opened, Recording):
        return _over_shots(request, opened, stores, shaping)
    return _over_receivers(request, opened, stores, shaping)


def _over_shots(
    request: Run, recording: Recording, stores: list[Location], shaping: Shaping
) -> Planner:
    opened = nodes.open_nodes(request, recording)
    job = nodes.job_of(request, opened.survey)

    def planned(here: Machine, _: bool) -> Planned:
        first = Compression(opened, stores[0], here, request)
        stage, view = Solving(job, first, stores[1], here, request), NodeView.of(job, shaping)
        return Planned(stage.steps, view, stage.run, here, [first.destination, stage.destination])

    return planned


def _over_receivers(
    request: Run, opened: Survey, stores: list[Location], shaping: Shaping
) -> Planner:
    survey, job, recording, _ = open_job(request, opened)
    job = line.with_steps(job)

    def planned(here: Machine, staged: bool) -> Planned:
        destinations, storage = [], None
        if not (staged or here.client or request.workers):
            storage = in_memory(job, survey, recording, here)
        if storage is None:
            first = Ingest.of(
                survey, job.sampling, recording, job.record, stores[0], here, request.overwrite
            )
            storage = InStores(job, first, job.everything[1], stores[1], here, request)
            destinations = [first.destination, storage.destination]

        def solve() -> Solution:
            return storage.computed(line.factors(storage), request.progress)

        view = View.of(storage.about, request.device, shaping)
        return Planned(storage.steps, view, solve, storage.machine, destinations)

    return planned


def in_memory(job: Job, survey: Survey, recording: dict[str, Any], here: Machine) -> Any:
    """Return the `Storage` of a job that is small enough to need no stores, or None."""
    held = footprint.held_bytes(job.bound.problem, len(job.sampling.bins))
    with suppress(BudgetError), plan.as_a_whole():
        if held <= min(_IN_MEMORY_BYTES, here.memory / 2):
            digest = job.digest(survey_job(survey, job.sampling, recording), job.everything[1])
            return InMemory(job, survey, here, digest)
    return None
