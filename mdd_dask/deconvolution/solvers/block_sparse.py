"""Matrices with one dense core and a few whole near blocks, packed into a flat vector.

Every block has the same padded size, with the leading `rank` basis vectors first. The core holds
the leading corner of every block, near or far. A near block holds the rest, with its corner zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.solvers.lsqr import Operator


@dataclass(frozen=True)
class Pattern:
    """Which (row cluster, column cluster) pairs are `near`, and the corner and block sizes."""

    near: np.ndarray
    rank: tuple[int, int]
    block: tuple[int, int]

    @cached_property
    def slots(self) -> np.ndarray:
        """The place of each near pair among the packed blocks."""
        return np.cumsum(self.near).reshape(self.near.shape) - 1

    @property
    def core_shape(self) -> tuple[int, int]:
        return self.near.shape[0] * self.rank[0], self.near.shape[1] * self.rank[1]

    @property
    def size(self) -> int:
        """The length of a packed vector."""
        rows, columns = self.core_shape
        return rows * columns + int(self.near.sum()) * self.block[0] * self.block[1]

    def transposed(self) -> "Pattern":
        return Pattern(self.near.T, self.rank[::-1], self.block[::-1])

    def unpack(self, packed: Array) -> tuple[Array, Array]:
        """Return views of the core and of the (pair, row, column) near blocks."""
        rows, columns = self.core_shape
        core, blocks = packed[: rows * columns], packed[rows * columns :]
        return core.reshape(rows, columns), blocks.reshape(int(self.near.sum()), *self.block)

    def corners(self, core: Array) -> Array:
        """View the core as (row cluster, column cluster, row, column)."""
        rows, columns = self.near.shape
        return core.reshape(rows, self.rank[0], columns, self.rank[1]).swapaxes(1, 2)

    def expand(self, packed: np.ndarray) -> np.ndarray:
        """Return the whole matrix, to look at. No solve needs it."""
        core, blocks = self.unpack(packed)
        whole = np.zeros((*self.near.shape, *self.block), packed.dtype)
        whole[self.near] = blocks
        whole[:, :, : self.rank[0], : self.rank[1]] += self.corners(core)
        return whole.swapaxes(1, 2).reshape(len(self.near) * self.block[0], -1)

    def transpose(self, packed: Array) -> Array:
        """Return the transposed matrix, packed by `transposed()`."""
        out = linalg.namespace(packed).empty_like(packed)
        (core, blocks), (new_core, new_blocks) = self.unpack(packed), self.transposed().unpack(out)
        new_core[...] = core.T
        new_blocks[...] = blocks[linalg.to_device(packed, self.slots.T[self.near.T])].swapaxes(1, 2)
        return out


class MaskedProduct:
    """`X -> mask(A X)`: the product with all that falls outside the pattern `out` dropped."""

    def __init__(self, matrix: Array, left: Pattern, right: Pattern, out: Pattern) -> None:
        self.matrix, self.left, self.right, self.out = matrix, left, right, out
        # Triples (i, j, k) of block row, summed block and block column. One pair at least is near.
        i, j = np.nonzero(left.near)
        pair, k = np.nonzero(right.near[j] & out.near[i])
        self.whole = i[pair], j[pair], k
        pair, k = np.nonzero(right.near[j] & ~out.near[i])
        self.corner = i[pair], j[pair], k
        pair, k = np.nonzero(out.near[i])
        self.lower = i[pair], j[pair], k
        j, k = np.nonzero(right.near)
        pair, i = np.nonzero(out.near.T[k])
        self.upper = i, j[pair], k[pair]

    @property
    def operations(self) -> int:
        """The real multiplications and additions of one product."""
        (q, r), s = self.left.rank, self.right.rank[1]
        (height, inner), width = self.left.block, self.right.block[1]
        u, t, w = height - q, inner - r, width - s
        core = self.left.core_shape[0] * self.left.core_shape[1] * self.right.core_shape[1]
        sizes = height * t * width + u * r * w, q * t * s, u * r * s, q * r * w
        triples = self.whole, self.corner, self.lower, self.upper
        return 8 * (core + sum(n * len(i) for n, (i, _, _) in zip(sizes, triples, strict=True)))

    def __call__(self, packed: Array) -> Array:
        left, right, out = self.left, self.right, self.out
        result = linalg.namespace(packed).zeros(out.size, np.complex64)
        a_core, a = left.unpack(self.matrix)
        x_core, x = right.unpack(packed)
        p_core, p = out.unpack(result)
        (q, r), s = left.rank, right.rank[1]

        def near(view: Array, pattern: Pattern, i: np.ndarray, j: np.ndarray) -> linalg.Blocks:
            return view[:, None], pattern.slots[i, j], np.zeros_like(i)

        p_core[...] = linalg.product(x_core.T, a_core.T).T
        # The near blocks' corners are zero, so their products split into three thinner ones.
        i, j, k = self.whole
        add = linalg.add_block_products
        add(near(p, out, i, k), near(a[:, :, r:], left, i, j), near(x[:, r:], right, j, k))
        add(
            near(p[:, q:, s:], out, i, k),
            near(a[:, q:, :r], left, i, j),
            near(x[:, :r, s:], right, j, k),
        )
        i, j, k = self.corner
        add(
            (out.corners(p_core), i, k),
            near(a[:, :q, r:], left, i, j),
            near(x[:, r:, :s], right, j, k),
        )
        i, j, k = self.lower
        add(
            near(p[:, q:, :s], out, i, k),
            near(a[:, q:, :r], left, i, j),
            (right.corners(x_core), j, k),
        )
        i, j, k = self.upper
        add(
            near(p[:, :q, s:], out, i, k),
            (left.corners(a_core), i, j),
            near(x[:, :r, s:], right, j, k),
        )
        pairs = tuple(linalg.to_device(packed, index) for index in np.nonzero(out.near))
        out.corners(p_core)[pairs] += p[:, :q, :s]
        p[:, :q, :s] = 0
        return result


def masked_operator(matrix: Array, data: Pattern, model: Pattern) -> Operator:
    """Return `S_X -> mask_B(S_W S_X)`, where `S_W` and `S_B` share the pattern `data`."""
    adjoint = data.transpose(matrix).conj()
    return Operator(
        MaskedProduct(matrix, data, model, data),
        MaskedProduct(adjoint, data.transposed(), data, model),
    )
