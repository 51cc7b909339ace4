"""The tasks that calibrate a node survey, from the near shots of its nodes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from mdd_dask.backend.runtime.builder import Graph, refs, single
from mdd_dask.calibration.by_node import first_breaks, sail_lines, survey_wide
from mdd_dask.calibration.by_node.firing import Estimate, Probing
from mdd_dask.calibration.by_node.first_breaks import seabed_dip
from mdd_dask.calibration.by_node.survey_wide import Pilot, Probes, Shared
from mdd_dask.calibration.first_arrivals import timed_shots
from mdd_dask.calibration.model.geophone import Geophone
from mdd_dask.calibration.model.parameters import Calibration, Nodes, Water
from mdd_dask.errors import InputError
from mdd_dask.pipeline.nodes import firing
from mdd_dask.pipeline.nodes.job import NodeSurvey, Settings, Setup
from mdd_dask.pipeline.nodes.tasks import Tasks, part
from mdd_dask.pipeline.nodes.traces import Reader, Traces
from mdd_dask.preprocessing import examination
from mdd_dask.preprocessing.kriging.circles import Covariance
from mdd_dask.survey.spread import tiles

# The nodes that are timed together, and the nearest shots that a pilot reads.
TIMED, PILOT_SHOTS = 36, 3000
# A gather of fewer shots than this has no wavefield to speak of.
FEWEST = 8
# The most rounds that calibrate the shots, on whole records and on the direct wave.
_ROUNDS = 8, 5


def _time(
    gathers: list[Traces], places: np.ndarray, before: tuple[Nodes, Nodes | None], setup: Setup
) -> Nodes:
    """Time the direct waves, on top of what is known `before` of the nodes."""
    known, timed = before
    if timed is not None:
        return timed
    picks = examination.candidates(range(len(setup.sampling.bins)), large=False)
    seen = [each.read(setup, known[n], picks, vz=False) for n, each in enumerate(gathers)]
    for traces, own in zip(gathers, seen, strict=True):
        own.values[~traces.firing.shots.live[own.rows]] = 0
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
    found = first_breaks.timed(
        pressures, offsets, shares, hertz, places, setup.stated.speed, setup.steps
    )
    moved = {"late": known.late + found.late, "shifts": known.shifts + found.shifts}
    return replace(found, **moved, gains=known.gains)


def _before(estimate: Estimate, group: np.ndarray, prior: Nodes | None) -> tuple[Nodes, Any]:
    """Return what to time some nodes from, and their rows if those still stand."""
    # A drift that all clocks share does not show in the first breaks.
    shared = np.tile(np.median(estimate.nodes.late, axis=0), (len(group), 1))
    known = replace(Nodes.perfect(estimate.nodes.depths[group]), late=shared)
    known = known.overruled(prior and prior[group])
    return known, estimate.nodes[group] if estimate.rounds and not estimate.changed else None


def _joined(estimate: Estimate, parts: list[Nodes], order: np.ndarray, survey: Any) -> Estimate:
    (places, near, prior), nodes = survey, Nodes.joined(parts)[order]
    if estimate.settled and not estimate.changed:
        return estimate
    nodes = nodes.overruled(prior)
    if not nodes.live.any():
        raise InputError("The pressure is all zero in the band. Check the input, fmin and fmax.")
    return estimate.retimed(on_seabed(nodes, places, near).overruled(prior))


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


def _pilot(
    traces: Traces, own: tuple[Nodes, bool], earlier: Pilot | None, setup: Setup
) -> Pilot | None:
    """Read a pilot, unless nothing has changed since an `earlier` one was."""
    (node, changed), sampling = own, setup.sampling
    if earlier and not changed:
        return earlier
    picks = survey_wide.examined(len(sampling.bins))
    seen, omega = traces.read(setup, node, picks), setup.omega[picks]
    seen = seen._replace(live=seen.live & traces.firing.shots.live[seen.rows])
    if not node.live or np.count_nonzero(seen.live) < FEWEST:
        return None
    spare, depth = np.inf, float(node.depths)
    if sampling.dt and traces.hertz is None:
        nearest = np.sort(np.argsort(np.hypot(*traces.offsets.T))[:FEWEST])
        peaks = abs(traces.fields[0].select(nearest).read()[:, 0]).argmax(axis=1)
        spare = float(traces.fields[0].shape[2] - np.median(peaks)) * sampling.dt
    gather = seen.gather(seen.live, seen.values[seen.live], depth, omega.real)
    unit = seen.units[1] / seen.units[0]
    return Pilot(gather, picks, omega, unit, np.append(depth, node.dips), spare)


Probed = tuple[list[Pilot], Probes, float]


def _row(estimate: Estimate, node: int) -> tuple[Nodes, bool]:
    return estimate.nodes[node], estimate.changed


def _heard(found: list[Pilot | None]) -> list[Pilot]:
    if not (pilots := [each for each in found if each]):
        raise InputError(
            f"The central nodes have under {FEWEST} shots with signal in both fields, within the "
            "band. Check the input, fmin and fmax."
        )
    return pilots


def _probing(found: list[Pilot | None], courses: np.ndarray, setup: Setup) -> Probing:
    pilots = _heard(found)
    velocity = setup.stated.speed if setup.pz else survey_wide.velocity_of(pilots, setup.stated)
    (picks, higher), steps = survey_wide.uneven_probes(pilots), setup.steps
    # Separated fields have no direct wave through the water by which to tell times and places.
    steps &= {"gains", "outliers"} if not setup.pz else steps
    dt = setup.sampling.dt or 0.25 / max(setup.sampling.frequencies[-1], 1)
    return Probing(picks, higher, setup.omega[picks], velocity, dt, steps, courses)


def _of_direct_wave(probing: Probing, setup: Setup) -> Probing:
    return probing.of_direct_wave(setup.omega)


def _onset(traces: Traces, own: tuple[Nodes, bool], setup: Setup) -> float:
    """Return the seconds at which the signature peaks, by the nearest shots of a node."""
    (node, _), sampling = own, setup.sampling
    seen = traces.read(setup, node, vz=False)
    if not (sampling.dt and node.live and seen.live.any()):
        return np.nan
    spectra = np.pad(seen.values[seen.live, 0], ((0, 0), (sampling.bins.start, 0)))
    paths = np.hypot(np.hypot(*seen.offsets[seen.live].T), node.depths - setup.gun_depth)
    peaks = abs(scipy.fft.ifft(spectra, sampling.nfft)).argmax(axis=1) * sampling.dt
    return float(np.median(peaks - paths / setup.stated.speed))


def _with_onset(estimate: Estimate, onsets: list[float]) -> Estimate:
    onset = np.median([each for each in onsets if np.isfinite(each)] or [0])
    found = replace(estimate.firing, onset=float(onset))
    # The user's tides could not be applied until now.
    return replace(estimate, firing=found, changed=bool(found.seas.any()))


def _probe(found: list[Pilot | None], probing: Probing, setup: Setup) -> Probed:
    return *survey_wide.cleaned(
        _heard(found), probing.velocity, setup.steps, setup.pz
    ), probing.velocity


def _water(probed: Probed, setup: Setup) -> Shared:
    pilots, probes, velocity = probed
    if not setup.pz:
        return Shared(Water(velocity), Geophone(np.array([1.0, 0, 0])))
    known = setup.stated, setup.steps, setup.line, setup.gun_depth
    return survey_wide.water_layer(pilots, probes, *known)


def _covariances(probed: Probed, setup: Setup) -> tuple[Covariance, ...]:
    return survey_wide.covariances(probed[0], setup.basis(probed[2]), probed[2])


def _settings(
    setup: Setup, estimate: Estimate, probed: Probed, found: list[Any], prior: Calibration | None
) -> Settings:
    ((water, response, flaws, deeper), covariances), nodes = found, estimate.nodes
    given = prior.nodes if prior else None
    if prior and np.isfinite(prior.water.velocity):
        water = replace(water, velocity=prior.water.velocity)
    # The direct wave was timed at the stated velocity, and its times stay.
    nodes = replace(nodes, depths=nodes.depths * water.velocity / setup.stated.speed + deeper)
    nodes = nodes.overruled(given)
    if prior and not np.isnan(prior.response.terms).any():
        response = prior.response
    seabed = float(np.quantile(np.hypot(*nodes.dips.T), 0.9)), float(np.quantile(nodes.depths, 0.1))
    calibration = Calibration(water, response, nodes)
    return Settings(setup, calibration, probed[1], covariances, seabed, flaws, given)


def of_shots(
    tasks: Tasks, survey: NodeSurvey, reader: Reader, setup: Any, at_once: int
) -> tuple[Any, Any, list[Any]]:
    """Return the `Estimate` of shots and clocks, its `Probing`, and the pilots after it."""
    layout, prior = survey.layout, survey.prior and survey.prior.nodes
    places, axes = layout.along(layout.nodes - layout.nodes.min(axis=0)), len(layout.axes)
    # In their order on the map, so that the order of the input does not matter.
    groups = [g[np.lexsort(places[g].round(3).T)] for g in tiles(places, TIMED)]

    def timing(graph: Graph, group: np.ndarray, estimate: Any) -> Any:
        shots = map(reader.by_nearness, group)
        some = zip(group, (each[timed_shots(len(each), axes)] for each in shots), strict=True)
        gathers = refs(firing.traces(reader, graph, estimate, *each) for each in some)
        own = places[group, :axes], part(_before, estimate, group, prior)
        return graph.add("first-breaks", _time, gathers, *own, setup, at_once=at_once)

    def timed(estimate: Any) -> Any:
        if not survey.setup.pz:
            return estimate
        units = [partial(timing, group=g, estimate=estimate) for g in groups]
        parts, order = (
            tasks.gather("first breaks", units, at_once),
            np.concatenate(groups).argsort(),
        )
        known = places, tuple(survey.neighbours), prior
        return tasks.derive("first-breaks", _joined, estimate, parts, order, known)

    def piloting(graph: Graph, node: int, estimate: Any, earlier: Any) -> Any:
        traces = firing.traces(
            reader, graph, estimate, node, reader.by_nearness(node)[:PILOT_SHOTS]
        )
        own = part(_row, estimate, node), earlier
        return graph.add("pilot", _pilot, traces, *own, setup, at_once=at_once)

    def peaking(graph: Graph, node: int, estimate: Any) -> Any:
        traces = firing.traces(reader, graph, estimate, node, reader.by_nearness(node)[:FEWEST])
        return graph.add(
            "onset", _onset, traces, part(_row, estimate, node), setup, at_once=at_once
        )

    def piloted(estimate: Any, earlier: list[Any]) -> list[Any]:
        pairs = zip(survey.pilots, earlier, strict=True)
        units = [partial(piloting, node=n, estimate=estimate, earlier=each) for n, each in pairs]
        return tasks.gather("pilots", units, at_once)

    first = firing.first_guess(survey)
    courses = sail_lines.courses(
        layout.along(layout.shots), first.shots.lines, len(first.lines.numbers)
    )
    estimate = timed(Estimate.of(first, Nodes.perfect(np.zeros(len(places)))))
    pilots = piloted(estimate, [None] * len(survey.pilots))
    (probing,) = tasks.gather(
        "probes", [single("probes", _probing, refs(pilots), courses, setup, at_once=2)], 1
    )
    onsets = tasks.gather(
        "onset", [partial(peaking, node=n, estimate=estimate) for n in survey.pilots], at_once
    )
    estimate = tasks.derive("onset", _with_onset, estimate, onsets)
    rounds = firing.Rounds(tasks, survey, reader, setup, at_once)
    # Errors of the shots blur the first breaks, which are timed again once those are gone.
    estimate = rounds.with_filters(timed(rounds.run(estimate, probing, _ROUNDS[0])), probing)
    if survey.setup.pz and survey.setup.sampling.dt:
        direct = tasks.derive("probes", _of_direct_wave, probing, setup)
        estimate = rounds.with_filters(rounds.run(estimate, direct, _ROUNDS[1]), probing)
    return estimate, probing, piloted(estimate, pilots)


def calibrate(
    tasks: Tasks, survey: NodeSurvey, reader: Reader, setup: Any, at_once: int
) -> tuple[Any, Any]:
    """Return the `Settings` and the `Firing`. `setup` is the `survey`'s, once it is previewed."""
    estimate, probing, pilots = of_shots(tasks, survey, reader, setup, at_once)
    (probed,) = tasks.gather(
        "probes", [single("probes", _probe, refs(pilots), probing, setup, at_once=2)], 1
    )
    units = [single("calibrate", each, probed, setup, at_once=2) for each in (_water, _covariances)]
    found = estimate, probed, tasks.gather("calibrate", units, 2), survey.prior
    return tasks.derive("settings", _settings, setup, *found), tasks.derive(
        "firing", getattr, estimate, "firing"
    )
