"""The pipeline: read -> transform -> condition -> compress -> solve -> assemble -> write.

Whether spectra and factors rest in memory or in stores is up to the `Storage`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.options.running import Running
from mdd_dask.pipeline.export import Export
from mdd_dask.pipeline.receivers import pilots, solve
from mdd_dask.pipeline.receivers.condition import Condition
from mdd_dask.pipeline.receivers.flow import Flow
from mdd_dask.pipeline.receivers.job import Estimated, Job, Solution, Step, Where
from mdd_dask.pipeline.receivers.storage import Storage


@dataclass(frozen=True)
class Weigh(Step):
    """`weights` are those of the receivers. Shots that are left out weigh nothing."""

    weights: np.ndarray

    @classmethod
    def of(cls, job: Job) -> "Weigh | None":
        return cls(job.geometry.weights)

    def apply(self, estimated: Estimated, stacks: list[Array], where: Where) -> list[Array]:
        if stacks[0] is not None:
            posed, nodes = where.posed.geometry.weights, where.nodes
            weights = posed[nodes[0]] if nodes else self.weights[where.columns[0]]
            real = stacks[0].view(np.float32)
            real *= linalg.to_device(real, weights.astype(np.float32)[:, None])
        for stack in stacks if where.posed.left_out else ():
            if stack is not None:
                stack[:, :, linalg.to_device(stack, np.array(where.posed.left_out))] = 0
        return stacks


# Between transform and compress, in this order.
STEPS: list[type[Step]] = [Condition, Weigh]


def with_steps(job: Job) -> Job:
    """Return the `job` that was read, with the steps that it needs."""
    return replace(job, steps=tuple(filter(None, (step.of(job) for step in STEPS))))


def fields(storage: Storage) -> Flow:
    """Transform the wavefields of a job, and pass them through its steps."""
    flow = Flow(storage, storage.transform(), storage.posed)
    for step in storage.job.steps:
        flow = flow.through(step)
    return flow


def factors(storage: Storage) -> Solution:
    """Take a job from its wavefields to the factors of its solution."""
    if solution := storage.finished():
        return solution
    flow = fields(storage)
    settled = storage.recalled[0] if storage.recalled else pilots.calibrate(flow)
    return storage.keep(flow, settled, solve.compress_and_solve)


def write(
    export: Export, solved: Callable[[], Solution], machine: Machine, running: Running
) -> Solution | None:
    """Assemble and write what the output lacks. If that is nothing, nothing is solved."""
    pieces = export.missing(machine, running.progress)
    if pieces is None:
        return None
    solution = solved()
    export.run(pieces, solution, machine, running.progress)
    return solution
