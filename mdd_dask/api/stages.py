"""The stages that work through stores, and the whole job. Each can be repeated to resume it."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from mdd_dask.api.keywords import takes
from mdd_dask.api.performing import Found, Outcome, Planning, Stage, output, output_of_pair, perform
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.errors import InputError, log
from mdd_dask.io.common import tables
from mdd_dask.io.location import Location
from mdd_dask.io.stores.chunks import METADATA
from mdd_dask.io.stores.node_store import in_rings
from mdd_dask.io.stores.output import of_node, output_kind, store_of
from mdd_dask.io.stores.solution_store import SolutionStore
from mdd_dask.io.stores.store import Store, read_attributes
from mdd_dask.io.stores.survey_store import SurveyStore
from mdd_dask.io.stores.variables import PAIR
from mdd_dask.options import requests
from mdd_dask.options.band import Band
from mdd_dask.options.conditioning import Conditioning
from mdd_dask.options.reading import option
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline import headers, planning, record, route
from mdd_dask.pipeline.convert import ResultView
from mdd_dask.pipeline.export import Export, opened_solution
from mdd_dask.pipeline.nodes import read as nodes
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.nodes.job import FIXED
from mdd_dask.pipeline.nodes.stored import Compressed, Compression, Solving
from mdd_dask.pipeline.preview import settle
from mdd_dask.pipeline.receivers import line
from mdd_dask.pipeline.receivers.assemble import View, indices
from mdd_dask.pipeline.receivers.ingest import Ingest
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.pipeline.receivers.read import acquisition_of, job_of, read_survey, recording_of
from mdd_dask.pipeline.receivers.stored import InStores
from mdd_dask.pipeline.sharing import input_files
from mdd_dask.pipeline.timelapse import planning as of_pair
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.recording import Recording

# Nodes under a carpet are read one by one, so a stored chunk holds few of them.
_PATCH = 16


def _shaping(request: requests.Run | requests.Export | requests.Timelapse) -> Shaping:
    """Return the options that shape the output, with a wavelet's file read."""
    shaping = request.part(Shaping)
    if not isinstance(shaping.wavelet, str | os.PathLike):
        return shaping
    location = Location.of(shaping.wavelet, request.storage_options)
    return replace(shaping, wavelet=tables.wavelet(location))


def _found(solution: Solution) -> Found:
    return solution.about.attributes, solution.report


@takes(requests.Ingest)
def ingest(request: requests.Ingest) -> Outcome:
    """Transform both fields into the survey store `survey`, which many solves can reuse."""
    target = output_of_pair(request, request.survey, "survey", request.down, request.up)
    return perform(request, partial(_ingesting, request, target), target)


def _ingesting(request: requests.Ingest, target: Location) -> Planning:
    band, opened, patch = request.part(Band), route.open_input(request), math.inf
    if isinstance(opened, Recording):
        layout = opened.layout
        if layout.fill < FIXED or len(layout.nodes) < 3 or request.narrowing:
            return partial(_compressing, request, nodes.open_nodes(request, opened), target)
        # A fixed spread stays whole, so that any method can solve it.
        opened, patch = read_survey(request, request.memory, announce=False), _PATCH
        band = nodes.padded(
            band, Sampling.of(opened, band), layout, request.water_velocity or VELOCITY
        )
    if request.calibration is not None:
        raise InputError(
            f"{option('calibration')} acts in the solve: this survey is stored as it was recorded. "
            "Pass it to solve."
        )
    sampling, recording = Sampling.of(opened, band), recording_of(opened, request)
    sources = opened.down.samples.shape[0]
    known = acquisition_of(request, opened.geometry, sources, sampling, recording)
    sampling = settle(opened, sampling, band, replace(known, solved=True))
    made = opened, sampling, recording, record.of_survey(request, opened), target

    def planned(here: Machine) -> Stage:
        stage = Ingest.of(*made, here, request.overwrite, patch)

        def work() -> bool:
            blocks = stage.run(here, request.progress)
            headers.keep(headers.of_input(request, opened), stage.destination, here)
            return blocks > 0

        return Stage([stage.step], work, input_files(opened), [target], [stage.destination])

    return planned


def _compressing(
    request: requests.Ingest, opened: nodes.Opened, target: Location, here: Machine
) -> Stage:
    stage, inputs = Compression(opened, target, here, request), input_files(opened.recording)

    def work() -> bool:
        stage.run()
        headers.keep(headers.of_input(request, opened.recording), stage.destination, here)
        return stage.worked

    return Stage(stage.steps, work, inputs, [target], [stage.destination])


