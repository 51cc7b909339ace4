"""The option `calibration`: a user's tables, as the prior of a survey on either route."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.calibration.by_node import sail_lines
from mdd_dask.calibration.model.parameters import Calibration
from mdd_dask.io.calibration import folder, reading
from mdd_dask.io.calibration.register import Register
from mdd_dask.io.location import Location
from mdd_dask.io.stores.store import job_id
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.corrections import clocks
from mdd_dask.survey.recording import Layout, Packed
from mdd_dask.survey.shot_log import ShotLog, clock_terms


def of_layout(layout: Layout, velocity: float | None) -> Register:
    """Return the register of a survey that is solved over its shots."""
    axes, terms = layout.along(np.eye(2)).T, clock_terms(layout.log, layout.along(layout.shots))
    stated = layout.nodes, layout.numbers, layout.shots, layout.log
    return Register(*stated, sail_lines.numbers(layout), axes, terms, velocity)


def of_acquisition(known: Acquisition) -> Register:
    """Return the register of a survey that is solved over its receivers."""
    geometry, counted = known.geometry, np.arange(known.sources)
    nodes, shots = geometry.receivers, geometry.sources
    numbers = np.arange(len(nodes)) + 1 if geometry.numbers is None else geometry.numbers
    log, lines = geometry.log or ShotLog.blank(counted + 1), np.ones(known.sources, int)
    if shots is None:
        shots = np.full((known.sources, 2), np.nan)
    else:
        unknown, members = np.full(len(nodes), np.nan), [Packed.of(counted)] * len(nodes)
        lines = sail_lines.numbers(Layout(nodes, shots, members, numbers, unknown, unknown, log))
    terms = clocks.shares(known).T
    return Register(nodes, numbers, shots, log, lines, known.frame, terms, known.water.velocity)


def _folder(request: Any) -> Location:
    return Location.of(request.calibration, request.storage_options)


def require_tables(request: Any) -> None:
    """Refuse a wrong folder before the input is opened, which may take long."""
    if request.calibration is not None:
        folder.names_in(_folder(request))


def read(request: Any, register: Register) -> tuple[Calibration, dict[str, str]]:
    """Return the prior, and the attributes that tell of it and bind a job to its content."""
    prior, words = reading.prior_of(_folder(request), register)
    firing = prior.firing
    assert firing is not None
    parts = prior.nodes, firing.shots, firing.lines, firing.guns
    # The sign of a NaN or of a zero says nothing.
    values = [np.nan_to_num(each, nan=np.inf) + 0.0 for p in parts for each in vars(p).values()]
    shared = replace(prior, nodes=prior.nodes[:0]).to_json()
    return prior, {"tables": words, "tables_digest": job_id(shared, *values)}
