"""How far a reciprocal solution would move with other shots, and with no damping.

Two disjoint halves of the shots give solutions `X + E` and `X - E`, where `E` has the size of the
errors in `X` that differ from shot to shot. Solving the halves would alias them, so `E` is taken to
first order: it solves the whole system for the residual, with the sign of one half turned.

    W^H W E + E (W^H W)^T + 2 lambda E = Z + Z^T,    Z = W^H diag(signs) (B - W X)

Arrays may be stacks of frequencies. Names are those of `direct.py`.
"""

from mdd_dask import linalg
from mdd_dask.linalg import Array
from mdd_dask.solvers.direct import Spectral

# The most that a shot is taken to fit of its own errors. One that fits them all leaves no residual.
_LEVERAGE = 0.9


def moves(
    system: Spectral, damping: Array, down: Array, up: Array, signs: Array, beams: Array
) -> list[Array]:
    """Return `beams M beams^T`, with `M` the solution, `E`, and what the damping takes from it.

    `down` and `up` are some rows of the system, and their (row, 1) `signs` are scaled to stand for
    all. `beams` are (beam, column).
    """
    xp, d, q = linalg.namespace(down), 0.5 * system.values, system.vectors
    inverse = 1 / (d[..., None] + d[..., None, :] + damping)
    y, down, beams = system.rhs * inverse, down @ q, beams @ q
    residual = (up.conj() @ q).conj() - down @ y

    def seen(matrix: Array) -> Array:
        return beams @ matrix @ beams.swapaxes(-1, -2)

    found = [seen(y)]
    y *= inverse
    found.append(seen(y) * damping)
    del y
    leverage = abs(down) ** 2 @ inverse.sum(axis=-1, keepdims=True) * (0.5 / d.shape[-1])
    residual *= signs / xp.sqrt(1 - xp.clip(leverage, 0, _LEVERAGE))
    z = down.conj().swapaxes(-1, -2) @ residual
    z *= inverse
    half = seen(z)
    return [found[0], 0.5 * (half + half.swapaxes(-1, -2)), found[1]]


def lit(system: Spectral, damping: Array, beams: Array) -> Array:
    """Return the part of (beam, column) `beams` that the shots light, against the damping."""
    d, q = system.values[..., None, :], system.vectors
    return (((beams @ q) * (d / (d + damping))).conj() @ q.swapaxes(-1, -2)).conj()
