"""`h2` with near blocks, as published: `S_W S_X = S_B`, solved by LSQR that drops fill-in.

    S_W = U^H W V^T,   S_B = U^H B V^H,   X = V^T S_X V

`U` and `V` are block diagonal and unitary, and come from the far blocks. A far block keeps only
its leading corner; a near block is kept whole.
"""

from dataclasses import dataclass, replace

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import bases
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.factors import Factors, Solved
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System
from mdd_dask.deconvolution.solvers.block_sparse import Pattern, masked_operator
from mdd_dask.deconvolution.solvers.lsqr import Operator, constrained, lsqr


@dataclass(frozen=True)
class Panel:
    """A cluster's whole basis, and both fields in it.

    `leading` holds the first `rank` columns for all sources, and `trailing[i]` the others for the
    sources of near cluster `i`. Each is a pair: `W`, then `B`.
    """

    basis: Array
    rank: int
    leading: tuple[Array, Array]
    trailing: dict[int, tuple[Array, ...]]
    energy: float


def compress(down: Array, up: Array, index: int, problem: Problem, cut: Cut) -> Panel:
    """Find `V` for one cluster from its far blocks."""
    assert problem.near_data is not None
    near = np.flatnonzero(problem.near_data[:, index]).tolist()
    far = np.ones(len(down), bool)
    for i in near:
        far[problem.sources[i]] = False
    far_down, far_up = (linalg.take(field, np.flatnonzero(far), axis=0) for field in (down, up))
    upgoing = problem.options.basis == "upgoing"
    first, rank, _ = bases.receiver_basis(far_down, far_up, upgoing, cut)
    vectors, rank = first(down.shape[1]), max(rank, 1)
    pairs = (down, vectors.conj()), (up, vectors)
    first_down, first_up = (linalg.product(field, v[:, :rank]) for field, v in pairs)
    trailing = {
        i: tuple(
            linalg.product(linalg.take(field, problem.sources[i], axis=0), v[:, rank:])
            for field, v in pairs
        )
        for i in near
    }
    return Panel(pairs[0][1], rank, (first_down, first_up), trailing, bases.total_energy(up))


def _padded(a: Array, rank: int, corner: int, size: int) -> Array:
    """Spread columns over `size`: the first `rank` from the start, the others from `corner`."""
    out = linalg.namespace(a).zeros((len(a), size), a.dtype, order="F")
    out[:, :rank] = a[:, :rank]
    out[:, corner : corner + a.shape[1] - rank] = a[:, rank:]
    return out


def _sizes(vectors: list[Array], ranks: list[int]) -> tuple[int, int]:
    """Return the corner and block sizes that hold every cluster."""
    rest = max(len(v) - rank for v, rank in zip(vectors, ranks, strict=True))
    return max(ranks), max(ranks) + rest


def join(panels: list[Panel], problem: Problem, cut: Cut) -> System:
    """Find `U` for each source cluster from its far blocks, and pack `S_W` and `S_B`."""
    near = problem.near_data
    assert near is not None
    r, width = _sizes([p.basis for p in panels], [p.rank for p in panels])
    xp = linalg.namespace(panels[0].basis)
    # The core's columns that each cluster fills; the rest are padding.
    filled = np.concatenate([j * r + np.arange(p.rank) for j, p in enumerate(panels)])

    def block_row(i: int, field: int) -> Array:
        members = problem.sources[i]
        return linalg.join_columns([linalg.take(p.leading[field], members, 0) for p in panels])

    conjugates, ranks = [], []
    for i in range(len(near)):
        row = block_row(i, int(problem.options.basis == "upgoing"))
        far = linalg.take(row, np.flatnonzero(~near[i, filled // r]), axis=1)
        shares, first = bases.singular(far.T)
        vectors = first(len(shares))
        conjugates.append(vectors)
        ranks.append(max(Cut(cut.rank, cut.tol).keep(shares), 1))
    q, height = _sizes(conjugates, ranks)
    pattern = Pattern(near, (q, r), (height, width))

    packed = [xp.zeros(pattern.size, np.complex64) for _ in range(2)]
    columns = linalg.to_device(packed[0], filled)
    for i in range(len(near)):
        adjoint = _padded(conjugates[i], ranks[i], q, height).T
        for field, (core, blocks) in enumerate(map(pattern.unpack, packed)):
            core[i * q : (i + 1) * q, columns] = linalg.product(adjoint[:q], block_row(i, field))
            for j in np.flatnonzero(near[i]).tolist():
                block, panel = blocks[int(pattern.slots[i, j])], panels[j]
                first = linalg.take(panel.leading[field], problem.sources[i], axis=0)
                rest = linalg.product(adjoint, panel.trailing[i][field])
                block[q:, : panel.rank] = linalg.product(adjoint[q:], first)
                block[:, r : r + rest.shape[1]] = rest
    left = [_padded(p.basis, p.rank, r, width) for p in panels]
    system = System.of(packed[0], packed[1], sum(p.energy for p in panels), left, left)
    return replace(system, pattern=pattern)


def operator_of(system: System, problem: Problem) -> tuple[Operator, Pattern]:
    """Return the operator on `S_X`, and the pattern that packs `S_X`."""
    data = system.pattern
    assert data is not None and problem.near_model is not None
    model = Pattern(problem.near_model, (data.rank[1],) * 2, (data.block[1],) * 2)
    operator = masked_operator(system.operator, data, model)
    if problem.options.reciprocity:
        operator = constrained(operator, lambda s: 0.5 * (s + model.transpose(s)))
    return operator, model


def solve(system: System, damping: float, problem: Problem) -> Solved:
    """Solve for `S_X`, and split it by cluster of virtual sources."""
    assert problem.options.iterations is not None
    operator, model = operator_of(system, problem)
    outcome = lsqr(operator, system.rhs, system.scaled(damping), problem.options.iterations)
    core, blocks = model.unpack(system.rescaled(outcome))
    r = model.rank[1]
    neighbours = {k: np.flatnonzero(column) for k, column in enumerate(model.near.T)}
    factors = Factors(
        system.left,
        system.right,
        {k: core[:, k * r : (k + 1) * r].copy() for k in neighbours},
        {k: blocks[linalg.to_device(core, model.slots[i, k])] for k, i in neighbours.items()},
        neighbours,
    )
    return Solved(factors, system.report(outcome, len(core)))
