"""Take each node's gather to plane waves, and separate it there."""

from dataclasses import replace

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.waves import Waves
from mdd_dask.linalg import Array

# Near the horizontal, Vz says too little to be divided by the cosine.
_LEAST_COSINE = 0.2
# In periods of the box: how far the carpet's rim smears the direct wave beyond the horizontal.
_SMEAR = 3


def _boxed(field: Array, patch: Patch, waves: Waves) -> Array:
    """Return (node, shot) gathers on the grid, faded at the rim, in the corner of the box."""
    shots, xp = patch.shots, linalg.namespace(field)
    even = shots.to_grid(field, waves.nyquists)
    even *= linalg.beside(field, shots.taper[tuple(shots.cells.T)])
    boxes = xp.zeros((len(field), int(np.prod(patch.shape))), np.complex64)
    boxes[:, linalg.beside(field, np.ravel_multi_index(tuple(shots.cells.T), patch.shape))] = even
    return boxes.reshape(-1, *patch.shape)


def transformed(fields: list[Array], patch: Patch, waves: Waves, extend: bool) -> list[Array]:
    """Return the (node, wave) spectra of (node, shot) `fields`.

    With `extend`, each gather goes on beyond the carpet as those of other nodes do at that offset.
    """
    if not extend:
        return [waves.spectra(_boxed(field, patch, waves)) for field in fields]
    wide, found = replace(waves, margin=_SMEAR * 2 * np.pi / waves.lengths.min()), []
    unshot, cover = linalg.together(fields[0], [patch.unshot, patch.cover])
    centring = wide.at(fields[0], patch.places, patch.depths)
    for field in fields:
        recorded = wide.spectra(_boxed(field, patch, waves))
        mean = wide.spectra(wide.boxes((recorded * centring).sum(axis=0, keepdims=True)) / cover)
        beyond = wide.boxes(mean * centring.conj())
        beyond *= unshot
        found.append(recorded[:, : len(waves)] + waves.spectra(beyond))
    return found


def separated(p: Array, vz: Array, waves: Waves) -> list[Array]:
    """Return down and up from the spectra of P and `rho c Vz`."""
    cosines = waves.vertical / waves.wavenumber
    cosines = np.maximum(abs(cosines), _LEAST_COSINE) * np.exp(1j * np.angle(cosines))
    p, vz = p * 0.5, vz * linalg.beside(vz, (0.5 / cosines).astype(np.complex64))
    return [p + vz, p - vz]


def at_shots(spectra: Array, patch: Patch, waves: Waves) -> Array:
    """Return the (shot, gather) values of (gather, wave) `spectra`."""
    shots = patch.shots
    cells = linalg.beside(spectra, np.ravel_multi_index(tuple(shots.cells.T), patch.shape))
    even = waves.boxes(spectra).reshape(len(spectra), -1).take(cells, axis=1)
    return shots.from_grid(even, waves.nyquists).T
