"""Orthonormal bases for the columns of a panel, ordered by importance, and where to cut them."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array, Vectors
from mdd_dask.options.solving import DEFAULT_TOL, Options

# The default rank drops directions whose energy is below this share of the damping.
_SUPPRESSED = 0.5
_ROWS_PER_COLUMN = 2
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Cut:
    """Keep `rank` directions, or enough to meet `tol`, less those of `W` with energy < `floor`."""

    rank: int | None = None
    tol: float = DEFAULT_TOL
    floor: float = 0.0
    # Whether a sample of the rows may stand for all, in finding a joint basis.
    sampled: bool = False

    @classmethod
    def of(cls, options: Options, damping: float) -> "Cut":
        """Return what `options` ask for, where `damping` is lambda in the units of `W^H W`."""
        tol = DEFAULT_TOL if options.tol is None else options.tol
        return cls(options.rank, tol, _SUPPRESSED * damping if options.adaptive else 0.0)

    def keep(self, shares: Array, down_energy: float = 0.0) -> int:
        """Count the directions to keep, given their falling `shares` of each field's energy."""
        if self.rank is not None:
            return min(self.rank, len(shares))
        # Rounding makes the smallest shares negative, and a tiny tolerance must keep those too.
        shares = np.abs(linalg.to_host(shares)).astype(float)
        left_out = np.cumsum(shares[::-1])[::-1]
        needed = left_out > self.tol**2 * left_out[0]
        if self.floor and down_energy:
            needed &= shares * down_energy > self.floor
        return int(np.count_nonzero(needed))


def falling(gram: Array) -> tuple[Array, Vectors]:
    """Return the eigenvalues and eigenvectors of a Gram matrix, largest first."""
    gram *= -1
    values, vectors = linalg.eigh_on_demand(gram)
    return -values, vectors


def _sample(field: Array, energy: float) -> Array:
    """Return some rows with about the same Gram matrix, drawn evenly by their `energy`."""
    count = _ROWS_PER_COLUMN * field.shape[1]
    if len(field) < 2 * count or not energy:
        return field
    shares = linalg.row_energies(field)
    shares /= shares.sum()
    # Even steps could fall in step with a grid of shots. The golden ratio never does.
    draws = (np.arange(count) + np.arange(count) * _GOLDEN % 1) / count
    rows, times = np.unique(np.searchsorted(np.cumsum(shares), draws, "right"), return_counts=True)
    weights = np.sqrt(times / (count * shares[rows])).astype(np.float32)
    return linalg.take(field, rows, axis=0) * linalg.to_device(field, weights[:, None])


def joint(*fields: Array, sampled: bool = False) -> tuple[Array, Vectors, list[float]]:
    """Return the shares and the real basis from `sum Re(F^H F) / |F|^2`, and each `|F|^2`."""
    total, energies = None, []
    for field in fields:
        field, scale, energy = linalg.balance(field)
        field = _sample(field, energy) if sampled else field
        gram = linalg.real_gram(field)
        gram *= 1 / (energy or 1)
        total = gram if total is None else total + gram
        energies.append(scale**2 * energy)
    return *falling(total), energies


def singular(field: Array) -> tuple[Array, Vectors]:
    """Return the shares and the right singular vectors of `field`, as columns."""
    field, _, energy = linalg.balance(field)
    values, vectors = falling(linalg.gram(field))
    return values / (energy or 1), vectors


def receiver_basis(
    down: Array | None, up: Array | None, upgoing: bool, cut: Cut
) -> tuple[Vectors, int, float]:
    """Return the vectors `V^H` of a cluster, how many to keep, and `|B|^2`."""
    if upgoing:
        shares, vectors = singular(up)
        energies = [total_energy(down), total_energy(up)]
    else:
        shares, vectors, energies = joint(
            *(field for field in (down, up) if field is not None), sampled=cut.sampled
        )
    rank = cut.keep(shares, 0.0 if down is None else energies[0])
    return vectors, rank, 0.0 if up is None else energies[-1]


def total_energy(field: Array) -> float:
    """Return `|field|^2` at any amplitude."""
    _, scale, energy = linalg.balance(field)
    return scale**2 * energy
