"""The export stage: assemble gathers from factors and write them, a few pieces to a task."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, single
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import StoreError, log
from mdd_dask.io.location import Location
from mdd_dask.io.stores.headers import Headers, Unread
from mdd_dask.io.stores.node_store import in_rings
from mdd_dask.io.stores.output import Output, TraceOutput, ZarrOutput, open_output
from mdd_dask.io.stores.solution_store import SolutionStore
from mdd_dask.io.stores.store import Variable, is_intact, job_id
from mdd_dask.io.traces.carried import Roster
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline.convert import ResultView
from mdd_dask.pipeline.headers import at_shots, keep_for
from mdd_dask.pipeline.nodes import stored as node_stores
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.receivers.assemble import View
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.qc import verdict
from mdd_dask.survey.bins import BinGrid

Source = View | NodeView | ResultView


def opened_solution(
    location: Location, device: str, shaping: Shaping, virtual_sources: Any
) -> tuple[Any, Callable[[], Solution]]:
    """Return the view of a solution store, and what reads the rest of it."""
    if in_rings(location):
        solution = node_stores.open_solution(location)
        return NodeView.of(solution.about, shaping, virtual_sources), lambda: solution
    stored = SolutionStore.open(location)
    view = View.of(stored.description, device, shaping, virtual_sources)
    return view, lambda: Solution(stored.description, stored.chunks(), stored.report())


@dataclass(frozen=True)
class Export:
    """A planned export, which hands on the input's trace `headers`."""

    view: Source
    output: Output
    step: plan.Step
    pieces_per_task: int
    headers: Headers | None = None

    @classmethod
    def of(
        cls,
        view: Source,
        location: Location,
        machine: Machine,
        overwrite: bool,
        byte_order: str | None = None,
        in_memory: bool = False,
        *,
        per_node: bool = False,
        headers: Headers | None = None,
    ) -> "Export":
        frame, job = view.frame, view.job
        if grid := BinGrid.of(view.attributes.get("bin_grid")):
            grid.require(frame.virtuals)
            job = job_id(job, view.attributes["bin_grid"])
        output = open_output(location, frame, job, overwrite, byte_order, in_memory, per_node)
        block, peak = view.block_size(machine, frame.step)
        disk = frame.nbytes
        if isinstance(output, TraceOutput):
            upload, disk = output.upload_bytes(), disk if per_node else 2 * disk
            plan.require("Uploading the file", upload, machine, "write a .zarr store")
        step = plan.fit(
            "export", math.ceil(len(view.virtuals) / block), peak, machine, disk, frame.pieces
        )
        return cls(view, output, step, block // frame.step, headers)

    def missing(self, machine: Machine, progress: bool) -> list[int] | None:
        """Return the pieces still to be written, or None if the output is finished and sound."""
        output, finished = self.output, self.output.finished()
        joined = finished and isinstance(output, TraceOutput)
        pieces = [] if joined else list(range(self.view.frame.pieces))
        if pieces and output.resumed:
            units = [single("verify", _lacking, output, b) for b in self._batches(pieces)]
            lacking = run_units("verify", units, self.step.at_once, machine, progress)
            pieces = [piece for batch in lacking for piece in batch]
        if pieces or not finished:
            return pieces
        self._keep_headers(machine)
        output.close()
        return None

    def _keep_headers(self, machine: Machine) -> None:
        if isinstance(self.output, ZarrOutput):
            keep_for(self.view, self.headers, self.output.destination, machine)

    def _roster(self, view: Source) -> Roster | None:
        """Return the input's stations, if the gathers lie on those."""
        if self.headers is None or view.attributes.get("grid"):
            return None
        frame, roster = view.frame, self.headers.roster
        ends = [frame.virtuals] if at_shots(view.attributes) else [frame.virtuals, frame.receivers]
        return None if any(roster.find(points) is None for points in ends) else roster

    def _begin(self, view: Source, report: dict[str, Variable]) -> tuple[Source, np.ndarray | None]:
        """Begin the output. Return the view in its order, and each gather's station if it needs
        that one's headers.
        """
        output, values = self.output, {name: each.values for name, each in report.items()}
        about = view.attributes, report, verdict.history(view.attributes, values)
        if isinstance(output, ZarrOutput) or (roster := self._roster(view)) is None:
            output.begin(*about)
            return view, None
        stations: Any = roster.find(view.frame.virtuals)
        # An order that the user asked for stands.
        if len(output.files) == 1 and (np.diff(view.virtuals) > 0).all():
            order = np.argsort(roster.ranks[stations])
            view, stations = view.taken(order), stations[order]
            output.frame = view.frame
        output.begin(*about, roster)
        whole = self.headers and np.isin(stations, self.headers.stations).all()
        return view, stations if whole and at_shots(view.attributes) else None

    def _batches(self, pieces: list[int]) -> list[range]:
        """Group consecutive pieces into the work of one task each."""
        batches: list[range] = []
        for piece in pieces:
            if batches and batches[-1].stop == piece and len(batches[-1]) < self.pieces_per_task:
                batches[-1] = range(batches[-1].start, piece + 1)
            else:
                batches.append(range(piece, piece + 1))
        return batches

    def run(self, pieces: list[int], solution: Solution, machine: Machine, progress: bool) -> None:
        """Write `pieces`, and finish the output."""
        view, output, at_once = self.view.on(solution.about), self.output, self.step.at_once
        how: dict[str, Any] = {"at_once": at_once, "gpu": view.device == "gpu"}

        def unit(graph: Graph, batch: range) -> Any:
            # A gather at the shots is a piece of its own.
            own: Any = [] if stations is None else stations[batch.start : batch.stop, None]
            unread = [self.headers.unread(each) for each in own] if self.headers else []
            return graph.add(
                "assemble", _write, view, solution.chunks, output, batch, unread, **how
            )

        try:
            view, stations = self._begin(view, solution.report)
            self._keep_headers(machine)
            units = [partial(unit, batch=batch) for batch in self._batches(pieces)]
            run_units("export", units, at_once, machine, progress)
            run_units("finish", [single("finish", output.finish)], 1, machine, False)
        except BaseException as error:
            left = output.abandon()
            if left and isinstance(error, StoreError):
                raise StoreError(f"{error}{left}") from None
            if left:
                log.warning(left.strip())
            raise
        output.close()


def _lacking(output: Output, pieces: range) -> list[int]:
    return [piece for piece in pieces if not is_intact(partial(output.read, piece))]


def _write(
    view: Source, chunks: Sequence[Any], output: Any, pieces: range, unread: list[Unread]
) -> None:
    output.store.require_visible(output.job)
    step = view.frame.step
    rows = range(pieces.start * step, min(pieces.stop * step, len(view.virtuals)))
    for piece, gathers in zip(pieces, view.pieces(chunks, rows), strict=True):
        output.write(piece, gathers, *(unread[piece - pieces.start]() if unread else ()))
