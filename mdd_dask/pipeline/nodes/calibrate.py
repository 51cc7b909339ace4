"""The tasks that calibrate a node survey, from the near shots of its nodes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.calibration import first_breaks, survey_wide
from mdd_dask.calibration.geophone import Geophone
from mdd_dask.calibration.model import Calibration, Nodes, Water
from mdd_dask.calibration.survey_wide import Pilot, Probes, Shared
from mdd_dask.conditioning import examination
from mdd_dask.conditioning.calibration.first_arrivals import timed_shots
from mdd_dask.conditioning.spread import tiles
from mdd_dask.deconvolution.carpet import seabed_dip
from mdd_dask.errors import InputError
from mdd_dask.pipeline.nodes.job import NodeSurvey, Settings, Setup
from mdd_dask.pipeline.nodes.tasks import Tasks
from mdd_dask.pipeline.nodes.traces import Reader, Traces
from mdd_dask.preprocessing import editing
from mdd_dask.preprocessing.kriging import Covariance, Gather
from mdd_dask.runtime.builder import Graph, refs, single
from mdd_dask.survey.recording import Layout

# The nodes that are timed together, and the nearest shots that a pilot reads.
TIMED, PILOT_SHOTS = 36, 3000
# A gather of fewer shots than this has no wavefield to speak of.
FEWEST = 8


def _time(gathers: list[Traces], places: np.ndarray, setup: Setup) -> Nodes:
    picks = examination.candidates(range(len(setup.sampling.bins)), large=False)
    seen = [each.read(setup, picks=picks) for each in gathers]
    nearest = [np.argsort(np.hypot(*each.offsets.T).round(2), kind="stable") for each in seen]
    pressures, offsets, shares = (
        [values[order] for values, order in zip(each, nearest, strict=True)]
        for each in (
            [own.values[:, 0] for own in seen],
            [own.offsets for own in seen],
            [traces.shares[own.rows] for traces, own in zip(gathers, seen, strict=True)],
        )
    )
    hertz = setup.sampling.frequencies[picks]
    return first_breaks.timed(
        pressures, offsets, shares, hertz, places, setup.stated.speed, setup.steps
    )


def _joined(parts: list[Nodes], order: np.ndarray, places: np.ndarray, near: Any) -> Nodes:
    nodes = Nodes.joined(parts)[order]
    if not nodes.live.any():
        raise InputError("The pressure is all zero in the band. Check the input, fmin and fmax.")
    return on_seabed(nodes, places, near)


def on_seabed(nodes: Nodes, places: np.ndarray, near: Any) -> Nodes:
    """Give each node the dip that those `near` it show, and one that is left out their depth."""
    places, depths, dips = places + nodes.shifts, nodes.depths.copy(), nodes.dips.copy()
    for node, others in enumerate(near):
        if len(others := others[nodes.live[others]]):
            offsets, known = places[others] - places[node], nodes.depths[others]
            dips[node] = seabed_dip(offsets, known, np.median(nodes.dips[others], axis=0))
            depths[node] = (
                depths[node] if nodes.live[node] else np.mean(known - offsets @ dips[node])
            )
    return replace(nodes, depths=depths, dips=dips)


def _pilot(traces: Traces, number: int, nodes: Nodes, setup: Setup) -> Pilot | None:
    node, sampling = nodes[number], setup.sampling
    picks = survey_wide.examined(len(sampling.bins))
    seen, omega = traces.read(setup, node, picks), setup.omega[picks]
    if not node.live or np.count_nonzero(seen.live) < FEWEST:
        return None
    spare, depth = np.inf, float(node.depths)
    if sampling.dt and traces.hertz is None:
        nearest = np.sort(np.argsort(np.hypot(*traces.offsets.T))[:FEWEST])
        peaks = abs(traces.fields[0].select(nearest).read()[:, 0]).argmax(axis=1)
        spare = float(traces.fields[0].shape[2] - np.median(peaks)) * sampling.dt
    gather = Gather(seen.values[seen.live], seen.offsets[seen.live], depth, omega.real)
    unit, shots = seen.units[1] / seen.units[0], traces.shots[seen.rows[seen.live]]
    return Pilot(gather, picks, omega, unit, np.append(depth, node.dips), spare, shots)


Probed = tuple[list[Pilot], Probes, float]


def _probe(found: list[Pilot | None], setup: Setup) -> Probed:
    if not (pilots := [each for each in found if each]):
        raise InputError(
            f"The central nodes have under {FEWEST} shots with signal in both fields, within the "
            "band. Check the input, fmin and fmax."
        )
    velocity = setup.stated.speed if setup.pz else survey_wide.velocity_of(pilots, setup.stated)
    return *survey_wide.cleaned(pilots, velocity, setup.steps), velocity


def _water(probed: Probed, setup: Setup) -> Shared:
    pilots, probes, velocity = probed
    if not setup.pz:
        return Shared(Water(velocity), Geophone(np.array([1.0, 0, 0])))
    known = setup.stated, setup.steps, setup.line, setup.gun_depth
    return survey_wide.water_layer(pilots, probes, *known)


def _covariances(probed: Probed, setup: Setup) -> tuple[Covariance, ...]:
    return survey_wide.covariances(probed[0], setup.basis(probed[2]), probed[2])


def _settings(setup: Setup, nodes: Nodes, probed: Probed, found: list[Any]) -> Settings:
    (water, response, flaws, deeper), covariances = found
    # The direct wave was timed at the stated velocity, and its times stay.
    nodes = replace(nodes, depths=nodes.depths * water.velocity / setup.stated.speed + deeper)
    seabed = float(np.quantile(np.hypot(*nodes.dips.T), 0.9)), float(np.quantile(nodes.depths, 0.1))
    return Settings(
        setup, Calibration(water, response, nodes), probed[1], covariances, seabed, flaws
    )


def _strengths(traces: Traces, number: int, settings: Settings) -> np.ndarray:
    """Return the nepers by which each shot of a node is strong: NaN where it cannot tell."""
    node, found = settings.calibration.nodes[number], np.full(len(traces.shots), np.nan, np.float16)
    if settings.probes.uneven and node.live:
        seen, picks = (
            traces.read(settings.setup, node, np.array(settings.probes.picks)),
            list(settings.probes.picks),
        )
        if np.count_nonzero(seen.live) >= 10 * FEWEST:
            own = seen.values[seen.live], seen.offsets[seen.live], float(node.depths)
            found[seen.rows[seen.live]] = editing.strengths(
                Gather(*own, settings.basis.k.real[picks])
            )
    return found


def _gains(strengths: list[np.ndarray], layout: Layout) -> np.ndarray:
    total, count = np.zeros((2, len(layout.shots)))
    for nepers, members in zip(strengths, layout.members, strict=False):
        shots = members.values[known := np.isfinite(nepers)]
        total[shots] += nepers[known]
        count[shots] += 1
    return np.exp(-total / np.maximum(count, 1))


def balance(tasks: Tasks, reader: Reader, settings: Any, at_once: int) -> Any:
    """Return what multiplies each shot: one over its mean strength at all its nodes."""

    def unit(graph: Graph, node: int) -> Any:
        return graph.add(
            "balance", _strengths, reader.traces(graph, node), node, settings, at_once=at_once
        )

    # Only a lazy graph does not know yet whether there is any need.
    even = isinstance(settings, Settings) and not settings.probes.uneven
    units = [partial(unit, node=node) for node in range(0 if even else len(reader.layout.nodes))]
    return tasks.derive("balance", _gains, tasks.gather("balance", units, at_once), reader.layout)


def calibrate(tasks: Tasks, survey: NodeSurvey, reader: Reader, setup: Any, at_once: int) -> Any:
    """Return the `Settings`. `setup` is that of the `survey`, once it has been previewed."""
    layout = survey.layout
    places, axes = layout.along(layout.nodes - layout.nodes.min(axis=0)), len(layout.axes)

    def timing(graph: Graph, group: np.ndarray) -> Any:
        shots = map(reader.by_nearness, group)
        some = (each[timed_shots(len(each), axes)] for each in shots)
        gathers = refs(reader.traces(graph, n, each) for n, each in zip(group, some, strict=True))
        return graph.add(
            "first-breaks", _time, gathers, places[group, :axes], setup, at_once=at_once
        )

    def piloting(graph: Graph, node: int) -> Any:
        traces = reader.traces(graph, node, reader.by_nearness(node)[:PILOT_SHOTS])
        return graph.add("pilot", _pilot, traces, node, nodes, setup, at_once=at_once)

    nodes: Any = Nodes.perfect(np.zeros(len(places)))
    if survey.setup.pz:
        # In their order on the map, so that the order of the input does not matter.
        groups = [g[np.lexsort(places[g].round(3).T)] for g in tiles(places, TIMED)]
        parts = tasks.gather("first breaks", [partial(timing, group=g) for g in groups], at_once)
        order = np.argsort(np.concatenate(groups))
        nodes = tasks.derive(
            "first-breaks", _joined, parts, order, places, tuple(survey.neighbours)
        )
    pilots = tasks.gather("pilots", [partial(piloting, node=n) for n in survey.pilots], at_once)
    (probed,) = tasks.gather(
        "probes", [single("probes", _probe, refs(pilots), setup, at_once=2)], 1
    )
    units = [single("calibrate", each, probed, setup, at_once=2) for each in (_water, _covariances)]
    return tasks.derive(
        "settings", _settings, setup, nodes, probed, tasks.gather("calibrate", units, 2)
    )
