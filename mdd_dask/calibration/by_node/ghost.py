"""What the water layer leaves unexplained of a node's own gather.

For each plane wave, down is the direct wave less the ghost of up. With `g = exp(-2 i kz z)`,

    (1 + g) P / 2 + (1 - g) rho c Vz / (2 cos) = the direct wave

That holds where the ground changes little over the gather. The gather's rim breaks it, so it is
tested near the node alone. Each node has its own wavelet, and so its own clock and gain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.preprocessing import separation
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather
from mdd_dask.preprocessing.regularisation.basis import (
    Chunk,
    Taper,
    plane_waves,
    regularised,
    rings_for,
)
from mdd_dask.preprocessing.regularisation.rings import Rings, ramp

# The test reaches this many depths from the node, and at least so many mean wavelengths.
_RADIUS = 2.2, 6.0
# The share of the gather's radius that the test may use.
_INNER = 0.6
# The sine of the flattest wave that is tested, and the angular orders that a dip gives the ghost.
_FLATTEST, _ORDERS = 0.92, 8
_TANGENT = np.tan(np.arcsin(_FLATTEST))
# The share of the pressure that changes of the ground leave unexplained, and that flaws may mimic.
GEOLOGY = 1e-2
# As shares of Vz: the ground errs an echo as strong as the direct wave by the first, and changes
# its own impedance with frequency by the second.
_ECHO_ERROR, _GROUND = 0.02, 0.07
# In seconds: how far Vz leads the pressure at a sensor a metre or two above the seabed.
_HEIGHT = 1e-3


def power(values: np.ndarray) -> np.ndarray:
    return np.square(abs(values), dtype=float).sum(axis=-1)


class Terms(NamedTuple):
    """(frequency, point) parts of the left side, less what a direct wave explains.

    They are those of `p`, of `vz`, and with a first axis those of the horizontal motion, `leaks`.
    `echo` is the ghost of the direct wave alone, which no geology is in. `array` is the way in
    which a gun array, or guns at another depth, would shape the direct wave. The `admittance`
    is that of the `DepthFit`.
    """

    p: np.ndarray
    vz: np.ndarray
    echo: np.ndarray
    array: np.ndarray
    leaks: np.ndarray
    admittance: np.ndarray

    def rest(self, factors: np.ndarray) -> np.ndarray:
        """Return what is unexplained once Vz is multiplied by `factors` at each frequency."""
        rest = self.p + self.vz * factors.astype("c8")[:, None]
        return rest - self.array * (rest * self.array.conj()).real.sum(axis=1, keepdims=True)

    def leaked(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the multiples of the `leaks` in `values` at each frequency, and the rest."""
        leaks = np.moveaxis(self.leaks, 0, 2).astype(complex)
        multiples = np.linalg.pinv(leaks) @ values[..., None]
        return multiples[..., 0], values - (leaks @ multiples)[..., 0]

    def sealed(self) -> "Terms":
        """Return them less all that the `leaks` can explain."""
        return self._replace(p=self.leaked(self.p)[1], vz=self.leaked(self.vz)[1])

    def scaled(self, factors: np.ndarray) -> "Terms":
        return self._replace(
            vz=self.vz * factors.astype("c8")[:, None], admittance=self.admittance * factors
        )


