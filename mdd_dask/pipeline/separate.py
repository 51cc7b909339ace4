"""Give the conditioned down and up themselves, on their receivers, in place of a solution."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from mdd_dask import linalg
from mdd_dask.conditioning.calibration.gains import Gains
from mdd_dask.conditioning.findings import Findings
from mdd_dask.conditioning.tile import Tile
from mdd_dask.io.location import Location
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.chunks import ChunkedArray, read_checked, write_checked
from mdd_dask.io.stores.solution_store import write_learnt
from mdd_dask.io.stores.store import Store, Variable, is_sound
from mdd_dask.io.stores.survey_store import FIELDS
from mdd_dask.pipeline import footprint
from mdd_dask.pipeline.condition import Condition
from mdd_dask.pipeline.flow import Flow, Slices
from mdd_dask.pipeline.job import Job
from mdd_dask.pipeline.stored import InStores
from mdd_dask.runtime import plan
from mdd_dask.runtime.builder import Graph, single
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import Survey

_BLOCK_BYTES = 2**26


def without_solve(job: Job) -> Job:
    """Return `job` with conditioning as its only step, which leaves the fields where they lie."""
    assert job.acquisition is not None
    return replace(job, steps=(Condition(job.acquisition, in_place=True),))


@dataclass(frozen=True)
class Records:
    """How the fields of a `job` are cut up: into `tiles`, and into `blocks` of shots.

    In time, they have `samples` samples from `start` seconds.
    """

    job: Job
    tiles: list[Tile]
    blocks: list[range]
    start: float
    samples: int

    @classmethod
    def of(cls, job: Job, survey: Survey) -> "Records":
        acquisition, (sources, receivers, samples) = job.acquisition, survey.down.samples.shape
        assert acquisition is not None
        whole = [Tile(0, job.everything, job.everything)]
        tiles = [t for t in acquisition.tiles if len(t.own[0])] if job.large else whole
        samples = samples if job.sampling.dt else len(job.sampling.bins)
        most = max(1, _BLOCK_BYTES // (footprint.COMPLEX * receivers * samples))
        blocks = plan.chunks_of(sources, math.ceil(sources / math.ceil(sources / most)))
        return cls(job, tiles, blocks, survey.down.t0, samples)

    @property
    def dims(self) -> tuple[str, str, str]:
        return "source", "receiver", "time" if self.job.sampling.dt else "frequency"

    @property
    def dtype(self) -> str:
        return "float32" if self.job.sampling.dt else "complex64"

    def coordinates(self) -> dict[str, Variable]:
        geometry, sampling = self.job.geometry, self.job.sampling
        sources = geometry.sources
        with_y = bool(
            geometry.receivers[:, 1].any() or (sources is not None and sources[:, 1].any())
        )
        where = variables.positions("receiver", geometry.receivers, with_y)
        where |= {} if sources is None else variables.positions("source", sources, with_y)
        if not sampling.dt:
            return where | variables.axis("frequency", sampling.frequencies, "Hz")
        return where | variables.axis(
            "time", self.start + sampling.dt * np.arange(self.samples), "s"
        )

    def joined(self, pieces: list[np.ndarray], which: int, sampling: Sampling) -> np.ndarray:
        """Return (source, receiver, sample) from the `spectra` of each chunk, tile by tile."""
        shape = pieces[0].shape[2], len(self.job.everything[which]), len(sampling.bins)
        spectra, first = np.empty(shape, np.complex64), 0
        for number, piece in enumerate(pieces):
            tile = self.tiles[number % len(self.tiles)]
            spectra[:, tile.own[which], first : first + len(piece)] = piece.T
            first += len(piece) * (tile is self.tiles[-1])
        if not sampling.dt:
            return spectra
        padded = np.zeros((*shape[:2], len(sampling.axis)), np.complex64)
        band = slice(sampling.bins.start, sampling.bins.stop)
        padded[..., band] = spectra * (sampling.delay(-self.start) / np.float32(sampling.dt))
        traces = scipy.fft.irfft(padded, sampling.nfft)[..., : self.samples]
        return traces / sampling.gain(self.start + sampling.dt * np.arange(self.samples))


def spectra(slices: Slices, tile: Tile) -> list[np.ndarray]:
    """Return down and up on the receivers of `tile`, with the shots at their own strength."""
    stacks = [linalg.to_host(stack) for stack in slices.load(nodes=tile.own)]
    gains = Findings(slices.learnt[0])[Gains].shots.astype(np.float32)
    return [stack / gains for stack in stacks] if len(gains) else stacks


class InPieces(InStores):
    """Transposes the conditioned spectra back to shots, through a store of pieces."""

    kind = "pieces"

    def planned(self, problem: Any) -> plan.Step:
        job, count = self.job, max(map(len, self.chunks))
        assert job.acquisition is not None
        columns = max(len(t.columns[0]) for t in job.acquisition.tiles) if job.large else job.width
        peak = 6 * footprint.COMPLEX * count * job.sources * max(columns, job.acquisition.leaf)
        plan.require("Separating", max(peak, 5 * _BLOCK_BYTES), self.machine, "lower fmax")
        disk = 2 * footprint.COMPLEX * len(job.sampling.bins) * job.sources * job.width
        return plan.fit(
            "separate", len(self.chunks), max(peak, 5 * _BLOCK_BYTES), self.machine, disk
        )

    def write(self, flow: Flow, records: Records, target: Store) -> None:
        """Write both fields into `target`, and what conditioning found."""
        digest, at_once, pieces = self.about.job, self.step.at_once, self.store.location / "spectra"
        if self.stale:
            self.store.delete()
        self.store.claim(digest, ["spectra"], {"learnt": True})
        write_learnt(self.store, flow.learnt)

        def separate(graph: Graph, number: int, chunk: range, tile: Tile) -> Any:
            arguments = flow.slices(graph, chunk, tile.columns), tile, pieces / f"c/{number}"
            return graph.add("separate", _keep, *arguments, records.blocks, at_once=at_once)

        pairs = [(chunk, tile) for chunk in self.chunks for tile in records.tiles]
        units: Any = [
            partial(separate, number=n, chunk=c, tile=t) for n, (c, t) in enumerate(pairs)
        ]
        self.gather("separate", units, at_once)
        coordinates, job = records.coordinates(), self.job
        small = flow.findings() | coordinates
        saved = job.attributes | variables.labelled_by(coordinates)
        target.claim(digest, [*FIELDS, *small], saved)
        target.put(small)
        shapes = [(len(chunk), len(tile.own[0])) for chunk, tile in pairs]
        units = []
        for which, array in enumerate(arrays(records, target)):
            array.declare({})
            how = records, pieces, shapes, array, which
            units += [single("to-time", _write, *how, block) for block in range(array.grid[0])]
        self.gather("write", units, at_once)
        target.mark(complete=True)


def arrays(records: Records, target: Store) -> list[ChunkedArray]:
    shape = records.job.sources, len(records.job.geometry.receivers), records.samples
    sizes = records.dims, shape, (len(records.blocks[0]), *shape[1:]), records.dtype
    return [ChunkedArray(target.location / name, *sizes) for name in FIELDS]


def is_finished(records: Records, target: Store, keeping: InPieces) -> bool:
    """Return whether `target` holds all of the job, undamaged."""
    found = target.check(keeping.about.job, overwrite=True)
    if not (found and found["complete"]):
        return False
    reads = [partial(a.read, (n, 0, 0)) for a in arrays(records, target) for n in range(a.grid[0])]
    units = [single("verify", is_sound, read) for read in reads]
    return all(keeping.gather("verify", units, keeping.step.at_once))


def _keep(slices: Slices, tile: Tile, folder: Location, blocks: list[range]) -> None:
    places = [[folder / f"{which}/{n}" for n in range(len(blocks))] for which in (0, 1)]
    if all(is_sound(partial(read_checked, place)) for row in places for place in row):
        return
    for stack, row in zip(spectra(slices, tile), places, strict=True):
        for shots, place in zip(blocks, row, strict=True):
            write_checked(place, stack[..., shots.start : shots.stop])


def _write(
    records: Records,
    pieces: Location,
    shapes: list[tuple[int, int]],
    array: ChunkedArray,
    which: int,
    block: int,
) -> None:
    parts = [
        read_checked(pieces / f"c/{number}/{which}/{block}").view(np.complex64).reshape(*shape, -1)
        for number, shape in enumerate(shapes)
    ]
    array.write((block, 0, 0), records.joined(parts, which, records.job.sampling))
