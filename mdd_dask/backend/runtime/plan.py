"""The memory plan: fit the tasks that run at once to the budget, or refuse the work."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.errors import BudgetError

_REFUSALS: ContextVar[list[tuple[float, BudgetError]] | None] = ContextVar("refusals", default=None)


def size(count: float) -> str:
    """Write a byte count for people."""
    power = min(int(math.log10(max(count, 1)) // 3), 4)
    value = count / 1000**power
    return f"{value:.{3 if value < 999.5 else 6}g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


@dataclass(frozen=True)
class Step:
    """One stage: its tasks, the `peak` bytes of one, how many a process runs at once, its disk.

    `objects` counts the files that hold its samples or factors.
    """

    name: str
    tasks: int
    peak: int
    at_once: int
    disk: int = 0
    objects: int = 0


@dataclass(frozen=True)
class Plan:
    """What a job would do. Print it to see the table."""

    steps: tuple[Step, ...]
    machine: Machine

    def __repr__(self) -> str:
        workers, cores = self.machine.workers, self.machine.cores
        rows: list[tuple[str | int, ...]] = [
            ("stage", "tasks", "memory per task", "at once", "disk", "objects")
        ] + [
            (
                s.name,
                s.tasks,
                size(s.peak),
                min(s.at_once, cores) * workers,
                size(s.disk),
                s.objects,
            )
            for s in self.steps
        ]
        table = [f"{a:<10}{b:>7}{c:>18}{d:>10}{e:>12}{f:>10}" for a, b, c, d, e, f in rows]
        head = f"{workers} x {cores} cores, memory budget {size(self.machine.budget)}"
        return "\n".join([f"Plan for {head} (sizes are upper estimates)", *table])


def require(what: str, peak: float, machine: Machine, advice: str = "") -> None:
    """Refuse work whose `peak` bytes do not fit, with the figure and a way out."""
    if peak > machine.memory:
        needed = 1.01 * machine.budget_for(peak)
        error = BudgetError(
            f"{what} needs about {size(needed)} of memory, and the budget is "
            f"{size(machine.budget)}. Raise memory (--memory) to that{advice and ', or ' + advice}."
        )
        if (refusals := _REFUSALS.get()) is None:
            raise error
        refusals.append((needed, error))


@contextmanager
def as_a_whole() -> Iterator[None]:
    """Plan all stages before any is refused, so that the budget which is advised does for all."""
    refusals: list[tuple[float, BudgetError]] = []
    token = _REFUSALS.set(refusals)
    try:
        yield
    finally:
        _REFUSALS.reset(token)
    if refusals:
        raise max(refusals, key=lambda each: each[0])[1]


def fit(
    name: str, tasks: int, peak: float, machine: Machine, disk: float = 0, objects: int = 0
) -> Step:
    """Run as many tasks at once as the memory allows, and share the cores among them.

    With a GPU, some read and prepare on the host while others keep the device busy. Each may hold
    its peak there too, and as much again in the pool and in pinned buffers, which are rounded up.
    """
    room = min(machine.memory, machine.device_memory) // 2 if machine.device_memory else None
    at_once = min(int((room or machine.memory) // peak), math.ceil(tasks / machine.workers))
    return Step(name, tasks, int(peak), max(1, at_once), int(disk), objects)


def chunks_of(count: int, step: int) -> list[range]:
    return [range(start, min(start + step, count)) for start in range(0, count, step)]
