"""LSQR (Paige and Saunders, 1982) for operators on NumPy or CuPy arrays of any shape."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array

# Below this, single-precision rounding drives the iteration rather than the data.
_CONVERGED = 2e-7


@dataclass(frozen=True)
class Operator:
    """A map that is linear over the reals, and its adjoint. Both return new arrays."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


@dataclass(frozen=True)
class Outcome:
    """A solution, its `|A x - b|^2`, and that misfit after each iteration, if there were any."""

    value: Array
    misfit: float
    history: tuple[float, ...] = ()


def _normalise(*parts: Array) -> float:
    norm = math.sqrt(sum(linalg.energy(part) for part in parts))
    if norm:
        for part in parts:
            part *= 1 / norm
    return norm


def _less(new: Array, scale: float, old: Array) -> Array:
    """Return `new - scale * old` in the memory of `new`, so operators must return new arrays."""
    linalg.add_scaled(new, -scale, old)
    return new


def lsqr(
    operator: Operator, rhs: Array, damping: float, iterations: int, start: Array | None = None
) -> Outcome:
    """Minimise `|A x - b|^2 + damping |x|^2`, from `start` or from zero.

    The damping is written as extra rows, `[A; sqrt(damping) I]`, so that it acts on the solution
    itself and not on its distance from `start`. `u` and `u_damped` are the two row blocks.
    """
    root = math.sqrt(damping)
    u = rhs.copy(order="K") if start is None else rhs - operator.forward(start)
    misfit = linalg.energy(u)
    v = operator.adjoint(u)
    x = linalg.namespace(v).zeros_like(v) if start is None else start.copy(order="K")
    u_damped = -root * x
    linalg.add_scaled(v, root, u_damped)
    phi_bar = _normalise(u, u_damped)
    alpha = _normalise(v) / phi_bar if phi_bar else 0.0
    rho_bar, first_gradient = alpha, alpha * phi_bar
    direction = v.copy(order="K")
    history: list[float] = []

    while alpha and len(history) < iterations:
        u = _less(operator.forward(v), alpha, u)
        u_damped *= -alpha
        linalg.add_scaled(u_damped, root, v)
        beta = _normalise(u, u_damped)
        v = _less(operator.adjoint(u), beta, v)
        linalg.add_scaled(v, root, u_damped)
        alpha = _normalise(v)

        rho = math.hypot(rho_bar, beta)
        cosine, sine = rho_bar / rho, beta / rho
        linalg.add_scaled(x, cosine * phi_bar / rho, direction)
        direction *= -sine * alpha / rho
        direction += v
        rho_bar, phi_bar = -cosine * alpha, sine * phi_bar

        misfit = max(phi_bar**2 - damping * linalg.energy(x), 0.0)
        history.append(misfit)
        if abs(phi_bar * rho_bar) <= _CONVERGED * first_gradient:
            break
    return Outcome(x, misfit, tuple(history))


def symmetric(a: Array) -> Array:
    """Return `(a + a^T) / 2`, the nearest matrix that obeys reciprocity."""
    half = linalg.namespace(a).empty_like(a)
    linalg.namespace(a).add(a, a.swapaxes(-1, -2), out=half)
    half *= 0.5
    return half


def matrix_operator(matrix: Array) -> Operator:
    """Return `S -> A S`."""
    return Operator(lambda s: linalg.product(matrix, s), lambda b: linalg.inner(matrix, b))


def constrained(operator: Operator, project: Callable[[Array], Array]) -> Operator:
    """Return `operator` after an orthogonal projection, to whose range LSQR then keeps."""
    return Operator(lambda x: operator.forward(project(x)), lambda b: project(operator.adjoint(b)))
