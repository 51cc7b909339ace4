"""Collect named tasks into a Dask graph, without the cost of one collection for each."""

import sys
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import dask.threaded
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.sizeof import sizeof
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef

from mdd_dask.backend import linalg
from mdd_dask.backend.runtime import allocator
from mdd_dask.backend.threads import share

# Tasks whose names hold this are placed on workers with a GPU.
GPU_MARK = "-gpu-"


def _parts(value: Any) -> list[Any] | None:
    """Return what a dataclass of ours holds, or a postponed call of ours. Otherwise None."""
    owner = value.func if isinstance(value, partial) else type(value)
    if str(getattr(owner, "__module__", "")).partition(".")[0] != "mdd_dask":
        return None
    if isinstance(value, partial):
        return [*value.args, *value.keywords.values()]
    return [getattr(value, each.name) for each in fields(value)] if is_dataclass(value) else None


def _total(value: Any, seen: set[int]) -> int:
    """Count each object once: the left and right bases are often the same."""
    if id(value) in seen:
        return 0
    seen.add(id(value))
    parts = value.values() if isinstance(value, dict) else value
    if not isinstance(value, dict | list | tuple) and (parts := _parts(value)) is None:
        return sizeof(value)
    return sys.getsizeof(value) + sum(_total(part, seen) for part in parts)


# Dask places and spills results by their size. Ours share no base class, so this extends the rule
# for objects that have none of their own. A worker imports this module to unpickle a task.
_default_size = sizeof.dispatch(object)
sizeof.register(object, lambda v: _default_size(v) if _parts(v) is None else _total(v, set()))


class _NamedTask(Task):
    """A task that Dask never fuses with another, so that its name reaches the scheduler."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True


def _cores() -> int:
    """Return the cores of the process that runs this task."""
    if distributed := sys.modules.get("distributed"):
        try:
            return min(distributed.get_worker().state.nthreads, CPU_COUNT)
        except ValueError:
            pass
    return CPU_COUNT


def _shared(tasks: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run `function` as one of at most `tasks` at a time, which share the process's cores."""
    allocator.reuse_memory()
    with share(_cores(), tasks):
        return function(*arguments)


def _on_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run `function`, which may find the GPU full."""
    with linalg.backend("gpu").budgeted():
        return function(*arguments)


def refs(items: Iterable[Any]) -> Any:
    """Wrap a list so that a task receives the results of the references in it."""
    return List(*items)


def waits(arguments: Iterable[Any]) -> bool:
    """Return whether any of `arguments` stands for the result of a task."""
    return any(isinstance(each, TaskRef | List | Task) for each in arguments)


def inline(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a task argument that arrives as `function(*arguments)`, with references resolved."""
    return Task(None, function, *arguments)


class Graph:
    """Tasks grouped by stage, and the Dask arrays that they read."""

    def __init__(self) -> None:
        self.new_phase()
        self._layers: dict[str, dict[Any, Any]] = defaultdict(dict)
        self._arrays: dict[str, Any] = {}
        self._shown = ""

    @contextmanager
    def shown_as(self, stage: str) -> Iterator[None]:
        """Show the tasks that are added meanwhile as one `stage`, whatever their own names."""
        outer, self._shown = self._shown, stage
        try:
            yield
        finally:
            self._shown = outer

    def new_phase(self) -> None:
        """Put later tasks in new layers. A stage that comes round again would make a cycle."""
        self.token = uuid.uuid4().hex

    def add(
        self,
        stage: str,
        function: Callable[..., Any],
        *arguments: Any,
        at_once: int | None = None,
        gpu: bool = False,
        index: tuple[int, ...] | None = None,
    ) -> TaskRef:
        """Add a task. Numerical work says how many like it may run `at_once` in a process."""
        # Dask groups tasks by their names up to the first word that is not all letters.
        stage = f"{self._shown}-({stage})" if self._shown else stage
        name = f"{stage}{GPU_MARK if gpu else '-'}{self.token}"
        key: Any = (name, *((len(self._layers[name]),) if index is None else index))
        run = partial(_on_device, function) if gpu else function
        run = run if at_once is None else partial(_shared, at_once, run)
        self._layers[name][key] = _NamedTask(key, run, *arguments)
        return TaskRef(key)

    def block(self, array: Any, index: tuple[int, ...] = (0, 0, 0)) -> TaskRef:
        """Refer to one block of a Dask array."""
        self._arrays[array.name] = array
        return TaskRef((array.name, *index))

    def finish(self) -> HighLevelGraph:
        layers: dict[str, Any] = {}
        needs: dict[str, set[str]] = {}
        for array in self._arrays.values():
            layers |= array.dask.layers
            needs |= array.dask.dependencies
        for name, tasks in self._layers.items():
            layers[name] = MaterializedLayer(tasks)
            needs[name] = {key[0] for task in tasks.values() for key in task.dependencies} - {name}
        return HighLevelGraph(layers, needs)

    def needed(self, results: list[TaskRef]) -> tuple[dict[Any, Any], list[Any]]:
        """Return the plain graph that computes `results`, and their keys."""
        keys = [result.key for result in results]
        return dict(self.finish().cull(set(keys))), keys

    def compute(self, results: list[TaskRef]) -> tuple[Any, ...]:
        """Compute `results` on this process's threads, or where their Dask arrays may live."""
        if self._arrays and (active := get_scheduler()):
            return tuple(active(*self.needed(results)))
        return dask.threaded.get(*self.needed(results), num_workers=CPU_COUNT)


# Adds the tasks of one piece of work to a graph, and returns the last of them.
Unit = Callable[[Graph], Any]


def single(stage: str, function: Callable[..., Any], *arguments: Any, **how: Any) -> Unit:
    """Return the unit of one task, from what `Graph.add` takes."""
    return lambda graph: graph.add(stage, function, *arguments, **how)
