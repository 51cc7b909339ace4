"""The small system `A S = B` that compression leaves, and its solution as factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import nested
from mdd_dask.deconvolution.methods.factors import Factors, Report, Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.solvers import direct
from mdd_dask.deconvolution.solvers.block_sparse import Pattern
from mdd_dask.deconvolution.solvers.lsqr import (
    Outcome,
    constrained,
    lsqr,
    matrix_operator,
    symmetric,
)


@dataclass(frozen=True)
class System:
    """`A` and `B` divided by their `scales`, and the bases that turn `S` into `X`.

    `energy` is `|B|^2` before compression and `kept` what `rhs` holds of it, both in the units of
    the data. `spectral` stands in for the two matrices once they are factorised. With near blocks
    they are packed by `pattern`; without, `row_ranks` are the rows kept of each source cluster.
    `held` are the rows of `W` and `B` that were kept out of it, to test its solution. The
    `sample` holds the rows of a few shots, for the report and the verdict.
    The columns are in the further bases `levels`, if those of the clusters are nested.
    """

    operator: Array
    rhs: Array
    scales: tuple[float, float]
    energy: float
    kept: float
    empty: bool
    nbytes: int
    left: list[Array] | None
    right: list[Array] | None
    spectral: direct.Spectral | None = None
    pattern: Pattern | None = None
    row_ranks: tuple[int, ...] = ()
    levels: Sequence[nested.Level] = ()
    held: tuple[Array, Array] | None = None
    sample: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls,
        operator: Array,
        rhs: Array,
        energy: float | None = None,
        left: list[Array] | None = None,
        right: list[Array] | None = None,
    ) -> "System":
        """Bring both sides near unit size: their squares would leave float32's range."""
        operator, a, strength = linalg.balance(operator)
        rhs, b, kept = linalg.balance(rhs)
        kept *= b * b
        empty, nbytes = not (strength and kept), operator.nbytes + rhs.nbytes
        energy = kept if energy is None else energy
        return cls(operator, rhs, (a, b), energy, kept, empty, nbytes, left, right)

    def scaled(self, damping: float) -> float:
        """Return a damping in the units of `operator`, within float32's range."""
        return min(damping / self.scales[0] ** 2, 1e30)

    def rescaled(self, outcome: Outcome) -> Array:
        """Return the solution in the units of the data."""
        gain = self.scales[1] / self.scales[0]
        return outcome.value if gain == 1 else outcome.value * gain

    def report(self, outcome: Outcome, rank: int) -> Report:
        """Describe a solve of this system relative to the data before compression."""
        lost = max(self.energy - self.kept, 0.0)
        residual, *history = (
            math.sqrt((lost + misfit * self.scales[1] ** 2) / self.energy)
            for misfit in (outcome.misfit, *outcome.history)
        )
        return Report(rank, residual, self.nbytes, self.energy, tuple(history))


def factorise(system: System, reciprocity: bool) -> System:
    """Diagonalise once, for both the choice of damping and the solve."""
    if system.empty:
        return system
    spectral = direct.factorise(system.operator, system.rhs, reciprocity)
    return replace(system, operator=None, rhs=None, spectral=spectral)


def solve(system: System, damping: float, problem: Problem) -> Solved:
    """Solve for the core `S`, in closed form or by LSQR. `damping` is lambda itself."""
    options, damping = problem.options, system.scaled(damping)
    reciprocity = bool(options.reciprocity)
    if system.spectral is not None:
        outcome = direct.solve_spectral(system.spectral, damping)
    elif options.iterations is None:
        outcome = direct.solve(system.operator, system.rhs, damping, reciprocity)
    else:
        operator = matrix_operator(system.operator)
        if reciprocity:
            operator = constrained(operator, symmetric)
        outcome = lsqr(operator, system.rhs, damping, options.iterations)
    core = system.rescaled(outcome)
    rank = core.shape[0 if system.right is None or system.left is not None else 1]
    if system.levels:
        core = nested.out_of(nested.out_of(core.T, system.levels).T, system.levels)
    factors = Factors(system.left, system.right, by_cluster(core, system.right, problem))
    return Solved(factors, system.report(outcome, rank))


def by_cluster(core: Array, right: list[Array] | None, problem: Problem) -> dict[int, Array]:
    """Split the columns of a core among the clusters of virtual sources."""
    widths = map(len, problem.virtuals) if right is None else (basis.shape[1] for basis in right)
    edges = np.cumsum([0, *widths]).tolist()
    return {k: core[:, edges[k] : edges[k + 1]] for k in range(len(problem.virtuals))}
