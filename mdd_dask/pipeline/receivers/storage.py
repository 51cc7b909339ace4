"""Where a job's spectra and factors rest, and so how its tasks run.

In memory, all tasks join one lazy graph, and results are references to them. With stores, each
small graph runs at once, and what is finished is not done again.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, Unit, refs, waits
from mdd_dask.backend.runtime.execute import local_progress
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.io.stores.solution_store import Description
from mdd_dask.pipeline import transform
from mdd_dask.pipeline.receivers import appraise, footprint
from mdd_dask.pipeline.receivers.job import Estimated, Job, Solution
from mdd_dask.pipeline.receivers.spectra import (
    GivenSpectra,
    Spectra,
    TransformedSpectra,
    whole_band,
)
from mdd_dask.preprocessing import examination
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Survey

# Takes a graph, a flow, some chunks and the calibration, and adds a task that solves each chunk.
Solver = Callable[[Graph, Any, list[range], Any], list[Any]]

_CHUNK_BYTES = 2**23
# The columns of a slice from which BLAS gains from several threads.
_THREADED = 500


class Storage:
    """The `chunks` of frequencies are solved on `machine`, in the planned `step`."""

    # Whether the results of one task can serve another in a later phase.
    one_graph = False
    # Whether the chunks span more than the band, which a task is still to find.
    band_is_open = False
    # What an earlier attempt settled: the calibration, and what each step had learnt.
    recalled: tuple[Damping, list[Estimated]] | None = None

    def __init__(self, job: Job, digest: str, chunks: list[range], machine: Machine) -> None:
        self.job, self.chunks, self.machine = job, chunks, machine
        self.step = self.planned(job.bound.problem)
        peak = max([self.step.peak, *(step.peak(job, machine) for step in job.steps)])
        self.about: Description = job.bound.describe(digest, chunks)
        objects = self.step.objects or len(chunks) * (len(self.about.virtuals) + 1)
        self.steps = [replace(self.step, peak=peak, objects=objects)]
        self.posed: Any = replace(job, steps=())
        self.live: Any = job.sampling
        self.piloted: dict[range, Any] = {}

    def planned(self, problem: Problem) -> plan.Step:
        return footprint.solve_step(self.job.bound, problem, self.chunks, self.machine)

    def sharing(self, at_once: int) -> int:
        """Return among how many tasks the cores are shared, if `at_once` of them fit.

        Small matrices lose from more BLAS threads. Only a single graph needs its tasks held back.
        """
        small = self.job.width < _THREADED and not self.job.options.declared.whole_band
        return max(at_once, self.machine.cores) if small and not self.one_graph else at_once

    @cached_property
    def groups(self) -> list[list[int]]:
        """The chunks that are solved together. Ranks grow with frequency: highest first."""
        numbers = list(range(len(self.chunks)))
        return [numbers] if self.job.options.declared.whole_band else [[n] for n in numbers[::-1]]

    @property
    def examined_spans(self) -> list[range]:
        """The runs of frequencies that hold all those that may be examined."""
        if self.band_is_open:
            return self.chunks
        picks = examination.candidates(range(len(self.job.sampling.bins)), self.job.large)
        return [range(f, f + 1) for f in picks.tolist()]

    def transform(self) -> Spectra:
        raise NotImplementedError

    def gather(self, label: str, units: list[Unit], at_once: int) -> Any:
        """Return the list of the results of `units`."""
        raise NotImplementedError

    def derive(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result of a small `function` of earlier results."""
        return function(*arguments)

    def finished(self) -> Solution | None:
        """Return the solution, if an earlier release has left all of it."""
        return None

    def keep(self, flow: Any, settled: Any, solver: Solver) -> Solution:
        raise NotImplementedError

    def computed(self, solution: Solution, progress: bool) -> Solution:
        """Return the `solution` from `keep` with values in place of tasks."""
        return solution


