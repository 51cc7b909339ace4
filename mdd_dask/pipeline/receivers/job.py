"""What is to be solved, and the shape of a step between transform and compress."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from mdd_dask.backend.linalg import Array
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.deconvolution.methods.factors import Solved
from mdd_dask.deconvolution.methods.problem import Columns, Problem
from mdd_dask.deconvolution.solvers.damping import Damping
from mdd_dask.deconvolution.solvers.held_out import HeldOut
from mdd_dask.errors import InputError
from mdd_dask.io.stores import migrations
from mdd_dask.io.stores.solution_store import Description, StoredChunk
from mdd_dask.io.stores.store import Variable, job_id
from mdd_dask.options.conditioning import OF_PZ
from mdd_dask.options.solving import Options
from mdd_dask.pipeline.example import Example
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.pipeline.sections import OverReceivers
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.qc.beams import Aperture
from mdd_dask.qc.probes import Probes, halves
from mdd_dask.survey.clusters import Clusters
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.taps import Taps
from mdd_dask.survey.wavefield import Geometry

Chunk = list[Solved] | StoredChunk
# What a step found out. Entries whose names hold `RECORD` serve only its report.
Estimated = dict[str, np.ndarray]
RECORD = "record_"


class Sample(NamedTuple):
    """The report shows the first `shown` of some `shots`. The rest have `signs`, by their half."""

    shots: np.ndarray
    signs: np.ndarray
    shown: int


class Where(NamedTuple):
    """The `frequencies` in hertz of two stacks, and the receivers `columns` that each holds.

    They are wanted on the `nodes` of the `posed` job. Without nodes, a rough down is enough.
    """

    frequencies: np.ndarray
    columns: Columns
    nodes: Columns | None
    posed: "Job"


@dataclass(frozen=True)
class Step:
    """Changes the spectra on their way to the solve, in whichever task needs them."""

    @classmethod
    def of(cls, job: "Job") -> Self | None:
        """Return the step, or None if `job` has no use for it."""
        raise NotImplementedError

    def bound(self, job: "Job") -> "Job":
        """Return the largest job that `pose` may make of `job`, for the plan."""
        return job

    def peak(self, job: "Job", machine: Machine) -> int:
        """Project the bytes that a task of `estimate` holds, or refuse them."""
        return 0

    def estimate(self, flow: Any) -> Any:
        """Look at the `Flow` so far, and return the `Estimated` that `apply` needs, or its task."""
        return {}

    def pose(self, job: "Job", estimated: Estimated) -> "Job":
        """Return the job that is left to solve."""
        return job

    def needs(self, estimated: Estimated, where: Where) -> Columns:
        """Return those of the columns that `apply` has a use for. The plan allowed for all."""
        return where.columns

    def apply(self, estimated: Estimated, stacks: list[Array], where: Where) -> list[Array]:
        """Change (frequency, receiver, source) down and up, maybe in place. Either may be None."""
        raise NotImplementedError

    def report(self, estimated: Estimated, calibration: Damping | None) -> dict[str, Variable]:
        """Return variables for the result. With nothing learnt, only their shapes count."""
        return {}


@dataclass(frozen=True)
class Job:
    """A solve with resolved `options`, without its samples. `attributes` go into the result."""

    options: Options
    geometry: Geometry
    sources: int
    sampling: Sampling
    notes: tuple[str, ...]
    acquisition: Acquisition | None = None
    steps: tuple[Step, ...] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    # Where a step has moved the solve to other nodes: where the result lies, and the way there.
    output: Geometry | None = None
    taps: Taps | None = None
    # The nodes in each panel of a large slice, of which some may have none, and what each reads.
    groups: Clusters | None = None
    reads: list[Columns] | None = None
    # The shots that are no evidence, and those that test the solution of the pilots.
    left_out: tuple[int, ...] = ()
    held_out: HeldOut | None = None
    # What conditioning has found: m/s at the receivers, and the share of up that is noise.
    velocity: float | None = None
    noise: float = 0.0
    # The share of the fields that is wrong in a way that held-out shots share, and so cannot show.
    unseen: float = 0.0
    # What `record.py` tells of the input and the options, and the traces that the result keeps.
    record: dict[str, Any] = field(default_factory=dict)
    example: Example | None = None
    sections: OverReceivers | None = None

    def __post_init__(self) -> None:
        if self.options.declared.whole_band and self.sampling.dt is None:
            raise InputError(
                f"Method {self.options.method!r} needs data in time, and these are in frequency."
            )

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.options, self.geometry, self.sources, self.groups)

    @cached_property
    def pilot(self) -> Problem:
        return self.problem.pilot(self.geometry, self.groups)

    @cached_property
    def bound(self) -> "Job":
        return reduce(lambda job, step: step.bound(job), self.steps, self)

    @cached_property
    def aperture(self) -> Aperture:
        return Aperture.of((self.output or self.geometry).receivers, self.velocity or VELOCITY)

    @cached_property
    def probes(self) -> Probes:
        output = self.output if self.taps and self.output else self.geometry
        return Probes(output, self.geometry.receivers, self.taps, self.aperture)

    @cached_property
    def sample(self) -> Sample:
        """The shots of the example and of the stacks, and then those that the verdict halves."""
        shots, signs = halves(self.geometry.sources, self.sources)
        shown = np.concatenate([shots[:0], *(e.shots for e in (self.example, self.sections) if e)])
        return Sample(np.append(shown, shots), np.pad(signs, (len(shown), 0)), len(shown))

    @property
    def width(self) -> int:
        """The most columns of a slice, not counting any that extend its ends."""
        return self.acquisition.width if self.acquisition else len(self.geometry.receivers)

    @property
    def large(self) -> bool:
        return footprint.is_large(self.sources, self.width)

    @property
    def everything(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.geometry.receivers)), np.arange(
            len(self.geometry.virtual_sources)
        )

    def digest(self, survey: str, virtuals: np.ndarray) -> str:
        """Identify the solution by the digest of its survey and all that shapes it."""
        more = [self.attributes] if self.attributes else []
        if (known := self.acquisition) and known.pz and known.steps - set(OF_PZ):
            more = [self.attributes | {"conditioning": migrations.steps_in_digest(known.steps)}]
        return job_id(survey, asdict(self.options), self.sampling.to_json(), virtuals, *more)

    def describe(self, digest: str, chunks: list[range]) -> Description:
        layout = self.output or self.geometry, self.problem.receivers, self.problem.virtuals, chunks
        made: Any = {name: self.record[name] for name in ("inputs", "given") if name in self.record}
        more = self.notes, self.taps, self.attributes, made
        return Description(digest, self.options, self.sampling, *layout, *more)


class Solution(NamedTuple):
    """What is known `about` the factors in `chunks`, and the variables of the `report`.

    In a lazy graph, each of these may be a task. Solved node by node, a chunk is a node.
    """

    about: Any
    chunks: Sequence[Any]
    report: dict[str, Any]
