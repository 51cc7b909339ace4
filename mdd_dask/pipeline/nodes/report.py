"""The small variables of a result that was solved node by node, from the notes of its nodes."""

from typing import Any

import numpy as np

from mdd_dask.calibration.by_node import blame
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.parameters import Firing
from mdd_dask.deconvolution import mirror
from mdd_dask.errors import warn
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.node_store import Notes
from mdd_dask.io.stores.store import Variable
from mdd_dask.pipeline.nodes.job import FIXED, NodeJob
from mdd_dask.pipeline.nodes.solve import Choice
from mdd_dask.pipeline.nodes.twin import Scored
from mdd_dask.preprocessing import scholte
from mdd_dask.preprocessing.estimates import decibels
from mdd_dask.preprocessing.regularisation import coverage
from mdd_dask.qc import appraisal, node_summary, reciprocity
from mdd_dask.qc.beams import STEEP
from mdd_dask.qc.window import Window, supported_time
from mdd_dask.survey import trace_states
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.recording import Layout

# The nodes whose notes make the figures by frequency, and those of the verdict.
_JUDGED = 48
# The states of all traces are kept of a fixed spread with no more traces than this.
_MOST_STATES = 10**7
_NODE, _SHOT, _POINT = ("station",), ("source",), ("receiver",)
# Name: dimensions and meaning.
_ALWAYS = {
    "source_x": (_SHOT, "as recorded, in metres"),
    "source_y": (_SHOT, "as recorded, in metres"),
    "shot_gain": (_SHOT, "what multiplied each shot"),
    "shot_left_out": (_SHOT, "1 if it was not used"),
    "shot_record": (_SHOT, "by the headers, or counted from 1"),
    "station_x": (_NODE, "as recorded, in metres"),
    "station_y": (_NODE, "as recorded, in metres"),
    "node_number": (_NODE, "by the headers, or counted from 1"),
    "fold": (_NODE, "shots that the node recorded"),
    "traces_killed": (_NODE, "shots of the node that were bad"),
    "shots_lacking": (_NODE, "share of the shots around the node that it lacks on one side"),
    "datum_depth": (_POINT, "metres below the sea surface"),
    "water_depth": (_POINT, "metres"),
    "over_shots": ((), "1 if the solve ran over the carpet of shots"),
    "on_line": ((), "1 if shots and receivers lie on a line"),
    "in_time": ((), "1 if the input was in time"),
    "source_stated": ((), "1 if source_type was given"),
    "shot_time": ((), "seconds; point sources were corrected from then on"),
    "drift_terms": ((), "terms of the polynomial taken from each trace"),
    "decay": ((), "per second, with which the records were damped"),
    "restored_until": ((), "seconds after which samples stay damped, if any do"),
    "water_speed": ((), "m/s in the water"),
    "noise": ((), "share of a held-out shot's energy that the others do not predict"),
    "held_out": ((), "dB to which neighbouring nodes predict each other's response"),
    "held_out_later": ((), "the same for the steep, later arrivals alone"),
}
_OF_PZ = {
    "sail_line": (_SHOT, "by the headers, or the number of its least record"),
    "shot_gun": (_SHOT, "the array that fired it, counted from 1"),
    "shot_delay": (_SHOT, "seconds by which it fired late"),
    "shot_x": (_SHOT, "metres, where the shot lay by the data"),
    "shot_y": (_SHOT, "metres, where the shot lay by the data"),
    "tide": (_SHOT, "metres by which the sea stood above its mean"),
    "water_speed_change": (_SHOT, "m/s by which the water was faster than water_speed"),
    "clock_bow": (_NODE, "seconds late halfway through the shots, against the first and the last"),
    "node_x": (_NODE, "metres, where the node lay by the data"),
    "node_y": (_NODE, "metres, where the node lay by the data"),
    "node_left_out": (_NODE, "1 if it was not used"),
    "receiver_depth": (_NODE, "metres, as fitted"),
    "clock_error": (_NODE, "seconds late, at the middle of the shots"),
    "clock_drift": (_NODE, "seconds gained from one end of the shots to the other"),
    "geophone_gain": (_NODE, "m/s for a unit of Vz"),
    "geophone_tilt": (_NODE, "degrees from the vertical"),
    "shear_leakage": (_NODE, "RMS multiple of the horizontal motion in Vz, beyond that of tilt"),
    **{name: (_NODE, meaning) for name, meaning in geophone.OWN_MEANINGS.items()},
    "trace_delay": ((), "RMS seconds by which single traces were late"),
    **{name: ((), meaning) for name, meaning in scholte.MEANINGS.items()},
    "geophone_fitted": ((), "1 if the response of Vz was fitted"),
    "geophone_frequency": ((), "hertz of a coil; infinite for an accelerometer"),
    "geophone_delay": ((), "seconds by which Vz lagged the pressure"),
    "geophone_phase": ((), "degrees by which it lagged too"),
    "water_measured": ((), "1 if that was fitted"),
    "water_speed_shown": ((), "m/s that fit the data best"),
    "sea_surface": ((), "1 if the records hold its ghost"),
    "ghost_fit": ((), "dB to which the ghost explains the direct wave's echo"),
    "clipped": ((), "share of the samples under the central shots"),
    "clip_level": ((), "at which a sensor saturated, in its unit"),
    "hum_tones": ((), "steady tones that were removed"),
    "hum_frequency": ((), "hertz of the first"),
    "horizontal_share": ((), "of the noise on Vz, that X and Y removed"),
}
_STATES = {"down_state": "station", "up_state": "up_station"}


