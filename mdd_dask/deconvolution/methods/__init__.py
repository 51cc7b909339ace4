"""The methods, on plain arrays. Each is one file here, and an entry in `options/methods.py`.

One that solves a frequency at a time has three functions: `compress` for each of `Problem.panels`,
`join` to make a `System` of those, and `solve`. One of the whole band has `solve` and a `Window`.
One over the shots has `estimates`.
"""

import importlib
from typing import Any

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.factors import Report, Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System


def method_of(problem: Problem) -> Any:
    """Return the module that solves `problem`."""
    name = problem.options.declared.module + "_near" * bool(problem.options.near)
    return importlib.import_module(f"{__name__}.{name}")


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
