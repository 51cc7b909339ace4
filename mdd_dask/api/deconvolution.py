"""Deconvolution as lazy xarray Datasets."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from mdd_dask.api import summary
from mdd_dask.api.keywords import takes
from mdd_dask.backend.runtime import machine, plan
from mdd_dask.backend.runtime.execute import cluster_progress, local_progress
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import InputError
from mdd_dask.io.location import Location
from mdd_dask.io.stores.output import TRACE_KINDS
from mdd_dask.io.stores.store import Store, read_attributes
from mdd_dask.io.stores.variables import in_order
from mdd_dask.options.requests import Deconvolve, OpenSolution
from mdd_dask.options.shaping import Shaping
from mdd_dask.options.values import PathLike
from mdd_dask.pipeline import lazy, route
from mdd_dask.pipeline.export import opened_solution
from mdd_dask.pipeline.nodes import lazy as of_nodes
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.nodes.read import job_of, open_nodes
from mdd_dask.pipeline.receivers import line
from mdd_dask.pipeline.receivers.assemble import View
from mdd_dask.pipeline.receivers.read import open_job
from mdd_dask.pipeline.receivers.storage import InMemory
from mdd_dask.qc import verdict
from mdd_dask.survey.recording import Recording


@takes(Deconvolve)
def deconvolve(request: Deconvolve) -> xr.Dataset:
    """Return the reflection response R below the receivers, lazily and in true amplitude.

        up[s, j] = dt * sum_i weight[i] * down[s, i] (*) R[i, j]

    Nothing is solved until the result is computed, on whichever Dask scheduler is then active.
    The result holds `reflectivity` (receiver, virtual_source, time), the `rank`, `residual` and
    `bytes` at each frequency, and the `damping` and `band` that were used. Its attributes are the
    options.
    """
    here = machine.with_device(request.device, machine.current(request.memory))
    shaping = request.part(Shaping)
    if isinstance(opened := route.open_input(request), Recording):
        nodes = open_nodes(request, opened, lazily=True)
        return of_nodes.solving_dataset(nodes, job_of(request, nodes.survey), here, shaping)
    survey, job, _, preview = open_job(request, opened, lazily=True)
    with plan.as_a_whole():
        storage = InMemory(line.with_steps(job), survey, here, narrow=preview)
    view = View.of(storage.about, request.device, shaping)
    return lazy.solving_dataset(storage, line.factors(storage), view)


@takes(OpenSolution)
def open_solution(request: OpenSolution) -> xr.Dataset:
    """Open the factors that `solve` stored, as a lazy result like that of `deconvolve`."""
    here = machine.with_device(request.device, machine.current(request.memory))
    location, shaping = Location.of(request.path, request.storage_options), request.part(Shaping)
    result = _stored(location, request.device, shaping, request.virtual_sources, here)
    verdict.announce(verdict.of(result.attrs, summary.small(result)))
    return result


def _stored(
    location: Location, device: str, shaping: Shaping, virtual_sources: Any, here: Machine
) -> xr.Dataset:
    view, opened = opened_solution(location, device, shaping, virtual_sources)
    if isinstance(view, NodeView):
        return of_nodes.stored_dataset(opened(), view)
    return lazy.stored_dataset(opened(), view, here)


def open_zarr(location: Location) -> xr.Dataset:
    options = None if location.local else dict(location.options) or None
    found = xr.open_zarr(location.url, consolidated=False, storage_options=options)
    return found[in_order(found.data_vars)]


def open_result(path: PathLike, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a finished .zarr result or solution lazily, with the variables that matter first."""
    if not isinstance(path, str | os.PathLike):
        raise InputError("Pass the name of a .zarr result or solution.")
    location = Location.of(path, storage_options)
    if location.suffix in TRACE_KINDS:
        raise InputError(
            f"This needs a .zarr result, and {location} holds only traces. Write a .zarr result "
            "and export that, or pass report (--report) to run."
        )
    if (read_attributes(location) or {}).get("mdd_dask_store") == "solution":
        return _stored(location, "cpu", Shaping(), None, machine.current(None))
    Store(location, "result").open()
    return open_zarr(location)


def compute(result: Any) -> Any:
    """Compute a lazy Dataset or DataArray with a progress bar, on the active scheduler."""
    if not (client := machine.active_client()):
        with local_progress("deconvolve", shown=True):
            return result.compute()
    from distributed import futures_of

    names = set(getattr(result.__dask_graph__(), "layers", ()))
    result = result.persist()
    cluster_progress("deconvolve", client, names, set(futures_of(result)))
    return result.compute()
