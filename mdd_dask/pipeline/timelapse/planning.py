"""Plan the way from two inputs to their difference, and measure how their results differ."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from mdd_dask.backend.runtime import plan
from mdd_dask.backend.runtime.builder import single
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.location import Location
from mdd_dask.io.stores.headers import Headers
from mdd_dask.io.stores.store import Variable
from mdd_dask.options.requests import Timelapse
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline import headers, record, route
from mdd_dask.pipeline.planning import Planned
from mdd_dask.pipeline.receivers.job import Solution
from mdd_dask.pipeline.sharing import input_files
from mdd_dask.pipeline.timelapse import over_receivers, over_shots
from mdd_dask.pipeline.timelapse.pairing import naming
from mdd_dask.pipeline.timelapse.view import PairView
from mdd_dask.qc import change, verdict
from mdd_dask.qc.change import MONITOR, Windows
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.recording import Recording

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


def planner(
    request: Timelapse, stores: list[Location], shaping: Shaping
) -> tuple[Callable[[Machine], Planned], Iterable[Location], Headers | None]:
    """Open both inputs, whose surveys and solutions go to `stores`.

    Return their files too, and the baseline's trace headers.
    """
    runs = request.runs()
    with naming("baseline"):
        first = route.open_input(runs[0])
    way = over_shots if isinstance(first, Recording) else over_receivers
    both_on, later = way.planner(runs, first, stores, shaping)  # type: ignore[attr-defined]
    own = record.given(request, ["baseline_up", "monitor_up"])

    def planned(here: Machine) -> Planned:
        both = both_on(here)
        view = PairView(both.view, own, request.overburden)
        block, peak = view.block_size(here)
        step = plan.fit("compare", math.ceil(len(view.virtuals) / block), peak, here)

        def solve() -> Solution:
            solutions, monitor = both.solve()
            solved = replace(view, baseline=view.baseline.on(solutions[0].about), monitor=monitor)
            return compared(solved, solutions, block, step.at_once, here, request.progress)

        return Planned([*both.steps, step], view, solve, here, both.destinations)

    return planned, chain(input_files(first), input_files(later)), headers.of_input(runs[0], first)
