"""Share a process's cores between its tasks and their BLAS threads.

The thread count of most BLAS builds belongs to the whole process. Tasks that want the same count
therefore run together, and a task that wants another waits its turn. MKL and OpenMP builds keep a
count for each thread, so every thread also sets its own.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Libraries, each with a thread count.
Counts = list[tuple[Any, int]]


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set(library: Any, count: int) -> None:
    # threadpoolctl 3.8 obeys only the first thread that sets a count, and tasks take turns.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


def _set_threads(count: int) -> None:
    for library in _blas():
        _set(library, count)


@cache
def _per_thread(library: Any) -> bool:
    """Try whether a count holds only in the thread that sets it. Builds and platforms differ."""
    before = library.get_num_threads()
    with ThreadPoolExecutor(1) as other:
        other.submit(_set, library, 1 if before > 1 else 2).result()
    unchanged = library.get_num_threads() == before
    _set(library, before)
    return unchanged


def _counts(per_thread: bool) -> Counts:
    return [(lib, lib.get_num_threads()) for lib in _blas() if _per_thread(lib) == per_thread]


class _Gate:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.waiting: deque[object] = deque()
        self.running = 0
        self.width = 1
        self.narrowed = False
        self.owner: int | None = None
        self.original: Counts = []

    def enter(self, tasks: int, width: int) -> Counts:
        """Wait for a turn, and return this thread's own counts for `leave` to restore."""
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
                self.width, self.original = width, _counts(per_thread=False)
                self.owner = threading.get_ident() if tasks == 1 else None
            own = _counts(per_thread=True)
            _set_threads(width)
            self.running += 1
            return own

    def leave(self, own: Counts) -> None:
        with self.changed:
            self.running -= 1
            for library, count in own if self.running else own + self.original:
                _set(library, count)
            if not self.running:
                self.width, self.owner = 1, None
            self.changed.notify_all()


_gate = _Gate()


@contextmanager
def share(cores: int, tasks: int) -> Iterator[None]:
    """Run as one of at most `tasks` at a time, with an equal share of `cores` for BLAS."""
    tasks = max(1, min(tasks, cores))
    own = _gate.enter(tasks, cores // tasks)
    try:
        yield
    finally:
        _gate.leave(own)


@contextmanager
def small_matrices() -> Iterator[None]:
    """Hold BLAS to one thread in a task that has the cores to itself, and leave them for jobs."""
    if _gate.owner != threading.get_ident() or _gate.narrowed:
        yield
        return
    _gate.narrowed = True
    _set_threads(1)
    try:
        yield
    finally:
        _gate.narrowed = False
        _set_threads(_gate.width)


def _on_one_thread() -> None:
    _set_threads(1)


@cache
def _pool(width: int, initializer: Callable[[], None] | None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(width, initializer=initializer)


class Lent(Executor):
    """Threads that outlive their user, who waits only for its own jobs.

    CuPy's handles and FFT plans belong to a thread, and destroying one waits for the device.
    """

    def __init__(self, width: int, initializer: Callable[[], None] | None = None) -> None:
        # Dask reads the width under this name.
        self._max_workers, self._pool = width, _pool(width, initializer)
        self._running: set[Future[Any]] = set()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **more: Any) -> Future[Any]:
        self._running.add(future := self._pool.submit(function, *arguments, **more))
        future.add_done_callback(self._running.discard)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        futures.wait(self._running.copy())


def side_by_side(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map many small jobs. A task that has the cores to itself gives each job one of them."""
    if _gate.owner != threading.get_ident() or min(_gate.width, len(items)) <= 1:
        return [function(item) for item in items]
    with small_matrices(), Lent(_gate.width, _on_one_thread) as pool:
        return list(pool.map(function, items))
