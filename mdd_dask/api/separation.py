"""The downgoing and upgoing fields themselves, from pressure and vertical velocity."""

from dataclasses import fields as fields_of
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from mdd_dask.api.deconvolution import open_zarr
from mdd_dask.api.keywords import takes
from mdd_dask.api.performing import Found, Outcome, Planning, Stage, output, output_of_pair, perform
from mdd_dask.backend.runtime import machine, plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.destination import Destination
from mdd_dask.options.conditioning import OF_PZ, STEPS, WATER
from mdd_dask.options.reading import option
from mdd_dask.options.requests import Deconvolve, Separate
from mdd_dask.pipeline import headers, lazy
from mdd_dask.pipeline.receivers import line
from mdd_dask.pipeline.receivers.ingest import Ingest
from mdd_dask.pipeline.receivers.pieces import InPieces
from mdd_dask.pipeline.receivers.read import open_job
from mdd_dask.pipeline.receivers.separate import Records, without_solve
from mdd_dask.pipeline.receivers.storage import InMemory
from mdd_dask.pipeline.sharing import input_files


def _request(request: Separate) -> Deconvolve:
    known = {f.name for f in fields_of(Deconvolve)} - {"fields"}
    given = {name: value for name, value in vars(request).items() if name in known}
    return Deconvolve(request.p, request.vz, fields="pz", **given)


def _as_recorded(request: Deconvolve) -> Deconvolve:
    """Short records break a convolution, but not the fields themselves."""
    return replace(request, skip=[*request.skipped, "records"]) if request.conditioning else request


def as_solved(request: Deconvolve, result: Any) -> Deconvolve:
    """Return `request` with the options of conditioning that made `result`, if it tells them."""
    if "conditioning" not in (saved := getattr(result, "attrs", {})):
        return request
    if ("tables" in saved) != (request.calibration is not None):
        raise InputError(
            f"This result was made {'with' if 'tables' in saved else 'without'} tables, and "
            f"{option('calibration')} must be given as it was then."
        )
    known = {name: saved[name] for name in (*WATER, "fields", "source_type") if name in saved}
    skip = set(STEPS) - {*saved["conditioning"].split(), "geophone"}
    return replace(request, skip=skip - set(() if "fields" in known else OF_PZ), **known)


def conditioned(request: Deconvolve) -> xr.Dataset:
    """Return the fields that a solve would see, lazily, on their own receivers."""
    survey, job, _, preview = open_job(_as_recorded(request), lazily=True, solved=False)
    here = machine.current(request.memory)
    with plan.as_a_whole():
        storage = InMemory(without_solve(job), survey, here, narrow=preview)
    return lazy.fields_dataset(storage, line.fields(storage), Records.of(job, survey))


@takes(Separate)
def separate(request: Separate) -> xr.Dataset:
    """Return `down` and `up` (source, receiver, time) in units of pressure, within the band.

        down, up = (p +- rho c vz / cos a) / 2,    a the angle of a plane wave from the vertical

    The fields are mended and the geophone is calibrated first, and the Dataset says how. It is
    lazy and works in memory. With `out`, it is written to that store, out of core, and opened.
    """
    if request.out is None:
        return conditioned(_request(request))
    if request.dry_run:
        raise InputError("A dry run has no fields to return. Use `mdd-dask separate --dry-run`.")
    write_separated(request)
    return open_zarr(Location.of(request.out, request.storage_options))


def write_separated(request: Separate) -> Outcome:
    """Write the fields to `out`, through stores beside it that go when it is finished."""
    assert request.out is not None
    inputs = request.p, request.vz
    target = output_of_pair(request, request.out, "fields", *inputs)
    if target.suffix != ".zarr":
        raise InputError(f"The name of the output {target} must end in .zarr.")
    folder = target.beside(".work")
    stores = [output(request, (folder / n).url, *inputs) for n in ("survey.zarr", "pieces")]
    return perform(request, partial(_writing, request, target, stores), target, scratch=folder)


def _writing(request: Separate, target: Location, stores: list[Location]) -> Planning:
    survey, job, recording, _ = open_job(asked := _as_recorded(_request(request)), solved=False)
    job, records = without_solve(job), Records.of(job, survey)

    def planned(here: Machine) -> Stage:
        first = Ingest.of(
            survey, job.sampling, recording, job.record, stores[0], here, request.overwrite
        )
        storage = InPieces(records, job, first, stores[1], here, request)
        last = Destination.of(target, "fields", storage.about.job, request.overwrite)

        def work() -> bool:
            if lacking := last.staged or not storage.is_finished(last.store):
                storage.write(line.fields(storage), last.store)
            headers.keep(headers.of_input(asked, survey), last, here)
            return lacking

        def found() -> Found:
            names = [name for name in last.home.open()["arrays"] if name not in ("down", "up")]
            return job.attributes, last.home.variables(names)

        files, spent = input_files(survey), [first.destination, storage.destination]
        return Stage(storage.steps, work, files, [target, *stores], [last], spent, found)

    return planned
