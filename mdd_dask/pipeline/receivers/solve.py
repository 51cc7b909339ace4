"""The tasks that compress and solve. A large slice is compressed a panel at a time."""

from dataclasses import replace
from operator import getitem
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.threads import side_by_side
from mdd_dask.deconvolution import methods
from mdd_dask.deconvolution.methods import batched, probing
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.factors import Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System, factorise
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.pipeline.receivers.flow import Flow, Slices
from mdd_dask.pipeline.receivers.job import Job


def compress_and_solve(graph: Graph, flow: Flow, chunks: list[range], settled: Any) -> list[Any]:
    """Return a task for each of `chunks`, whose result is a list of `Solved`."""
    storage, job = flow.storage, flow.storage.job
    at_once, gpu = storage.sharing(storage.step.at_once), job.options.device == "gpu"
    how: dict[str, Any] = {"at_once": at_once, "gpu": gpu}
    if job.options.declared.whole_band:
        slices = refs(flow.slices(graph, chunk) for chunk in chunks)
        band = graph.add("solve", _solve_in_time, slices, flow.posed, settled, **how)
        spans = [slice(chunk.start, chunk.stop) for chunk in chunks]
        return [graph.add("solve-split", getitem, band, span, gpu=gpu) for span in spans]
    (chunk,) = chunks
    if not job.large and batched.applies(job.bound.problem):
        return [graph.add("solve", _solve_batched, flow.slices(graph, chunk), settled, **how)]
    if chunk in storage.piloted:
        systems = storage.piloted[chunk]
    elif job.large:
        systems = by_panels(graph, flow, chunk, settled, at_once)
    else:
        systems = graph.add("compress", _compress, flow.slices(graph, chunk), settled, **how)
    hertz = job.sampling.frequencies[chunk.start : chunk.stop]
    return [graph.add("solve", _solve, systems, hertz, flow.posed, settled, **how)]


def by_panels(graph: Graph, flow: Flow, chunk: range, settled: Any, at_once: int) -> Any:
    """Add the tasks that compress one large slice. Until `settled` is known, that is a pilot."""
    bound, pilot = flow.storage.job.bound, settled is None
    problem = bound.pilot if pilot else bound.problem
    split, gpu = problem.options.declared.clustered, problem.options.device == "gpu"
    guard = replace(flow.storage.machine, client=None) if split else None
    if not pilot and footprint.in_one_piece(bound):
        whole = flow.slices(graph, chunk), settled, guard
        every = graph.add("compress", _compress_panels, *whole, at_once=at_once, gpu=gpu)
        return graph.add(
            "compress-join", _join, every, flow.posed, settled, at_once=at_once, gpu=gpu
        )
    reads: list[Any] = problem.panels
    if problem.colocated and (bound.reads or not split):
        reads = bound.reads if split and bound.reads else [None]
    # The plan leaves room for a panel on every core.
    width = max(len(reads), at_once) if split and not gpu else at_once
    panels = []
    for index, columns in enumerate(reads):
        arguments = flow.slices(graph, chunk, columns), index, settled, guard
        panels.append(graph.add("compress", _compress_panel, *arguments, at_once=width, gpu=gpu))
    parts = refs(panels), flow.posed, settled
    return graph.add("compress-join", _join, *parts, at_once=at_once, gpu=gpu)


def _hold_out(posed: Job, *fields: Array | None) -> list[Array | None]:
    """Return the rows of each (source, receiver) field that are held out, and zero them there."""
    rows: list[Array | None] = [None] * len(fields)
    for number, field in enumerate(fields):
        if posed.held_out and field is not None:
            shots = linalg.to_device(field, posed.held_out.shots)
            rows[number] = field[shots]
            field[shots] = 0
    return rows


def _sample(posed: Job, *fields: Array | None) -> Any:
    """Return the rows of each (source, receiver) field that the report and the verdict need."""
    shots = posed.sample.shots
    return tuple(None if each is None else linalg.take(each, shots, axis=0) for each in fields)


def _cut(problem: Problem, calibration: Damping | None) -> Cut:
    return Cut.of(problem.options, calibration.absolute if calibration else 0.0)


def compress_pilot(down: Array, up: Array, posed: Job) -> System:
    """Compress a whole slice as `by_panels` does a large one, without its held-out shots."""
    problem, held = posed.pilot, _hold_out(posed, down, up)
    system = methods.compress(down, up, problem, _cut(problem, None))
    if not posed.held_out:
        return system
    orders = map(np.concatenate, (problem.receivers, problem.virtuals))
    w, b = (linalg.take(rows, order, axis=1) for rows, order in zip(held, orders, strict=True))
    return replace(system, held=(w, b))


def _compress(slices: Slices, calibration: Damping) -> list[System]:
    problem = slices.posed.problem
    cut = _cut(problem, calibration)
    return [
        replace(methods.compress(w.T, b.T, problem, cut), sample=_sample(slices.posed, w.T, b.T))
        for w, b in zip(*slices.load(floor=cut.floor), strict=True)
    ]


