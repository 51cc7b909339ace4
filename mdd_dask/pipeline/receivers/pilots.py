"""The tasks that find `s_max` and the damping, which all frequencies share."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime.builder import Graph
from mdd_dask.deconvolution.methods import nested
from mdd_dask.deconvolution.methods import system as systems
from mdd_dask.deconvolution.methods.system import System
from mdd_dask.deconvolution.solvers import damping, held_out, norm
from mdd_dask.deconvolution.solvers.damping import Damping, Evidence
from mdd_dask.errors import InputError, warn
from mdd_dask.options.solving import Options
from mdd_dask.pipeline.receivers import solve
from mdd_dask.pipeline.receivers.flow import Flow, Slices
from mdd_dask.pipeline.receivers.job import Job
from mdd_dask.preprocessing import examination
from mdd_dask.qc.resolution import Illumination, with_resolution


@dataclass
class Pilot:
    """What some frequencies showed. `dead` names gathers that are zero in only one field."""

    largest: float = 0.0
    signal: bool = False
    evidence: list[Evidence] = field(default_factory=list)
    trials: list[held_out.Trial] = field(default_factory=list)
    lit: list[Illumination] = field(default_factory=list)
    dead: set[str] = field(default_factory=set)


def calibrate(flow: Flow) -> Any:
    """Return the `Damping`, from a few pilot frequencies."""
    storage, job = flow.storage, flow.storage.job
    chunks, at_once = storage.chunks, storage.planned(job.bound.pilot).at_once
    how: dict[str, Any] = {"at_once": storage.sharing(at_once), "gpu": job.options.device == "gpu"}

    def measure(graph: Graph, chunk: range) -> Any:
        return graph.add("measure", _rough_peaks, flow.slices(graph, chunk), **how)

    def examine(graph: Graph, chunk: range) -> Any:
        return graph.add("pilot", _examine_chunk, flow.slices(graph, chunk), chunk, peaks, **how)

    def examine_large(graph: Graph, chunk: range) -> Any:
        system = solve.by_panels(graph, flow, chunk, None, at_once)
        room = len(chunks) * storage.step.peak <= storage.machine.memory
        if storage.one_graph and job.bound.pilot is job.bound.problem and room:
            if job.options.reciprocity or job.options.damping == "auto":
                system = graph.add("solve-factorise", _factorise, system, job.options, **how)
            storage.piloted[chunk] = system
        hertz = job.sampling.frequencies[chunk.start : chunk.stop]
        return graph.add("pilot", _examine, system, hertz, flow.posed, **how)

    if job.large:
        chunks = [chunks[number] for number in examination.candidates(range(len(chunks)), True)]
    else:
        peaks = storage.gather("damping", [partial(measure, chunk=c) for c in chunks], at_once)
    units: Any = [partial(examine_large if job.large else examine, chunk=c) for c in chunks]
    return storage.derive("damping", _settle, storage.gather("damping", units, at_once), flow.posed)


def _largest_squared(stack: Array, steps: int) -> np.ndarray:
    stack, scale, _ = linalg.balance(stack)
    return scale**2 * norm.largest_squared(stack, steps)


def _rough_peaks(slices: Slices) -> np.ndarray:
    """Return a cheap lower estimate of `s_max^2` at each frequency of a chunk."""
    return _largest_squared(slices.rough(), norm.ROUGH_STEPS)


def _examine_chunk(slices: Slices, chunk: range, rough: list[np.ndarray]) -> Pilot:
    """Refine `s_max` where the chunk may hold the band's, and try the pilots that lie in it."""
    peaks, posed = np.concatenate(rough), slices.posed
    # Predicting a frequency onto a grid costs more than a slightly low `s_max` does.
    enough = np.sort(peaks)[-min(2, len(peaks))] if posed.taps else norm.ROUGH_SHARE * peaks.max()
    strong = np.flatnonzero(peaks[chunk.start : chunk.stop] >= max(enough, 1e-300))
    pilots = [f - chunk.start for f in examination.examined(peaks).tolist() if f in chunk]
    if not len(picks := np.union1d(strong, pilots).astype(int)):
        return Pilot()
    w, b = slices.load(picks)
    largest = _largest_squared(w, norm.FINE_STEPS).max() if len(strong) else 0.0
    pairs = [(w[f].T, b[f].T) for f in np.searchsorted(picks, pilots).tolist()]
    signal, dead = any(bool(up.any()) for _, up in pairs), [_dead(*pair) for pair in pairs]
    tried = pairs if posed.options.damping == "auto" or posed.held_out else []
    compressed = [solve.compress_pilot(*pair, posed) for pair in tried]
    found = _examine(compressed, slices.frequencies[pilots], posed)
    return replace(found, largest=largest, signal=signal, dead=set().union(*dead))


