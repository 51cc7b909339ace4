"""PZ separation of a node's plane waves, and what leaks into its vertical geophone."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.model import direct_wave
from mdd_dask.preprocessing.regularisation.basis import Chunk, Taper
from mdd_dask.preprocessing.regularisation.rings import ramp

# Waves fade out over this much of the sine of their angle, from 60 degrees to the horizontal. A
# wider fade dims the seabed's reflection, and a narrower one lets it ring.
_FADE = 0.13
# That of 78 degrees. Flatter waves are faded out, and must not blow up before they are.
_LEAST_COSINE = 0.2
# The signature is read from waves up to this sine, which any aperture holds.
_STEEP = 0.6
# Waves of down that are this much weaker than the strongest say little of the response.
_FAINT = 1e-2


@dataclass(frozen=True, eq=False)
class Wavefields:
    """The (azimuth, wavenumber, frequency) waves `down` and `up` of a chunk, as pressure.

    `direct` is the (wavenumber, frequency) direct wave in `down`, or zero without a sea surface.
    """

    down: np.ndarray
    up: np.ndarray
    direct: np.ndarray


def fade(chunk: Chunk) -> np.ndarray:
    return ramp((1 - chunk.sines) / _FADE)


def secants(chunk: Chunk) -> np.ndarray:
    """Return one over the cosines, which stays finite near the horizontal."""
    cosines = chunk.vertical / chunk.k
    return (np.exp(-1j * np.angle(cosines)) / np.maximum(abs(cosines), _LEAST_COSINE)).astype("c8")


def horizontal(chunk: Chunk) -> np.ndarray:
    """Return (axis, azimuth, wavenumber, frequency) what turns P into `rho c` times Vx and Vy."""
    sines = chunk.rings.wavenumbers[:, None] / abs(chunk.k)
    return (chunk.rings.directions.T[: 2 - chunk.rings.line, :, None, None] * sines).astype("f4")


def ghost(chunk: Chunk, depth: float, dip: np.ndarray) -> np.ndarray:
    """Return `g = exp(-2 i kz z)`, with which `down + g up` is the direct wave alone.

    A seabed that deepens along the gradient `dip` moves the node's image updip, and lifts it.
    """
    scale = 4 * depth / (1 + dip @ dip)
    along = np.outer(chunk.rings.directions @ dip, scale * chunk.rings.wavenumbers)[..., None]
    return linalg.phasor(-1j * (scale - 2 * depth) * chunk.vertical) * linalg.phasor(1j * along)


def direct_waves(chunk: Chunk, taper: Taper, depth: float, gun_depth: float) -> np.ndarray:
    """Return (P or `rho c Vz`, wavenumber, frequency) of a tapered direct wave with its ghost."""
    rings, window = chunk.rings, taper(chunk.rings)
    radii, k = rings.radii[: len(window), None], chunk.k
    if rings.line:
        guns, node = np.hstack([radii, 0 * radii]), np.array([[0, 0, depth]])
        sensed = [direct_wave.sensed(each, guns, gun_depth, -1, node, True) for each in k.tolist()]
        return rings.round_to_waves(np.stack(sensed, axis=2) * window[:, None])
    below = depth - np.array([gun_depth, -gun_depth])[:, None, None]
    r = np.hypot(np.hypot(radii, below), 1)
    p = linalg.phasor(-1j * k * r) * (window[:, None] / r).astype("f4")
    vz = p * (below / r * (1 - 1j / (k * r))).astype("c8")
    return rings.round_to_waves(np.array([p[0] - p[1], vz[0] - vz[1]]))


def pz_separate(p: np.ndarray, vz: np.ndarray, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Return `down, up = (P +- rho c Vz / cos) / 2`, with Vz positive down."""
    p, vz = p * np.float32(0.5), vz * (secants(chunk) / 2)
    return p + vz, np.subtract(p, vz, out=p)


def with_direct(
    down: np.ndarray, up: np.ndarray, chunk: Chunk, ghosts: np.ndarray, shapes: np.ndarray
) -> Wavefields:
    """Fit the signature at each frequency, for the `shapes` of `direct_waves`."""
    shape = pz_separate(shapes[0], shapes[1], chunk)[0]
    weights = ramp(4 * (1 - chunk.sines / _STEEP)) * chunk.rings.cells[:, None]
    signature = _multiple(shape, (down + ghosts * up).mean(axis=0), weights)
    return Wavefields(down, up, (shape * signature).astype(np.complex64))


def _multiple(shape: np.ndarray, waves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the multiple of `shape` that is nearest to `waves`, at each frequency."""
    probe = weights * shape.conj()
    return (probe * waves).sum(axis=0) / ((probe * shape).sum(axis=0).real + 1e-300)


def extended(
    fields: Wavefields, chunk: Chunk, shapes: np.ndarray, depth: float, gun_depth: float
) -> Wavefields:
    """Add the direct wave and the seabed's reflection of the shots beyond the gather.

    They are by far the strongest events, so their ends would ring through the later arrivals.
    """
    kz, (cut, leaked) = chunk.vertical, pz_separate(shapes[0], shapes[1], chunk)
    whole = np.exp(-1j * kz * depth) * np.sin(kz * gun_depth) / kz
    whole *= (4j if chunk.rings.line else 4 * np.pi) * (chunk.sines < 1)
    weights = fade(chunk) * chunk.rings.cells[:, None]
    signature = _multiple(cut, fields.direct, weights)
    reflected = _multiple(cut, fields.up.mean(axis=0) - signature * leaked, weights)
    beyond = whole - cut
    # Nothing is known of the reflection at flatter angles than were recorded, so it fades there.
    power = np.square(abs(cut)) * weights
    usual = (power * kz.real).sum(axis=0) / (power.sum(axis=0) + 1e-300)
    reflected = reflected * np.clip(kz.real / (usual + 1e-30), 0, 1)
    down = fields.down + (signature * beyond - reflected * leaked).astype(np.complex64)
    up = fields.up + (reflected * beyond - signature * leaked).astype(np.complex64)
    return Wavefields(down, up, (signature * whole).astype(np.complex64))


def without_tilt(p: np.ndarray, vz: np.ndarray, tilt: np.ndarray, chunk: Chunk) -> np.ndarray:
    """Return the `vz` of an upright sensor, for one that leans by these tangents along x and y."""
    sines = horizontal(chunk)
    return vz - p * np.tensordot(tilt[: len(sines)].astype(np.float32), sines, 1)


def without_shear(p: np.ndarray, vz: np.ndarray, chunk: Chunk) -> np.ndarray:
    """Take from Vz the multiple of the horizontal motion that leaves the least response.

    A leak adds to the response with the sine, and so is odd. That of the earth is nearly even.
    """
    kept = fade(chunk) * chunk.rings.cells[:, None].astype(np.float32)
    for leak in [*(p * horizontal(chunk))] * 3:
        down, up = pz_separate(p, vz, chunk)
        power = np.square(abs(down))
        shape = leak * (secants(chunk) / 2)
        probe = shape.conj() * (kept / (power + _FAINT * power.max(axis=(0, 1)) + 1e-30))
        seen, whole = ((probe * each).sum(axis=(0, 1)) for each in (up, shape))
        vz = vz + leak * (seen / (whole.real + 1e-30))
    return vz
