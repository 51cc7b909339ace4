"""The stages of a node survey in their order, whether its shelves rest in memory or in stores."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mdd_dask.backend.runtime.builder import Graph, Unit, inline, refs, single
from mdd_dask.calibration.model.parameters import Firing
from mdd_dask.errors import InputError
from mdd_dask.io.stores import node_store
from mdd_dask.io.stores.node_store import Notes
from mdd_dask.pipeline.nodes import compress, report, sections, solve, twin
from mdd_dask.pipeline.nodes.job import NodeJob, NodeSurvey, Settings
from mdd_dask.pipeline.nodes.solve import Around, Choice
from mdd_dask.pipeline.nodes.tasks import Tasks, part
from mdd_dask.pipeline.nodes.traces import Reader

_NO_SHOTS = np.zeros(0, int)


def _places(survey: NodeSurvey) -> np.ndarray:
    return survey.layout.along(survey.layout.nodes - survey.layout.nodes[0])


def _example(survey: NodeSurvey, node: int) -> np.ndarray:
    """Return those of a node's own shots that the report shows."""
    example = survey.example
    return example.shots if example and node == example.receivers[0] else _NO_SHOTS


def compressing(
    survey: NodeSurvey,
    reader: Reader,
    settings: Any,
    firing: Any,
    shelves: dict[int, Any],
    at_once: int,
    device: str = "cpu",
) -> list[Unit]:
    """Return a unit for each node that has an entry in `shelves`, which gives its shelf."""

    def unit(graph: Graph, node: int) -> Any:
        shots = survey.layout.members[node].values
        arguments = (
            reader.traces(graph, node, shots, part(Firing.of, firing, shots)),
            node,
            settings,
            _example(survey, node),
            sections.shots_of(survey, node),
            shelves[node],
            survey.apertures.get(node),
            device,
        )
        return graph.add(
            "compress", compress.compress, *arguments, at_once=at_once, gpu=device == "gpu"
        )

    return [partial(unit, node=node) for node in shelves]


def notes_of(tasks: Tasks, shelves: Sequence[Any]) -> Any:
    return tasks.derive("notes", node_store.notes_of, list(shelves))


def _settled(job: NodeJob, settings: Settings, notes: list[Notes]) -> NodeJob:
    survey = job.survey
    if not any(notes[node]["live"] for node in survey.pilots):
        raise InputError("No central node has enough shots with signal. Check the input.")
    return job.settled(compress.joined(notes, settings, _places(survey), tuple(survey.neighbours)))


def _settings(job: NodeJob) -> Settings | None:
    return job.settings


def settle(tasks: Tasks, job: NodeJob, settings: Any, notes: Any) -> tuple[Any, Any]:
    """Return the job and its settings, with what the `notes` of all compressions have found."""
    settled = tasks.derive("settle", _settled, job, settings, notes)
    return settled, tasks.derive("settings", _settings, settled)


def _around(job: NodeJob, node: int, wavefields: Sequence[Any], settings: Any) -> Any:
    near = job.survey.neighbours[node]
    own = refs(wavefields[n] for n in near), near, _places(job.survey), settings
    return inline(Around, *own, job.onto, job.mirror, job.stronger)


def choose(
    tasks: Tasks, job: NodeJob, settings: Any, wavefields: Sequence[Any], notes: Any, at_once: int
) -> Any:
    """Return the `Choice` of the damping, and of the steps of MDD that the pilots bear out."""
    pilots, options = job.survey.pilots, job.options
    damping = tasks.derive(
        "damping", solve.damping_of, notes, options, "denoise" in job.survey.setup.steps
    )
    how = {"at_once": at_once, "gpu": options.device == "gpu"}
    units = [
        single(
            "trial",
            solve.try_out,
            _around(job, node, wavefields, settings),
            pilots,
            damping,
            options.device,
            **how,
        )
        for node in (pilots if options.declared.steps and len(pilots) > 1 else ())
    ]
    tried, places = tasks.gather("trial", units, at_once), _places(job.survey)[pilots]
    return tasks.derive("choose", solve.choose, tried, places, damping, settings)


def solving(
    job: NodeJob,
    settings: Any,
    choice: Choice,
    wavefields: Sequence[Any],
    shelves: dict[int, Any],
    at_once: int,
) -> list[Unit]:
    """Return a unit for each node that has an entry in `shelves`, which gives its shelf."""
    layout, device = job.survey.layout, job.options.device

    def unit(graph: Graph, node: int) -> Any:
        shots = layout.members[node].values[_example(job.survey, node)]
        wanted = (
            None if job.at_shots else job.rows(node),
            layout.along(layout.shots[shots] - layout.nodes[node]),
            sections.offsets_of(job.survey, node),
        )
        arguments = _around(job, node, wavefields, settings), choice, device, *wanted, shelves[node]
        return graph.add("solve", solve.solve, *arguments, at_once=at_once, gpu=device == "gpu")

    return [partial(unit, node=node) for node in shelves]


def appraise(
    tasks: Tasks,
    job: NodeJob,
    settled: Any,
    choice: Any,
    notes: Any,
    firing: Any,
    wavefields: Sequence[Any],
    responses: Sequence[Any],
    at_once: int,
) -> Any:
    """Return the small variables of the result."""
    solves = notes_of(tasks, [responses[node] for node in report.judged(job)])
    window = tasks.derive("appraise", report.window_of, settled, notes, firing, solves)
    settings = tasks.derive("settings", _settings, settled)

    def unit(graph: Graph, node: int) -> Any:
        arguments = (
            _around(job, node, wavefields, settings),
            choice,
            window,
            job.options.reciprocity,
        )
        return graph.add("twin", twin.scored, *arguments, *twin.offsets(job, node), at_once=at_once)

    twins = tasks.gather(
        "verdict", [partial(unit, node=node) for node in twin.chosen(job)], at_once
    )
    found = settled, choice, notes, firing, solves, window, twins
    return sections.added(
        tasks, tasks.derive("appraise", report.report, *found), job, settled, notes, responses
    )
