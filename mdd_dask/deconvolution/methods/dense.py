"""`dense`: solve `W X = B` as it stands. The paper's "full, frequency domain"."""

from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import system
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System


def compress(down: Array, up: Array, index: int, problem: Problem, cut: Cut) -> System:
    """Keep the whole slice."""
    return System.of(down, up)


def join(panels: list[System], problem: Problem, cut: Cut) -> System:
    """The one panel is the system."""
    return panels[0]


solve = system.solve
