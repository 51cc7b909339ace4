"""What the water layer leaves unexplained of a node's own gather.

For each plane wave, down is the direct wave less the ghost of up. With `g = exp(-2 i kz z)`,

    (1 + g) P / 2 + (1 - g) rho c Vz / (2 cos) = the direct wave

That holds where the ground changes little over the gather. The carpet's rim breaks it, so it is
tested near the node alone. Each node has its own wavelet, and so its own clock and gain.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet import gathers
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.shots import ramp
from mdd_dask.carpet.waves import Waves
from mdd_dask.conditioning.calibration.hypotheses import GUNS
from mdd_dask.conditioning.model import direct_wave
from mdd_dask.conditioning.model.direct_wave import phasor
from mdd_dask.conditioning.spread import plane

# The radius of the test: in steps of the shots, and as a share of the box, around which it wraps.
_RADIUS = 20, 0.22
# The sine of the flattest wave that is tested.
_FLATTEST = 0.9
# The share of the pressure that changes of the ground leave unexplained, and that flaws may mimic.
GEOLOGY = 1e-2


class Terms(NamedTuple):
    """(..., node, offset) parts of the left side, less what a direct wave explains.

    They are those of `p` and `vz`, and with a last axis those of the horizontal motion, `leaks`.
    `echo` is the ghost of the direct wave alone, which no geology is in. `wavelets` are the
    shares of P and of Vz in the strength of each node's direct wave.
    """

    p: np.ndarray
    vz: np.ndarray
    echo: np.ndarray
    leaks: np.ndarray
    wavelets: np.ndarray


def power(values: np.ndarray) -> np.ndarray:
    return np.square(abs(values), dtype=float).sum(axis=-1)


def steep(waves: Waves, sine: float) -> np.ndarray:
    """Return weights that fade the waves out towards this `sine` of their angle."""
    sines = np.linalg.norm(waves.vectors, axis=1) / abs(waves.wavenumber)
    return ramp(2.5 * (1 - sines / sine))


@dataclass(frozen=True, eq=False)
class Ghost:
    """The (node, wave) spectra `p` and `vz` of a patch, whose mean depth is about `depth`."""

    p: np.ndarray
    vz: np.ndarray
    depth: float
    patch: Patch
    waves: Waves

    def only(self, some: np.ndarray) -> "Ghost":
        return replace(self, p=self.p[some], vz=self.vz[some], patch=self.patch.only(some))

    @cached_property
    def _view(self) -> tuple[np.ndarray, np.ndarray]:
        """What takes waves to the offsets of the test, and the (node, offset) weights of those."""
        waves, places = self.waves, self.patch.places
        radius = min(_RADIUS[0] * waves.steps.max(), _RADIUS[1] * waves.lengths.min())
        sine = min(_FLATTEST, np.sin(np.arctan(2 * radius / self.depth)))
        step = np.clip(np.pi / abs(waves.wavenumber * sine), waves.steps.min(), radius / 4)
        count, axes = int(radius / step), len(waves.steps)
        offsets = step * (np.indices([2 * count + 1] * axes).reshape(axes, -1).T - count)
        offsets = offsets[np.linalg.norm(offsets, axis=1) < radius]
        cells = np.round((places[:, None] + offsets) / waves.steps).astype(int) % waves.shape
        shot = self.patch.unshot[tuple(np.moveaxis(cells, -1, 0))] == 0
        weights = shot * ramp(2 - 2 * np.linalg.norm(offsets, axis=1) / radius)
        return np.asfortranarray(waves.at(self.p, offsets) * steep(waves, sine)), weights

    @cached_property
    def _centred(self) -> np.ndarray:
        """By offset: P and Vz, and those of a direct wave that the carpet has cut off alike."""
        patch, waves, shots = self.patch, self.waves, self.patch.shots
        nodes = np.column_stack([plane(patch.places), np.maximum(self.depth + patch.depths, GUNS)])
        guns, line = plane(shots.cells * shots.steps), shots.spread.line
        direct = direct_wave.sensed(waves.wavenumber, guns, GUNS, -1, nodes, line)
        direct = waves.spectra(gathers.boxed(direct / abs(direct).max(), patch))
        return np.array([self.p, self.vz, *np.split(direct, 2)]) * waves.at(self.p, patch.places)

    def terms(self, depths: np.ndarray, slower: float = 1.0, leaks: bool = False) -> Terms:
        """Test nodes at these `depths`, in water that is `slower` than that of the waves."""
        (view, weights), waves, patch = self._view, self.waves, self.patch
        k, vectors = waves.wavenumber * slower, waves.vectors
        kz = -1j * np.sqrt(np.square(vectors).sum(axis=1) - k**2)
        secant = (k / np.where(abs(kz) < 0.1 * abs(k), 0.1 * k, kz)).astype(np.complex64)
        z, first = (each.astype("f4")[:, None] for each in (depths, self.depth + patch.depths))
        # A dipping seabed moves the ghost updip.
        ghost = phasor(z * (-2j * kz + 4j * vectors @ patch.dip).astype("c8"))
        moved = phasor(first * (1j * waves.vertical).astype("c8") - z * (1j * kz).astype("c8"))
        p, vz, direct, its_vz = self._centred
        of_p, of_vz, sines = 1 + ghost, (1 - ghost) * secant, (vectors / abs(k)).T.astype("f4")
        parts = [p * of_p, vz * of_vz, direct * moved * ghost]
        parts += [p * of_vz * sine for sine in sines] if leaks else []
        direct = (direct * of_p + its_vz * of_vz) * moved
        # The guns' depth and their array shape the direct wave smoothly.
        whole = np.array([*parts, direct, direct * np.square(sines).sum(axis=0)])
        seen = linalg.product(view, whole.reshape(-1, len(kz)).T).T.reshape(-1, *weights.shape)
        seen, shapes = np.split((seen * weights).transpose(1, 2, 0), [len(parts)], axis=2)
        basis = np.linalg.qr(shapes)[0]
        # Each node counts alike, and in the phase of its own wavelet.
        sizes = [np.sqrt(power(each[..., 0])) + 1e-30 for each in (seen, shapes)]
        wavelets = (seen[..., :2] * shapes[..., :1].conj()).sum(axis=1) / sizes[1][:, None] ** 2
        seen = seen - basis @ (basis.conj().swapaxes(1, 2) @ seen)
        echo = seen[..., 2] / sizes[1][:, None]
        seen *= (np.exp(-1j * np.angle(wavelets[:, 0])) / sizes[0])[:, None, None].astype("c8")
        return Terms(seen[..., 0], seen[..., 1], echo.astype("c8"), seen[..., 3:], wavelets)
