"""The traces that a result of nodes keeps for its stacks, from the notes of those nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdd_dask.io.stores.node_store import Notes, notes_of
from mdd_dask.io.stores.store import Variable
from mdd_dask.pipeline import sections
from mdd_dask.pipeline.nodes.job import NodeJob, NodeSurvey
from mdd_dask.pipeline.nodes.tasks import Tasks
from mdd_dask.preprocessing.regularisation.basis import Chunk

# Under this name, the notes of a compression and of a solve hold their (..., trace, frequency).
NOTE = "sections"


def shots_of(survey: NodeSurvey, node: int) -> np.ndarray:
    """Return those of a node's own shots that are kept."""
    return survey.sections.of_anchor(node) if survey.sections else np.zeros(0, int)


def offsets_of(survey: NodeSurvey, node: int) -> np.ndarray:
    layout = survey.layout
    shots = layout.members[node].values[shots_of(survey, node)]
    return layout.along(layout.shots[shots] - layout.nodes[node])


def sample(responses: list[np.ndarray], chunk: Chunk, offsets: np.ndarray, out: np.ndarray) -> None:
    """Put `responses` at `offsets` into the last rows of (2, offset, frequency) `out`."""
    for waves, row in zip(responses, out[-len(responses) :], strict=True):
        chunk.rings.sampled(waves, offsets, row[:, chunk.span])


def planned(job: NodeJob) -> dict[str, Variable]:
    if (plan := job.survey.sections) is None:
        return {}
    meaning = {"long_name": "seconds since 1970, or 0 where the headers do not tell"}
    fired = Variable(("source",), job.survey.layout.log.times.astype(float), meaning)
    return {"shot_fired": fired} | sections.variables(plan, job.survey.setup.sampling)


def added(
    tasks: Tasks, found: Any, job: NodeJob, settled: Any, notes: Any, responses: Sequence[Any]
) -> Any:
    """Return the variables `found` with ours, from the `notes` of all compressions."""
    if (plan := job.survey.sections) is None:
        return found
    nodes = np.intersect1d(plan.anchors, job.solved)
    solves = tasks.derive("notes", notes_of, [responses[node] for node in nodes])
    return tasks.derive("sections", _with_sections, found, settled, nodes, notes, solves)


def _with_sections(
    others: dict[str, Variable],
    job: NodeJob,
    nodes: np.ndarray,
    compressed: list[Notes],
    solves: list[Notes],
) -> dict[str, Variable]:
    plan = job.survey.sections
    assert job.settings is not None and plan is not None
    layout, sampling, found = (
        job.survey.layout,
        job.settings.setup.sampling,
        job.settings.calibration,
    )
    spectra = np.zeros((len(sampling.bins), len(sections.KINDS), len(plan.bins)), np.complex64)
    records, advance = np.zeros(len(plan.bins)), sampling.delay(-job.survey.record.get("start", 0))
    offsets = abs(plan.offsets)
    for node, solved in zip(nodes.tolist(), solves, strict=True):
        own = plan.anchors == node
        records[own] = layout.log.records[layout.members[node].values[plan.partners[own]]]
        offsets[own] = np.hypot(*(offsets_of(job.survey, node) - found.nodes.shifts[node]).T)
        if NOTE in solved:
            spectra[:, 1:, own] = solved[NOTE].transpose(2, 0, 1)
        if NOTE in solved and NOTE in compressed[node]:
            spectra[:, 0, own] = (compressed[node][NOTE] * advance).T
    depths = found.nodes.depths if found.water.echoes else layout.depths
    known = {"depth": depths[plan.anchors], "node": layout.numbers[plan.anchors], "record": records}
    known["offset"] = np.copysign(offsets, plan.offsets)
    return others | planned(job) | sections.variables(plan, sampling, spectra, **known)