@takes(requests.Solve)
def solve(request: requests.Solve) -> Outcome:
    """Solve an ingested `survey`, or a part of its band, and keep the factors in `solution`."""
    source = Location.of(request.survey, request.storage_options)
    target, page = output(request, request.solution, request.survey), _page(request)
    return perform(request, partial(_solving, request, source, target, page), target, page)


def _solving(
    request: requests.Solve, source: Location, target: Location, page: Location | None
) -> Planning:
    band, by_node = request.part(Band), partial(_solving_nodes, request, source, target, page)
    if in_rings(source):
        for name in record.given(request.part(Conditioning)) | record.given(band):
            raise InputError(
                f"{option(name)} was settled when {source} was calibrated and compressed. Leave it "
                "out, or pass it to run, which keeps both stores if it is given work (--work)."
            )
        return partial(by_node, None)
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
            return partial(by_node, nodes.open_ingested(request, stored, spread, sampling))
    virtuals = indices(request.virtual_sources, len(geometry.virtual_sources))
    more = sampling, stored.notes, recording
    job = job_of(request, geometry.for_virtuals(virtuals), sources, *more)
    options = stored.record.get("given", {}) | record.given(request)
    job = replace(job, record=stored.record | {"given": options})

    def planned(here: Machine) -> Stage:
        storage = InStores(line.with_steps(job), stored, virtuals, target, here, request)
        solved = cache(partial(line.factors, storage))

        def work() -> bool:
            solved()
            headers.keep_stations(headers.of_store(source), storage.destination, here)
            return storage.worked

        def found() -> Found:
            solution = solved()
            if storage.destination.staged:
                solution = solution._replace(chunks=SolutionStore.open(target).chunks())
            _report(request, page, View.of(solution.about, "cpu", Shaping()), solution)
            return _found(solution)

        files = [source / METADATA], [target]
        return Stage(storage.steps, work, *files, [storage.destination], found=found)

    return planned


def _solving_nodes(
    request: requests.Solve,
    source: Location,
    target: Location,
    page: Location | None,
    opened: nodes.Opened | None,
    here: Machine,
) -> Stage:
    """Solve a survey store of rings, or one of spectra that is `opened` and first compressed."""
    work = target.beside(".work")
    first = Compression(opened, work, here, request) if opened else Compressed(source)
    job = nodes.job_of(request, first.survey, record.given(request))
    stage = Solving(job, first, target, here, request)

    def solving() -> bool:
        view = NodeView.of(stage.run().about, Shaping())
        headers.keep_for(view, headers.of_store(source), stage.destination, here)
        return stage.worked

    def found() -> Found:
        view, solved = opened_solution(target, "cpu", Shaping(), None)
        _report(request, page, view, solved())
        return _found(solved())

    spent = [first.destination] if isinstance(first, Compression) else []
    files = [source / METADATA], [target]
    return Stage(stage.steps, solving, *files, [stage.destination], spent, found)


@takes(requests.Export)
def export(request: requests.Export) -> Outcome:
    """Assemble gathers from the factors in `solution`, and write them to `out`.

    `solution` may also be a Zarr result, whose gathers are then converted.
    """
    source = Location.of(request.solution, request.storage_options)
    target = output(request, request.out, request.solution)
    (view, opened), page = _exported(request, source), _page(request)
    solved = cache(opened)

    def planned(here: Machine) -> Stage:
        how: Any = {"per_node": request.per_node, "headers": headers.of_store(source)}
        stage = Export.of(view, target, here, request.overwrite, request.byte_order, **how)

        def work() -> bool:
            return line.write(stage, solved, here, request) is not None

        def found() -> Found:
            _report(request, page, view, solved())
            return view.attributes, solved().report

        return Stage([stage.step], work, [source / METADATA], [store_of(target)], found=found)

    return perform(request, lambda: planned, _named(request, target), page)


def _named(request: Shaping, target: Location) -> Location:
    """Return the name under which an output is claimed and reported."""
    output_kind(target, request.byte_order, request.per_node)
    return of_node(target) if request.per_node else target


def _exported(request: requests.Export, source: Location) -> tuple[Any, Callable[[], Solution]]:
    """Return the view of a solution or a result, and what reads the rest of it."""
    cut = _shaping(request), request.virtual_sources
    found = read_attributes(source) or {}
    if found and request.variable and "difference" not in found["arrays"]:
        raise InputError(
            f"{option('variable')} applies to a result of timelapse, and {source} is none. Leave "
            "it out."
        )
    if found.get("mdd_dask_store") != "result":
        return opened_solution(source, request.device, *cut)
    if request.device != "cpu":
        raise InputError(f"device does not apply: {source} is assembled already. Leave it out.")
    result: Any = ResultView.of(Store(source, "result"), *cut, request.variable)
    return result, lambda: Solution(result, (), result.report())


