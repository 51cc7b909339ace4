"""The stages that work through stores, and the whole job. Each can be repeated to resume it."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

from mdd_dask.api import summary
from mdd_dask.api.keywords import takes
from mdd_dask.conditioning.model.water import VELOCITY
from mdd_dask.errors import BudgetError, InputError, log
from mdd_dask.io.common import tables
from mdd_dask.io.location import Location
from mdd_dask.io.stores.chunks import METADATA
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.guard import protect_inputs, protect_second_input
from mdd_dask.io.stores.node_store import in_rings
from mdd_dask.io.stores.output import output_kind, store_of
from mdd_dask.io.stores.solution_store import SolutionStore
from mdd_dask.io.stores.store import Store, read_attributes
from mdd_dask.io.stores.survey_store import SurveyStore, survey_job
from mdd_dask.options import requests
from mdd_dask.options.band import Band
from mdd_dask.options.conditioning import Conditioning
from mdd_dask.options.reading import option
from mdd_dask.options.running import Running
from mdd_dask.options.shaping import Shaping
from mdd_dask.options.values import PathLike
from mdd_dask.pipeline import footprint, line, record, route
from mdd_dask.pipeline.assemble import View, indices
from mdd_dask.pipeline.convert import ResultView
from mdd_dask.pipeline.export import Export, opened_solution
from mdd_dask.pipeline.ingest import Ingest
from mdd_dask.pipeline.job import Job, Solution
from mdd_dask.pipeline.keeping import InMemory, Keeping
from mdd_dask.pipeline.nodes import read as nodes
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.nodes.job import FIXED
from mdd_dask.pipeline.nodes.stored import Compressed, Compression, Solving
from mdd_dask.pipeline.preview import settle
from mdd_dask.pipeline.read import acquisition_of, job_of, open_job, read_survey, recording_of
from mdd_dask.pipeline.sharing import input_files, require_shared
from mdd_dask.pipeline.stored import InStores
from mdd_dask.quality import verdict
from mdd_dask.runtime import machine, plan, tally
from mdd_dask.runtime.machine import Machine
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import Survey

# A job that holds more than this goes through stores, so that a kill loses little.
_IN_MEMORY_BYTES = 10**9
# Nodes under a carpet are read one by one, so a stored chunk holds few of them.
_PATCH = 16


def connect(running: Running) -> Any:
    return machine.connect(running.memory, running.scheduler, running.workers, running.dry_run)


def output(running: Running, path: PathLike, *inputs: Any) -> Location:
    """Return where to write, unless that would replace one of `inputs` or become part of it."""
    target = Location.of(path, running.storage_options)
    protect_inputs(target, *inputs)
    return target


def output_of_pair(
    running: Running, path: PathLike, kind: str, first: Any, second: Any
) -> Location:
    """Return where to write the `kind` of output that two inputs give, or the `first` alone."""
    target = output(running, path, first, second)
    if second is None:
        protect_second_input(target, kind)
    return target


@contextmanager
def claimed(request: Running, *outputs: Location | None) -> Iterator[None]:
    """Keep other commands off `outputs`, and refuse at once those that cannot be written."""
    with ExitStack() as stack:
        for each in () if request.dry_run else filter(None, outputs):
            stack.enter_context(claim(each, record.command(request), request.overwrite))
        yield


def _shaping(request: requests.Run | requests.Export) -> Shaping:
    """Return the options that shape the output, with a wavelet's file read."""
    shaping = request.part(Shaping)
    if not isinstance(shaping.wavelet, str | os.PathLike):
        return shaping
    location = Location.of(shaping.wavelet, request.storage_options)
    return replace(shaping, wavelet=tables.wavelet(location))


@dataclass(frozen=True)
class Outcome:
    """What a stage planned and did. `worked` is False after a dry run or a finished repeat."""

    plan: plan.Plan
    worked: bool
    summary: str

    def __repr__(self) -> str:
        return self.summary


