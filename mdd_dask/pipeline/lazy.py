"""Present a graph's solution, or a stored one, as a lazy xarray Dataset."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.stores import variables
from mdd_dask.io.stores.store import Variable
from mdd_dask.pipeline.receivers import appraise, flow, footprint
from mdd_dask.pipeline.receivers.assemble import View
from mdd_dask.pipeline.receivers.job import Job, Solution
from mdd_dask.pipeline.receivers.separate import Records, spectra
from mdd_dask.pipeline.receivers.storage import InMemory
from mdd_dask.qc import verdict

_BLOCK_BYTES = 2**27
_MOST_BLOCKS = 64


class Blocks(NamedTuple):
    """An array whose blocks have the sizes `chunks`, and are made by the layer of one `task`."""

    task: Any
    chunks: tuple[tuple[int, ...], ...]
    dtype: Any


def _dataset(graph: Graph, planned: dict[str, Variable], attributes: dict[str, Any]) -> xr.Dataset:
    """Return the Dataset of variables whose values are at hand, or are `Blocks` of `graph`."""
    whole = graph.finish()

    def entry(variable: Variable) -> tuple[Any, ...]:
        values = variable.values
        if isinstance(values, Blocks):
            name, meta = values.task.key[0], np.empty((0,) * len(values.chunks), values.dtype)
            values = da.Array(whole.cull_layers([name]), name, values.chunks, meta=meta)
        return variable.dims, values, variable.attrs

    data, coordinates = (
        {name: entry(v) for name, v in planned.items() if v.coordinate == flag}
        for flag in (False, True)
    )
    return xr.Dataset(data, coordinates, attributes)


def at_hand(planned: dict[str, Variable], attributes: dict[str, Any]) -> xr.Dataset:
    return _dataset(Graph(), planned, attributes)


def announced(about: Any, report: dict[str, Variable]) -> dict[str, Variable]:
    verdict.announce(verdict.of(about.attributes, {n: v.values for n, v in report.items()}))
    return report


def result(graph: Graph, view: Any, blocks: Blocks, report: dict[str, Variable]) -> xr.Dataset:
    planned = {"reflectivity": Variable(view.frame.dims, blocks)} | report
    planned = {name: planned[name] for name in variables.in_order(planned)}
    return _dataset(graph, planned | view.frame.coordinates(), view.attributes)


def _reported(
    graph: Graph, report: Any, name: str, shape: tuple[int, ...], dtype: Any, runs: Any = None
) -> Blocks:
    """Take a variable from the task `report`: whole, or in `runs` along its first axis."""
    for number, part in enumerate([slice(run.start, run.stop) for run in runs] if runs else [...]):
        index = (number, 0)[: len(shape)]
        with graph.shown_as("report"):
            task = graph.add(name, _part, report, name, part, index=index)
    sizes = tuple((size,) for size in shape)
    return Blocks(task, (tuple(map(len, runs)), *sizes[1:]) if runs else sizes, dtype)


def awaited(graph: Graph, report: Any, planned: dict[str, Variable]) -> dict[str, Variable]:
    return {
        name: replace(v, values=_reported(graph, report, name, v.values.shape, v.values.dtype))
        for name, v in planned.items()
    }


def _in_frequency(view: View, chunk: Any, rows: range) -> np.ndarray:
    return view.spectra(chunk, rows).transpose(1, 2, 0)


def _in_time(
    view: View, pieces: list[np.ndarray], within: range, rows: range, _: Any
) -> np.ndarray:
    """The last argument is the report: whoever computes the traces alone must hear the verdict."""
    part = slice(within.start, within.stop)
    return view.gathers([piece[..., part] for piece in pieces], rows[part])


def _part(report: dict[str, Variable], name: str, part: Any) -> np.ndarray:
    return report[name].values[part]


def _reflectivity(graph: Graph, view: View, solution: Solution, cores: int) -> tuple[Any, Any]:
    """Add the assembly of each chunk. Return one task of the array, and its block sizes."""
    about, (receivers, virtuals, samples) = view.about, view.frame.shape
    solved, actual = solution.chunks, graph.add("view", view.on, solution.about)
    chunk_bytes = footprint.COMPLEX * max(map(len, about.chunks)) * receivers * virtuals
    count = min(math.ceil(chunk_bytes / _BLOCK_BYTES), _MOST_BLOCKS)
    blocks = plan.chunks_of(virtuals, math.ceil(virtuals / count))
    how: dict[str, Any] = {"at_once": len(blocks) * len(solved), "gpu": view.device == "gpu"}
    if view.frame.time is None:
        for j, rows in enumerate(blocks):
            for k, chunk in enumerate(solved):
                task = graph.add(
                    "assemble", _in_frequency, actual, chunk, rows, index=(0, j, k), **how
                )
        return task, ((receivers,), tuple(map(len, blocks)), tuple(map(len, about.chunks)))
    step = min(math.ceil(virtuals / (2 * cores)), max(1, _BLOCK_BYTES // view.frame.gather_bytes))
    sizes: list[int] = []
    for rows in blocks:
        pieces = refs(
            [graph.add("assemble", View.spectra, actual, chunk, rows, **how) for chunk in solved]
        )
        for within in plan.chunks_of(len(rows), step):
            index = 0, len(sizes), 0
            task = graph.add(
                "to-time",
                _in_time,
                actual,
                pieces,
                within,
                rows,
                solution.report,
                index=index,
                gpu=how["gpu"],
            )
            sizes.append(len(within))
    return task, ((receivers,), tuple(sizes), (samples,))


def solving_dataset(storage: InMemory, solution: Solution, view: View) -> xr.Dataset:
    """Return the result of a solve that has not run yet."""
    graph, machine, about = storage.graph, storage.machine, view.about
    told: Any = graph.add("verdict", announced, about, solution.report)
    solution = solution._replace(report=told)
    last, chunks = _reflectivity(graph, view, solution, machine.cores * machine.workers)

    def add(name: str, shape: tuple[int, ...], dtype: str) -> Blocks:
        # xarray wants all variables chunked alike along a dimension.
        sliced = view.frame.time is None and variables.by_frequency(name)
        return _reported(graph, solution.report, name, shape, dtype, sliced and about.chunks)

    report = variables.report_variables(about.options, about.sampling, add)
    found = flow.report(storage.job.steps, None) | appraise.planned(storage.job, about)
    report |= awaited(graph, solution.report, found)
    return result(graph, view, Blocks(last, chunks, view.frame.dtype), report)


def stored_dataset(solution: Solution, view: View, machine: Machine) -> xr.Dataset:
    """Return a result whose gathers are assembled from the store on demand."""
    graph, (receivers, virtuals, samples) = Graph(), view.frame.shape
    stored = solution.chunks
    size, peak = view.block_size(machine)
    blocks = plan.chunks_of(virtuals, size)
    at_once = plan.fit("assemble", len(blocks), peak, machine).at_once
    how: dict[str, Any] = {"at_once": at_once, "gpu": view.device == "gpu"}
    for j, rows in enumerate(blocks):
        task = graph.add("assemble", view.block, stored, rows, index=(0, j, 0), **how)
    chunks = (receivers,), tuple(map(len, blocks)), (samples,)
    return result(graph, view, Blocks(task, chunks, view.frame.dtype), solution.report)


def _block(
    records: Records, pieces: list[list[np.ndarray]], which: int, shots: range, posed: Job
) -> np.ndarray:
    parts = [pair[which][..., shots.start : shots.stop] for pair in pieces]
    return records.joined(parts, which, posed.sampling)


def fields_dataset(storage: InMemory, fields: flow.Flow, records: Records) -> xr.Dataset:
    """Return down and up as they leave the flow `fields`, and what its steps found."""
    graph, job, findings = storage.graph, storage.job, fields.findings()
    pieces = refs(
        graph.add(
            "separate",
            spectra,
            fields.slices(graph, chunk, t.columns),
            t,
            at_once=len(storage.chunks),
        )
        for chunk in storage.chunks
        for t in records.tiles
    )
    planned = {}
    for which, name in enumerate(("down", "up")):
        for number, shots in enumerate(records.blocks):
            arguments = records, pieces, which, shots, fields.posed
            task = graph.add(f"to-time-{name}", _block, *arguments, index=(number, 0, 0))
        chunks = tuple(map(len, records.blocks)), (len(job.everything[which]),), (records.samples,)
        across = "receiver" if not which or job.geometry.colocated else "up_receiver"
        dims = "source", across, records.dims[2]
        planned[name] = Variable(dims, Blocks(task, chunks, records.dtype))
    planned |= awaited(graph, findings, flow.report(job.steps, None)) | records.coordinates()
    return _dataset(graph, planned, job.attributes).chunk(source=tuple(map(len, records.blocks)))
