"""Spectra on their way to the solve: their source, and the steps that they pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime.builder import Graph, inline, refs
from mdd_dask.deconvolution.methods.problem import Columns
from mdd_dask.deconvolution.solvers import norm
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.io.stores.store import Variable
from mdd_dask.io.stores.survey_store import FIELDS
from mdd_dask.pipeline.receivers.job import RECORD, Estimated, Job, Step, Where
from mdd_dask.pipeline.receivers.spectra import Reader, Spectra
from mdd_dask.pipeline.receivers.storage import Storage
from mdd_dask.survey.wavefield import ALL


@dataclass(frozen=True)
class Slices:
    """What a task gets of a flow: some frequencies and receivers, which it reads when it likes.

    `heaviest` is the largest weight of a receiver.
    """

    readers: list[Reader | None]
    frequencies: np.ndarray
    columns: Columns
    steps: tuple[Step, ...]
    estimated: list[Estimated]
    posed: Job
    heaviest: float

    def load(
        self, picks: np.ndarray | None = None, nodes: Columns | None = None, floor: float = 0.0
    ) -> list[Array]:
        """Return `W` and `B` at all frequencies or the rising `picks`, moved in one transfer.

        Both are zero, at no cost, where no direction of `W` has more energy than `floor`.
        """
        return self._through(self.readers, picks, nodes or self.posed.everything, floor)

    def rough(self) -> Array:
        """Return something as strong as `W` that is cheap to make."""
        return self._through([self.readers[0], None], None, None)[0]

    def raw(self, picks: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """Return some shots of the first field on the host, before any step."""
        assert self.readers[0] is not None
        return self.readers[0](picks, shots)

    def _through(
        self,
        readers: list[Reader | None],
        picks: np.ndarray | None,
        nodes: Columns | None,
        floor: float = 0.0,
    ) -> list[Array]:
        picks = np.arange(len(self.frequencies)) if picks is None else picks
        where = Where(self.frequencies[picks], self.columns, nodes, self.posed)
        if self.steps:
            where = where._replace(columns=self.steps[0].needs(self.estimated[0], where))
        read: list[Any] = [
            reader
            and reader(picks, ALL, ALL if needed is given else np.searchsorted(given, needed))  # type: ignore[arg-type]
            for reader, given, needed in zip(readers, self.columns, where.columns, strict=True)
        ]
        if not (floor and nodes and readers[0] and readers[1]):
            return self._applied(read, where)
        heard = np.flatnonzero(norm.exceeds(read[0], floor / self.heaviest**2))
        if len(heard) == len(picks):
            return self._applied(read, where)
        xp = linalg.backend(self.posed.options.device).xp
        shapes = [(len(picks), len(own), self.posed.sources) for own in nodes if own is not None]
        stacks = [xp.zeros(shape, np.complex64) for shape in shapes]
        if len(heard):
            read, where = (
                [a[heard] for a in read],
                where._replace(frequencies=where.frequencies[heard]),
            )
            for stack, some in zip(stacks, self._applied(read, where), strict=True):
                stack[linalg.to_device(stack, heard)] = some
        return stacks

    def _applied(self, read: list[Any], where: Where) -> list[Array]:
        upload = linalg.backend(self.posed.options.device).upload
        moved = iter(upload([stack for stack in read if stack is not None]))
        stacks = [None if stack is None else next(moved) for stack in read]
        for step, estimated in zip(self.steps, self.estimated, strict=True):
            stacks = step.apply(estimated, stacks, where)
        return stacks


@dataclass(frozen=True)
class Flow:
    """`posed` is the job after the `steps`, and `estimated` what each found. Both may be tasks."""

    storage: Storage
    spectra: Spectra
    posed: Any
    steps: tuple[Step, ...] = ()
    estimated: tuple[Any, ...] = ()
    needed: tuple[Any, ...] = ()

    def through(self, step: Step) -> "Flow":
        """Return the flow after `step`, which first learns from this one."""
        storage, number = self.storage, len(self.steps)
        estimated = storage.recalled[1][number] if storage.recalled else step.estimate(self)
        return replace(
            self,
            posed=storage.derive("pose", step.pose, self.posed, estimated),
            steps=(*self.steps, step),
            estimated=(*self.estimated, estimated),
            needed=(*self.needed, storage.derive("pose", _without_records, estimated)),
        )

    def slices(self, graph: Graph, chunk: range, columns: Columns | None = None) -> Any:
        """Return the task argument that arrives as `Slices`, by default of all receivers."""
        job = self.storage.job
        columns = columns or job.everything
        readers = [
            self.spectra.reader(graph, name, chunk, each)
            if each is not None and len(each)
            else None
            for name, each in zip(FIELDS, columns, strict=True)
        ]
        where = job.sampling.frequencies[chunk.start : chunk.stop], columns
        steps = self.steps, refs(self.needed), self.posed
        return inline(Slices, refs(readers), *where, *steps, float(job.geometry.weights.max()))

    def findings(self, settled: Any = None) -> Any:
        """Return the variables that the steps add to the result."""
        return self.storage.derive("report-steps", report, self.steps, settled, *self.estimated)


def report(
    steps: tuple[Step, ...], settled: Damping | None, *estimated: Estimated
) -> dict[str, Variable]:
    pairs = zip(steps, estimated or [{}] * len(steps), strict=True)
    return {name: v for step, own in pairs for name, v in step.report(own, settled).items()}


def _without_records(estimated: Estimated) -> Estimated:
    return {name: values for name, values in estimated.items() if RECORD not in name}