@dataclass(frozen=True, eq=False)
class DepthFit:
    """The plane waves `p` and `vz` about a node, at a few complex frequencies `omega`."""

    p: np.ndarray
    vz: np.ndarray
    omega: np.ndarray
    rings: Rings
    taper: Taper
    gun_depth: float

    @classmethod
    def of(
        cls, gather: Gather, covariance: Covariance, omega: np.ndarray, line: bool, gun_depth: float
    ) -> "DepthFit":
        wavelength = 2 * np.pi / gather.wavenumbers.mean()
        radius = max(_RADIUS[0] * gather.depth, _RADIUS[1] * wavelength) / _INNER
        taper = Taper.of(gather.offsets, radius)
        taper = replace(taper, start=min(taper.start, 0.7 * taper.end))
        # The ghost of a wave lands twice as far again, and must not wrap back onto the test.
        room = 0.6 * taper.end + 0.8 * min(taper.end, _TANGENT * gather.depth)
        rings = rings_for(covariance.wavenumber, max(room, taper.end), line, gather.depth, _ORDERS)
        p, vz = plane_waves(regularised(gather, covariance, rings, taper), rings)
        return cls(p, vz, omega, rings, taper, gun_depth)

    def scaled(self, factors: np.ndarray | float) -> "DepthFit":
        return replace(self, vz=self.vz * np.asarray(factors, np.complex64))

    def exchanged(self) -> "DepthFit":
        return replace(self, p=self.vz, vz=self.p)

    @cached_property
    def flow(self) -> np.ndarray:
        """`P conj(Vz)` at each frequency, which is positive where energy goes down."""
        return (self.p * self.vz.conj() * self.rings.cells[:, None]).sum(axis=(0, 1))

    def _admittance(self, p: np.ndarray, vz: np.ndarray) -> np.ndarray:
        chunk = Chunk(0, slice(0), self.rings, self.omega / VELOCITY)
        probe = p.conj() * (ramp(3 * (1 - chunk.sines / _FLATTEST)) * self.rings.cells[:, None])
        p, vz = ((probe * each).sum(axis=(0, 1)) for each in (p, vz * separation.secants(chunk)))
        return np.asarray(vz / (p.real + 1e-300))

    @cached_property
    def admittance(self) -> np.ndarray:
        """`Vz / (P cos)` of the steep waves, at each frequency.

        The seabed makes it real and much the same at all of them, whatever the depth of the water.
        """
        return self._admittance(self.p, self.vz)

    @cached_property
    def _view(self) -> np.ndarray:
        """The weight of each ring that is tested."""
        radii = self.rings.radii / (_INNER * self.taper.end)
        radii = radii[: max(int(np.searchsorted(radii, 1)), 2)]
        area = 1 if self.rings.line else np.sqrt(radii)
        return (ramp(2.5 * (1 - radii)) * area).astype(np.float32)

    def terms(self, velocity: float, depth: float, dip: np.ndarray, leaks: bool = False) -> Terms:
        chunk = Chunk(0, slice(0), self.rings, self.omega / velocity)
        ghost, steep = separation.ghost(chunk, depth, dip), ramp(3 * (1 - chunk.sines / _FLATTEST))
        of_p, of_vz = (1 + ghost) * steep, (1 - ghost) * (separation.secants(chunk) * steep)
        its_p, its_vz = separation.direct_waves(chunk, self.taper, depth, self.gun_depth)
        direct = its_p * of_p + its_vz * of_vz
        parts = [direct, direct * np.square(chunk.sines, dtype="f4"), self.p * of_p]
        parts += [self.vz * of_vz, its_p * steep * ghost]
        parts += [self.p * of_vz * sine for sine in separation.horizontal(chunk)] if leaks else []
        seen = self.rings.to_rings(np.concatenate(parts, axis=2), len(self._view))
        seen = (seen * self._view[:, None]).reshape(-1, len(parts), len(self.omega))
        seen = np.ascontiguousarray(seen.transpose(1, 2, 0))
        sizes = np.sqrt(power(seen)).astype(np.float32)[..., None] + np.float32(1e-30)
        direct = seen[0] / sizes[0]
        shares = (seen * direct.conj()).sum(axis=2, keepdims=True)
        seen -= shares * direct
        array = seen[1] / np.float32(np.sqrt(power(seen[1]))[:, None] + 1e-30)
        echo = (seen[4] - array * (seen[4] * array.conj()).sum(axis=1, keepdims=True)) / sizes[0]
        # Each frequency counts alike, and in the phase of its own wavelet.
        seen *= np.exp(-1j * np.angle(shares[2])).astype(np.complex64) / sizes[2]
        # The gather's rim bends the admittance of the direct wave alone as it bends the node's.
        admittance = self.admittance / self._admittance(its_p[None], its_vz[None])
        return Terms(seen[2], seen[3], echo, array, seen[5:], admittance)


def free_factors(terms: Sequence[Terms], omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what must multiply Vz at each frequency, and one over its relative error.

    It must leave no echo: least squares would shrink Vz, to be rid of the geology in it too. Where
    the echo is as broad as the direct wave it tells little, and the `admittance` gives the shape.
    """
    p, vz = (sum((each[n] * each.echo.conj()).sum(axis=1) for each in terms) for n in (0, 1))
    echo = -p / (vz + 1e-30) + 1e-30
    certainty = np.mean([power(each.echo) for each in terms], axis=0) / _ECHO_ERROR**2
    apart = np.log(echo * np.mean([each.admittance for each in terms], axis=0) + 1e-30)
    both, omega = 1 / (1 / (certainty + 1e-30) + _GROUND**2), omega.real
    # The two differ by the seabed's impedance, and by the delay of the sensor's height.
    delay = (both * omega) @ apart.imag / (both @ omega**2 + _HEIGHT**-2)
    apart -= both @ apart.real / both.sum() + 1j * omega * delay
    return echo * np.exp(-apart / (1 + certainty * _GROUND**2)), np.sqrt(certainty + _GROUND**-2)


def echo_left(terms: Sequence[Terms], factors: np.ndarray) -> float:
    """Return the share of the echo in P that Vz times `factors` does not take out."""
    left = np.sum([(each.rest(factors) * each.echo.conj()).sum(axis=1) for each in terms], axis=0)
    whole = np.sum([(each.p * each.echo.conj()).sum(axis=1) for each in terms], axis=0)
    return float(power(left) / (power(whole) + 1e-60))


def unexplained(terms: Sequence[Terms], factors: np.ndarray) -> float:
    """Return the share of P that Vz times `factors` leaves, and add that of the echo.

    Noise on Vz would mislead the first alone.
    """
    return float(np.mean([power(each.rest(factors)) for each in terms])) + echo_left(terms, factors)
