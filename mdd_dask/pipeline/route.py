"""Decide whether a job is solved over its receivers, or over its carpet of shots."""

from typing import Any

import numpy as np

from mdd_dask.carpet.layout import Carpet, Layout, is_carpet
from mdd_dask.carpet.shots import Shots
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.errors import InputError
from mdd_dask.options.reading import option
from mdd_dask.options.requests import Deconvolve, Solve
from mdd_dask.options.solving import OVER_SHOTS
from mdd_dask.pipeline.assemble import indices


def _hindrance(request: Any, known: Acquisition) -> str:
    """Return what forbids a solve over the shots, and the way around it."""
    shots, nodes = known.shots, known.spreads[0]
    if shots is None:
        return f"needs the positions of at least three shots. Pass {option('sources')}"
    if not known.colocated:
        return "needs up on all the receivers of down. Pass both fields on the same ones"
    if shots.line and nodes and not nodes.line:
        return "needs shots over an area, as the receivers are. Use another method"
    if not (known.pz or request.conditioning):
        return "needs the velocity that conditioning finds. Allow conditioning"
    for name in ("grid", "weights", "taper"):
        if getattr(request, name, None) is not None:
            return f"integrates over the shots, so {option(name)} does not apply. Leave it out"
    return ""


def over_shots(request: Deconvolve | Solve, known: Acquisition) -> bool:
    """Return whether to solve over the shots, or refuse a request for it that cannot be met."""
    if request.method in OVER_SHOTS or request.gathers_at == "shots":
        if reason := _hindrance(request, known):
            asked = f"{option('gathers_at')} shots"
            asked = f"Method {request.method!r}" if request.method in OVER_SHOTS else asked
            raise InputError(f"{asked} {reason}.")
        return True
    able = known.pz and request.left_open and known.steps >= {"grid", "nodes"}
    if not (able and is_carpet(known)) or _hindrance(request, known):
        return False
    return np.allclose(known.emphasis, 1, atol=0.2)


def carpet_of(request: Deconvolve | Solve, known: Acquisition) -> Carpet:
    """Return the carpet as the input states it."""
    assert known.shots is not None
    layout = Layout(Shots.of(known.shots), known.geometry.receivers)
    count = len(layout.positions)
    stated = layout, layout.places, np.zeros(count), np.ones(count, bool)
    kept, at_shots = indices(request.virtual_sources, count), request.gathers_at == "shots"
    extend = "ends" in known.steps and request.method != "updown"
    return Carpet(*stated, kept, at_shots, extend, known.pz)