def _factorise(compressed: list[System], options: Options) -> list[System]:
    return [systems.factorise(each, bool(options.reciprocity)) for each in compressed]


def _dead(down: Array, up: Array) -> set[str]:
    shots, stations = ([linalg.to_host(a.any(axis=axis)) for a in (down, up)] for axis in (1, 0))
    if not (shots[0].any() and shots[1].any()):
        return set()
    names = {f"source {i}" for i in np.flatnonzero(shots[0] != shots[1])}
    return names | {f"receiver {i}" for live in stations for i in np.flatnonzero(~live)}


def _examine(compressed: list[System], frequencies: np.ndarray, posed: Job) -> Pilot:
    """Return what some frequencies say about `s_max` and the damping."""
    found, automatic, problem = Pilot(), posed.options.damping == "auto", posed.pilot
    sources, _, virtuals = problem.shape
    sources -= len(posed.left_out) + (len(posed.held_out.shots) if posed.held_out else 0)
    for system, frequency in zip(compressed, frequencies.tolist(), strict=False):
        found.signal |= system.energy > 0
        if system.spectral is None and (automatic or system.held):
            (system,) = _factorise([system], posed.options)
        found.largest = max(found.largest, _largest(system))
        if (spectral := system.spectral) is None:
            continue
        left, right = ([v, *system.levels] if v else [] for v in (system.left, system.right))
        found.lit.append(_illumination(system, left, frequency, posed))
        if system.held and posed.held_out:
            rows = nested.into(system.held[0], left), system.held[1]
            recorded = posed.held_out.recorded[:, np.concatenate(problem.virtuals)]
            expand = partial(nested.out_of, levels=right)
            found.trials.append(held_out.try_out(spectral, system.scales, *rows, expand, recorded))
        if automatic:
            totals = system.energy, sources * virtuals
            found.evidence.append(damping.gather_evidence(spectral, system.scales, *totals))
    return found


def _illumination(
    system: System, bases: list[nested.Level], frequency: float, posed: Job
) -> Illumination:
    spectral = system.spectral
    assert spectral is not None
    geometry, aperture = posed.geometry, posed.aperture
    beams = aperture.beams(geometry.receivers[np.concatenate(posed.pilot.receivers)], frequency)
    beams = nested.into(linalg.to_device(spectral.values, beams), bases)
    power = abs(linalg.product(beams, spectral.vectors)) ** 2
    values, power = linalg.backend(posed.options.device).download([spectral.values, power])
    found = Illumination.of(values.astype(float) * system.scales[0] ** 2, power, aperture.shape)
    loud = float(np.median(geometry.weights)) ** 2 * system.energy / len(geometry.virtual_sources)
    modes = max(float(aperture.cone(frequency) * np.prod(2 * aperture.halves)), 1.0)
    return replace(found, loud=loud, errors=loud * modes / posed.sources)


def _largest(system: System) -> float:
    if system.spectral is not None:
        return float(system.spectral.values[-1]) * system.scales[0] ** 2
    if not system.operator.size:
        return 0.0
    return norm.largest_squared(system.operator.T[None], norm.FINE_STEPS)[0] * system.scales[0] ** 2


def all_zero(field: str) -> InputError:
    return InputError(
        f"{field} is all zero in the band, so there is nothing to deconvolve. Check the input, "
        "fmin and fmax."
    )


def _settle(pilots: list[Pilot], posed: Job) -> Damping:
    """Settle `s_max` and the damping."""
    options = posed.options
    largest = float(max(pilot.largest for pilot in pilots))
    if not (largest and any(pilot.signal for pilot in pilots)):
        raise all_zero("up" if largest else "down")
    if dead := sorted(set().union(*(pilot.dead for pilot in pilots))):
        warn(
            f"Dead gathers spoil the result: {', '.join(dead[:8])} ({len(dead)} in all). Lazy "
            "input cannot be checked beforehand, so select the live ones from both fields."
        )
    trials = [each for pilot in pilots for each in pilot.trials]
    if options.damping != "auto":
        settled = Damping(largest, float(options.damping))
    elif evidence := [each for pilot in pilots for each in pilot.evidence]:
        missed = held_out.least_missed(trials)
        missed = missed and max(missed, posed.unseen)
        settled = damping.choose(evidence, largest, bool(options.reciprocity), missed)
    else:
        raise InputError("down and up share no frequency with signal. Check the input.")
    settled = replace(settled, missed=held_out.missed(trials, settled.absolute))
    lit = [each for pilot in pilots for each in pilot.lit]
    return with_resolution(settled, lit, posed.noise, bool(options.reciprocity))
