"""The largest singular value of a matrix, by Lanczos iteration."""

import numpy as np

from mdd_dask import linalg
from mdd_dask.linalg import Array

ROUGH_STEPS = 4
FINE_STEPS = 40


def largest_squared(matrices: Array, steps: int) -> np.ndarray:
    """Return `s_max^2` of each of a (count, m, n) stack of matrices near unit size, from below."""
    xp = linalg.namespace(matrices)
    count, _, size = matrices.shape
    steps = min(steps, *matrices.shape[1:]) + 1
    # Noise has a share of every direction; the constant favours the smooth ones that waves have.
    start = np.random.default_rng(0).standard_normal(2 * size, np.float32).view(np.complex64) + 1
    q = xp.zeros((count, 1, size), np.complex64) + linalg.beside(matrices, start)
    q *= 1 / float(np.linalg.norm(start))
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
