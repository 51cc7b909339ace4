"""Assemble the gathers of some nodes from their responses, and take them back to time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.stores.node_store import AnyShelf
from mdd_dask.io.stores.output import Frame, picked
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.nodes import footprint
from mdd_dask.pipeline.nodes.job import NodeJob
from mdd_dask.pipeline.nodes.solve import BLOCK
from mdd_dask.pipeline.receivers.assemble import (
    indices,
    kept_samples,
    shaped_attributes,
    shaped_job,
)
from mdd_dask.preprocessing.regularisation.coverage import WORTHLESS
from mdd_dask.survey import fourier
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.positions import from_middle
from mdd_dask.survey.wavelet import Wavelet
from mdd_dask.survey.weights import integration_weights

# More shots than this all get the weight of the usual one among the central few.
_WEIGHED = 4000
# The nodes around a lost one, one on each side, whose mean stands in for it.
_STAND_INS = 4
# The shelf of each node, or None for one that was not solved.
Shelves = Sequence[AnyShelf | None]


def _weights(points: np.ndarray) -> np.ndarray:
    if len(points) < 2:
        return np.ones(1)
    if len(points) <= _WEIGHED:
        return integration_weights(points)
    central = points[from_middle(points, points[spread(len(points), _WEIGHED)])[: _WEIGHED // 4]]
    return np.full(len(points), np.median(integration_weights(central)))


@dataclass(frozen=True)
class NodeView:
    """Some `virtuals` among the nodes that a job keeps, cut to `samples` and with a `wavelet`."""

    about: NodeJob
    virtuals: np.ndarray
    samples: slice
    wavelet: Wavelet | None
    frame: Frame
    attributes: dict[str, Any]
    device: str = "cpu"

    @classmethod
    def of(cls, about: NodeJob, shaping: Shaping, virtual_sources: Any = None) -> "NodeView":
        sampling, virtuals = about.survey.setup.sampling, indices(virtual_sources, len(about.kept))
        samples = kept_samples(sampling.time if sampling.dt else None, sampling.dt, shaping)
        wavelet = Wavelet.asked(shaping, sampling.dt, sampling.samples)
        nodes, time = about.kept[virtuals], sampling.time[samples] if sampling.dt else None
        places = about.points, _weights(about.points), about.survey.layout.nodes[nodes]
        members = about.members and [about.members[node] for node in nodes]
        own = about.survey.layout.node_numbers
        numbers = about.survey.layout.log.records if about.at_shots else own, picked(own, nodes)
        frame = Frame(*places, time, sampling.dt, len(sampling.bins), members, numbers=numbers)
        attributes = shaped_attributes(about.attributes, shaping, wavelet, virtual_sources)
        return cls(about, virtuals, samples, wavelet, frame, attributes)

    def taken(self, order: np.ndarray) -> "NodeView":
        """Return the view with its virtual sources in another `order`."""
        return replace(self, virtuals=self.virtuals[order], frame=self.frame.taken(order))

    def on(self, about: NodeJob) -> "NodeView":
        """Return the view of the job once it is settled."""
        return replace(self, about=about)

    @cached_property
    def job(self) -> str:
        return shaped_job(self.about.job, self.virtuals, self.samples, self.wavelet)

    def at_offsets(self, shelves: Shelves, node: int, steps: np.ndarray) -> np.ndarray:
        """Return (point, sample) of a node's gather, at (point, 2) `steps` on the map from it."""
        settings, shelf = self.about.settings, shelves[node]
        assert settings is not None
        if not (len(steps) and settings.calibration.nodes.live[node]):
            return np.zeros((len(steps), self.frame.shape[2]), self.frame.dtype)
        assert shelf is not None
        offsets = self.about.survey.layout.along(steps)
        out = np.zeros((len(steps), len(settings.setup.omega)), np.complex64)
        for number, chunk in enumerate(settings.basis.chunks):
            chunk.rings.sampled(shelf.get(number).reshape(chunk.shape), offsets, out[:, chunk.span])
        shelf.notes()
        return self._finished(out)

    def _between(self, shelves: Shelves, nodes: np.ndarray) -> list[np.ndarray]:
        """Return the (row, frequency) response between each of some `nodes` and all its rows."""
        about, settings = self.about, self.about.settings
        assert settings is not None
        live, count, rows_of = (
            settings.calibration.nodes.live,
            len(settings.setup.omega),
            cache(about.rows),
        )

        def block(node: int, number: int) -> tuple[np.ndarray, np.ndarray]:
            rows, shelf = rows_of(node), shelves[node]
            assert shelf is not None
            return rows[rows // BLOCK == number], shelf.get(number).reshape(-1, count)

        @cache
        def trust(node: int) -> tuple[np.ndarray, bool]:
            """Return the weight of each of a node's rows, and whether it knows its own position."""
            shelf, ones = shelves[node], np.ones(len(rows_of(node)), np.float32)
            if shelf is None or not live[node]:
                return 0 * ones, False
            return (notes := shelf.notes()).get("weights", ones), not notes.get("blind", False)

        found = {j: np.zeros((len(rows_of(j)), count), np.complex64) for j in nodes.tolist()}
        for j, values in found.items():
            if live[j]:
                values[:] = np.vstack([block(j, n)[1] for n in np.unique(rows_of(j) // BLOCK)])
                trust(j)
        if not about.options.reciprocity:
            return list(found.values())
        # Each of the two gathers that hold a pair counts as far as its shots cover it.
        for number in np.unique(nodes // BLOCK).tolist():
            own = nodes[nodes // BLOCK == number].tolist()
            others = np.unique(np.concatenate([rows_of(j) for j in own]))
            for i in others[live[others]].tolist():
                rows, values = block(i, number)
                for j, value, theirs in zip(
                    rows, values, trust(i)[0][rows_of(i) // BLOCK == number], strict=True
                ):
                    if j in found:
                        at = np.searchsorted(rows_of(j), i)
                        ours = trust(j)[0][at]
                        found[j][at] = (ours * found[j][at] + theirs * value) / max(
                            ours + theirs, WORTHLESS
                        )
        for j in (j for j in found if not trust(j)[1]):
            # Other nodes tell all of a lost one's response, but for that at its own position.
            order = np.argsort(np.hypot(*(about.points - about.points[j]).T), kind="stable")
            if near := list(islice((i for i in order.tolist() if trust(i)[1]), _STAND_INS)):
                blocks = {i: block(i, i // BLOCK) for i in near}
                traces = [values[np.searchsorted(rows, i)] for i, (rows, values) in blocks.items()]
                found[j][np.searchsorted(rows_of(j), j)] = np.mean(traces, axis=0)
        return list(found.values())

    def _finished(self, spectra: np.ndarray) -> np.ndarray:
        """Turn (row, frequency) spectra of the live band into the samples of the result."""
        assert self.about.settings is not None
        sampling = self.about.settings.setup.sampling
        if not sampling.dt:
            return spectra
        out = np.empty((len(spectra), self.frame.shape[2]), np.float32)
        for rows, traces in fourier.to_time([spectra.T[..., None]], sampling):
            out[rows] = self.shaped(traces[:, 0])
        return out

    def shaped(self, traces: np.ndarray) -> np.ndarray:
        """Return whole (row, time) `traces` with the wavelet, and cut."""
        return (self.wavelet.apply(traces) if self.wavelet else traces)[:, self.samples]

    @cached_property
    def whole(self) -> "NodeView":
        """The view that neither cuts nor shapes."""
        time = self.about.survey.setup.sampling.time
        frame = replace(self.frame, time=time)
        return replace(self, samples=slice(None), wavelet=None, frame=frame)

    def _gathers(
        self, shelves: Shelves, some: np.ndarray, rows: Any = None
    ) -> Iterator[np.ndarray]:
        """Yield (row, sample) for `some` of `virtuals`: all their rows, or those among `rows`."""
        about, nodes = self.about, self.about.kept[self.virtuals[some]]
        assert about.settings is not None
        between = [] if about.at_shots else self._between(shelves, nodes)
        for n, node in enumerate(nodes.tolist()):
            own = about.rows(node)
            wanted = slice(None) if rows is None else np.isin(own, rows)
            if between:
                yield self._finished(between[n][wanted])
            else:
                yield self.at_offsets(shelves, node, about.points[own[wanted]] - about.found[node])

    def traces(self, shelves: Shelves, some: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return (receiver, virtual source, sample) on rising `rows`: NaN where a node has none."""
        out = np.full((len(rows), len(some), self.frame.shape[2]), np.nan, self.frame.dtype)
        nodes = self.about.kept[self.virtuals[some]]
        for n, gather in enumerate(self._gathers(shelves, some, rows)):
            out[np.isin(rows, self.about.rows(nodes[n])), n] = gather
        return out

    def pieces(self, shelves: Shelves, rows: range) -> Iterator[np.ndarray]:
        """Yield the gathers of some of `virtuals`, a piece of the output at a time."""
        gathers, step = self._gathers(shelves, np.array(rows)), self.frame.step
        for start in range(0, len(rows), step):
            own = [next(gathers) for _ in rows[start : start + step]]
            yield own[0][:, None] if step == 1 else np.stack(own, axis=1)
            del own

    def block_size(self, machine: Machine, step: int = 1) -> tuple[int, int]:
        """Return how many virtual sources a task assembles, a multiple of `step`, and its peak."""
        fixed, each = footprint.assembly(self.about, self.frame.gather_bytes)
        plan.require("Assembling the gathers", fixed + step * each, machine, footprint.ADVICE)
        # Between the nodes, a block of them shares what it reads of the others.
        count = 1 if self.about.at_shots else math.ceil(BLOCK / step)
        while count > 1 and fixed + count * step * each > machine.memory / machine.cores:
            count //= 2
        return count * step, fixed + count * step * each
