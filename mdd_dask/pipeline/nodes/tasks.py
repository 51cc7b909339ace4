"""How the tasks of a stage run: all in one lazy graph, or at once and a few at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mdd_dask.backend.runtime.builder import Graph, Unit, inline, refs, waits
from mdd_dask.backend.runtime.execute import run_units
from mdd_dask.backend.runtime.machine import Machine


def part(function: Callable[..., Any], result: Any, *more: Any) -> Any:
    """Return the task argument that is a part of a `result`. The rest need not travel with it."""
    return inline(function, result, *more) if waits([result]) else function(result, *more)


@dataclass(frozen=True)
class Lazy:
    """Results are references to tasks of the `graph`."""

    graph: Graph

    def gather(self, label: str, units: Sequence[Unit], at_once: int) -> list[Any]:
        """Return the result of each of the `units`."""
        found = [unit(self.graph) for unit in units]
        self.graph.new_phase()
        return found

    def derive(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return that of a small `function`, whose `arguments` may be results or lists of them."""
        listed = (refs(each) if isinstance(each, list) else each for each in arguments)
        task = self.graph.add(label, function, *listed)
        self.graph.new_phase()
        return task


@dataclass(frozen=True)
class Eager:
    """Results are values, from the `machine`."""

    machine: Machine
    progress: bool

    def gather(self, label: str, units: Sequence[Unit], at_once: int) -> list[Any]:
        return run_units(label, units, at_once, self.machine, self.progress) if units else []

    def derive(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)


Tasks = Lazy | Eager