def _compress_panel(
    slices: Slices, index: int, calibration: Damping | None, guard: Machine | None
) -> Any:
    posed = slices.posed
    problem = posed.problem if calibration else posed.pilot
    if posed.groups and problem.options.declared.clustered:
        if not len(posed.groups[index]):
            return None
        index = sum(len(members) > 0 for members in posed.groups[:index])
    cut = _cut(problem, calibration)
    stacks = slices.load(nodes=problem.panels[index], floor=cut.floor)
    w, b = (None if stack is None else stack[0].T for stack in stacks)
    sample = _sample(posed, w, b)
    held = [None, None] if calibration else _hold_out(posed, w, b)
    return _guarded(w, b, index, problem, cut, guard), sample, *held


def _compress_panels(slices: Slices, calibration: Damping, guard: Machine | None) -> list[Any]:
    """Do `_compress_panel` to all panels, from one reading of the slice."""
    problem = slices.posed.problem
    cut = _cut(problem, calibration)
    stacks = slices.load(floor=cut.floor)

    def compress(index: int) -> Any:
        w, b = (linalg.take(stack[0].T, problem.receivers[index], axis=1) for stack in stacks)
        return _guarded(w, b, index, problem, cut, guard), _sample(slices.posed, w, b), None, None

    return side_by_side(compress, range(len(problem.receivers)))


def _guarded(
    w: Array, b: Array, index: int, problem: Problem, cut: Cut, guard: Machine | None
) -> Any:
    """Stop at the first panel whose rank shows that the plan for `guard` was too low."""
    panel = methods.method_of(problem).compress(w, b, index, problem, cut)
    if guard is not None and w is not None:
        share = panel.rank / max(map(len, problem.receivers))
        peak = footprint.solve_peak(problem, 1, 0.9 * share, guard.cores)
        what = f"The data keep {share:.0%} of their columns, more than planned. That"
        plan.require(what, peak, guard, footprint.solve_advice(problem))
    return panel


def _join(parts: list[Any], posed: Job, calibration: Damping | None) -> list[System]:
    pilot = calibration is None
    problem = posed.pilot if pilot else posed.problem
    panels, samples, *held = zip(*filter(None, parts), strict=True)
    system = methods.method_of(problem).join(list(panels), problem, _cut(problem, calibration))
    if pilot and posed.held_out:
        down, up = (linalg.join_columns([a for a in rows if a is not None]) for rows in held)
        system = replace(system, held=(down, up))
    rows = []
    for pieces, members in zip(
        zip(*samples, strict=True), (problem.receivers, problem.virtuals), strict=True
    ):
        joined = linalg.join_columns([each for each in pieces if each is not None])
        rows.append(linalg.take(joined, np.argsort(np.concatenate(members)), axis=1))
    return [replace(system, sample=(rows[0], rows[1]))]


def _solve(
    systems: list[System], frequencies: np.ndarray, posed: Job, calibration: Damping
) -> list[Solved]:
    problem, damping, found = posed.problem, calibration.absolute, []
    probed = probing.applies(problem)
    beams = _beams(posed, frequencies, calibration) if probed else None
    for f, each in enumerate(systems):
        if probed and each.spectral is None:
            each = factorise(each, True)
        solved = replace(
            methods.solve(each, damping, problem), example=_example(each.sample, posed)
        )
        if beams and not each.empty:
            solved = replace(
                solved, probed=probing.of(each, damping, problem, beams[0][f], beams[1])
            )
        found.append(solved)
    return found


def _example(sample: Any, posed: Job) -> Any:
    return tuple(each[..., : posed.sample.shown, :].copy() for each in sample)


def _beams(posed: Job, frequencies: np.ndarray, calibration: Damping) -> list[Array]:
    """Return the (frequency, probe, receiver) steep beams, and the signs of the sample's shots."""
    beams = np.array([posed.probes.steep(each, calibration.angle) for each in frequencies.tolist()])
    return linalg.backend(posed.options.device).upload([beams, posed.sample.signs[:, None]])


def _solve_batched(slices: Slices, calibration: Damping) -> list[Solved]:
    posed = slices.posed
    down, up = slices.load(floor=_cut(posed.problem, calibration).floor)
    shots = linalg.to_device(down, posed.sample.shots)
    sample = [each.take(shots, axis=2).swapaxes(1, 2) for each in (down, up)]
    probes = None
    if probing.applies(posed.problem):
        probes = [*sample, *_beams(posed, slices.frequencies, calibration)]
    solved = batched.solve(down, up, calibration.absolute, posed.problem, probes)
    firsts = _example(sample, posed)
    return [replace(each, example=(w, b)) for each, w, b in zip(solved, *firsts, strict=True)]


def _solve_in_time(chunks: list[Slices], posed: Job, calibration: Damping) -> list[Solved]:
    fields = zip(*(chunk.load() for chunk in chunks), strict=True)
    w, b = (linalg.namespace(stacks[0]).concatenate(stacks) for stacks in fields)
    method = methods.method_of(posed.problem)
    window = method.Window(posed.sampling, posed.geometry, posed.options.velocity)
    return list(method.solve(w, b, calibration.absolute, posed.problem, window))
