"""Test on the data whether the solve should leave the receivers, without solving anything.

With `W X = B` and a symmetric `X`, the (source, source) matrix `W B^T` is symmetric too. So each
half of it predicts the other, with an error that shows what the sum over the receivers lacks.
"""

import numpy as np

from mdd_dask.calibration.acceptance import acts

# Above this asymmetry the fields are not reciprocal, and the test says nothing.
NOT_RECIPROCAL = 0.4


def product(down: np.ndarray, up: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return `W B^T` at each frequency of two stacks. Tiles add up."""
    return (down.astype(complex) * weights[:, None]).swapaxes(1, 2) @ up


def asymmetry(products: np.ndarray) -> np.ndarray:
    """Return, for each frequency, 0 if the fields are reciprocal and about 1 if unrelated."""
    odd = products - products.swapaxes(1, 2)
    error, total = (np.square(abs(each)).sum(axis=(1, 2)) for each in (odd, products))
    return error / np.maximum(2 * total, 1e-300)


def ends_are_cut(inside: np.ndarray, beyond: np.ndarray) -> bool:
    """Return whether the points `beyond` the spread cancel asymmetry of those `inside` it.

    They bring errors of their own, so the test is whether they predict part of what is lacking.
    """
    lack, added = ((p - p.swapaxes(1, 2)).reshape(len(p), -1) for p in (inside, beyond))
    overlap = np.maximum(-(lack.conj() * added).real.sum(axis=1), 0)
    sizes = np.prod([np.linalg.norm(each, axis=1) + 1e-150 for each in (lack, added)], axis=0)
    return acts(1, 1 - np.median(overlap / sizes))
