"""The calibration of a survey alone, as tables to check, edit and apply."""

from dataclasses import fields
from functools import cache, partial

from mdd_dask.api.keywords import takes
from mdd_dask.api.performing import Found, Outcome, Planning, Stage, output, perform
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.calibration.folder import RECORD, Destination
from mdd_dask.io.calibration.writing import files_of
from mdd_dask.io.location import Location
from mdd_dask.io.stores.guard import protect_inputs, protect_second_input
from mdd_dask.options.requests import Calibrate, Run
from mdd_dask.pipeline import calibrating, route
from mdd_dask.pipeline.sharing import input_files


@takes(Calibrate)
def calibrate(request: Calibrate) -> Outcome:
    """Write what `run` would find of the water, the nodes and the shots, as CSV tables in `out`.

    The option `calibration` applies such tables, to this survey or to another part of it.
    """
    target = output(request, request.out, request.p, request.vz)
    if request.vz is None and not (target / RECORD).exists():
        protect_second_input(target, "tables")
    if request.calibration is not None:
        protect_inputs(target, request.calibration)
    scratch = output(request, target.beside(".work").url, request.p, request.vz)
    return perform(request, partial(_planning, request, target, scratch), target, scratch=scratch)


def _planning(request: Calibrate, target: Location, scratch: Location) -> Planning:
    given = {each.name: getattr(request, each.name) for each in fields(request) if each.kw_only}
    run = Run(request.p, request.vz, request.out, **given)
    opened = route.open_input(run)
    planner = calibrating.planner(run, opened, scratch)

    def planned(here: Machine) -> Stage:
        stage = planner(here)
        tables, done = Destination.of(target, stage.job, request.overwrite), cache(stage.run)

        def work() -> bool:
            if not tables.finished:
                found = calibrating.left_open(done()[0], request.steps(pz=True))
                tables.write(files_of(found, stage.register))
            return not tables.finished

        def found() -> Found | None:
            return None if tables.finished else (stage.attributes, done()[1])

        stores = [each.store.location for each in stage.destinations]
        return Stage(stage.steps, work, input_files(opened), stores, (), stage.destinations, found)

    return planned
