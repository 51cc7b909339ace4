"""Bad horizontal components leave Vz alone, and good ones still clean it."""

import numpy as np
import pytest
from reference import decibels, noise

from mdd_dask.preprocessing.traces import horizontals

RNG = np.random.default_rng(0)
P, UP, X, Y = noise(RNG, 4, 12, 6, 100)
# The pressure predicts most of Vz, but not all of it.
VZ, DELAY = P + 0.5 * UP, np.exp(-1j * np.arange(12))[:, None, None]
PLACES = np.outer(np.arange(6), [20.0, 0])
BAD = {
    "zeros": (0 * X, 0 * Y),
    "noise": (X, 1e30 * Y),
    "delayed Vz": (VZ * DELAY, 0 * Y),
    "noisy Vz": (VZ + 0.2 * X, Y),
    "P and Vz": (P, VZ),
    "their sum": (P + VZ, Y),
    "no numbers": (np.nan * X, Y + np.inf),
}


def cleaned(vz, x, y):
    filters, errors = horizontals.fit(np.stack([P, vz, x, y]), PLACES)
    with np.errstate(invalid="ignore"):
        leaked = filters[0, ..., None] * x + filters[1, ..., None] * y
    horizontals.subtract(vz := vz.copy(), leaked, axis=0)
    return vz, np.median(errors[:, 1] / errors[:, 0])


@pytest.mark.parametrize("kind", BAD)
def test_bad_horizontals_take_nothing_from_vz(kind):
    vz, left = cleaned(VZ, *BAD[kind])
    assert not horizontals.improves_fit(1, left)
    assert np.linalg.norm(vz - VZ) < 0.05 * np.linalg.norm(VZ)


@pytest.mark.parametrize("level", [0.5, 5])
def test_shear_is_removed_however_strong(level):
    vz, left = cleaned(VZ + level * (DELAY * X - Y), X, Y)
    assert horizontals.improves_fit(1, left) and decibels(vz, VZ) > 19


def test_a_faulty_horizontal_trace_is_passed_over():
    leaked = 0.3 * X
    vz, leaked[3, 0, :2] = VZ + leaked, (np.nan, 1e6)
    recorded = vz.copy()
    horizontals.subtract(vz, leaked, axis=0)
    assert np.array_equal(vz[:, 0, :2], recorded[:, 0, :2])
    assert np.allclose(vz[..., 2:], VZ[..., 2:], atol=1e-5)
