"""Decide whether a job is solved over its receivers, or over its carpet of shots."""

from typing import Any

import numpy as np

from mdd_dask.carpet.layout import Carpet, Layout
from mdd_dask.carpet.shots import Shots
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.spread import plane
from mdd_dask.errors import InputError
from mdd_dask.options.reading import option
from mdd_dask.options.requests import Deconvolve, Solve
from mdd_dask.options.solving import OVER_SHOTS
from mdd_dask.pipeline.assemble import indices
from mdd_dask.survey.positions import nearest

# A carpet has at least this many shots each way, and they fill this share of its grid.
_LEAST_SHOTS, _FILLED = 12, 0.6
# Its cells are at most this many times those of the nodes, of which this share lie under it.
_COARSER, _COVERED = 1.2, 0.9


def _hindrance(request: Any, known: Acquisition) -> str:
    """Return what forbids a solve over the shots, and the way around it."""
    shots, nodes = known.shots, known.spreads[0]
    if shots is None:
        return f"needs the positions of at least three shots. Pass {option('sources')}"
    if not known.colocated:
        return "needs up on all the receivers of down. Pass both fields on the same ones"
    if shots.line and nodes and not nodes.line:
        return "needs shots over an area, as the receivers are. Use another method"
    for name in ("grid", "weights", "taper"):
        if getattr(request, name, None) is not None:
            return f"integrates over the shots, so {option(name)} does not apply. Leave it out"
    return ""


def _is_carpet(known: Acquisition) -> bool:
    """Return whether shots cover an area of nodes, and at least as densely."""
    assert known.shots is not None
    shots, nodes = Shots(known.shots), known.spreads[0]
    if nodes is None or nodes.line or shots.steps.prod() > _COARSER * nodes.steps.prod():
        return False
    if min(shots.shape) < _LEAST_SHOTS or len(shots.places) < _FILLED * len(shots.cells):
        return False
    away = nearest(plane(shots.place(nodes.map)), plane(shots.places))[0]
    weighed = not np.allclose(known.emphasis, 1, atol=0.2)
    return bool(np.mean(away < 2 * shots.steps.max()) >= _COVERED) and not weighed


def over_shots(request: Deconvolve | Solve, known: Acquisition) -> bool:
    """Return whether to solve over the shots, or refuse a request for it that cannot be met."""
    if request.method in OVER_SHOTS or request.gathers_at == "shots":
        if reason := _hindrance(request, known):
            asked = f"{option('gathers_at')} shots"
            asked = f"Method {request.method!r}" if request.method in OVER_SHOTS else asked
            raise InputError(f"{asked} {reason}.")
        return True
    able = known.pz and request.left_open and known.steps >= {"grid", "nodes"}
    return able and not _hindrance(request, known) and _is_carpet(known)


def carpet_of(request: Deconvolve | Solve, known: Acquisition) -> Carpet:
    """Return the carpet as the input states it."""
    assert known.shots is not None
    layout = Layout(Shots(known.shots), known.geometry.receivers)
    count = len(layout.positions)
    stated = layout, layout.places, np.zeros(count), np.ones(count, bool)
    kept, at_shots = indices(request.virtual_sources, count), request.gathers_at == "shots"
    extend = "ends" in known.steps and request.method != "updown"
    return Carpet(*stated, kept, at_shots, extend, known.pz)
