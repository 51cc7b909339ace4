"""The tasks that appraise a solution, from its pilots and a few of its gathers."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.deconvolution.methods import probing
from mdd_dask.deconvolution.methods.factors import Solved
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.io.stores.solution_store import Description, StoredChunk
from mdd_dask.io.stores.store import Variable
from mdd_dask.io.stores.variables import report_rows
from mdd_dask.pipeline import record, sections
from mdd_dask.pipeline.receivers.assemble import View
from mdd_dask.pipeline.receivers.job import Job
from mdd_dask.preprocessing.sources import point_to_line
from mdd_dask.qc import appraisal, later, probes
from mdd_dask.qc.beams import ANGLES, STEEP, Aperture
from mdd_dask.qc.window import Window, supported_time
from mdd_dask.survey import trace_states
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.positions import nearest

_MORE = {
    "unresolved": "share of the steep waves that down does not resolve, over the whole spread",
    "later_reflectivity": "RMS reflection coefficient of the later arrivals",
    "noise_gain": "power that noise as strong as up would add to that coefficient",
}
# The direct wave has come when the example's nearest traces reach this share of their power.
_ARRIVED, _NEAREST = 0.25, 5


class Figures(NamedTuple):
    """What a chunk adds to the `report`: its rows, and spectra of `gathers` and of the `example`.

    If it was probed, `seen` and `twins` are what `probes.errors` takes.
    """

    report: np.ndarray
    gathers: np.ndarray | None = None
    example: np.ndarray | None = None
    seen: np.ndarray | None = None
    twins: np.ndarray | None = None

    def stored(self) -> dict[str, np.ndarray]:
        """Return all but the gathers, which the factors give."""
        kept = self._replace(gathers=None)._asdict()
        return {name: each for name, each in kept.items() if each is not None}


def _as_solved(about: Description, posed: Job) -> Description:
    """Return the description of a solution on the points of its own solve."""
    return replace(about, taps=None, geometry=posed.geometry) if about.taps else about


def _spectra(about: Description, chunk: Any, virtuals: np.ndarray, device: str) -> np.ndarray:
    unique, places = np.unique(virtuals, return_inverse=True)
    view = View(about, unique, slice(None), None, device)
    return view.spectra(chunk, range(len(unique)))[..., places]


def task(graph: Graph, flow: Any, about: Any, span: range, chunk: Any, settled: Any) -> Any:
    """Add the task that gives the figures of the `chunk` of frequencies `span`."""
    job, slices = flow.storage.job, None
    if job.example:
        pressure, columns = job.acquisition and job.acquisition.pz, np.sort(job.example.receivers)
        wanted = [columns, *([job.sections.columns] if job.sections else [])]
        slices = refs(
            flow.slices(graph, span, (c, None) if pressure else (None, c)) for c in wanted
        )
    how = {
        "at_once": flow.storage.sharing(flow.storage.step.at_once),
        "gpu": job.options.device == "gpu",
    }
    return graph.add("appraise", _figures, about, span, chunk, slices, flow.posed, settled, **how)


def _lags(posed: Job) -> float:
    """Return the length of the records, or the time that a wave takes across the spread."""
    sampling, aperture = posed.sampling, posed.aperture
    return float(sampling.time[-1]) if sampling.dt else aperture.width / aperture.velocity


def _probed(
    span: range, chunk: list[Solved], posed: Job, settled: Damping
) -> dict[str, np.ndarray]:
    if not probing.applies(posed.problem):
        return {}
    own, hertz = posed.probes, posed.sampling.frequencies[span.start : span.stop].tolist()
    live = {f: solved.probed for f, solved in enumerate(chunk) if solved.probed}
    tried = np.intersect1d(list(live), probes.tried(len(posed.sampling.bins)) - span.start).tolist()
    found = linalg.backend(posed.options.device).download(
        [each[0] for each in live.values()] + [live[f][1] for f in tried]
    )
    seen = np.zeros((len(chunk), 4, len(own.offsets)), np.complex64)
    twins = np.zeros((len(chunk), 2, len(probes.DEPTHS), len(own.offsets)), np.float32)
    for f, each in zip(live, found, strict=False):
        seen[f] = each.reshape(4, -1)
    order = np.argsort(np.concatenate(posed.problem.receivers))
    for f, lit in zip(tried, found[len(live) :], strict=True):
        steep = own.steep(hertz[f], settled.angle)
        twins[f] = own.twin(hertz[f], steep, steep - lit[:, order], _lags(posed))
    return {"seen": seen, "twins": twins}


def _figures(
    about: Description, span: range, chunk: list[Solved], slices: Any, posed: Job, settled: Any
) -> Figures:
    rows, about = report_rows(chunk, about.options.iterations), _as_solved(about, posed)
    figures = Figures(rows, **_probed(span, chunk, posed, settled))
    if (example := posed.example) is None:
        return figures
    central, points = later.probes(about.geometry), about.geometry.virtual_sources
    columns = nearest(example.places, points)[1]
    spectra = _spectra(about, chunk, np.append(central, columns), about.options.device)
    traces = np.zeros((len(chunk), 3, len(example.offsets)), np.complex64)
    readers = [next(filter(None, each.readers)) for each in slices]
    raw = readers[0](np.arange(len(chunk)), example.shots)
    traces[:, 0] = raw[:, example.receivers.argsort().argsort()].reshape(len(chunk), -1)
    live = [f for f, solved in enumerate(chunk) if solved.example]
    pairs = linalg.backend(about.options.device).download(
        [a for f in live for a in chunk[f].example or ()]
    )
    for f, first, second in zip(live, pairs[::2], pairs[1::2], strict=True):
        traces[f, 1:] = second[0, columns], first[0] @ spectra[f, :, len(central) :]
    if posed.sections:
        shots = {f: (w[1:], b[1:]) for f, w, b in zip(live, pairs[::2], pairs[1::2], strict=True)}
        response = partial(_spectra, about, chunk, device=about.options.device)
        k = 2 * np.pi * slices[0].frequencies / posed.aperture.velocity
        kept = posed.sections.spectra(readers[1], shots, response, about.geometry, k)
        traces = np.concatenate([traces, kept], axis=2)
    return figures._replace(gathers=spectra[..., : len(central)].copy(), example=traces)


def stored_figures(about: Description, chunk: StoredChunk, posed: Job | None) -> Figures:
    """Verify a chunk, and return its figures. Without the `posed` job, its rows are enough."""
    figures = Figures(**chunk.verify())
    if posed is None or about.sampling.dt is None:
        return figures
    about = _as_solved(about, posed)
    return figures._replace(gathers=_spectra(about, chunk, later.probes(about.geometry), "cpu"))


def _variables(values: dict[str, Any]) -> dict[str, Variable]:
    return {
        name: Variable(dims, np.asarray(values.get(name, blank), blank.dtype), {"long_name": said})
        for name, (dims, blank, said) in appraisal.planned(_MORE).items()
    }


def planned(job: Job, about: Description) -> dict[str, Variable]:
    """Return the variables that `report` adds, of which only the shapes count."""
    depths = record.depths({}, {}, job.geometry.receivers, about.geometry.receivers)
    kept = sections.variables(job.sections.plan, job.sampling) if job.sections else {}
    return (
        _variables({})
        | depths
        | kept
        | (job.example.variables(job.sampling) if job.example else {})
    )


def _direct(values: dict[str, Any], sampling: Sampling) -> float:
    """Return the seconds that the records last before the direct wave."""
    if not sampling.dt:
        return 0.0
    near = np.argsort(abs(values["example_offset"]), kind="stable")[:_NEAREST]
    power = np.square(values["example_recorded"][near], dtype=float).sum(axis=0)
    power *= np.exp(-2 * sampling.decay * sampling.time)
    return max(float(sampling.time[np.argmax(power >= _ARRIVED * power.max())]), 0.0)


def _window(values: dict[str, Any], sampling: Sampling, aperture: Aperture) -> Window:
    direct, angle = _direct(values, sampling), values["supported_angle"]
    last, limit = supported_time(sampling, direct), values.get("supported_offset", np.nan)
    if values.get("beyond_limit"):
        # A steep wave has spent some of the limit on its way down.
        spent = direct * aperture.velocity * np.tan(np.radians(STEEP))
        limit = max(limit - spent / 2, limit / 2)
    # A wave at that angle has come no farther when the supported time ends.
    reach = aperture.velocity * last * np.sin(np.radians(np.fmin(np.maximum(angle, ANGLES[1]), 90)))
    offset = float(np.fmin.reduce([reach, limit, aperture.width]))
    return Window.of(sampling, values["energy"], aperture.velocity, offset, last)


def _errors(
    chunks: list[Figures], shot: Any, window: Window, values: dict[str, Any], posed: Job
) -> dict[str, np.ndarray]:
    """Return the shares of `probes.errors`. Those beams of the pilots that are dark count too."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(each, name) for each in chunks])

    own, sampling, both = posed.probes, window.sampling, bool(posed.options.reciprocity)
    if all(each.seen is not None for each in chunks):
        found = probes.errors(window, joined("seen"), joined("twins"), own.offsets, _lags(posed))
    elif posed.example and values["example_up"].any():
        pairs = zip(sampling.frequencies.tolist(), joined("gathers"), strict=True)
        gathers = np.array([(own.steep(f, None) @ each).ravel() for f, each in pairs])
        offsets = cdist(own.places, posed.geometry.virtual_sources[later.probes(posed.geometry)])
        early = sampling.delay(-_direct(values, sampling) - posed.record.get("start", 0.0))
        up, predicted = shot[:, 1:].swapaxes(0, 1) * early[:, None]
        example = up, up - predicted, abs(posed.example.offsets)
        found = {"noise": probes.from_residual(window, (gathers, offsets.ravel()), example, both)}
    else:
        weights = np.square(window.wavelets) * values["energy"]
        missed = weights @ values["residual"] ** 2 / (weights.sum(axis=1) + 1e-300)
        found = {"noise": missed / (1 + both)}
    dark = found.get("aperture", np.zeros(len(window.peaks)))
    found["aperture"] = np.fmax(dark, values["unresolved"])
    # Interpolated traces leave no residual, and add no knowledge.
    states = values.get("down_state", np.zeros((1, 1)))
    recorded = max(trace_states.count(states, trace_states.RECORDED) / states.size, 0.1) ** 2
    found["noise"] /= recorded
    found |= _shared(found["noise"], window, values, posed)
    # Fields that break the law of the sea surface are wrong by at least as much, however well they
    # predict each other. Interpolated traces never kept it.
    lawless = recorded * 10 ** (-values.get("ghost_fit", np.nan) / 10) - found["noise"]
    return found | {"separation": np.fmax(found.get("separation", 0 * dark), lawless)}


