"""Hand the trace headers of the input on, from each stage's store to the next."""

import os
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.location import Location
from mdd_dask.io.stores import migrations
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.headers import Headers, InputHeaders, StoredHeaders
from mdd_dask.io.stores.store import Store, read_attributes
from mdd_dask.options.reading import Reading
from mdd_dask.survey.recording import Recording
from mdd_dask.survey.wavefield import Survey


def of_input(request: Any, opened: Survey | Recording) -> Headers | None:
    """Return the headers of SEG-Y or SU input, or those that `separate` kept of it."""
    if found := InputHeaders.of(opened, request.part(Reading)):
        return found
    if not isinstance(request.down, str | os.PathLike):
        return None
    location = Location.of(request.down, request.storage_options)
    return of_store(location) if location.suffix == ".zarr" else None


def of_store(location: Location) -> Headers | None:
    return StoredHeaders.of(Store(location, ""))


def at_shots(attributes: dict[str, Any]) -> bool:
    """Return whether a result has a trace for each input trace."""
    return bool(attributes.get("gathers_at", "nodes") != "nodes")


def keep(
    headers: Headers | None, to: Destination, machine: Machine, nodes: np.ndarray | None = None
) -> None:
    """Add to a job's store what it lacks of the `headers`.

    It gets the gathers of the `nodes` at these positions, or of all. A store that an earlier
    release finished stays as it is.
    """
    if headers is None or (found := read_attributes(to.store.location) or {}).get("job") != to.job:
        return
    if migrations.predates_headers(found) and not StoredHeaders.of(to.store):
        return
    stations, target = headers.stations, StoredHeaders(to.store)
    if nodes is not None:
        own = headers.roster.find(nodes) if len(nodes) else None
        stations = stations[:0] if own is None else np.intersect1d(stations, own)
    target.begin(headers, stations)

    def unit(graph: Graph, run: range) -> Any:
        some = stations[run.start : run.stop]
        return graph.add("headers", target.keep, to.job, some, headers.unread(some))

    if len(stations):
        units = [partial(unit, run=run) for run in plan.chunks_of(len(stations), headers.together)]
        run_units("headers", units, machine.cores, machine, False)


def keep_stations(headers: Headers | None, to: Destination, machine: Machine) -> None:
    """Keep what gathers between stations need: the words of each."""
    keep(headers, to, machine, np.zeros((0, 2)))


def keep_for(view: Any, headers: Headers | None, to: Destination, machine: Machine) -> None:
    """Keep what the gathers of a `view` need."""
    if at_shots(view.attributes):
        keep(headers, to, machine, view.frame.virtuals)
    else:
        keep_stations(headers, to, machine)
