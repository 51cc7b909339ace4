"""`usv`: `X = V^T S V` with one basis for all receivers. The paper's tables' "USV".

joint basis:    (W V^T) S = B V^T,       V real, from both fields
upgoing basis:  (U^H W V^T) S = Sigma,   B = U Sigma V, as published
"""

from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import bases, system
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System


@dataclass(frozen=True)
class Panel:
    """A cluster's `basis = V^T`, its `W V^T` and `B V^H` (where it has them) and its `|B|^2`."""

    basis: Array
    down: Array | None
    up: Array | None
    energy: float

    @property
    def rank(self) -> int:
        return self.basis.shape[1]


def project(down: Array | None, up: Array | None, upgoing: bool, cut: Cut) -> Panel:
    """Find the basis of some columns and express both fields in it."""
    first, rank, energy = bases.receiver_basis(down, up, upgoing, cut)
    vectors = first(rank)
    basis = vectors.conj() if upgoing else vectors
    return Panel(
        basis,
        None if down is None else linalg.product(down, basis),
        None if up is None else linalg.product(up, vectors),
        energy,
    )


def compress(down: Array, up: Array, index: int, problem: Problem, cut: Cut) -> Panel:
    """Compress the whole slice."""
    if problem.options.basis == "joint":
        return project(down, up, False, cut)
    up, scale, energy = linalg.balance(up)
    u, sigma, v = linalg.svd(up)
    rank = cut.keep(sigma**2 / (energy or 1), bases.total_energy(down))
    basis = v[:rank].T.copy(order="F")
    operator = linalg.inner(u[:, :rank], linalg.product(down, basis))
    rhs = linalg.namespace(sigma).diag(scale * sigma[:rank]).astype(np.complex64)
    return Panel(basis, operator, rhs, scale**2 * energy)


def system_of(operator: Array, rhs: Array, panels: list[Panel], problem: Problem) -> System:
    """Attach the panels' bases to the compressed system."""
    left = [panel.basis for panel in panels if panel.down is not None]
    right = left if problem.colocated else [p.basis for p in panels if p.up is not None]
    return System.of(operator, rhs, sum(panel.energy for panel in panels), left, right)


def join(panels: list[Panel], problem: Problem, cut: Cut) -> System:
    """There is one panel, or one for each field where `up` lies on other receivers."""
    return system_of(panels[0].down, panels[-1].up, panels, problem)


solve = system.solve
