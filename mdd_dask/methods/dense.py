"""`dense`: solve `W X = B` as it stands. The paper's "full, frequency domain"."""

from mdd_dask.linalg import Array
from mdd_dask.methods.bases import Cut
from mdd_dask.methods.problem import Problem
from mdd_dask.methods.system import System


def compress(down: Array, up: Array, index: int, problem: Problem, cut: Cut) -> System:
    """Keep the whole slice."""
    return System.of(down, up)


def join(panels: list[System], problem: Problem, cut: Cut) -> System:
    """The one panel is the system."""
    return panels[0]
