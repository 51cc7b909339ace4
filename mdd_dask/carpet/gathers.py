"""Take each node's gather to plane waves, and separate it there."""

from dataclasses import replace

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.waves import Waves
from mdd_dask.linalg import Array

# In periods of the box: how far the carpet's rim smears the direct wave beyond the horizontal.
_SMEAR = 16


def boxed(even: Array, patch: Patch) -> Array:
    """Return (node, cell) gathers in the corner of the box, faded at the rim of the carpet."""
    shots, xp = patch.shots, linalg.namespace(even)
    boxes = xp.zeros((len(even), int(np.prod(patch.shape))), np.complex64)
    cells = linalg.beside(even, patch.slots)
    boxes[:, cells] = even * linalg.beside(even, shots.taper[tuple(shots.cells.T)])
    return boxes.reshape(-1, *patch.shape)


def transformed(fields: list[Array], patch: Patch, waves: Waves, extend: bool) -> list[Array]:
    """Return the (node, wave) spectra of (node, shot) `fields`.

    With `extend`, each gather goes on beyond the carpet as those of other nodes do at that offset.
    """
    boxes = (boxed(patch.shots.to_grid(field, waves.nyquists), patch) for field in fields)
    if not extend:
        return [waves.spectra(box) for box in boxes]
    wide, found = replace(waves, margin=_SMEAR * 2 * np.pi / waves.lengths.min()), []
    unshot, cover = linalg.together(fields[0], [patch.unshot, patch.cover])
    centring = wide.at(fields[0], patch.places, patch.depths)
    for recorded in map(wide.spectra, boxes):
        mean = wide.spectra(wide.boxes((recorded * centring).sum(axis=0, keepdims=True)) / cover)
        beyond = wide.boxes(mean * centring.conj())
        beyond *= unshot
        found.append(recorded[:, : len(waves)] + waves.spectra(beyond))
    return found


def separated(p: Array, vz: Array, waves: Waves) -> list[Array]:
    """Return down and up from the spectra of P and `rho c Vz`."""
    p, vz = p * 0.5, vz * linalg.beside(vz, (0.5 * waves.secants).astype(np.complex64))
    return [p + vz, p - vz]


def at_shots(spectra: Array, patch: Patch, waves: Waves) -> Array:
    """Return the (shot, own node) responses, each on the level of its node."""
    levels = waves.at(spectra, 0 * patch.places[patch.own], patch.depths[patch.own])
    return on_shots(spectra * levels, patch, waves)


def on_shots(spectra: Array, patch: Patch, waves: Waves) -> Array:
    """Return the (shot, gather) values of (gather, wave) `spectra`."""
    cells = linalg.beside(spectra, patch.slots)
    even = waves.boxes(spectra).reshape(len(spectra), -1).take(cells, axis=1)
    return patch.shots.from_grid(even, waves.nyquists).T
