"""The plane waves of one frequency in a periodic box, and transforms to and from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet.shots import ramp
from mdd_dask.linalg import Array
from mdd_dask.survey import clusters

# Waves fade out over this much of the sine of their angle, up to the horizontal. A wider fade
# dims the seabed's reflection, and a narrower one lets it ring through the later arrivals.
_FADE = 0.13
_LEAST_COSINE = 0.2
_BLOCK = 2**20


@dataclass(frozen=True, eq=False)
class Waves:
    """The waves in a box of `shape` cells of `steps` metres, up to the `wavenumber` of the water.

    That is complex where the records were damped. Waves that are up to `margin` beyond it come
    last. A field is `sum spectrum exp(i k x) / area`.
    """

    shape: tuple[int, ...]
    steps: np.ndarray
    wavenumber: complex
    margin: float = 0.0

    @property
    def lengths(self) -> np.ndarray:
        return self.steps * self.shape

    @cached_property
    def orders(self) -> np.ndarray:
        """The (wave, axis) number of periods that each has in the box, the steepest first."""
        edge, unit = self.wavenumber.real + self.margin, 2 * np.pi / self.lengths
        most = np.minimum(edge / unit, np.subtract(self.shape, 1) // 2).astype(int)
        orders = np.indices(2 * most + 1).reshape(len(most), -1).T - most
        sizes = np.square(orders * unit).sum(axis=1)
        return orders[np.argsort(sizes, kind="stable")[: np.count_nonzero(sizes <= edge**2)]]

    def __len__(self) -> int:
        return len(self.orders)

    @cached_property
    def vectors(self) -> np.ndarray:
        return 2 * np.pi * self.orders / self.lengths

    @cached_property
    def vertical(self) -> np.ndarray:
        return -1j * np.sqrt(np.square(self.vectors).sum(axis=1) - self.wavenumber**2 + 0j)

    @cached_property
    def fade(self) -> np.ndarray:
        sines = np.linalg.norm(self.vectors, axis=1) / max(self.wavenumber.real, 1e-30)
        return ramp((1 - sines) / _FADE)

    @property
    def nyquists(self) -> np.ndarray:
        """The share of Nyquist's wavenumber that the waves reach along each axis."""
        return self.wavenumber.real * self.steps / np.pi

    def at(self, like: Array, places: np.ndarray, depths: np.ndarray | None = None) -> Array:
        """Return (place, wave) `exp(i k x)`, and with `depths` also `exp(i kz z)`."""
        vectors, xp = self.vectors, linalg.namespace(like)
        if depths is not None:
            vectors = np.column_stack([vectors, self.vertical.real])
            places = np.column_stack([places, depths])
        pair = linalg.together(like, [each.astype(np.float32) for each in (vectors, places.T)])
        angles = linalg.product(*pair).T
        # Sines are several times quicker than complex powers.
        parts = xp.empty((*angles.shape, 2), np.float32)
        parts[..., 0], parts[..., 1] = xp.cos(angles), xp.sin(angles)
        return parts.view(np.complex64)[..., 0]

    @cached_property
    def secants(self) -> np.ndarray:
        """One over the cosines, which stays finite near the horizontal."""
        cosines = self.vertical / self.wavenumber
        return np.exp(-1j * np.angle(cosines)) / np.maximum(abs(cosines), _LEAST_COSINE)

    def sampled(
        self, spectra: Array, places: np.ndarray, depths: np.ndarray, dip: np.ndarray
    ) -> Array:
        """Return (place, gather) responses on a seabed of this `dip`, from `spectra` at depth 0."""
        # Rayleigh's integral takes the derivative along the seabed's normal.
        normal = 1 - self.vectors @ dip * self.secants / self.wavenumber
        spectra = spectra * linalg.beside(spectra, (normal / self.lengths.prod()).astype("c8"))
        runs = clusters.runs(len(places), max(_BLOCK // len(self), 16))
        parts = [linalg.product(spectra, self.at(spectra, places[r], depths[r]).T) for r in runs]
        return linalg.join_columns(parts).T

    def _slots(self, like: Array, shape: tuple[int, ...]) -> Array:
        return linalg.beside(like, np.ravel_multi_index(tuple(self.orders.T), shape, "wrap"))

    def spectra(self, boxes: Array) -> Array:
        """Return the (gather, wave) spectra of (gather, ...) samples of the whole box."""
        cell = float(np.prod(self.lengths / boxes.shape[1:]))
        whole = linalg.fftn(boxes).reshape(len(boxes), -1)
        return whole.take(self._slots(boxes, boxes.shape[1:]), axis=1) * cell

    def boxes(self, spectra: Array, shape: tuple[int, ...] | None = None) -> Array:
        """Undo `spectra`, on the box's own cells or on another `shape` of them."""
        shape = shape or self.shape
        whole = linalg.namespace(spectra).zeros((len(spectra), int(np.prod(shape))), np.complex64)
        whole[:, self._slots(spectra, shape)] = spectra * float(np.prod(shape / self.lengths))
        return linalg.ifftn(whole.reshape(-1, *shape))
