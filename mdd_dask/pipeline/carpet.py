"""The tasks that solve over the carpet of shots: a patch of nodes and a chunk at a time."""

from dataclasses import dataclass
from itertools import islice
from operator import getitem
from typing import Any

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet import gathers, trial
from mdd_dask.carpet.deconvolution import Slice
from mdd_dask.carpet.layout import Carpet
from mdd_dask.carpet.patch import Patch
from mdd_dask.conditioning import examination
from mdd_dask.conditioning.spread import evenly
from mdd_dask.linalg import Array
from mdd_dask.methods.factors import Factors, Report, Solved
from mdd_dask.pipeline.calibration import all_zero
from mdd_dask.pipeline.flow import Flow, Slices
from mdd_dask.pipeline.job import Job
from mdd_dask.runtime.builder import Graph, refs
from mdd_dask.solvers.damping import Calibration
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.positions import nearest

# The shots on which the strength of each frequency is measured.
_SAMPLE = 256


@dataclass(frozen=True)
class _Part:
    """The (point, node) `response` of some `nodes` at one frequency, and how it fits."""

    nodes: np.ndarray
    response: Array
    waves: int
    nbytes: int
    energy: float
    misfit: float
    example: tuple[Array, Array] | None


def _carpet(job: Job) -> Carpet:
    assert job.carpet is not None
    return job.carpet


def calibrate(flow: Flow) -> Any:
    """Return the `Calibration`, from a few frequencies of the central patch."""
    keeping, job = flow.keeping, flow.keeping.job
    layout, spans = _carpet(job).layout, keeping.examined_spans
    columns = layout.reads[layout.pilot[0]]

    def unit(graph: Graph) -> Any:
        slices = refs(flow.slices(graph, span, (columns, columns)) for span in spans)
        return graph.add("pilot", _try_out, slices, keeping.live, gpu=job.options.device == "gpu")

    return keeping.derive("damping", getitem, keeping.gather("damping", [unit], 1), 0)


def _load(
    slices: Slices, own: np.ndarray, picks: np.ndarray | None = None
) -> tuple[list[Array], np.ndarray, Patch | None]:
    """Return the stacks of the nodes that have signal, those of `own` among them, and the patch."""
    carpet, columns = _carpet(slices.posed), slices.columns[0]
    assert columns is not None
    stacks, columns = slices.load(picks, slices.columns), columns[carpet.live[columns]]
    heard = np.flatnonzero(linalg.to_host(stacks[0].any(axis=2).any(axis=0)))
    if len(heard) < len(columns):
        stacks = [stack.take(linalg.beside(stack, heard), axis=1) for stack in stacks]
    own = np.intersect1d(own, columns[heard])
    return stacks, own, carpet.patch(columns[heard], own) if len(own) else None


def _try_out(chunks: list[Slices], live: Sampling) -> Calibration:
    posed = chunks[0].posed
    carpet, options = _carpet(posed), posed.options
    shots = evenly(carpet.layout.shots.spread.rank, _SAMPLE)
    candidates = live.axis[examination.candidates(live.bins, posed.large)]
    found = [(c, f) for c in chunks for f in np.flatnonzero(np.isin(c.frequencies, candidates))]
    power = [np.square(abs(c.raw(np.array([f]), shots)), dtype=float).sum() for c, f in found]
    pilots: trial.Pilots = []
    for chunk, f in (found[number] for number in examination.examined(np.array(power))):
        stacks, _, patch = _load(chunk, carpet.layout.pilot[1], np.array([f]))
        if patch:
            pilots.append(carpet.slice([s[0] for s in stacks], float(chunk.frequencies[f]), patch))
    if not any(bool(each.up.any()) for each, _ in pilots):
        raise all_zero("up" if pilots else "down")
    steps = trial.MOST_STEPS * (options.method == "carpet")
    return trial.choose(pilots, options.damping, steps)


def solve(graph: Graph, flow: Flow, chunks: list[range], settled: Any) -> list[Any]:
    """Return the task that solves the one of `chunks`, and gives a list of `Solved`."""
    (chunk,), job = chunks, flow.keeping.job
    carpet, gpu = _carpet(job), job.options.device == "gpu"
    reads = carpet.layout.reads
    numbers = range(len(reads)) if job.options.reciprocity else list(carpet.clusters)
    how: dict[str, Any] = {"at_once": flow.keeping.sharing(flow.keeping.step.at_once), "gpu": gpu}
    parts = [
        graph.add(
            "solve", _solve, flow.slices(graph, chunk, (reads[n], reads[n])), n, settled, **how
        )
        for n in numbers
    ]
    return [graph.add("solve-join", _join, refs(parts), flow.posed, **how)]


