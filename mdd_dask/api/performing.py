"""What every stage does around its own work: claim its outputs, plan, run, publish and report."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from mdd_dask.api import summary
from mdd_dask.backend.runtime import machine, plan, tally
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.io.location import Location
from mdd_dask.io.stores.claims import claim
from mdd_dask.io.stores.destination import Destination
from mdd_dask.io.stores.guard import protect_inputs, protect_second_input
from mdd_dask.options.running import Running
from mdd_dask.options.values import PathLike
from mdd_dask.pipeline import record
from mdd_dask.pipeline.sharing import require_shared
from mdd_dask.qc import verdict

# The attributes and the small variables from which a summary is made.
Found = tuple[dict[str, Any], dict[str, Any]]


def output(running: Running, path: PathLike, *inputs: Any) -> Location:
    """Return where to write, unless that would replace one of `inputs` or become part of it."""
    target = Location.of(path, running.storage_options)
    protect_inputs(target, *inputs)
    return target


def output_of_pair(
    running: Running, path: PathLike, kind: str, first: Any, second: Any
) -> Location:
    """Return where to write the `kind` of output that two inputs give, or the `first` alone."""
    target = output(running, path, first, second)
    if second is None:
        protect_second_input(target, kind)
    return target


@dataclass(frozen=True)
class Outcome:
    """What a stage planned and did. `worked` is False after a dry run or a finished repeat."""

    plan: plan.Plan
    worked: bool
    summary: str

    def __repr__(self) -> str:
        return self.summary


@dataclass(frozen=True)
class Stage:
    """Planned `steps`, whose workers read the files `inputs` and write the `stores`.

    `work` does them, and returns whether the output lacked anything. The stores that are `kept` are
    then published and those that are `spent` deleted, and only then is it asked what was `found`.
    """

    steps: Sequence[plan.Step]
    work: Callable[[], bool]
    inputs: Iterable[Location]
    stores: Sequence[Location]
    kept: Sequence[Destination] = ()
    spent: Sequence[Destination] = ()
    found: Callable[[], Found | None] = lambda: None


Planning = Callable[[Machine], Stage]


def perform(
    request: Running,
    prepare: Callable[[], Planning],
    target: Location,
    *others: Location | None,
    scratch: Location | None = None,
) -> Outcome:
    """Do a stage that writes `target` and any `others`, and leave no empty folder `scratch`.

    `prepare` opens the input, so that a mistake in it is found before a cluster is started.
    """
    began = time.perf_counter()
    with ExitStack() as stack:
        if scratch and not request.dry_run:
            stack.callback(scratch.prune)
        for each in () if request.dry_run else filter(None, (target, *others)):
            stack.enter_context(claim(each, record.command(request), request.overwrite))
        planning = prepare()
        here = stack.enter_context(
            machine.connect(request.memory, request.scheduler, request.workers, request.dry_run)
        )
        here = machine.with_device(getattr(request, "device", "cpu"), here)
        with plan.as_a_whole():
            stage = planning(here)
        planned = plan.Plan(tuple(stage.steps), replace(here, client=None))
        if request.dry_run:
            return Outcome(planned, False, repr(planned))
        require_shared(here, stage.inputs, *stage.stores)
        with tally.shown(here, stage.steps):
            worked = stage.work()
        for store in stage.kept:
            store.publish()
            worked |= store.staged and store.home.location == target
        for store in stage.spent:
            store.delete()
        return Outcome(planned, worked, _told(stage.found(), worked, target, began))


def _told(found: Found | None, worked: bool, where: Location, began: float) -> str:
    detail = summary.describe(*found) if found else ""
    if found and "rank" in found[1]:
        verdict.announce(verdict.of(found[0], summary.small(found[1])))
    elif not worked and (said := summary.stated(where).get("verdict")):
        detail = f"verdict   {said}"
        verdict.announce(verdict.Verdict(*said.split(": ", 1)))
    closing = f"Wrote {where} in {time.perf_counter() - began:.1f} s."
    closing = closing if worked else f"{where} is already complete: nothing to do."
    return f"{detail}\n{closing}".lstrip()
