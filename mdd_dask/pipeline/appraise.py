"""The tasks that appraise a solution, from its pilots and a few of its gathers."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mdd_dask import linalg
from mdd_dask.io.stores.solution_store import Description, StoredChunk
from mdd_dask.io.stores.store import Variable
from mdd_dask.io.stores.variables import report_rows
from mdd_dask.methods.factors import Solved
from mdd_dask.pipeline import record, sections
from mdd_dask.pipeline.assemble import View
from mdd_dask.pipeline.job import Job
from mdd_dask.quality import appraisal, later
from mdd_dask.runtime.builder import Graph, refs
from mdd_dask.solvers.damping import Calibration
from mdd_dask.survey.positions import nearest


class Figures(NamedTuple):
    """What a chunk adds to the report: its `rows`, and spectra of `probes` and `example`."""

    rows: np.ndarray
    probes: np.ndarray | None = None
    example: np.ndarray | None = None


def _as_solved(about: Description, posed: Job) -> Description:
    """Return the description of a solution on the points of its own solve."""
    return replace(about, taps=None, geometry=posed.geometry) if about.taps else about


def _spectra(about: Description, chunk: Any, virtuals: np.ndarray, device: str) -> np.ndarray:
    unique, places = np.unique(virtuals, return_inverse=True)
    view = View(about, unique, slice(None), None, device)
    return view.spectra(chunk, range(len(unique)))[..., places]


def task(graph: Graph, flow: Any, about: Any, span: range, chunk: Any) -> Any:
    """Add the task that gives the figures of the `chunk` of frequencies `span`."""
    job, slices = flow.keeping.job, None
    if job.example:
        pressure, columns = job.acquisition and job.acquisition.pz, np.sort(job.example.receivers)
        wanted = [columns, *([job.sections.columns] if job.sections else [])]
        slices = refs(
            flow.slices(graph, span, (c, None) if pressure else (None, c)) for c in wanted
        )
    how = {
        "at_once": flow.keeping.sharing(flow.keeping.step.at_once),
        "gpu": job.options.device == "gpu",
    }
    return graph.add("appraise", _figures, about, chunk, slices, flow.posed, **how)


def _figures(about: Description, chunk: list[Solved], slices: Any, posed: Job) -> Figures:
    rows, about = report_rows(chunk, about.options.iterations), _as_solved(about, posed)
    if (example := posed.example) is None:
        return Figures(rows)
    probes, points = later.probes(about.geometry), about.geometry.virtual_sources
    columns = nearest(example.places, points)[1]
    spectra = _spectra(about, chunk, np.append(probes, columns), about.options.device)
    traces = np.zeros((len(chunk), 3, len(example.offsets)), np.complex64)
    readers = [next(filter(None, each.readers)) for each in slices]
    raw = readers[0](np.arange(len(chunk)), example.shots)
    traces[:, 0] = raw[:, example.receivers.argsort().argsort()].reshape(len(chunk), -1)
    live = [f for f, solved in enumerate(chunk) if solved.example]
    pairs = linalg.backend(about.options.device).download(
        [a for f in live for a in chunk[f].example or ()]
    )
    for f, first, second in zip(live, pairs[::2], pairs[1::2], strict=True):
        traces[f, 1:] = second[0, columns], first[0] @ spectra[f, :, len(probes) :]
    if posed.sections:
        shots = {f: (w[1:], b[1:]) for f, w, b in zip(live, pairs[::2], pairs[1::2], strict=True)}
        response = partial(_spectra, about, chunk, device=about.options.device)
        k = 2 * np.pi * slices[0].frequencies / posed.aperture.velocity
        kept = posed.sections.spectra(readers[1], shots, response, about.geometry, k)
        traces = np.concatenate([traces, kept], axis=2)
    return Figures(rows, spectra[..., : len(probes)].copy(), traces)


def stored_figures(about: Description, chunk: StoredChunk, posed: Job | None) -> Figures:
    """Verify a chunk, and return its figures. Without the `posed` job, its rows are enough."""
    rows, example = chunk.verify()
    if posed is None or about.sampling.dt is None:
        return Figures(rows)
    about = _as_solved(about, posed)
    return Figures(rows, _spectra(about, chunk, later.probes(about.geometry), "cpu"), example)


def _scalars(values: dict[str, float]) -> dict[str, Variable]:
    return {
        name: Variable((), np.asarray(values.get(name, np.nan), float), {"long_name": meaning})
        for name, meaning in appraisal.MEANINGS.items()
    }


def planned(job: Job, about: Description) -> dict[str, Variable]:
    """Return the variables that `report` adds, of which only the shapes count."""
    depths = record.depths({}, {}, job.geometry.receivers, about.geometry.receivers)
    kept = sections.variables(job.sections.plan, job.sampling) if job.sections else {}
    return (
        _scalars({}) | depths | kept | (job.example.variables(job.sampling) if job.example else {})
    )


def report(
    about: Description,
    chunks: list[Figures],
    settled: Calibration,
    findings: dict[str, Variable],
    stations: np.ndarray,
    posed: Job,
) -> dict[str, Variable]:
    """Return all the small variables of a result. `stations` are the receivers of the input."""
    found = about.report([each.rows for each in chunks], settled, findings)
    values = {name: variable.values for name, variable in found.items()}
    found |= record.depths(posed.record, values, stations, about.geometry.receivers)
    arrivals = None
    if example := posed.example:
        probes = np.concatenate([each.probes for each in chunks])  # type: ignore[misc]
        geometry = _as_solved(about, posed).geometry
        arrivals = later.measure(probes, values["energy"], geometry, about.sampling, posed.aperture)
        own, start = len(example.offsets), posed.record.get("start", 0.0)
        count = own + (len(posed.sections.plan.bins) if posed.sections else 0)
        spectra = np.zeros((len(probes), 3, count), np.complex64)
        for span, each in zip(about.chunks, chunks, strict=True):
            if each.example is not None:
                spectra[span.start : span.stop, :, : each.example.shape[2]] = each.example
        found |= example.variables(about.sampling, start, spectra[..., :own])
        if posed.sections:
            datum = about.geometry.receivers, found["datum_depth"].values
            found |= posed.sections.variables(
                about.sampling, start, spectra[..., own:], geometry, datum
            )
    solved = settled, arrivals, about.sampling, posed.aperture
    return found | _scalars(appraisal.appraise(values, about.attributes, *solved))
