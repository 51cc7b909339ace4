"""Write conditioned fields out of core: from frequencies back to shots, through a store."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, single
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.location import Location
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.chunks import ChunkedArray, read_checked, write_checked
from mdd_dask.io.stores.solution_store import write_estimates
from mdd_dask.io.stores.store import Store, is_intact
from mdd_dask.io.stores.survey_store import FIELDS
from mdd_dask.options.running import Running
from mdd_dask.pipeline.receivers import footprint
from mdd_dask.pipeline.receivers.flow import Flow, Slices
from mdd_dask.pipeline.receivers.ingest import OBJECT_BYTES, Ingest
from mdd_dask.pipeline.receivers.job import Job
from mdd_dask.pipeline.receivers.separate import Records, spectra
from mdd_dask.pipeline.receivers.stored import InStores
from mdd_dask.preprocessing.acquisition import Tile


class InPieces(InStores):
    """A piece holds a chunk of frequencies, a tile and `group` of the output's blocks of shots.

    As in a survey store, pieces grow to a few megabytes, if a task can hold all of one group.
    """

    kind = "pieces"

    def __init__(
        self,
        records: Records,
        job: Job,
        source: Ingest,
        location: Location,
        machine: Machine,
        running: Running,
    ) -> None:
        self.records = records
        super().__init__(job, source, job.everything[1], location, machine, running)
        shots, receivers = len(records.blocks[0]), len(job.geometry.receivers)
        block = footprint.COMPLEX * shots * receivers * len(job.sampling.bins)
        piece = block / (len(self.chunks) * len(records.tiles))
        to_time = 5 * footprint.COMPLEX * shots * receivers * records.samples
        room = (machine.memory / machine.cores - to_time) // block
        self.group = int(max(1, min(math.ceil(OBJECT_BYTES / piece), room, len(records.blocks))))
        if self.recalled:
            # Pieces of earlier formats were cut otherwise, and are made again.
            begun = (self.store.check(self.about.job, True) or {}).get("group")
            self.group, self.stale = begun or self.group, not begun
        self.groups_of_blocks = plan.chunks_of(len(records.blocks), self.group)
        count, peak = 2 * len(self.groups_of_blocks), self.group * block + to_time
        plan.require("Writing the fields", peak, machine, "lower fmax")
        pieces = count * len(self.chunks) * len(records.tiles)
        disk = 2 * np.dtype(records.dtype).itemsize * job.sources * receivers * records.samples
        self.writing = plan.fit("write", count, peak, machine, disk, 2 * len(records.blocks))
        self.steps = [*self.steps[:-1], replace(self.steps[-1], objects=pieces), self.writing]

    def planned(self, problem: Any) -> plan.Step:
        job, count = self.job, max(map(len, self.chunks))
        assert job.acquisition is not None
        columns = max(len(t.columns[0]) for t in job.acquisition.tiles) if job.large else job.width
        peak = 6 * footprint.COMPLEX * count * job.sources * max(columns, job.acquisition.leaf)
        peak += footprint.model_bytes(job.acquisition)
        plan.require("Separating", peak, self.machine, "lower fmax")
        disk = 2 * footprint.COMPLEX * len(job.sampling.bins) * job.sources * job.width
        return plan.fit("separate", len(self.chunks), peak, self.machine, disk)

    def _arrays(self, target: Store) -> list[ChunkedArray]:
        records = self.records
        shape = self.job.sources, len(self.job.geometry.receivers), records.samples
        sizes = records.dims, shape, (len(records.blocks[0]), *shape[1:]), records.dtype
        return [ChunkedArray(target.location / name, *sizes) for name in FIELDS]

    def is_finished(self, target: Store) -> bool:
        """Return whether `target` holds all of the job, undamaged."""
        found = target.check(self.about.job, overwrite=True)
        if not (found and found["complete"]):
            return False
        reads = [partial(a.read, (n, 0, 0)) for a in self._arrays(target) for n in range(a.grid[0])]
        units = [single("verify", is_intact, read) for read in reads]
        return all(self.gather("verify", units, self.writing.at_once))

    def write(self, flow: Flow, target: Store) -> None:
        """Write both fields into `target`, and what conditioning found."""
        digest, at_once, pieces = self.about.job, self.step.at_once, self.store.location / "spectra"
        records, groups = self.records, self.groups_of_blocks
        if self.stale:
            self.store.delete()
        edges = [0, *(chunk.stop for chunk in self.chunks)]
        saved: dict[str, Any] = {"learnt": True, "group": self.group, "chunk_edges": edges}
        self.store.claim(digest, ["spectra"], saved)
        write_estimates(self.store, flow.estimated)
        shots = [slice(records.blocks[g[0]].start, records.blocks[g[-1]].stop) for g in groups]

        def separate(graph: Graph, number: int, chunk: range, tile: Tile) -> Any:
            arguments = flow.slices(graph, chunk, tile.columns), tile, pieces / f"c/{number}"
            return graph.add("separate", _keep, *arguments, shots, at_once=at_once)

        pairs = [(chunk, tile) for chunk in self.chunks for tile in records.tiles]
        units: Any = [
            partial(separate, number=n, chunk=c, tile=t) for n, (c, t) in enumerate(pairs)
        ]
        self.gather("separate", units, at_once)
        coordinates = records.coordinates()
        small = flow.findings() | coordinates
        saved = self.job.attributes | variables.labelled_by(coordinates)
        target.claim(digest, [*FIELDS, *small], saved | variables.origin(self.job.record))
        target.put(small)
        shapes = [(len(chunk), len(tile.own[0])) for chunk, tile in pairs]
        units = []
        for which, array in enumerate(self._arrays(target)):
            array.declare({})
            how = records, pieces, shapes, array, which
            units += [single("to-time", _write, *how, *each) for each in enumerate(groups)]
        self.gather("write", units, self.writing.at_once)
        target.mark(complete=True)


def _keep(slices: Slices, tile: Tile, folder: Location, groups: list[slice]) -> None:
    places = [[folder / f"{which}/{n}" for n in range(len(groups))] for which in (0, 1)]
    if all(is_intact(partial(read_checked, place)) for row in places for place in row):
        return
    for stack, row in zip(spectra(slices, tile), places, strict=True):
        for shots, place in zip(groups, row, strict=True):
            write_checked(place, stack[..., shots])


def _write(
    records: Records,
    pieces: Location,
    shapes: list[tuple[int, int]],
    array: ChunkedArray,
    which: int,
    group: int,
    blocks: range,
) -> None:
    def read(number: int) -> np.ndarray:
        values = read_checked(pieces / f"c/{number}/{which}/{group}")
        return values.view(np.complex64).reshape(*shapes[number], -1)

    parts, first = pieces.each(read, range(len(shapes))), records.blocks[blocks[0]].start
    for block in blocks:
        shots = slice(records.blocks[block].start - first, records.blocks[block].stop - first)
        joined = records.joined([part[..., shots] for part in parts], which, records.job.sampling)
        array.write((block, 0, 0), joined)
