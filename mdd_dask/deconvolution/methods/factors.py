"""A solution at one frequency, `X = V^T S V`, and how to assemble some of its columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.backend.threads import side_by_side
from mdd_dask.survey.clusters import Clusters
from mdd_dask.survey.taps import Taps


@dataclass(frozen=True)
class Factors:
    """`X = diag(left) S diag(right)^T`, with one basis per cluster, or None for the identity.

    `cores[k]` holds the columns of `S` for cluster `k` of the virtual sources; only those that are
    to be assembled need be present. With near blocks it holds the leading corners, and `near[k]`
    the whole blocks of the row clusters `neighbours[k]`. `mirrored` means `(X + X^T) / 2`.
    No cores at all mean `X = 0`.
    """

    left: list[Array] | None = None
    right: list[Array] | None = None
    cores: dict[int, Array] = field(default_factory=dict)
    near: dict[int, Array] = field(default_factory=dict)
    neighbours: dict[int, np.ndarray] = field(default_factory=dict)
    mirrored: bool = False

    @property
    def nbytes(self) -> int:
        """The size of the cores and the bases, with a shared basis counted once."""
        right = None if self.right is self.left else self.right
        parts = [*(self.left or []), *(right or []), *self.cores.values(), *self.near.values()]
        return sum(part.nbytes for part in parts)

    def resampled(self, taps: Taps) -> "Factors":
        """Return the factors on other points, given that both sides share one basis."""
        bases = self.left and [linalg.resample(self.left[0].T, taps).T]
        return replace(self, left=bases, right=bases)

    def picked(self, rows: list[np.ndarray]) -> "Factors":
        """Return the factors of some `rows` of each cluster."""
        pairs = zip(self.left or [], rows, strict=False)
        return replace(self, left=self.left and [linalg.take(*pair, axis=0) for pair in pairs])

    def _mapped(self, move: Callable[[Array], Array]) -> "Factors":
        left = self.left and [move(basis) for basis in self.left]
        right = left if self.right is self.left else self.right and list(map(move, self.right))
        cores, near = ({k: move(a) for k, a in part.items()} for part in (self.cores, self.near))
        return replace(self, left=left, right=right, cores=cores, near=near)


def transfer(chunk: list[Factors], move: Callable[[list[Array]], list[Array]]) -> list[Factors]:
    """Pass all the arrays of a chunk through one call of `move`: to or from a device."""
    arrays: list[Array] = []
    for factors in chunk:
        factors._mapped(arrays.append)
    moved = iter(move(arrays))
    return [factors._mapped(lambda _: next(moved)) for factors in chunk]


@dataclass(frozen=True)
class Report:
    """How one frequency went. Residuals are `|W X - B| / |B|`, counting what compression lost.

    `energy` is `|B|^2`.
    """

    rank: int = 0
    residual: float = 1.0
    system_bytes: int = 0
    energy: float = 0.0
    history: tuple[float, ...] = ()


@dataclass(frozen=True)
class Solved:
    """The factors and the report of one frequency. The default is an empty frequency.

    The `example` holds a few shots' rows of `W` and `B`. What the verdict has `probed` of the
    solution is as in `probing.py`.
    """

    factors: Factors = field(default_factory=Factors)
    report: Report = Report()
    example: tuple[Array, Array] | None = None
    probed: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Selection:
    """Some virtual sources, grouped by cluster: `columns[k]` are their places within cluster `k`.

    `order` sorts the groups' columns, side by side, back into the order asked for.
    """

    columns: dict[int, np.ndarray]
    order: np.ndarray

    @classmethod
    def of(cls, wanted: np.ndarray, virtuals: Clusters, labels: np.ndarray) -> "Selection":
        """Group the virtual sources `wanted`, given their clusters and each one's label."""
        order = np.argsort(np.argsort(labels[wanted], kind="stable"))
        columns = {
            int(k): np.searchsorted(virtuals[k], wanted[labels[wanted] == k])
            for k in np.unique(labels[wanted])
        }
        return cls(columns, order)


def assemble(factors: Factors, receivers: Clusters, selection: Selection, out: Array) -> None:
    """Write the selected columns of `X` into `out`, a row-major (receiver, virtual source)."""
    if not factors.cores:
        out[...] = 0
        return
    groups = list(selection.columns.items())
    y = linalg.join_columns(side_by_side(lambda group: _columns(factors, *group), groups))
    # The columns go into the order asked for before the left bases make them long.
    y = linalg.take(y, selection.order, axis=1)
    if factors.left is None:
        out[...] = y
        return
    left = factors.left
    edges = np.cumsum([0] + [basis.shape[1] for basis in left]).tolist()

    def fill(j: int) -> None:
        if not len(left[j]):
            return
        rows = slice(None) if len(left) == 1 else linalg.to_device(out, receivers[j])
        out[rows] = linalg.product(y[edges[j] : edges[j + 1]].T, left[j].T).T

    side_by_side(fill, range(len(left)))


def _columns(factors: Factors, k: int, columns: np.ndarray) -> Array:
    """Return `S diag(right)^T` for some `columns` of cluster `k`."""
    core = factors.cores[k]
    if factors.right is None:
        return linalg.take(core, columns, axis=1)
    v = linalg.take(factors.right[k], columns, axis=0).T
    rank = core.shape[1]
    y = linalg.product(core, v[:rank])
    if factors.mirrored:
        y += linalg.product(factors.right[k], linalg.take(core, columns, axis=0).T)
        y *= 0.5
    if k not in factors.near:
        return y
    size, count = v.shape
    whole = linalg.namespace(y).zeros((len(factors.right), size, count), np.complex64)
    whole[:, :rank] = y.reshape(-1, rank, count)
    near = linalg.product(factors.near[k].reshape(-1, size), v)
    whole[linalg.to_device(y, factors.neighbours[k])] += near.reshape(-1, size, count)
    return whole.reshape(-1, count)