def judged(job: NodeJob) -> np.ndarray:
    """Return the nodes whose solves the report reads: the pilots, and clusters all over."""
    near, solved = job.survey.neighbours, job.solved
    middles = solved[spread(len(solved), _JUDGED // 4)]
    some = np.concatenate([job.survey.pilots, *(near[node][:4] for node in middles)])
    return solved if len(solved) <= _JUDGED else np.intersect1d(some, solved)


def planned(job: NodeJob) -> dict[str, Variable]:
    """Return the variables of the report, of which only the shapes and the types count."""
    survey, sampling = job.survey, job.survey.setup.sampling
    sizes = {"source": len(survey.layout.shots), "receiver": len(job.points)}
    sizes |= dict.fromkeys(_STATES.values(), len(survey.layout.nodes))

    def unknown(_: str, shape: tuple[int, ...], dtype: str) -> np.ndarray:
        return np.broadcast_to(np.zeros((), dtype), shape)

    found = variables.report_variables(job.options, sampling, unknown, curve=False)
    for name, (dims, meaning) in (_ALWAYS | (_OF_PZ if survey.setup.pz else {})).items():
        values = unknown(name, tuple(sizes[dim] for dim in dims), "f8")
        found[name] = Variable(dims, values, {"long_name": meaning})
    for name, values in survey.layout.log.numbers.items():
        found.setdefault(name, Variable(_SHOT, 1.0 * values, {"long_name": "by the headers"}))
    for name, (dims, blank, meaning) in appraisal.planned(blame.MEANINGS).items():
        found[name] = Variable(dims, blank, {"long_name": meaning})
    shape = sizes["source"], sizes["station"]
    for name, dim in (
        _STATES.items() if survey.layout.fill >= FIXED and np.prod(shape) <= _MOST_STATES else ()
    ):
        found[name] = Variable(
            ("source", dim), unknown(name, shape, "i1"), {"long_name": trace_states.MEANING}
        )
    return found | (survey.example.variables(sampling) if survey.example else {})


def _states(layout: Layout, compressed: list[Notes]) -> np.ndarray:
    table = np.full((len(layout.shots), len(compressed)), trace_states.ABSENT, np.int8)
    for node, notes in enumerate(compressed):
        shots = layout.members[node].values
        table[shots, node] = trace_states.RECORDED if notes["live"] else trace_states.LEFT_OUT
        for name, state in (("absent", trace_states.ABSENT), ("killed", trace_states.BAD)):
            table[shots[notes.get(name, [])], node] = state
    return table


def _of_nodes(job: NodeJob, live: list[Notes]) -> dict[str, Any]:
    assert job.settings is not None
    setup, layout, calibration = job.settings.setup, job.survey.layout, job.settings.calibration
    water, response, nodes = calibration.water, calibration.response, calibration.nodes
    (a, b, c), sampling = response.terms, setup.sampling
    found = layout.nodes + nodes.shifts[:, : len(layout.axes)] @ layout.axes
    datum = nodes.depths if water.echoes else layout.depths
    # Nodes lie on the seabed, unless the headers say otherwise.
    above = np.nan_to_num(layout.water_depths - layout.depths, nan=0 if setup.pz else np.nan)
    closest, drift = nearest(job.points, layout.nodes)[1], nodes.late[:, 1:]
    echo = np.median([e["echo"] for e in live if np.isfinite(e.get("echo", np.nan))] or np.nan)
    in_order = setup.line or layout.log.progress is not None
    restored = sampling.decay and sampling.restored < 1
    return {
        **{
            f"{name}_{axis}": each[:, n]
            for n, axis in enumerate("xy")
            for name, each in (("source", layout.shots), ("station", layout.nodes), ("node", found))
        },
        "node_number": layout.numbers,
        "fold": layout.folds,
        "datum_depth": datum[closest],
        "water_depth": (datum + above)[closest],
        "over_shots": 1,
        "on_line": setup.line,
        "in_time": bool(sampling.dt),
        "source_stated": "source_type" in job.survey.attributes,
        "shot_time": np.nan if sampling.shot_time is None else sampling.shot_time,
        "drift_terms": sampling.drift,
        "decay": sampling.decay,
        "restored_until": sampling.restored * sampling.time[-1] if restored else np.nan,
        "water_speed": water.velocity,
        "node_left_out": ~nodes.live,
        "receiver_depth": nodes.depths,
        "trace_delay": np.median([each.get("jitter", 0) for each in live]),
        "clock_error": nodes.late[:, 0],
        "clock_drift": drift[:, 0 if in_order else drift.std(axis=0).argmax()],
        "clock_bow": drift[:, 1] * in_order,
        "geophone_gain": (a or b)
        / setup.stated.impedance(water.shown if water.echoes else water.velocity)
        * nodes.geophones,
        "geophone_tilt": np.degrees(np.arctan(np.hypot(*nodes.tilts.T))),
        "shear_leakage": np.sqrt(nodes.shear),
        **geophone.own_variables(nodes.responses),
        **job.settings.probes.scholte.variables(),
        "geophone_fitted": response.fitted,
        "geophone_frequency": np.sqrt(abs(c / a)) / (2 * np.pi) if a else np.inf,
        "geophone_delay": response.delay,
        "geophone_phase": np.degrees(response.phase),
        "water_measured": water.echoes and not setup.stated.velocity,
        "water_speed_shown": water.shown,
        "sea_surface": water.surface,
        "ghost_fit": decibels(np.maximum(echo, 1e-4)),
        "clipped": sampling.clipped,
        "clip_level": abs(sampling.clip_levels[0]) if sampling.clipped else np.nan,
        "hum_tones": len(sampling.hum),
        "hum_frequency": [*sampling.hum, np.nan][0],
        "horizontal_share": np.median([each["horizontal"] for each in live]),
    }


def _of_firing(firing: Firing, layout: Layout) -> dict[str, Any]:
    shots, found = firing.shots, layout.shots + firing.shifts[:, : len(layout.axes)] @ layout.axes
    return {
        "shot_gain": shots.gains,
        "shot_left_out": ~shots.live,
        "shot_record": layout.log.records,
        "sail_line": firing.lines.numbers[shots.lines],
        "shot_gun": shots.guns + 1,
        "shot_delay": shots.late,
        **dict(zip(("shot_x", "shot_y"), found.T, strict=True)),
        **dict(zip(("tide", "water_speed_change"), firing.seas, strict=True)),
    }


def of_calibration(job: NodeJob, compressed: list[Notes], firing: Firing) -> dict[str, Any]:
    """Return the values that need no solve, from the notes of all compressions."""
    layout, live = job.survey.layout, [each for each in compressed if each["live"]]
    places = layout.along(layout.nodes), layout.along(layout.shots)
    return {
        **_of_nodes(job, live),
        **_of_firing(firing, layout),
        "noise": np.median([each["missed"] for each in live]),
        "traces_killed": [len(each.get("killed", ())) for each in compressed],
        "shots_lacking": coverage.lacking([each.get("reach") for each in compressed], *places),
    }


def _solved(job: NodeJob, solves: list[Notes]) -> dict[int, Notes]:
    return {node: each for node, each in zip(judged(job).tolist(), solves, strict=True) if each}


def _figures(solved: dict[int, Notes]) -> np.ndarray:
    """Return the mean waves, energy and misfit at each frequency."""
    sound = [e for e in solved.values() if np.any(e.get("covered", True))] or solved.values()
    return np.asarray(np.mean([each["figures"] for each in sound], axis=0))


def _pairs(job: NodeJob, solved: dict[int, Notes], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (pair, node, all or steep, frequency) response of neighbours, and their metres."""
    near, places = job.survey.neighbours, job.survey.layout.nodes
    values = {
        (i, j): row
        for j, own in solved.items()
        for i, row in zip(near[j].tolist(), own["between"].swapaxes(0, 1), strict=True)
    }
    pairs = [(i, j) for i, j in values if i < j and (j, i) in values]
    # A pair that one node's shots do not cover is told by the other alone, and is no test.
    bare = {
        (i, j) for j, own in solved.items() for i in near[j][~own.get("covered", np.True_)].flat
    }
    pairs = [(i, j) for i, j in pairs if not bare & {(i, j), (j, i)}] or pairs
    both = np.array([[values[i, j], values[j, i]] for i, j in pairs]).reshape(-1, 2, 2, count)
    return both, np.array([np.hypot(*(places[i] - places[j])) for i, j in pairs])


def _of_solve(
    job: NodeJob, choice: Choice, live: list[Notes], solved: dict[int, Notes]
) -> dict[str, Any]:
    assert job.settings is not None
    sampling, static = job.settings.setup.sampling, job.survey.setup.sampling
    waves, energy, misfit = _figures(solved)
    ends = sampling.bins.start - static.bins.start, static.bins.stop - sampling.bins.stop
    rows = np.mean([len(job.rows(node)) for node in solved])
    by_frequency = {
        "rank": waves,
        "residual": np.sqrt(misfit / (energy + 1e-300)),
        "bytes": 8 * len(job.solved) * (waves if job.at_shots else rows * (waves > 0)),
        "system_bytes": 16 * len(job.survey.layout.nodes) * waves,
        "energy": energy / (energy.sum() or 1),
    }
    both, apart = _pairs(job, solved, len(energy))
    travel = apart / job.settings.basis.velocity
    whole, steep = (reciprocity.agreement(both[:, :, n], travel, energy, sampling) for n in (0, 1))
    return {name: np.pad(each, ends) for name, each in by_frequency.items()} | {
        "damping": choice.damping,
        "s_max": np.median([np.sqrt(each["power"]) * each["unit"] for each in live]),
        "band": sampling.frequencies[np.flatnonzero(waves)[[0, -1]] if waves.any() else [0, -1]],
        "mdd_steps": choice.steps,
        "held_out": whole[0],
        "held_out_later": steep[1],
    }


def _gather(compressed: list[Notes]) -> tuple[float, float, float]:
    """Return the unfaded offset and the depth of a usual gather, and the angle that they make."""
    live = [each for each in compressed if each["live"]]
    whole, depth = (float(np.median([each[name] for each in live])) for name in ("whole", "depths"))
    return whole, depth, min(float(np.degrees(np.arctan2(whole, depth))), 60)


def window_of(job: NodeJob, compressed: list[Notes], firing: Firing, solves: list[Notes]) -> Window:
    """A wave that the gather holds whole has come from a shot within its unfaded offsets."""
    assert job.settings is not None
    sampling, velocity = job.settings.setup.sampling, job.settings.basis.velocity
    whole, depth, angle = _gather(compressed)
    direct = firing.onset - job.survey.record.get("start", 0.0) + depth / velocity
    last = supported_time(sampling, direct)
    offset = max(whole - depth * np.tan(np.radians(min(STEEP, angle / 2))), whole / 3)
    offset = float(np.fmin(offset, velocity * last * np.sin(np.radians(angle))))
    # The time of a mirror gather counts from the shot, so the way down is part of it.
    above = depth * job.mirror
    limits = offset, last + above / velocity, mirror.CROSSINGS * above
    return Window.of(sampling, _figures(_solved(job, solves))[1], velocity, *limits)


def _errors(
    job: NodeJob, window: Window, solved: dict[int, Notes], twins: list[Scored | None]
) -> dict[str, np.ndarray]:
    """Neighbours measure the errors that differ between nodes, and twins those that all share."""
    assert job.settings is not None
    truth, *parts = sum(
        (np.array(each) for each in twins if each), np.zeros((4, len(window.peaks)))
    )
    aperture, noise, nodes = np.divide(parts, truth + 1e-300)
    both, apart = _pairs(job, solved, len(window.sampling.bins))
    if len(both):
        pairs = both[:, :, 0], apart, job.options.reciprocity
        nodes = reciprocity.disagreement(window.from_seabed, *pairs)
        noise = np.minimum(noise, nodes)
        nodes = nodes - noise
    # A lost node's traces are told by its neighbours, unless those are lost too.
    nodes = nodes + np.mean(~job.settings.calibration.nodes.live) ** 2
    return {"noise": noise, "aperture": aperture, "nodes": nodes}


def report(
    job: NodeJob,
    choice: Choice,
    compressed: list[Notes],
    firing: Firing,
    solves: list[Notes],
    window: Window,
    twins: list[Scored | None],
) -> dict[str, Variable]:
    """Return the variables, from the notes of all compressions and of the `judged` solves."""
    assert job.settings is not None
    found, live = planned(job), [each for each in compressed if each["live"]]
    solved, values = _solved(job, solves), of_calibration(job, compressed, firing)
    if "down_state" in found:
        values |= dict.fromkeys(_STATES, _states(job.survey.layout, compressed))
    values |= _of_solve(job, choice, live, solved)
    whole, _, values["supported_angle"] = _gather(compressed)
    hertz = job.survey.setup.sampling.frequencies @ values["energy"]
    values["aperture"] = 2 * whole * hertz / window.velocity
    values |= {name: next((e[name] for e in live if name in e), np.nan) for name in blame.MEANINGS}
    errors = _errors(job, window, solved, twins)
    values |= appraisal.judged(window, errors, " ".join(job.survey.notes))
    known = {n: np.asarray(values.get(n, v.values), v.values.dtype) for n, v in found.items()}
    for caution in node_summary.cautions(known, job.settings.setup.steps):
        warn(caution)
    found = {n: Variable(v.dims, known[n], v.attrs, v.coordinate) for n, v in found.items()}
    if (example := job.survey.example) and (node := int(example.receivers[0])) in solved:
        spectra = np.concatenate([compressed[node]["recorded"][None], solved[node]["example"]])
        start = job.survey.record.get("start", 0.0)
        found |= example.variables(job.settings.setup.sampling, start, spectra.transpose(2, 0, 1))
    return found
