"""The values in the gaps of a block that minimise `<Z, Hs Z + Z Hr>`, by conjugate gradients.

`H` is the roughness of each side. It couples a gap only to those of its own shot or receiver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array

# Steps of conjugate gradients. They bound the cost where wide gaps never settle.
MOST_ITERATIONS = 150
# A sparse matrix is the faster on a CPU while it has less than this share of the dense products.
_SPARSE = 0.02
# The gaps whose couplings are worked out at a time, which keeps that in the cache.
_AT_ONCE = 4096

Operator = Callable[[Array], Array]


class Places(NamedTuple):
    """The `shots` and the `receivers` of some gaps, shot by shot."""

    shots: np.ndarray
    receivers: np.ndarray


def _coupling(gathers: np.ndarray, rows: np.ndarray, rough: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    # Small types are sorted by radix.
    order = np.argsort(gathers.astype(np.min_scalar_type(gathers.max())), kind="stable")
    sizes, width = np.bincount(gathers), len(rough)
    counts, first = sizes[gathers], (np.cumsum(sizes) - sizes)[gathers]
    edges = np.append(0, np.cumsum(counts))
    index = np.int32 if edges[-1] < 2**31 else np.int64
    values, others = np.empty(edges[-1], np.float32), np.empty(edges[-1], index)
    flat, columns = rough.ravel("K"), rows[order]
    for start in range(0, len(gathers), _AT_ONCE):
        own = slice(start, stop := min(start + _AT_ONCE, len(gathers)))
        among = np.repeat(first[own] - edges[own], counts[own])
        among += np.arange(edges[start], edges[stop])
        entries = np.repeat(rows[own] * width, counts[own]) + columns.take(among)
        span = slice(edges[start], edges[stop])
        values[span], others[span] = flat.take(entries), order.take(among)
    return csr_array((values, others, edges.astype(index)), shape=(len(gathers),) * 2)


def _sparse(sides: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Operator:
    """Return the roughness among gaps, on the host.

    Each side has the gather of every gap, its place in it, and the roughness along it.
    """
    matrices = [_coupling(*side) for side in sides]

    def product(values: np.ndarray) -> np.ndarray:
        parts = np.ascontiguousarray(values.real), np.ascontiguousarray(values.imag)
        out = np.zeros_like(values)
        for matrix in matrices:
            out.real += matrix @ parts[0]
            out.imag += matrix @ parts[1]
        return out

    return product


def _among(rough: np.ndarray | None, rows: np.ndarray | None, columns: np.ndarray) -> Any:
    if rough is None:
        return None
    rough = linalg.take(rough, columns, axis=1)
    return rough if rows is None else linalg.take(rough, rows, axis=0)


def _roughness(left: Array, tall: Array, wide: Array, right: Array) -> Array:
    """Return `left^T tall + wide right`, column-major. Either side may be None."""
    if right is None:
        return linalg.product(tall.T, left).T
    total = linalg.product(wide, right)
    if left is not None:
        total += linalg.product(tall.T, left).T
    return total


def smoothest(
    block: Array, gaps: Places, along: np.ndarray | None, across: np.ndarray | None, settled: float
) -> Array:
    """Return the values in the `gaps` of a (source, receiver) `block`.

    The iteration ends when a step moves them by the share `settled` of all the way so far.
    """
    block, scale, _ = linalg.balance(block)
    (i, rows), (j, columns) = (np.unique(each, return_inverse=True) for each in gaps)
    index = linalg.to_device(block, rows), linalg.to_device(block, columns)

    def on_device(shots: np.ndarray | None, receivers: np.ndarray | None) -> list[Array]:
        sides = _among(along, shots, i), _among(across, receivers, j)
        return [None if each is None else linalg.to_device(block, each) for each in sides]

    (left, right), tall = on_device(None, None), linalg.take(block, j, axis=1)
    residual = -_roughness(left, tall, linalg.take(block, i, axis=0), right)[index]
    values = tall[linalg.to_device(block, gaps.shots), index[1]]
    pairs = sum(np.square(np.bincount(each)).sum() for each in gaps)
    if isinstance(block, np.ndarray) and pairs < _SPARSE * len(i) * len(j) * (len(i) + len(j)):
        both = (gaps.receivers, gaps.shots, along), (gaps.shots, gaps.receivers, across)
        product = _sparse([(a, b, rough) for a, b, rough in both if rough is not None])
    else:
        left, right = on_device(i, j)
        spread = linalg.namespace(block).zeros((len(j), len(i)), np.complex64).T

        def product(values: Array) -> Array:
            spread[index] = values
            return _roughness(left, spread, spread, right)[index]

    # Traces at the edges are far less certain than the rest, which would slow the iteration.
    sides = zip((along, across), gaps, strict=True)
    certainty = np.sum([h.diagonal()[k] for h, k in sides if h is not None], axis=0)
    _iterate(product, values, residual, linalg.to_device(block, 1 / certainty), settled)
    return values * scale


def _iterate(
    product: Operator, values: Array, residual: Array, doubt: Array, settled: float
) -> None:
    """Improve `values` in place. `doubt` is about the inverse of the diagonal of `product`."""
    direction = residual * doubt
    power, moved = linalg.dot(direction, residual), 0.0
    for _ in range(MOST_ITERATIONS):
        image = product(direction)
        if not (curvature := linalg.dot(direction, image)) > 0:
            break
        step = power / curvature
        linalg.add_scaled(values, step, direction)
        change = step**2 * linalg.energy(direction)
        moved += change
        if change < settled * moved:
            break
        linalg.add_scaled(residual, -step, image)
        guess = residual * doubt
        before, power = power, linalg.dot(guess, residual)
        linalg.add_scaled(guess, power / before, direction)
        direction = guess
