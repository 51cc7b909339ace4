"""Bases of bases: neighbouring clusters share directions, which a further level merges.

The core then shrinks, and the cost of solving it falls with the cube of that. Its solution is
expanded to the clusters' own bases again, so that what is stored and assembled has one level.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.threads import side_by_side
from mdd_dask.deconvolution.methods import bases
from mdd_dask.deconvolution.methods.bases import Cut

# The real, block-diagonal bases of one level.
Level = list[Array]

_CHILDREN = 4
# A level must leave at least this many blocks. One block would cost as much as it saves.
_FEWEST = 2


def _families(count: int) -> list[int]:
    """Return how many clusters each parent has. They are halved as `clusters.split` halves them."""
    if count <= _CHILDREN:
        return [count]
    return _families(count // 2) + _families(count - count // 2)


def _blocks(matrix: Array, widths: list[int]) -> list[Array]:
    return [matrix[:, a:b] for a, b in pairwise(np.cumsum([0, *widths]).tolist())]


def nest(
    operator: Array, rhs: Array, ranks: list[int], cut: Cut
) -> tuple[Array, Array, list[Level]]:
    """Return both sides in nested bases, and those bases. `ranks` are the clusters' columns.

    The sides are overwritten: the panels that they came from still fill most of the memory.
    """
    levels = []
    while len(families := _families(len(ranks))) >= _FEWEST:
        widths = [sum(ranks[a:b]) for a, b in pairwise(np.cumsum([0, *families]).tolist())]

        def merged(pair: tuple[Array, Array]) -> Array:
            if not pair[0].size:
                return pair[0][:0].real
            first, rank, _ = bases.receiver_basis(*pair, False, cut)
            return first(rank)

        pairs = list(zip(_blocks(operator, widths), _blocks(rhs, widths), strict=True))
        levels.append(side_by_side(merged, pairs))
        operator, rhs = (_in_place(side, levels[-1]) for side in (operator, rhs))
        ranks = [basis.shape[1] for basis in levels[-1]]
    return operator, rhs, levels


def _in_place(matrix: Array, level: Level) -> Array:
    stop = 0
    for block, basis in zip(_blocks(matrix, list(map(len, level))), level, strict=True):
        start, stop = stop, stop + basis.shape[1]
        matrix[:, start:stop] = linalg.product(block, basis)
    return matrix[:, :stop]


def into(matrix: Array, levels: Sequence[Level]) -> Array:
    """Express the columns of `matrix` in the bases of `levels`."""
    for level in levels:
        matrix = _times(matrix, level)
    return matrix


def _times(matrix: Array, level: Level) -> Array:
    widths, kind = [basis.shape[1] for basis in level], np.result_type(matrix.dtype, level[0].dtype)
    out = linalg.namespace(matrix).empty((len(matrix), sum(widths)), kind, order="F")
    blocks = _blocks(matrix, [len(basis) for basis in level])
    for block, basis, target in zip(blocks, level, _blocks(out, widths), strict=True):
        linalg.product_into(block, basis, target)
    return out


def out_of(matrix: Array, levels: Sequence[Level]) -> Array:
    """Undo `into`."""
    return into(matrix, [[basis.T for basis in level] for level in levels[::-1]])