def _page(request: requests.Reporting) -> Location | None:
    if request.report is None:
        return None
    from mdd_dask.api.reporting import destination

    return destination(request.report, request)


def _report(request: Any, page: Location | None, view: Any, solution: Solution) -> None:
    if page:
        from mdd_dask.api.reporting import write_solved

        write_solved(view, solution, page, request)
        log.info("The report is in %s.", page)


def _work_folder(request: requests.Run | requests.Timelapse, target: Location) -> Location:
    temporary, work = target.beside(".work"), request.work
    folder = temporary if work is None else Location.of(work, request.storage_options)
    if work is not None and folder.real == temporary.real:
        raise InputError(f"{temporary} is the name for stores that are deleted. Choose another.")
    return folder


@takes(requests.Run)
def run(request: requests.Run) -> Outcome:
    """Do the whole job, from wavefields to the gathers `out`.

    A small job stays in memory. Any other keeps its stores in `out` + ".work" until it succeeds,
    or for good in the folder `work`.
    """
    down, up, work = request.down, request.up, request.work
    target = output_of_pair(request, request.out, "result", down, up)
    named = _named(request, target)
    page, folder = _page(request), _work_folder(request, target)
    stores = [output(request, (folder / f"{n}.zarr").url, down, up) for n in ("survey", "solution")]
    prepare = partial(_running, request, target, page, folder, stores)
    return perform(request, prepare, named, page, *(() if work is None else stores), scratch=folder)


def _running(
    request: requests.Run,
    target: Location,
    page: Location | None,
    folder: Location,
    stores: list[Location],
) -> Planning:
    opened, keep = route.open_input(request), request.work is not None
    planner = planning.planner(request, opened, stores, _shaping(request))
    carried = headers.of_input(request, opened)

    def planned(here: Machine) -> Stage:
        steps, view, solve, room, destinations = planner(here, keep or folder.exists())
        how = request.overwrite, request.byte_order, not destinations
        last = Export.of(view, target, room, *how, per_node=request.per_node, headers=carried)

        @cache
        def solved() -> Solution:
            solution = solve()
            if keep:
                headers.keep(carried, destinations[0], here)
                headers.keep_for(view, carried, destinations[1], here)
            return solution

        written = cache(partial(line.write, last, solved, here, request))

        def work() -> bool:
            # The report may need the stores, which go when the work is done.
            if page and not written() and target.suffix == ".zarr":
                finished, stored = _exported(requests.Export(target.url, ""), target)
                _report(request, page, finished, stored())
            elif page:
                _report(request, page, view, solved())
            return bool(written())

        def found() -> Found | None:
            return _found(solved()) if written() else None

        files = input_files(opened), [store_of(target), *stores]
        fates = (destinations, []) if keep else ([], destinations)
        return Stage([*steps, last.step], work, *files, *fates, found)

    return planned


@takes(requests.Timelapse)
def timelapse(request: requests.Timelapse) -> Outcome:
    """Solve a `baseline` and a `monitor` survey alike, and write both and their difference.

    Each is calibrated alone. They share one band and one damping, and both results lie where the
    baseline's does. The stores stay in `out` + ".work" until it succeeds, or for good in `work`.
    """
    runs = request.runs()
    inputs = [each for one in runs for each in (one.down, one.up)]
    target, page = output(request, request.out, *inputs), _page(request)
    if target.suffix != ".zarr":
        raise InputError(
            f"{target} would hold three sets of gathers, so its name must end in .zarr. Then "
            "`mdd-dask export` writes any of them as SEG-Y."
        )
    output_kind(target, request.byte_order, request.per_node)
    folder = _work_folder(request, target)
    names = [f"{one}-{kind}.zarr" for one in PAIR[:2] for kind in ("survey", "solution")]
    stores = [output(request, (folder / name).url, *inputs) for name in names]
    prepare, kept = partial(_pairing, request, target, page, stores), stores * bool(request.work)
    return perform(request, prepare, target, page, *kept, scratch=folder)


def _pairing(
    request: requests.Timelapse, target: Location, page: Location | None, stores: list[Location]
) -> Planning:
    planner, inputs, carried = of_pair.planner(request, stores, _shaping(request))

    def planned(here: Machine) -> Stage:
        steps, view, solve, room, destinations = planner(here)
        last = Export.of(view, target, room, request.overwrite, headers=carried)

        def work() -> bool:
            return line.write(last, solve, here, request) is not None

        def found() -> Found:
            finished, stored = _exported(requests.Export(target.url, ""), target)
            _report(request, page, finished, solution := stored())
            return finished.attributes, solution.report

        fates = ([], destinations) if request.work is None else (destinations, [])
        return Stage([*steps, last.step], work, inputs, [target, *stores], *fates, found)

    return planned
