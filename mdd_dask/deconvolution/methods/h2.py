"""`h2` without near blocks: `X = V^T S V` with a basis for each cluster of receivers.

    (U^H W V^T) S = U^H B V^H,   U and V block diagonal

A cluster's basis needs only its own columns, so no dense slice is ever held.
"""

from dataclasses import replace

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.threads import side_by_side
from mdd_dask.deconvolution.methods import bases, nested, system, usv
from mdd_dask.deconvolution.methods.bases import Cut
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System
from mdd_dask.options.solving import DEFAULT_TOL

# The joint form cuts `U` more gently than `V`, so that it costs no accuracy.
_SOURCE_TOLERANCE = 0.3


def _of_columns(cut: Cut, problem: Problem) -> Cut:
    """Let nested bases come from a sample of the shots, unless the tolerance is too tight."""
    return replace(cut, sampled=problem.nested and cut.tol >= DEFAULT_TOL)


def compress(
    down: Array | None, up: Array | None, index: int, problem: Problem, cut: Cut
) -> usv.Panel:
    """Compress the columns of one cluster."""
    return usv.project(down, up, problem.options.basis == "upgoing", _of_columns(cut, problem))


def join(panels: list[usv.Panel], problem: Problem, cut: Cut) -> System:
    """Compress the rows of each source cluster in turn, which leaves the core system."""
    upgoing = problem.options.basis == "upgoing"
    rows = Cut(cut.rank, cut.tol) if upgoing else Cut(tol=_SOURCE_TOLERANCE * cut.tol)
    fields = [p.down for p in panels], [p.up for p in panels]

    def compress_rows(members: np.ndarray) -> tuple[Array, Array]:
        down, up = (
            linalg.join_columns([linalg.take(a, members, axis=0) for a in field if a is not None])
            for field in fields
        )
        # The right singular vectors of a transpose are the conjugates of U.
        shares, first = bases.singular((up if upgoing else down).T)
        vectors = first(rows.keep(shares))
        return linalg.product(down.T, vectors), linalg.product(up.T, vectors)

    operator, rhs = map(list, zip(*side_by_side(compress_rows, problem.sources), strict=True))
    ranks = tuple(block.shape[1] for block in operator)
    down, up = _stack(operator), _stack(rhs)
    levels: list[nested.Level] = []
    if problem.nested:
        cut = _of_columns(cut, problem)
        down, up, levels = nested.nest(down, up, [panel.rank for panel in panels], cut)
    return replace(usv.system_of(down, up, panels, problem), row_ranks=ranks, levels=levels)


def _stack(transposed: list[Array]) -> Array:
    """Stack row blocks into a column-major matrix, freeing each as it is copied."""
    edges = np.cumsum([0] + [block.shape[1] for block in transposed]).tolist()
    shape = edges[-1], transposed[0].shape[0]
    out = linalg.namespace(transposed[0]).empty(shape, transposed[0].dtype, order="F")

    def move(number: int) -> None:
        out[edges[number] : edges[number + 1]], transposed[number] = transposed[number].T, None

    side_by_side(move, range(len(transposed)))
    return out


solve = system.solve
