"""The pipeline: read -> transform -> condition -> compress -> solve -> assemble -> write.

Whether spectra and factors rest in memory or in stores is up to the `Keeping`.
"""

from collections.abc import Callable
from dataclasses import replace

from mdd_dask.options.running import Running
from mdd_dask.pipeline import calibration, solve
from mdd_dask.pipeline.condition import Condition
from mdd_dask.pipeline.export import Export
from mdd_dask.pipeline.flow import Flow
from mdd_dask.pipeline.job import Job, Solution, Step
from mdd_dask.pipeline.keeping import Keeping
from mdd_dask.pipeline.weigh import Weigh
from mdd_dask.runtime.machine import Machine

# Between transform and compress, in this order.
STEPS: list[type[Step]] = [Condition, Weigh]


def with_steps(job: Job) -> Job:
    """Return the `job` that was read, with the steps that it needs."""
    return replace(job, steps=tuple(filter(None, (step.of(job) for step in STEPS))))


def fields(keeping: Keeping) -> Flow:
    """Transform the wavefields of a job, and pass them through its steps."""
    flow = Flow(keeping, keeping.transform(), keeping.posed)
    for step in keeping.job.steps:
        flow = flow.through(step)
    return flow


def factors(keeping: Keeping) -> Solution:
    """Take a job from its wavefields to the factors of its solution."""
    if solution := keeping.finished():
        return solution
    flow = fields(keeping)
    settled = keeping.recalled[0] if keeping.recalled else calibration.calibrate(flow)
    return keeping.keep(flow, settled, solve.compress_and_solve)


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