def outcome(
    steps: list[plan.Step],
    here: Machine,
    worked: bool | None,
    where: Location,
    began: float,
    found: tuple[dict[str, Any], dict[str, Any]] | None = None,
) -> Outcome:
    planned = plan.Plan(tuple(steps), replace(here, client=None))
    if worked is None:
        return Outcome(planned, False, repr(planned))
    detail = summary.describe(*found) if found else ""
    if found and "rank" in found[1]:
        verdict.announce(verdict.of(found[0], summary.small(found[1])))
    elif not worked and (said := summary.stated(where).get("verdict")):
        detail = f"verdict   {said}"
        verdict.announce(verdict.Verdict(*said.split(": ", 1)))
    closing = f"Wrote {where} in {time.perf_counter() - began:.1f} s."
    closing = closing if worked else f"{where} is already complete: nothing to do."
    return Outcome(planned, worked, f"{detail}\n{closing}".lstrip())


def _found(solution: Solution | None) -> tuple[dict[str, Any], dict[str, Any]] | None:
    return (solution.about.attributes, solution.report) if solution else None


@takes(requests.Ingest)
def ingest(request: requests.Ingest) -> Outcome:
    """Transform both fields into the survey store `survey`, which many solves can reuse."""
    target = output_of_pair(request, request.survey, "survey", request.down, request.up)
    with claimed(request, target):
        return _ingest(request, target)


def _ingest(request: requests.Ingest, target: Location) -> Outcome:
    began, band = time.perf_counter(), request.part(Band)
    opened, patch = route.open_input(request), math.inf
    if isinstance(opened, Recording):
        layout = opened.layout
        if layout.fill < FIXED or len(layout.nodes) < 3 or request.narrowing:
            return _compress(request, nodes.open_nodes(request, opened), target, began)
        # A fixed spread stays whole, so that any method can solve it.
        opened, patch = read_survey(request, request.memory, announce=False), _PATCH
        band = nodes.padded(
            band, Sampling.of(opened, band), layout, request.water_velocity or VELOCITY
        )
    sampling, recording = Sampling.of(opened, band), recording_of(opened, request)
    sources = opened.down.samples.shape[0]
    known = acquisition_of(request, opened.geometry, sources, sampling, recording)
    sampling = settle(opened, sampling, band, known)
    with connect(request) as here:
        stage = Ingest.of(
            opened,
            sampling,
            recording,
            record.of_survey(request, opened),
            target,
            here,
            request.overwrite,
            patch,
        )
        if request.dry_run:
            return outcome([stage.step], here, None, target, began)
        require_shared(here, input_files(opened), target)
        with tally.shown(here, [stage.step]):
            worked = stage.run(here, request.progress) > 0 or stage.destination.staged
        stage.destination.publish()
        return outcome([stage.step], here, worked, target, began)


def _compress(
    request: requests.Ingest, opened: nodes.Opened, target: Location, began: float
) -> Outcome:
    with connect(request) as here:
        stage = Compression(opened, target, here, request)
        if request.dry_run:
            return outcome(stage.steps, here, None, target, began)
        require_shared(here, input_files(opened.recording), target)
        with tally.shown(here, stage.steps):
            stage.run()
        stage.destination.publish()
        return outcome(stage.steps, here, stage.worked or stage.destination.staged, target, began)


def _solve_nodes(
    request: requests.Solve, source: Location, opened: nodes.Opened | None, target: Location
) -> Outcome:
    """Solve a survey store of rings, or one of spectra that is `opened` and first compressed."""
    began, page, work = time.perf_counter(), _page(request), target.beside(".work")
    with claimed(request, target, page), connect(request) as here:
        machine.require_device(request.device, here)
        with plan.as_a_whole():
            first = Compression(opened, work, here, request) if opened else Compressed(source)
            job = nodes.job_of(request, first.survey, record.given(request))
            stage = Solving(job, first, target, here, request)
        if request.dry_run:
            return outcome(stage.steps, here, None, target, began)
        require_shared(here, [source / METADATA], target)
        with tally.shown(here, stage.steps):
            stage.run()
        stage.destination.publish()
        if isinstance(first, Compression):
            first.destination.delete()
        view, solved = opened_solution(target, "cpu", Shaping(), None)
        _report(page, view, solved())
        worked = stage.worked or stage.destination.staged
        return outcome(stage.steps, here, worked, target, began, _found(solved()))


