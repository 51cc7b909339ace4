"""Measure how the two results differ, and gather the small variables of the pair."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdd_dask.io.stores.store import Variable
from mdd_dask.pipeline.job import Solution
from mdd_dask.pipeline.timelapse.view import PairView
from mdd_dask.quality import change, verdict
from mdd_dask.quality.change import MONITOR, Windows
from mdd_dask.runtime import plan
from mdd_dask.runtime.builder import single
from mdd_dask.runtime.execute import run_units
from mdd_dask.runtime.machine import Machine
from mdd_dask.survey.clusters import spread

# So many traces of a gather stand for all.
_TRACES = 400
_LIMITS = "supported_offset", "supported_angle", "supported_time"


def _powers(view: PairView, chunks: Sequence[Any], some: range, windows: Windows) -> np.ndarray:
    """Return `Windows.powers` of `some` virtual sources."""
    frame, near = view.frame, []
    for n in some:
        rows = view.rows_of([n])
        offsets = np.hypot(*(frame.receivers[rows] - frame.virtuals[n]).T)
        rows = rows[offsets <= max(windows.offset, offsets.min())]
        near.append(rows[np.unique(spread(len(rows), _TRACES))])
    gathers = view.traces(chunks, np.array(some), rows := np.unique(np.concatenate(near)))
    return np.array(
        [
            windows.powers(
                gathers[:, np.searchsorted(rows, own), n],
                np.hypot(*(frame.receivers[own] - frame.virtuals[some[n]]).T),
            )
            for n, own in enumerate(near)
        ]
    )


def _verdict(verdicts: list[verdict.Verdict], scores: list[float]) -> str:
    """Return the worse of the two, with the name of its survey."""
    worse = max((0, 1), key=lambda n: (verdict.GRADES.index(verdicts[n].grade), -scores[n]))
    grade, reason = verdicts[worse]
    return f"{grade}: in the {('baseline', 'monitor')[worse]}, {reason}"


def compared(
    view: PairView,
    solutions: list[Solution],
    block: int,
    at_once: int,
    machine: Machine,
    progress: bool,
) -> Solution:
    """Return the solution of the pair: the baseline's variables, the monitor's, and their own."""
    assert view.monitor is not None and view.frame.time is not None
    attributes, (first, later) = [e.about.attributes for e in solutions], solutions
    values = [{name: each.values for name, each in e.report.items()} for e in solutions]
    verdicts = list(map(verdict.of, attributes, values))
    report = dict(first.report)
    for name in (*_LIMITS, "verdict"):
        worse = np.fmax if name == "verdict" else np.fmin
        report[name] = replace(report[name], values=worse(values[0][name], values[1][name]))
    shaped = bool(view.attributes.get("shaped"))
    limits = {name: report[name].values for name in _LIMITS}
    windows = Windows.of(view.frame.time, attributes[0], values[0] | limits, shaped)
    chunks, how = [first.chunks, later.chunks], {"at_once": at_once, "gpu": view.device == "gpu"}
    units = [
        single("compare", _powers, view, chunks, some, windows, **how)
        for some in plan.chunks_of(len(view.virtuals), block)
    ]
    powers = np.concatenate(run_units("compare", units, at_once, machine, progress))
    apart = np.where(view.monitor.columns >= 0, view.monitor.apart, np.nan)
    scores = [float(each["expected_score"]) for each in values]
    error = sum(10 ** (-each / 10) for each in scores)
    found = change.measured(powers, windows, view.frame.virtuals, view.overburden, error)
    found["node_distance"] = apart
    for name, (dims, meaning) in change.VARIABLES.items():
        report[name] = Variable(dims, np.asarray(found[name], float), {"long_name": meaning})
    for name, each in later.report.items():
        # The traces for the report are the baseline's alone.
        if not name.startswith(("example", "section")):
            dims = tuple(MONITOR + dim for dim in each.dims)
            report[MONITOR + name] = Variable(dims, each.values, each.attrs)
    told = {MONITOR + name: value for name, value in attributes[1].items()}
    inputs = [each.get("inputs", "not recorded") for each in attributes]
    told["inputs"] = f"{inputs[0]}; monitor: {inputs[1]}"
    told["pair_verdict"] = _verdict(verdicts, scores)
    return Solution(replace(view, told=told), chunks, report)
