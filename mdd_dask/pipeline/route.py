"""Decide whether a survey is solved over its receivers, or node by node over its shots."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from mdd_dask.backend.runtime.execute import bar
from mdd_dask.errors import InputError, warn
from mdd_dask.io.inputs import recordings
from mdd_dask.io.inputs.node_files import open_node_files
from mdd_dask.io.inputs.opening import announced
from mdd_dask.options.conditioning import Cleaning
from mdd_dask.options.methods import OVER_SHOTS
from mdd_dask.options.part import Part
from mdd_dask.options.reading import Reading, option
from mdd_dask.options.solving import Options, Virtuals
from mdd_dask.pipeline import prior
from mdd_dask.pipeline.receivers.read import read_survey
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.recording import Layout, Recording
from mdd_dask.survey.spread import Spread
from mdd_dask.survey.wavefield import Geometry, Survey

# A carpet has at least this many shots each way, and one under dense nodes the second number.
_LEAST_SHOTS = 12, 24
# Nodes are dense if they lie at most this many steps of the shots apart.
_DENSE = 1.5
# The cells of a carpet are at most this many times those of the nodes, and this share of dense
# nodes lie under it.
_COARSER, _COVERED = 1.2, 0.9
# Below this share of all pairs of a shot and a node, no fixed spread can stand for a survey.
_ROLLING = 0.1
# The shots around the central node that show the carpet's steps.
_SAMPLE = 2000
_OF_RECEIVERS = "grid", "weights", "taper"


def is_carpet(layout: Layout) -> bool:
    """Return whether a sum over the shots is better sampled than one over the nodes."""
    if len(layout.axes) == 1:
        return False
    if layout.fill < _ROLLING:
        return True
    # A node that stopped early says little of the shots.
    middle = layout.central[layout.folds[layout.central] >= np.median(layout.folds)][0]
    own = layout.shots[layout.members[middle].values]
    near = np.argsort(np.hypot(*(own - layout.nodes[middle]).T), kind="stable")[:_SAMPLE]
    shots, nodes = Spread.of(np.unique(own[near], axis=0)), Spread.of(layout.nodes)
    if shots is None or shots.line:
        return False
    width = (np.ptp(shots.points, axis=0) / shots.steps).min().round() + 1
    if nodes is None or nodes.line or width < _LEAST_SHOTS[0]:
        return bool(width >= _LEAST_SHOTS[0])
    if nodes.steps.max() > _DENSE * shots.steps.max():
        return bool(shots.steps.prod() <= _COARSER * nodes.steps.prod())
    covered = np.mean(nearest(layout.nodes, layout.shots)[0] < 2 * shots.steps.max()) >= _COVERED
    wide = width >= _LEAST_SHOTS[1] and shots.steps.prod() <= _COARSER * nodes.steps.prod()
    return bool(covered and wide)


def _asked(request: Any) -> str:
    """Return the option that asks for a solve over the shots, if any does."""
    if (method := request.part(Options).method) in OVER_SHOTS:
        return f"Method {method!r}"
    if (where := request.part(Virtuals).gathers_at) != "nodes":
        return f"{option('gathers_at')} {where}"
    return next(map(option, request.part(Part).narrowing), "")


def _is_open(request: Any) -> bool:
    """Return whether no option speaks for a solve over the receivers."""
    given = any(getattr(request, name, None) is not None for name in _OF_RECEIVERS)
    return request.part(Options).left_open and not given


def over_shots(request: Any, layout: Layout, pz: bool) -> bool:
    """Return whether to solve over the shots, or refuse a request for it that cannot be met."""
    cleaning, nodes = request.part(Cleaning), Spread.of(layout.nodes)
    if not (asked := _asked(request)):
        # Only an area of nodes that most shots reach has another way to be solved.
        needed = layout.fill < _ROLLING or nodes is None or nodes.line
        allowed = needed or cleaning.steps(pz) >= {"grid", "nodes"}
        return pz and allowed and _is_open(request) and is_carpet(layout)
    reason = ""
    for name in (n for n in _OF_RECEIVERS if getattr(request, n, None) is not None):
        reason = f"integrates over the shots, so {option(name)} does not apply. Leave it out"
    if not (pz or cleaning.conditioning):
        reason = "needs the velocity that conditioning finds. Allow conditioning"
    if len(layout.axes) == 1 and nodes and not nodes.line:
        reason = "needs shots over an area, as the receivers are. Use another method"
    if asked.startswith(tuple(Part.__annotations__)) and not (
        pz and len(layout.axes) == 2 and _is_open(request)
    ):
        reason = (
            "takes a part of a node survey, which is solved over its shots. Leave it out, or pass "
            "method carpet and no option of another method"
        )
    if reason:
        raise InputError(f"{asked} {reason}.")
    return True


def placed(request: Any, geometry: Geometry) -> bool:
    """Return whether a fixed spread could be solved over its shots. If not, none may ask for it."""
    reason = ""
    if geometry.sources is None or len(geometry.sources) < 3:
        reason = f"needs the positions of at least three shots. Pass {option('sources')}"
    elif not geometry.colocated:
        reason = "needs up on all the receivers of down. Pass both fields on the same ones"
    if reason and (asked := _asked(request)):
        raise InputError(f"{asked} {reason}.")
    return not reason


def _node_files(request: Any) -> Recording | None:
    with ExitStack() as stack:

        def progress(files: int) -> Callable[[int], Any]:
            shown = getattr(request, "progress", False)
            return stack.enter_context(bar("index", files, shown, "file")).update  # type: ignore[no-any-return]

        groups = request.part(Reading), request.part(Cleaning), request.part(Part)
        return open_node_files((request.down, request.up), *groups, progress)


def open_input(request: Any) -> Recording | Survey:
    """Open the input: as a recording if it is to be solved over its shots."""
    request.steps(pz := request.fields == "pz")
    prior.require_tables(request)
    possible = _asked(request) or (pz and _is_open(request))
    recording = _node_files(request) if possible else None
    if not (recording and over_shots(request, recording.layout, pz)):
        survey = read_survey(request, request.memory, announce=False)
        if recording or not (possible and placed(request, survey.geometry)):
            return announced(survey)
        recording = recordings.of_survey(survey)
        if not over_shots(request, recording.layout, pz):
            return announced(survey)
    for note in recording.notes:
        warn(note)
    return recordings.part_of(recording, request.part(Part))