def _shared(
    noise: np.ndarray, window: Window, values: dict[str, Any], posed: Job
) -> dict[str, np.ndarray]:
    """Return the errors that all shots share, so that their halves cannot show them."""
    known = defaultdict(lambda: np.nan, values)
    # Slow waves that alias pass for the water's at every shot. They are about as strong as
    # the rest of them, which is seen on Vz.
    slow = known["noise_on_vz"] * known["noise_gain"] / (known["later_reflectivity"] ** 2 + 1e-12)
    found = {"noise": np.fmax(noise, slow)}
    if np.isfinite(known["shot_time"]) and posed.geometry.sources is not None:
        reach = cdist(posed.geometry.sources, posed.probes.places).max()
        reach = min(reach, 2 * values["supported_offset"]) if values.get("beyond_limit") else reach
        speed = np.fmax(known["sediment_speed"], window.velocity)
        last = window.time + _direct(values, window.sampling)
        found["sources"] = point_to_line.inexact(reach, window.peaks, speed, last)
    return found


def report(
    about: Description,
    chunks: list[Figures],
    settled: Damping,
    findings: dict[str, Variable],
    stations: np.ndarray,
    posed: Job,
) -> dict[str, Variable]:
    """Return all the small variables of a result. `stations` are the receivers of the input."""
    found = about.report([each.report for each in chunks], settled, findings)
    values = {name: variable.values for name, variable in found.items()}
    found |= record.depths(posed.record, values, stations, about.geometry.receivers)
    sampling, aperture = about.sampling, posed.aperture
    pilots = {"supported_angle": settled.angle} | {name: vars(settled).get(name) for name in _MORE}
    own: dict[str, Any] = {n: np.nan if each is None else each for n, each in pilots.items()}
    own["aperture"] = (
        2 * aperture.halves.min() * (sampling.frequencies @ values["energy"]) / aperture.velocity
    )
    shot = None
    if example := posed.example:
        gathers = np.concatenate([each.gathers for each in chunks])  # type: ignore[misc]
        geometry = _as_solved(about, posed).geometry
        own["later_reflectivity"] = later.measure(
            gathers, values["energy"], geometry, sampling, aperture
        )
        shown, start = len(example.offsets), posed.record.get("start", 0.0)
        count = shown + (len(posed.sections.plan.bins) if posed.sections else 0)
        spectra = np.zeros((len(gathers), 3, count), np.complex64)
        for span, each in zip(about.chunks, chunks, strict=True):
            if each.example is not None:
                spectra[span.start : span.stop, :, : each.example.shape[2]] = each.example
        found |= example.variables(sampling, start, shot := spectra[..., :shown])
        if posed.sections:
            datum = about.geometry.receivers, found["datum_depth"].values
            found |= posed.sections.variables(
                sampling, start, spectra[..., shown:], geometry, datum
            )
    values = {name: variable.values for name, variable in found.items()} | own
    window = _window(values, sampling, aperture)
    errors = _errors(chunks, shot, window, values, posed)
    return found | _variables(own | appraisal.judged(window, errors, " ".join(about.notes)))
