"""Spectra on their way to the solve: their source, and the steps that they pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask import linalg
from mdd_dask.io.stores.store import Variable
from mdd_dask.io.stores.survey_store import FIELDS
from mdd_dask.linalg import Array
from mdd_dask.methods.problem import Columns
from mdd_dask.pipeline.job import RECORD, Job, Learnt, Step, Where
from mdd_dask.pipeline.keeping import Keeping
from mdd_dask.pipeline.spectra import Reader, Spectra
from mdd_dask.runtime.builder import Graph, inline, refs
from mdd_dask.solvers.damping import Calibration
from mdd_dask.survey.wavefield import ALL


@dataclass(frozen=True)
class Slices:
    """What a task gets of a flow: some frequencies and receivers, which it reads when it likes."""

    readers: list[Reader | None]
    frequencies: np.ndarray
    columns: Columns
    steps: tuple[Step, ...]
    learnt: list[Learnt]
    posed: Job

    def load(self, picks: np.ndarray | None = None, nodes: Columns | None = None) -> list[Array]:
        """Return `W` and `B` at all frequencies or the rising `picks`, moved in one transfer."""
        return self._through(self.readers, picks, nodes or self.posed.everything)

    def rough(self) -> Array:
        """Return something as strong as `W` that is cheap to make."""
        return self._through([self.readers[0], None], None, None)[0]

    def raw(self, picks: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """Return some shots of the first field on the host, before any step."""
        assert self.readers[0] is not None
        return self.readers[0](picks, shots)

    def _through(
        self, readers: list[Reader | None], picks: np.ndarray | None, nodes: Columns | None
    ) -> list[Array]:
        picks = np.arange(len(self.frequencies)) if picks is None else picks
        upload = linalg.backend(self.posed.options.device).upload
        moved = iter(upload([read(picks, ALL) for read in readers if read]))
        stacks = [read and next(moved) for read in readers]
        where = Where(self.frequencies[picks], self.columns, nodes, self.posed)
        for step, learnt in zip(self.steps, self.learnt, strict=True):
            stacks = step.apply(learnt, stacks, where)
        return stacks


@dataclass(frozen=True)
class Flow:
    """`posed` is the job after the `steps`, and `learnt` what each found. Both may be tasks."""

    keeping: Keeping
    spectra: Spectra
    posed: Any
    steps: tuple[Step, ...] = ()
    learnt: tuple[Any, ...] = ()
    needed: tuple[Any, ...] = ()

    def through(self, step: Step) -> "Flow":
        """Return the flow after `step`, which first learns from this one."""
        keeping, number = self.keeping, len(self.steps)
        learnt = keeping.recalled[1][number] if keeping.recalled else step.learn(self)
        return replace(
            self,
            posed=keeping.derive("pose", step.pose, self.posed, learnt),
            steps=(*self.steps, step),
            learnt=(*self.learnt, learnt),
            needed=(*self.needed, keeping.derive("pose", _without_records, learnt)),
        )

    def slices(self, graph: Graph, chunk: range, columns: Columns | None = None) -> Any:
        """Return the task argument that arrives as `Slices`, by default of all receivers."""
        job = self.keeping.job
        columns = columns or job.everything
        readers = [
            self.spectra.reader(graph, name, chunk, each)
            if each is not None and len(each)
            else None
            for name, each in zip(FIELDS, columns, strict=True)
        ]
        where = job.sampling.frequencies[chunk.start : chunk.stop], columns
        return inline(Slices, refs(readers), *where, self.steps, refs(self.needed), self.posed)

    def findings(self, settled: Any = None) -> Any:
        """Return the variables that the steps add to the result."""
        return self.keeping.derive("report-steps", report, self.steps, settled, *self.learnt)


def report(
    steps: tuple[Step, ...], settled: Calibration | None, *learnt: Learnt
) -> dict[str, Variable]:
    pairs = zip(steps, learnt or [{}] * len(steps), strict=True)
    return {name: v for step, own in pairs for name, v in step.report(own, settled).items()}


def _without_records(learnt: Learnt) -> Learnt:
    return {name: values for name, values in learnt.items() if RECORD not in name}