@takes(requests.Solve)
def solve(request: requests.Solve) -> Outcome:
    """Solve an ingested `survey`, or a part of its band, and keep the factors in `solution`."""
    began, band = time.perf_counter(), request.part(Band)
    source = Location.of(request.survey, request.storage_options)
    target = output(request, request.solution, request.survey)
    if in_rings(source):
        for name in record.given(request.part(Conditioning)) | record.given(band):
            raise InputError(
                f"{option(name)} was settled when {source} was calibrated and compressed. Leave it "
                "out, or pass it to run, which keeps both stores if it is given work (--work)."
            )
        return _solve_nodes(request, source, None, target)
    stored = SurveyStore.open(source)
    geometry, sampling = stored.geometry, stored.sampling.within(band)
    if sampling.dt and (band.fmax or 0) > stored.sampling.frequencies[-1] + sampling.axis[1]:
        raise InputError(
            f"fmax={band.fmax} lies above the ingested band, which ends at "
            f"{stored.sampling.frequencies[-1]:g} Hz. Lower it, or ingest with that fmax."
        )
    sources, recording = stored.fields["down"].array.shape[2], stored.recording
    if route.placed(request, geometry):
        spread = nodes.of_store(stored)
        if route.over_shots(request, spread.layout, spread.pz):
            return _solve_nodes(
                request, source, nodes.open_ingested(request, stored, spread, sampling), target
            )
    virtuals = indices(request.virtual_sources, len(geometry.virtual_sources))
    more = sampling, stored.notes, recording
    job = job_of(request, geometry.for_virtuals(virtuals), sources, *more)
    options = stored.record.get("given", {}) | record.given(request)
    job = replace(job, record=stored.record | {"given": options})
    page = _page(request)
    with claimed(request, target, page), connect(request) as here:
        machine.require_device(request.device, here)
        with plan.as_a_whole():
            keeping = InStores(line.with_steps(job), stored, virtuals, target, here, request)
        if request.dry_run:
            return outcome(keeping.steps, here, None, target, began)
        require_shared(here, [source / METADATA], target)
        with tally.shown(here, keeping.steps):
            solution = line.factors(keeping)
        keeping.destination.publish()
        if staged := keeping.destination.staged:
            solution = solution._replace(chunks=SolutionStore.open(target).chunks())
        _report(page, View.of(solution.about, "cpu", Shaping()), solution)
        worked = keeping.worked or staged
        return outcome(keeping.steps, here, worked, target, began, _found(solution))


@takes(requests.Export)
def export(request: requests.Export) -> Outcome:
    """Assemble gathers from the factors in `solution`, and write them to `out`.

    `solution` may also be a Zarr result, whose gathers are then converted.
    """
    began = time.perf_counter()
    source = Location.of(request.solution, request.storage_options)
    target = output(request, request.out, request.solution)
    (view, opened), page = _exported(request, source), _page(request)
    with claimed(request, target, page), connect(request) as here:
        machine.require_device(request.device, here)
        with plan.as_a_whole():
            stage = Export.of(view, target, here, request.overwrite, request.byte_order)
        if request.dry_run:
            return outcome([stage.step], here, None, target, began)
        require_shared(here, [source / METADATA], store_of(target))
        solution = opened()
        with tally.shown(here, [stage.step]):
            worked = line.write(stage, lambda: solution, here, request) is not None
        _report(page, view, solution)
        return outcome(
            [stage.step], here, worked, target, began, (view.attributes, solution.report)
        )


def _exported(request: requests.Export, source: Location) -> tuple[Any, Callable[[], Solution]]:
    """Return the view of a solution or a result, and what reads the rest of it."""
    cut = _shaping(request), request.virtual_sources
    if (read_attributes(source) or {}).get("mdd_dask_store") != "result":
        return opened_solution(source, request.device, *cut)
    if request.device != "cpu":
        raise InputError(f"device does not apply: {source} is assembled already. Leave it out.")
    result: Any = ResultView.of(Store(source, "result"), *cut)
    return result, lambda: Solution(result, (), result.report())


def _page(request: requests.Reporting) -> Location | None:
    if request.report is None:
        return None
    from mdd_dask.api.reporting import destination

    return destination(request.report, request.part(Running).storage_options)


def _report(page: Location | None, view: Any, solution: Solution) -> None:
    if page:
        from mdd_dask.api.reporting import write_solved

        write_solved(view, solution, page)
        log.info("The report is in %s.", page)


