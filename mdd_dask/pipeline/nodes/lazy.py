"""A node survey as a lazy Dataset: solved in one graph with no disk, or assembled from a store."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import Graph, refs
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.stores.store import Variable
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline import lazy
from mdd_dask.pipeline.nodes import flow, footprint, report, sections
from mdd_dask.pipeline.nodes.assemble import NodeView
from mdd_dask.pipeline.nodes.calibrate import calibrate
from mdd_dask.pipeline.nodes.job import NodeJob
from mdd_dask.pipeline.nodes.read import Opened
from mdd_dask.pipeline.nodes.solve import BLOCK
from mdd_dask.pipeline.nodes.tasks import Lazy
from mdd_dask.pipeline.nodes.traces import Reader
from mdd_dask.pipeline.receivers.job import Solution

_BLOCK_BYTES = 2**27


def _block(view: NodeView, shelves: list[Any], some: range, rows: range, _: Any) -> np.ndarray:
    """The last argument is the report: whoever computes the traces alone must hear the verdict."""
    return view.traces(shelves, np.array(some), np.arange(rows.start, rows.stop))


def _gathers(graph: Graph, view: NodeView, actual: Any, shelves: Sequence[Any], after: Any) -> Any:
    """Add the tasks that assemble, with the view as it turned out: the `actual` one."""
    (receivers, virtuals, samples), dtype = view.frame.shape, view.frame.dtype
    size = max(_BLOCK_BYTES // (samples * dtype.itemsize), 1)
    together = 1 if view.about.at_shots else max(min(BLOCK, size // receivers), 1)
    blocks, held = (
        (plan.chunks_of(receivers, size), plan.chunks_of(virtuals, together)),
        refs(shelves),
    )
    for i, j in np.ndindex(*map(len, blocks)):
        arguments = actual, held, blocks[1][j], blocks[0][i], after
        task = graph.add("assemble", _block, *arguments, index=(i, j, 0), at_once=virtuals)
    return lazy.Blocks(task, (*(tuple(map(len, each)) for each in blocks), (samples,)), dtype)


def solving_dataset(opened: Opened, job: NodeJob, machine: Machine, shaping: Shaping) -> xr.Dataset:
    """Return the result of a solve that has not run yet."""
    survey, tasks, count = job.survey, Lazy(graph := Graph()), len(job.survey.layout.nodes)
    held = (footprint.wavefield_bytes(survey) + footprint.response_bytes(job)) // machine.workers
    with plan.as_a_whole():
        advice = "lower fmax, or work out of core with mdd_dask.run"
        room = replace(machine, memory=max(machine.memory - held, 1))
        steps = [*footprint.compression(survey, room), footprint.solving(job, room)]
        twins = footprint.twins(job, room)
        plan.require(
            "Holding all nodes", held + max(each.peak for each in (*steps, twins)), machine, advice
        )
    setup: Any = survey.setup
    reader, view = Reader(opened.recording), NodeView.of(job, shaping)
    with graph.shown_as("calibrate"):
        if opened.preview:
            setup = tasks.derive("preview", _previewed, setup, opened.preview(graph))
        settings, firing = calibrate(tasks, survey, reader, setup, steps[0].at_once)
    with graph.shown_as("compress"):
        shelves = dict.fromkeys(range(count))
        units = flow.compressing(
            survey, reader, settings, firing, shelves, steps[1].at_once, job.options.device
        )
        notes = flow.notes_of(tasks, wavefields := tasks.gather("compress", units, 1))
        settled, settings = flow.settle(tasks, job, settings, notes)
    with graph.shown_as("solve"):
        choice = flow.choose(tasks, job, settings, wavefields, notes, steps[2].at_once)
        wanted = dict.fromkeys(job.solved.tolist())
        units = flow.solving(job, settings, choice, wavefields, wanted, steps[2].at_once)
        solved = dict(zip(wanted, tasks.gather("solve", units, 1), strict=True))
        actual = tasks.derive("view", view.on, settled)
    responses = [solved.get(node) for node in range(count)]
    with graph.shown_as("report"):
        found = flow.appraise(
            tasks, job, settled, choice, notes, firing, wavefields, responses, twins.at_once
        )
        found = tasks.derive("verdict", lazy.announced, job, found)
    with graph.shown_as("assemble"):
        blocks = _gathers(graph, view, actual, responses, found)
    planned = report.planned(job) | sections.planned(job)
    awaited: dict[str, Variable] = {n: each for n, each in planned.items() if not each.coordinate}
    return lazy.result(graph, view, blocks, planned | lazy.awaited(graph, found, awaited))


def _previewed(setup: Any, sampling: Any) -> Any:
    return replace(setup, sampling=sampling)


def stored_dataset(solution: Solution, view: NodeView) -> xr.Dataset:
    """Return a result whose gathers are assembled from a store on demand."""
    actual = (graph := Graph()).add("view", view.on, solution.about)
    return lazy.result(
        graph, view, _gathers(graph, view, actual, solution.chunks, None), solution.report
    )