class InMemory(Storage):
    """Plans a solve with no disk, or refuses it. `narrow` adds the task that previews it."""

    one_graph = True

    def __init__(
        self,
        job: Job,
        survey: Survey,
        machine: Machine,
        digest: str = "",
        narrow: Callable[[Graph], Any] | None = None,
    ) -> None:
        machine = footprint.beside_numba(job, machine)
        problem, count = job.bound.problem, len(job.sampling.bins)
        step = footprint.frequency_chunk(job.sources, job.width, count, _CHUNK_BYTES)
        chunks = plan.chunks_of(count, step)
        decoding = transform.decoding_bytes(survey.down, survey.up)
        if job.sampling.dt:
            held, advice = footprint.held_bytes(problem, count), footprint.solve_advice(problem)
            if not job.options.declared.whole_band:
                advice = "lower fmax, or work out of core with mdd_dask.run, or ingest and solve"
            share = footprint.expected_share(
                problem, job.bound.geometry, job.sampling.frequencies[-1]
            )
            peak = max(footprint.solve_peak(problem, step, share, machine.cores), decoding)
            advice = footprint.chunk_advice(decoding, machine, advice)
            plan.require("Holding the whole band", held + peak, machine, advice)
        elif held := decoding * min(machine.cores, len(chunks)):
            # The tasks that solve also read, and every core may run one.
            advice = footprint.chunk_advice(held, machine, "")
            plan.require("Decoding the input", held, machine, advice)
        super().__init__(job, digest, chunks, replace(machine, memory=machine.memory - held))
        self.survey, self.graph = survey, Graph()
        self.steps = [replace(step, disk=0, objects=0) for step in self.steps]
        self.live = narrow(self.graph) if narrow else job.sampling
        self.band_is_open = narrow is not None and job.sampling.bins.stop == len(job.sampling.axis)
        self.posed = self.derive("pose", _previewed, self.posed, self.live)

    def transform(self) -> Spectra:
        sampling = self.job.sampling
        if sampling.dt:
            where = self.machine, self.job.options.device
            return TransformedSpectra(self.graph, self.survey, sampling, self.live, *where)
        return GivenSpectra(self.survey, sampling, self.chunks)

    def gather(self, label: str, units: list[Unit], at_once: int) -> Any:
        return refs([unit(self.graph) for unit in units])

    def derive(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        if not waits(arguments):
            return function(*arguments)
        task = self.graph.add(label, function, *arguments)
        self.graph.new_phase()
        return task

    def keep(self, flow: Any, settled: Any, solver: Solver) -> Solution:
        graph = self.graph
        held = footprint.held_bytes(self.job.bound.problem, len(self.job.sampling.bins))
        if isinstance(flow.spectra, GivenSpectra) and held > self.machine.memory:
            # Otherwise Dask would keep every input chunk from the calibration until its solve.
            flow = replace(flow, spectra=flow.spectra.once(graph, settled))
        solved: dict[int, Any] = {}
        for group in self.groups:
            tasks = solver(graph, flow, [self.chunks[number] for number in group], settled)
            solved |= zip(group, tasks, strict=True)
        chunks = [solved[number] for number in sorted(solved)]
        about = self.derive("describe", Job.describe, flow.posed, self.about.job, self.chunks)
        figures = refs(
            appraise.task(graph, flow, about, span, chunk, settled)
            for span, chunk in zip(self.chunks, chunks, strict=True)
        )
        stations = self.job.geometry.receivers
        parts = about, figures, settled, flow.findings(settled), stations, flow.posed
        return Solution(about, chunks, self.derive("report-join", appraise.report, *parts))

    def computed(self, solution: Solution, progress: bool) -> Solution:
        tasks: Any = [
            self.graph.add("describe", copy, solution.about),
            solution.report,
            *solution.chunks,
        ]
        with local_progress("solve", progress):
            about, report, *chunks = self.graph.compute(tasks)
        return Solution(about, chunks, report)


def _previewed(job: Job, live: Sampling) -> Job:
    return replace(job, sampling=whole_band(job.sampling, live))
