"""Show a whole job on a cluster's dashboard, whose bars count only the tasks that were sent.

Each stage gets a bar of marks. A mark waits for a task that no worker may run, and once its share
of the stage is done, an empty task takes its place.
"""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from dask.task_spec import Task, TaskRef

from mdd_dask.backend.runtime.machine import Machine
from mdd_dask.backend.runtime.plan import Step

_MARKS = 20


def _nothing(*_: Any) -> None:
    return None


class _Bar:
    def __init__(self, client: Any, step: Step, never: Any) -> None:
        self.client, self.name = client, f"total-{step.name}-{uuid.uuid4().hex}"
        self.done: list[Any] = []
        self.waiting = self._marks(range(min(step.tasks, _MARKS)), never)

    def _marks(self, numbers: range, never: Any = None) -> list[Any]:
        keys = [(self.name, int(never is None), number) for number in numbers]
        after = [TaskRef(never.key)] if never else []
        tasks = {key: Task(key, _nothing, *after) for key in keys}
        return self.client.get(tasks, keys, sync=False, priority=1) if keys else []

    def advance(self, share: float) -> None:
        reached = int(share * (len(self.done) + len(self.waiting)))
        new = self._marks(range(len(self.done), reached))
        self.done += new
        del self.waiting[: len(new)]


_BARS: ContextVar[dict[str, _Bar] | None] = ContextVar("bars", default=None)


@contextmanager
def shown(machine: Machine, steps: Iterable[Step]) -> Iterator[None]:
    """Keep a bar for each of the planned `steps` on the dashboard, if there is a cluster."""
    if not (client := machine.client):
        yield
        return
    nobody = uuid.uuid4().hex
    never = client.submit(_nothing, key=f"total-pending-{nobody}", workers=[nobody])
    bars = {step.name: _Bar(client, step, never) for step in steps}
    token = _BARS.set(bars)
    try:
        yield
    finally:
        _BARS.reset(token)
        for mark in [never, *(m for bar in bars.values() for m in bar.waiting + bar.done)]:
            mark.release()


def advance(stage: str, share: float) -> None:
    """Show that this `share` of a stage is done. One that the plan does not name has no bar."""
    if bar := (_BARS.get() or {}).get(stage):
        bar.advance(share)
