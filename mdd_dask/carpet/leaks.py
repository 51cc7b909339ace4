"""Take the horizontal motion out of Vz: for each plane wave, that is P times its sine."""

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet import gathers
from mdd_dask.carpet.waves import Waves
from mdd_dask.linalg import Array

# Waves of down that are this much weaker than a node's strongest say little of the response.
_FAINT = 1e-2


def _sines(waves: Waves) -> np.ndarray:
    return (waves.vectors.T / abs(waves.wavenumber)).astype(np.float32)


def without_tilt(vz: Array, recorded: Array, tilts: np.ndarray, waves: Waves) -> Array:
    """Return the (node, wave) `vz` of upright sensors. `recorded` is the P that leaked into it."""
    return vz - recorded * linalg.beside(vz, tilts.astype(np.float32) @ _sines(waves))


def without_shear(p: Array, vz: Array, recorded: Array, waves: Waves) -> Array:
    """Take from each node the multiple of the horizontal motion that leaves the least response.

    A leak adds to the response with the sine, and so is odd. That of the earth is nearly even.
    """
    secants = (waves.secants / 2).astype(np.complex64)
    sines, secants, fade = linalg.together(p, [_sines(waves), secants, waves.fade])
    for sine in [*sines] * 3:
        down, up = gathers.separated(p, vz, waves)
        power = abs(down) ** 2
        weights = fade / (power + _FAINT * power.max(axis=1, keepdims=True) + 1e-30)
        leak = recorded * sine
        probe = (leak * secants).conj() * weights
        seen, whole = ((probe * a).sum(axis=1, keepdims=True) for a in (up, leak * secants))
        vz = vz + leak * (seen / (whole.real + 1e-30))
    return vz
