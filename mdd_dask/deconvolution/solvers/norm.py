"""The largest singular value of a matrix, by Lanczos iteration."""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array

ROUGH_STEPS = 4
FINE_STEPS = 40
# A rough `s_max^2` is at least this share of the true one.
ROUGH_SHARE = 0.6


def largest_squared(matrices: Array, steps: int) -> np.ndarray:
    """Return `s_max^2` of each of a (count, m, n) stack of matrices near unit size, from below."""
    xp = linalg.namespace(matrices)
    count = len(matrices)
    steps = min(steps, *matrices.shape[1:]) + 1
    # The strongest row starts close, and the columns' sizes give every direction a share.
    # Neither depends on the order of the rows or the columns.
    power = abs(matrices) ** 2
    rows, columns = (power.sum(axis=axis, keepdims=True) for axis in (2, 1))
    strongest = (rows > 0.999 * rows.max(axis=1, keepdims=True)).astype(np.complex64).swapaxes(1, 2)
    q = (strongest @ matrices).conj() + xp.sqrt(columns * (0.1 / matrices.shape[1]))
    q *= 1 / xp.maximum(xp.sqrt((abs(q) ** 2).sum(axis=2, keepdims=True)), 1e-30)
    del power
    previous, beta = xp.zeros_like(q), xp.zeros((count, 1, 1), np.float32)
    tridiagonal = xp.zeros((count, steps + 1, steps + 1), np.float32)
    for step in range(steps):
        image = (matrices @ q.swapaxes(1, 2)).swapaxes(1, 2)
        w = (image.conj() @ matrices).conj()
        alpha = (abs(image) ** 2).sum(axis=2, keepdims=True)
        w -= alpha * q + beta * previous
        beta = xp.sqrt((abs(w) ** 2).sum(axis=2, keepdims=True))
        # A tiny beta means that the subspace is exhausted, and w is only rounding.
        beta = beta * (beta > 1e-5 * alpha)
        previous, q = q, w * ((beta > 0) / xp.maximum(beta, 1e-30))
        tridiagonal[:, step, step] = alpha[:, 0, 0]
        tridiagonal[:, step + 1, step] = beta[:, 0, 0]
    return np.linalg.eigvalsh(linalg.to_host(tridiagonal)[:, :-1, :-1].astype(float))[:, -1]


def exceeds(matrices: np.ndarray, floor: float) -> np.ndarray:
    """Return which of a host stack may have an `s_max^2` above `floor`. Most need no iteration."""
    found = []
    for matrix in matrices:
        matrix, scale, energy = linalg.balance(matrix)
        least = floor / scale**2
        if least < energy < least * min(matrix.shape):
            energy = largest_squared(matrix[None], ROUGH_STEPS)[0] / ROUGH_SHARE
        found.append(energy > least)
    return np.array(found)
