"""Keep spectra in a survey store and factors in a solution store, a chunk at a time."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, Unit, refs, single
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.deconvolution.methods.factors import Solved, transfer
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.errors import StoreError, log
from mdd_dask.io.location import Location
from mdd_dask.io.stores import migrations
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.solution_store import (
    Description,
    SolutionStore,
    StoredChunk,
    read_estimates,
)
from mdd_dask.io.stores.survey_store import SurveyStore
from mdd_dask.options.running import Running
from mdd_dask.pipeline.receivers import appraise, footprint
from mdd_dask.pipeline.receivers.appraise import Figures
from mdd_dask.pipeline.receivers.ingest import Ingest
from mdd_dask.pipeline.receivers.job import Job, Solution
from mdd_dask.pipeline.receivers.spectra import Spectra, StoredSpectra
from mdd_dask.pipeline.receivers.storage import Solver, Storage

_CHUNK_BYTES = 2**24
_UNSET = {"largest": 0.0, "damping": 0.0}


class InStores(Storage):
    """Solves for the `virtuals` of a survey store, or of the one that an `Ingest` will write."""

    kind = "solution"

    def __init__(
        self,
        job: Job,
        source: SurveyStore | Ingest,
        virtuals: np.ndarray,
        location: Location,
        machine: Machine,
        running: Running,
    ) -> None:
        machine = footprint.beside_numba(job, machine)
        self.ingest = source if isinstance(source, Ingest) else None
        survey = source.target if isinstance(source, Ingest) else source
        array, bins = survey.fields["down"].array, job.sampling.bins
        offset = bins.start - survey.sampling.bins.start
        chunks = [
            range(max(stored.start - offset, 0), min(stored.stop - offset, len(bins)))
            for stored in plan.chunks_of(array.shape[0], array.chunks[0])
        ]
        digest = job.digest(survey.job, virtuals)
        self.destination = Destination.of(location, self.kind, digest, running.overwrite)
        self.store, found = self.destination.store, self.destination.found or {}
        if edges := found.get("chunk_edges"):
            chunks = list(map(range, edges, edges[1:]))
        else:
            chunks = _cut(job, [chunk for chunk in chunks if chunk], machine)
        super().__init__(job, digest, chunks, machine)
        self.steps = [self.ingest.step, *self.steps] if self.ingest else self.steps
        self.spectra, self.progress = StoredSpectra(survey, offset, virtuals), running.progress
        self.inherited = migrations.is_finished_without_verdict(found)
        if found and not migrations.has_outdated_estimates(found):
            # Factors that rest on other findings must not be mixed with new ones.
            with suppress(StoreError):
                estimated = read_estimates(self.store, len(job.steps), found)
                self.recalled = Damping(**found.get("calibration", _UNSET)), estimated
        self.stale = bool(found and not self.recalled)
        self.worked = False

    def transform(self) -> Spectra:
        if self.ingest:
            log.info("Working through %s.", repr(self.store.location).rpartition("/")[0])
            self.ingest.run(self.machine, self.progress, self.job.options.device)
        return self.spectra

    def gather(self, label: str, units: list[Unit], at_once: int) -> Any:
        return run_units(label, units, at_once, self.machine, self.progress)

    def finished(self) -> Solution | None:
        if not self.inherited:
            return None
        stored = SolutionStore.open(self.store.location)
        if any(figures is None for figures in self._verified(stored)):
            return None
        return Solution(stored.description, stored.chunks(), stored.report())

    def _verified(self, solution: SolutionStore, posed: Job | None = None) -> list[Any]:
        about = solution.description
        checks = [single("verify", _figures, about, chunk, posed) for chunk in solution.chunks()]
        return self.gather("verify", checks, self.step.at_once)

    def keep(self, flow: Any, settled: Any, solver: Solver) -> Solution:
        """Solve the chunks that the store lacks."""
        about, findings = flow.posed.describe(self.about.job, self.chunks), flow.findings(settled)
        target, options = SolutionStore(self.store, about), self.job.options
        stored, at_once = target.chunks(), self.step.at_once
        rows: list[Any] = [None] * len(stored)
        if self.stale:
            self.store.delete()
        elif self.recalled:
            rows = self._verified(target, flow.posed)
        target.begin(settled, flow.estimated, list(findings | appraise.planned(self.job, about)))
        groups = [group for group in self.groups if any(rows[n] is None for n in group)]
        if groups:
            self.worked = True
            self.store.mark(complete=False)

        def solve(graph: Graph, group: list[int]) -> Any:
            spans, written = [self.chunks[n] for n in group], []
            for n, span, chunk in zip(
                group, spans, solver(graph, flow, spans, settled), strict=True
            ):
                figures = appraise.task(graph, flow, about, span, chunk, settled)
                arguments = chunk, figures, stored[n], options.device
                written.append(graph.add("store", _write, *arguments, gpu=options.device == "gpu"))
            return graph.add("store-join", list, refs(written))

        written = self.gather("solve", [partial(solve, group=group) for group in groups], at_once)
        for group, new in zip(groups, written, strict=True):
            rows[group[0] : group[-1] + 1] = new
        report = appraise.report(
            about, rows, settled, findings, self.job.geometry.receivers, flow.posed
        )
        self.store.put(report)
        self.store.mark(complete=True)
        return Solution(about, stored, report)


def _cut(job: Job, stored: list[range], machine: Machine) -> list[range]:
    """Cut the survey's chunks so small that every core can solve one, if any size allows that."""
    step, problem = max(map(len, stored)), job.bound.problem
    if job.width > len(job.geometry.receivers):
        count = len(job.sampling.bins)
        step = min(step, footprint.frequency_chunk(job.sources, job.width, count, _CHUNK_BYTES))
    while step > 1:
        peak = footprint.solve_peak(problem, step, 1.0, machine.cores)
        if machine.cores * (peak + footprint.model_bytes(job.acquisition)) <= machine.memory:
            break
        step = (step + 1) // 2
    return [c[start : start + step] for c in stored for start in range(0, len(c), step)]


def _figures(about: Description, chunk: StoredChunk, posed: Job | None) -> Figures | None:
    """Return the figures of a chunk, or None unless it is stored and sound."""
    try:
        return appraise.stored_figures(about, chunk, posed)
    except StoreError:
        return None


def _write(chunk: list[Solved], figures: Figures, target: StoredChunk, device: str) -> Figures:
    factors = transfer([solved.factors for solved in chunk], linalg.backend(device).download)
    target.write(factors, figures.stored())
    return figures
