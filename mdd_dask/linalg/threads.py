"""Share a process's cores between its tasks and their BLAS threads.

The BLAS thread count belongs to the whole process. Tasks that want the same count therefore run
together, and a task that wants another waits its turn.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_blas(), counts, strict=True):
        # threadpoolctl 3.8 obeys only the first thread that sets a count, and tasks take turns.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


class _Gate:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.waiting: deque[object] = deque()
        self.running = 0
        self.width = 1
        self.owner: int | None = None
        self.original: list[int] = []

    def enter(self, tasks: int, width: int) -> None:
        ticket = object()

        def admitted() -> bool:
            joins = self.owner is None and self.width == width and self.running < tasks
            fits = joins or not self.running
            return self.waiting[0] is ticket and fits

        with self.changed:
            self.waiting.append(ticket)
            try:
                self.changed.wait_for(admitted)
            finally:
                self.waiting.remove(ticket)
                self.changed.notify_all()
            if not self.running:
                self.width, self.original = width, [lib.get_num_threads() for lib in _blas()]
                self.owner = threading.get_ident() if tasks == 1 else None
                _set_threads([width] * len(self.original))
            self.running += 1

    def leave(self) -> None:
        with self.changed:
            self.running -= 1
            if not self.running:
                _set_threads(self.original)
                self.width, self.owner = 1, None
            self.changed.notify_all()


_gate = _Gate()


@contextmanager
def share(cores: int, tasks: int) -> Iterator[None]:
    """Run as one of at most `tasks` at a time, with an equal share of `cores` for BLAS."""
    tasks = max(1, min(tasks, cores))
    _gate.enter(tasks, cores // tasks)
    try:
        yield
    finally:
        _gate.leave()


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map many small jobs. A task that has the cores to itself gives each job one of them."""
    if _gate.owner != threading.get_ident() or min(_gate.width, len(items)) == 1:
        return [function(item) for item in items]
    _set_threads([1] * len(_blas()))
    try:
        with ThreadPoolExecutor(_gate.width) as pool:
            return list(pool.map(function, items))
    finally:
        _set_threads([_gate.width] * len(_blas()))