@takes(requests.Run)
def run(request: requests.Run) -> Outcome:
    """Do the whole job, from wavefields to the gathers `out`.

    A small job stays in memory. Any other keeps its stores in `out` + ".work" until it succeeds,
    or for good in the folder `work`.
    """
    down, up, work = request.down, request.up, request.work
    target = output_of_pair(request, request.out, "result", down, up)
    output_kind(target, request.byte_order)
    page = _page(request)
    temporary = target.beside(".work")
    folder = temporary if work is None else Location.of(work, request.storage_options)
    if work is not None and folder.real == temporary.real:
        raise InputError(f"{temporary} is the name for stores that are deleted. Choose another.")
    stores = [output(request, (folder / f"{n}.zarr").url, down, up) for n in ("survey", "solution")]
    try:
        with claimed(request, target, page, *(() if work is None else stores)):
            return _run(request, target, page, folder, stores)
    finally:
        if not request.dry_run:
            folder.prune()


def _run(
    request: requests.Run,
    target: Location,
    page: Location | None,
    folder: Location,
    stores: list[Location],
) -> Outcome:
    began, work = time.perf_counter(), request.work
    opened = route.open_input(request)
    planning = _over_shots if isinstance(opened, Recording) else _over_receivers
    plan_on = planning(request, opened, stores)  # type: ignore[arg-type]
    with connect(request) as here:
        machine.require_device(request.device, here)
        with plan.as_a_whole():
            steps, view, solve, room, destinations = plan_on(
                here, work is not None or folder.exists()
            )
            last = Export.of(
                view, target, room, request.overwrite, request.byte_order, not destinations
            )
        if request.dry_run:
            return outcome([*steps, last.step], here, None, target, began)
        require_shared(here, input_files(opened), store_of(target), *stores)
        solved = cache(solve)
        with tally.shown(here, [*steps, last.step]):
            solution = line.write(last, solved, here, request)
        if page and not solution and target.suffix == ".zarr":
            finished, stored = _exported(requests.Export(target.url, ""), target)
            _report(page, finished, stored())
        elif page:
            _report(page, view, solved())
        for each in destinations:
            if work is None:
                each.delete()
            else:
                each.publish()
        return outcome([*steps, last.step], here, bool(solution), target, began, _found(solution))


class _Planned(NamedTuple):
    """The `steps` that `solve` takes, the `room` that they leave, and their stores."""

    steps: list[plan.Step]
    view: Any
    solve: Callable[[], Solution]
    room: Machine
    destinations: list[Destination]


# Plans on a machine, and is told whether the job must go through stores.
_Planning = Callable[[Machine, bool], _Planned]


def _over_shots(request: requests.Run, recording: Recording, stores: list[Location]) -> _Planning:
    opened = nodes.open_nodes(request, recording)
    job = nodes.job_of(request, opened.survey)

    def planned(here: Machine, _: bool) -> _Planned:
        first = Compression(opened, stores[0], here, request)
        stage, view = (
            Solving(job, first, stores[1], here, request),
            NodeView.of(job, _shaping(request)),
        )
        return _Planned(stage.steps, view, stage.run, here, [first.destination, stage.destination])

    return planned


def _over_receivers(request: requests.Run, opened: Survey, stores: list[Location]) -> _Planning:
    survey, job, recording, _ = open_job(request, opened)
    job = line.with_steps(job)

    def planned(here: Machine, staged: bool) -> _Planned:
        destinations = []
        staged = staged or bool(here.client or request.workers)
        if staged or not (keeping := _in_memory(job, survey, recording, here)):
            first = Ingest.of(
                survey, job.sampling, recording, job.record, stores[0], here, request.overwrite
            )
            keeping = InStores(job, first, job.everything[1], stores[1], here, request)
            destinations = [first.destination, keeping.destination]

        def solve() -> Solution:
            return keeping.computed(line.factors(keeping), request.progress)

        view = View.of(keeping.about, request.device, _shaping(request))
        return _Planned(keeping.steps, view, solve, keeping.machine, destinations)

    return planned


def _in_memory(
    job: Job, survey: Survey, recording: dict[str, Any], here: Machine
) -> Keeping | None:
    """Return the plan of a job that is small enough to need no stores."""
    held = footprint.held_bytes(job.bound.problem, len(job.sampling.bins))
    with suppress(BudgetError), plan.as_a_whole():
        if held <= min(_IN_MEMORY_BYTES, here.memory / 2):
            digest = job.digest(survey_job(survey, job.sampling, recording), job.everything[1])
            return InMemory(job, survey, here, digest)
    return None
