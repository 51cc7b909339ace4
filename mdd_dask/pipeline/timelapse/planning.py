"""Plan the way from two inputs to their difference, by the route that the baseline takes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain

from mdd_dask.io.location import Location
from mdd_dask.io.stores.headers import Headers
from mdd_dask.options.requests import Timelapse
from mdd_dask.options.shaping import Shaping
from mdd_dask.pipeline import headers, record, route
from mdd_dask.pipeline.job import Solution
from mdd_dask.pipeline.planning import Planned
from mdd_dask.pipeline.sharing import input_files
from mdd_dask.pipeline.timelapse import compare, over_receivers, over_shots
from mdd_dask.pipeline.timelapse.pairing import naming
from mdd_dask.pipeline.timelapse.view import PairView
from mdd_dask.runtime import plan
from mdd_dask.runtime.machine import Machine
from mdd_dask.survey.recording import Recording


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
            return compare.compared(solved, solutions, block, step.at_once, here, request.progress)

        return Planned([*both.steps, step], view, solve, here, both.destinations)

    return planned, chain(input_files(first), input_files(later)), headers.of_input(runs[0], first)
