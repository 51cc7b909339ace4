"""The gathers of both surveys on the baseline's places, and their difference."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.deconvolution.repositioning import Probe
from mdd_dask.io.stores.output import Frame
from mdd_dask.io.stores.store import job_id
from mdd_dask.io.stores.variables import PAIR, spelt
from mdd_dask.pipeline.nodes.assemble import NodeView, Shelves
from mdd_dask.pipeline.nodes.job import NodeJob

# A task holds both surveys' gathers and their difference: so many times what one survey's does.
_HELD = 3
# In metres: nodes this close lie at one place, as far as headers can tell.
_SAME = 0.05


@dataclass(frozen=True, eq=False)
class AtShots:
    """The monitor's `view`, read at the offsets that the `baseline`'s shots have from its nodes.

    `partners` are the monitor's node for each of those.
    """

    view: NodeView
    baseline: NodeJob
    partners: np.ndarray

    def traces(self, shelves: Shelves, some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        points, nodes = self.baseline.points[rows], self.view.about.kept[some].tolist()
        return np.stack([self._gather(shelves, node, points) for node in nodes], axis=1)

    def _gather(self, shelves: Shelves, node: int, points: np.ndarray) -> np.ndarray:
        view, job, settings = self.view, self.view.about, self.view.about.settings
        assert settings is not None
        (wanted,), sampling = self.baseline.found[self.partners == node], settings.setup.sampling
        offsets, step = points - wanted, wanted - job.found[node]
        # A line has no rings that would show the dips.
        if settings.setup.line or np.hypot(*step) < _SAME:
            return view.at_offsets(shelves, node, offsets)
        assert sampling.dt is not None
        reach = min(float(np.hypot(*offsets.T).max()), settings.setup.radius)
        above = float(settings.calibration.nodes.depths[node]) * job.mirror
        probe = Probe(reach, sampling.dt, sampling.frequencies[-1], settings.basis.velocity, above)
        both = view.whole.at_offsets(shelves, node, np.vstack([offsets, probe.offsets]))
        traces, rings = np.split(both, [len(offsets)])
        probe.delay(traces, offsets, probe.delays(rings, sampling.time, step))
        return view.shaped(traces)


@dataclass(frozen=True, eq=False)
class Placed:
    """The monitor's `view`, whose `rows` and `columns` stand for the baseline's receivers and
    virtual sources. Those that it lacks are -1. The virtual sources lay so many metres `apart`.
    """

    view: Any
    rows: np.ndarray
    columns: np.ndarray
    apart: np.ndarray

    def fill(self, chunks: Any, some: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        """Put its (receiver, virtual source, sample) into `out`, and NaN where it has none."""
        out[:] = np.nan
        here, own = np.flatnonzero(self.columns[some] >= 0), np.flatnonzero(self.rows[rows] >= 0)
        if len(here) and len(own):
            own = own[np.argsort(self.rows[rows[own]])]
            wanted = self.columns[some[here]], self.rows[rows[own]]
            out[np.ix_(own, here)] = self.view.traces(chunks, *wanted)


@dataclass(frozen=True)
class PairView:
    """The view of the `baseline`, and once both are solved the `monitor` on its places.

    `given` are the options, and `told` what the attributes say of the monitor and of the pair.
    """

    baseline: Any
    given: dict[str, str]
    overburden: float | None
    monitor: Placed | None = None
    told: dict[str, Any] = field(default_factory=dict)

    def on(self, about: "PairView") -> "PairView":
        """A pair's solution is about its view as it turned out."""
        return about

    @property
    def device(self) -> str:
        return str(self.baseline.device)

    @property
    def virtuals(self) -> np.ndarray:
        return np.asarray(self.baseline.virtuals)

    @cached_property
    def frame(self) -> Frame:
        return replace(self.baseline.frame, names=PAIR)  # type: ignore[no-any-return]

    @property
    def job(self) -> str:
        return job_id(self.baseline.job, self.overburden)

    @property
    def attributes(self) -> dict[str, Any]:
        return {**self.baseline.attributes, "given_options": spelt(self.given), **self.told}

    def block_size(self, machine: Machine, step: int = 1) -> tuple[int, int]:
        room = replace(machine, memory=machine.memory // _HELD)
        count, peak = self.baseline.block_size(room, step)
        plan.require("Assembling both surveys' gathers", _HELD * peak, machine, "lower fmax")
        return count, _HELD * peak

    def rows_of(self, some: Sequence[int]) -> np.ndarray:
        """Return the receivers that any of `some` virtual sources has."""
        if members := self.frame.members:
            return np.unique(np.concatenate([members[n].values for n in some]))
        return np.arange(self.frame.shape[0])

    def traces(self, chunks: Sequence[Any], some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return (name, receiver, virtual source, sample), from the `chunks` of both surveys."""
        assert self.monitor is not None
        out = np.empty((len(PAIR), len(rows), len(some), self.frame.shape[2]), np.float32)
        out[0] = self.baseline.traces(chunks[0], some, rows)
        self.monitor.fill(chunks[1], some, rows, out[1])
        np.subtract(out[1], out[0], out=out[2])
        return out

    def pieces(self, chunks: Sequence[Any], some: range) -> Iterator[np.ndarray]:
        rows, step = self.rows_of(some), self.frame.step
        gathers = self.traces(chunks, np.array(some), rows)
        for start in range(0, len(some), step):
            own = self.rows_of(some[start : start + step])
            kept = slice(None) if len(own) == len(rows) else np.searchsorted(rows, own)
            yield gathers[:, kept, start : start + step]
