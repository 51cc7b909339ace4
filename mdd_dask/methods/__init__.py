"""The methods, on plain arrays. A frequency-domain method is one file and one entry below."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mdd_dask import linalg
from mdd_dask.linalg import Array
from mdd_dask.methods import dense, h2, h2_near, lr, system, usv
from mdd_dask.methods.bases import Cut
from mdd_dask.methods.factors import Report, Solved
from mdd_dask.methods.problem import Problem
from mdd_dask.methods.system import System


@dataclass(frozen=True)
class Method:
    """Compress each of `Problem.panels`, join the panels into a system, and solve that."""

    compress: Callable[[Array, Array, int, Problem, Cut], Any]
    join: Callable[[list[Any], Problem, Cut], System]
    solve: Callable[[System, float, Problem], Solved]


_METHODS = {
    "dense": Method(dense.compress, dense.join, system.solve),
    "lr": Method(lr.compress, dense.join, lr.solve),
    "usv": Method(usv.compress, usv.join, system.solve),
    "h2": Method(h2.compress, h2.join, system.solve),
    "h2 near": Method(h2_near.compress, h2_near.join, h2_near.solve),
}


def method_of(problem: Problem) -> Method:
    """Return the frequency-domain method that solves `problem`."""
    return _METHODS["h2 near" if problem.options.near else problem.options.method]


def compress(down: Array, up: Array, problem: Problem, cut: Cut) -> System:
    """Compress one whole slice: `W` (source, receiver) and `B` (source, virtual source)."""
    method, panels = method_of(problem), []
    for index, columns in enumerate(problem.panels):
        w, b = (
            None if members is None else linalg.take(field, members, axis=1)
            for field, members in zip((down, up), columns, strict=True)
        )
        panels.append(method.compress(w, b, index, problem, cut))
    return method.join(panels, problem, cut)


def solve(compressed: System, damping: float, problem: Problem) -> Solved:
    """Solve one frequency, where `damping` is lambda in the units of `W^H W`."""
    if compressed.empty:
        return Solved(report=Report(energy=compressed.energy))
    return method_of(problem).solve(compressed, damping, problem)
