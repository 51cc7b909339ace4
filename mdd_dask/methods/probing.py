"""Probe a closed-form, reciprocal solution with beams, for the verdict."""

from collections.abc import Sequence

import numpy as np

from mdd_dask import linalg
from mdd_dask.linalg import Array
from mdd_dask.methods import nested
from mdd_dask.methods.problem import Problem
from mdd_dask.methods.system import System
from mdd_dask.solvers import halves
from mdd_dask.solvers.direct import Spectral


def applies(problem: Problem) -> bool:
    """Return whether the solve diagonalises its normal equations, which probing reuses."""
    options = problem.options
    closed = options.iterations is None and options.method in ("dense", "usv", "h2")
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

    They see `halves.moves`, and then what the bases `levels` leave out of the solution: the share
    that those lose of `up`. The `system` is that of `W / a` and `B / b`, with its own `damping`.
    """
    down, up, turned = _into(down * (1 / a), levels), up * (1 / b), _into(beams, levels)
    whole, up = up @ beams.swapaxes(-1, -2), _into(up.conj(), levels).conj()
    lost = _energy(whole - up @ turned.swapaxes(-1, -2)) / (_energy(whole) + 1e-30)
    xp, seen = linalg.namespace(up), halves.moves(system, damping, down, up, signs, turned)
    lit = halves.lit(system, damping, turned).conj()
    back = [[basis.swapaxes(-1, -2) for basis in level] for level in levels[::-1]]
    return xp.stack([*seen, seen[0] * xp.sqrt(lost)]) * (b / a), _into(lit, back).conj()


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