def _solve(slices: Slices, number: int, calibration: Calibration) -> list[_Part | None]:
    carpet = _carpet(slices.posed)
    stacks, own, patch = _load(slices, carpet.layout.groups[number])
    parts: list[_Part | None] = [None] * len(slices.frequencies)
    if patch is None:
        return parts
    for f in np.flatnonzero(linalg.to_host(stacks[0].any(axis=2).any(axis=1))).tolist():
        each, unit = carpet.slice([s[f] for s in stacks], float(slices.frequencies[f]), patch)
        parts[f] = _part(slices.posed, own, each, unit, calibration)
        # Its operator must not outlast it while the next frequency is transformed.
        del each
    return parts


def _part(posed: Job, own: np.ndarray, each: Slice, unit: float, calibration: Calibration) -> _Part:
    carpet, patch = _carpet(posed), each.patch
    damping = calibration.absolute / unit**2
    spectra, predicted = next(islice(each.estimates(damping), calibration.steps, None))
    if carpet.at_shots:
        response = gathers.at_shots(spectra, patch, each.waves)
    else:
        depths = carpet.depths - carpet.depths[patch.nodes].mean()
        response = each.waves.sampled(spectra, carpet.places, depths, patch.dip)
    energy, misfit = (unit**2 * linalg.energy(a) for a in (each.up, each.up - predicted))
    example = _example(posed, own, each, predicted, unit)
    return _Part(own, response, len(each.waves), 2 * each.up.nbytes, energy, misfit, example)


def _example(posed: Job, own: np.ndarray, solved: Slice, predicted: Array, unit: float) -> Any:
    """Return up and its prediction along the example's sail line, if its node is among `own`."""
    if posed.example is None or not len(row := np.flatnonzero(own == posed.example.receivers[0])):
        return None
    pair = linalg.join_columns([linalg.take(a, row, axis=0).T for a in (solved.up, predicted)])
    pair = gathers.on_shots(pair.T * unit, solved.patch, solved.waves)
    pair = linalg.take(pair, posed.example.shots, axis=0)
    return pair[:, 0].copy(), pair[:, 1].copy()


def _join(patches: list[list[_Part | None]], posed: Job) -> list[Solved]:
    return [_joined(list(filter(None, parts)), posed) for parts in zip(*patches, strict=True)]


def _joined(parts: list[_Part], posed: Job) -> Solved:
    """Put the patches of one frequency side by side. A node that was not solved has zeros."""
    if not parts:
        return Solved()
    carpet, first = _carpet(posed), parts[0].response
    count = len(carpet.places)
    columns = linalg.namespace(first).zeros((count, len(first)), np.complex64)
    solved = np.zeros(count, np.float32)
    for part in parts:
        columns[linalg.beside(first, part.nodes)], solved[part.nodes] = part.response.T, 1
    if posed.options.reciprocity:
        both = linalg.beside(first, np.maximum(solved + solved[:, None], 1))
        columns = (columns + columns.T) / both
        if not solved.all():
            # Other nodes tell all of a lost one's response, but for that at its own place.
            lost, others = np.flatnonzero(solved == 0), np.flatnonzero(solved)
            near = others[nearest(*(carpet.layout.positions[n] for n in (lost, others)))[1]]
            to, of = (linalg.beside(first, each) for each in (lost, near))
            columns[to, to] = columns[of, of]
    members = carpet.clusters.values()
    cores = {k: linalg.take(columns.T, carpet.kept[m], axis=1) for k, m in enumerate(members)}
    energy, misfit = sum(p.energy for p in parts), sum(p.misfit for p in parts)
    waves, nbytes = max(p.waves for p in parts), sum(p.nbytes for p in parts)
    residual = (misfit / energy) ** 0.5 if energy else 1.0
    example = next((part.example for part in parts if part.example), None)
    return Solved(Factors(cores=cores), Report(waves, residual, nbytes, energy), example)
