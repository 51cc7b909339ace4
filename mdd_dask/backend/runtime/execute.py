"""Run graphs with a progress bar: one whole graph, or many small ones a few at a time."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import dask.threaded
from dask.callbacks import Callback
from dask.utils import key_split
from tqdm import tqdm

from mdd_dask.backend.runtime import allocator, tally
from mdd_dask.backend.runtime.builder import Graph, Unit
from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.threads import Lent
from mdd_dask.errors import MddError, log

# Seconds without a finished task, after which the workers are counted.
_PATIENCE = 2.0
# Seconds between two looks at a whole graph. Waiting for each of its results would be quadratic.
_TICK = 0.5
_UNFINISHED = "waiting", "queued", "no-worker", "processing"


def bar(label: str, total: int | None, shown: bool, unit: str = "task") -> Any:
    """Return a progress bar that appears only if the work takes a while."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    interval = 0.2 if live else 10
    # The clock runs on through a long task, which `miniters` would otherwise wait for.
    pace = {"delay": 1, "mininterval": interval, "miniters": 0}
    return tqdm(desc=label, total=total, disable=not shown, unit=unit, **pace)


def _name_stage(progress: Any, keys: Iterable[Any]) -> None:
    """Label the bar with the stages of the tasks that are running, if any are."""
    if stages := sorted(set(map(key_split, keys))):
        progress.set_description(", ".join(stages), refresh=False)


@contextmanager
def local_progress(label: str, shown: bool) -> Iterator[None]:
    """Show the progress of the graphs that Dask's local schedulers run meanwhile."""
    with bar(label, None, shown) as progress:

        def start(_: Any, state: dict[str, Any]) -> None:
            progress.total = sum(len(state[key]) for key in ("ready", "waiting", "running"))

        def started(key: Any, _: Any, state: dict[str, Any]) -> None:
            _name_stage(progress, state["running"])
            progress.update(0)

        with Callback(start_state=start, pretask=started, posttask=lambda *_: progress.update()):
            yield
        progress.set_description(label, refresh=False)


def _unfinished(names: set[str], dask_scheduler: Any) -> tuple[int, int, list[str]]:
    """Count the tasks of some groups, and those yet to finish. Name the groups that are running."""
    groups = {n: each.states for n, each in dask_scheduler.task_groups.items() if n in names}
    total = sum(sum(states.values()) for states in groups.values())
    left = sum(states[state] for states in groups.values() for state in _UNFINISHED)
    return total, left, [name for name, states in groups.items() if states["processing"]]


def cluster_progress(label: str, client: Any, names: set[str], futures: set[Any]) -> None:
    """Wait for `futures`, and show the progress of all the tasks in the layers `names`."""
    with bar(label, None, shown=True) as progress:

        def tick() -> None:
            progress.total, left, running = client.run_on_scheduler(_unfinished, names)
            _name_stage(progress, running)
            progress.update(progress.total - left - progress.n)

        wait_for(client, list(futures), "ALL_COMPLETED", tick, _TICK)
        tick()
        progress.set_description(label, refresh=False)


def run_units(
    label: str, units: Sequence[Unit], at_once: int, machine: Machine, shown: bool
) -> list[Any]:
    """Run units in their order and return their results.

    Only `at_once` for each worker are in the scheduler's hands at a time. That bounds the memory
    that unfinished units hold, and the size of the graph.
    """
    client, results = machine.client, [None] * len(units)
    # Where memory allows, a worker has one more in hand, so that it never waits for the client.
    at_once = min(at_once, machine.cores + bool(client))
    allocator.keep_within(machine.budget)
    queue = list(enumerate(units))[::-1]
    running: dict[Any, int] = {}
    with (
        Lent(machine.cores) as threads,
        ThreadPoolExecutor(at_once) as watchers,
        bar(label, len(units), shown) as progress,
    ):

        def submit(unit: Unit) -> Any:
            graph = Graph()
            tasks, (key,) = graph.needed([unit(graph)])
            if client:
                return client.get(tasks, [key], sync=False)[0]
            return watchers.submit(dask.threaded.get, tasks, key, pool=threads, callbacks=())

        try:
            while queue or running:
                workers = max(len(client.nthreads()), 1) if client else 1
                while queue and len(running) < at_once * workers:
                    number, unit = queue.pop()
                    running[submit(unit)] = number
                for future in wait_for(client, list(running)):
                    with _cluster_faults() if client else nullcontext():
                        results[running.pop(future)] = future.result()
                    progress.update()
                    allocator.keep_within(machine.budget)
                tally.advance(label, 1 - (len(queue) + len(running)) / len(units))
        except Exception:
            # The caller may clear up after a failure, so nothing may still be writing.
            if running:
                wait_for(client, list(running), "ALL_COMPLETED")
            raise
    tally.advance(label, 1)
    return results


def wait_for(
    client: Any,
    futures: list[Any],
    until: str = FIRST_COMPLETED,
    tick: Callable[[], None] = lambda: None,
    seconds: float = math.inf,
) -> set[Any]:
    """Return the futures that are done, and `tick` every few `seconds`. Tell of lost workers."""
    if not client:
        return wait(futures, return_when=until).done
    import distributed

    staffed = True
    with _cluster_faults(), client.as_current():
        while True:
            with suppress(TimeoutError):
                return set(distributed.wait(futures, min(seconds, _PATIENCE), until).done)
            if not (workers := bool(client.nthreads())) and staffed:
                log.warning("The cluster has lost all its workers. Waiting for a new one.")
            staffed = workers
            tick()


@contextmanager
def _cluster_faults() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, CancelledError) as error:
        killed = isinstance(error, KilledWorker)
        cause = "A task kept killing its worker" if killed else "The cluster dropped a task"
        raise MddError(
            f"{cause}. See the cluster's logs, and check that memory (--memory) is no more than "
            "a worker has. Finished work is kept: repeat the command to go on."
        ) from None
