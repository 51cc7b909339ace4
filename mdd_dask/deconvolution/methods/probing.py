"""Probe a closed-form, reciprocal solution with beams, for the verdict.

Two disjoint halves of the shots give solutions `X + E` and `X - E`, where `E` has the size of the
errors in `X` that differ from shot to shot. Solving the halves would alias them, so `E` is taken to
first order: it solves the whole system for the residual, with the sign of one half turned.

    W^H W E + E (W^H W)^T + 2 lambda E = Z + Z^T,    Z = W^H diag(signs) (B - W X)

Arrays may be stacks of frequencies. Names are those of `solvers/direct.py`.
"""

from collections.abc import Sequence

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.deconvolution.methods import nested
from mdd_dask.deconvolution.methods.problem import Problem
from mdd_dask.deconvolution.methods.system import System
from mdd_dask.deconvolution.solvers.direct import Spectral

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


def applies(problem: Problem) -> bool:
    """Return whether the solve diagonalises its normal equations, which probing reuses."""
    options = problem.options
    closed = options.iterations is None and options.declared.diagonalises
    return bool(closed and options.reciprocity)


def _into(rows: Array, levels: Sequence[nested.Level]) -> Array:
    # Only one block can be a stack of frequencies.
    return rows @ levels[0][0] if rows.ndim == 3 and levels else nested.into(rows, levels)


def _energy(rows: Array) -> Array:
    return (abs(rows) ** 2).sum(axis=(-2, -1), keepdims=True)


def within(
    system: Spectral,
    levels: Sequence[nested.Level],
    a: Array,
    b: Array,
    damping: Array,
    down: Array,
    up: Array,
    beams: Array,
    signs: Array,
) -> tuple[Array, Array]:
    """Return (4, beam, beam) what the `beams` see, and the (beam, receiver) part that is lit.

    They see `moves`, and then what the bases `levels` leave out of the solution: the share
    that those lose of `up`. The `system` is that of `W / a` and `B / b`, with its own `damping`.
    """
    down, up, turned = _into(down * (1 / a), levels), up * (1 / b), _into(beams, levels)
    whole, up = up @ beams.swapaxes(-1, -2), _into(up.conj(), levels).conj()
    lost = _energy(whole - up @ turned.swapaxes(-1, -2)) / (_energy(whole) + 1e-30)
    xp, seen = linalg.namespace(up), moves(system, damping, down, up, signs, turned)
    reached = lit(system, damping, turned).conj()
    back = [[basis.swapaxes(-1, -2) for basis in level] for level in levels[::-1]]
    return xp.stack([*seen, seen[0] * xp.sqrt(lost)]) * (b / a), _into(reached, back).conj()


def of(
    system: System, damping: float, problem: Problem, beams: Array, signs: Array
) -> tuple[Array, Array]:
    """Do `within` for a factorised `system`. What is lit comes in the order of the clusters."""
    assert system.spectral is not None and system.sample is not None
    order, levels = np.concatenate(problem.receivers), system.left and [system.left, *system.levels]
    rows = [*system.sample, beams]
    if len(problem.receivers) > 1:
        rows = [linalg.take(each, order, axis=1) for each in rows]
    (down, up, beams), (a, b) = rows, system.scales
    own = levels or [], a, b, system.scaled(damping)
    return within(system.spectral, *own, down, up, beams, signs)
