"""The water layer. With z down from the sea surface, the pressure of a shot is

    a direct wave                                    known but for the shot's own directivity
    + sum u (exp(i kz z) - exp(-i kz z)) exp(i kx x)   each upgoing wave, with its ghost
    + sum d exp(-i kz z) exp(i kx x)                   what a flat sea and a small gun leave out

and `rho c Vz = (i / k) dP/dz`. Let `u` and `d` be random, with variances 1 and `loose`. A shot's
row `[P, rho c Vz]`, less its direct wave, then has the covariance

    K = A^H A + loose F^H F + diag(noise of P, noise of Vz)

where the rows of `A` and `F` are the plane waves of the second and the third term.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array, polar
from mdd_dask.calibration.model import direct_wave

# In m/s and metres: usual sea water, and the usual depth of air guns.
VELOCITY, GUNS = 1500.0, 8.0
# No variance is taken to be less, against the largest: single precision must invert `K`.
FLOOR = 1e-4
# The plane waves repeat after this many widths of a patch, on a line and on an area.
_PERIOD = {1: 4.0, 2: 2.0}
# In metres. Evanescent waves fade as if they came from the surface, or from this far off.
_NEAR_FIELD = 60.0
# The most plane waves that are held at once. A patch of sparse nodes needs thousands.
_BLOCK = 256


@dataclass(frozen=True)
class Layer:
    """Water of `velocity`, with or without a `surface`, in records damped by `exp(-decay t)`.

    The guns lie at `gun_depth`, and their images above the surface have the strength `image`.
    Each shot's directivity is a polynomial of `degree`. The ghost loses `loss` nepers.
    """

    velocity: float
    gun_depth: float
    image: float = -1.0
    surface: bool = True
    decay: float = 0.0
    degree: int = 0
    loss: float = 0.0

    def wavenumber(self, frequency: float) -> complex:
        # A trace of loss keeps it from 0, and picks the roots that decay.
        return (2 * math.pi * frequency - 1j * max(self.decay, 0.01)) / self.velocity

    def direct(
        self,
        frequency: float,
        guns: np.ndarray | None,
        places: np.ndarray,
        line: bool,
        vz: bool = True,
    ) -> np.ndarray:
        """Return the (shot, sensor) direct waves, which are unknown without `guns`."""
        if guns is None:
            return np.zeros((1, (1 + vz) * len(places)), np.complex64)
        source = guns, self.gun_depth, self.image
        return direct_wave.sensed(self.wavenumber(frequency), *source, places, line, vz).T

    def patterns(self, guns: np.ndarray | None, places: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """Return the (term, shot, place) terms of the directivity."""
        if guns is None or not self.degree:
            return np.ones((1, 1, len(places)), np.float32)
        return direct_wave.directivity(guns, places, axes, self.degree)


@dataclass(frozen=True, eq=False)
class Waves:
    """Plane waves on a patch of seabed through `origin`, whose `normal` points down.

    They have the (wave, 3) wavenumbers `along` it, and the amplitudes `weights`.
    """

    origin: np.ndarray
    normal: np.ndarray
    along: np.ndarray
    weights: np.ndarray

    @classmethod
    def over(cls, places: np.ndarray, axes: np.ndarray, k: complex) -> "Waves":
        """Cover (count, 3) `places`, which spread along one or two `axes` on the map."""
        origin = places.mean(axis=0)
        flat = (places - origin)[:, :2] @ axes.T
        slopes = np.linalg.lstsq(flat, places[:, 2] - origin[2], rcond=0.01)[0]
        frame = np.linalg.qr(np.vstack([np.column_stack([axes, slopes]), [0, 0, 1]]).T)[0].T
        normal = frame[-1] * np.sign(frame[-1, 2])
        near = np.clip(places[:, 2].min(), 1, _NEAR_FIELD) + ((places - origin) @ normal).max()
        # They end where they have faded to a twentieth.
        edge = math.hypot(k.real, 3 / near)
        counts = np.ceil(_PERIOD[len(axes)] * (np.ptp(flat, axis=0) + near) * edge / math.pi)
        each = [edge * (2 * np.arange(n) + 1 - n) / n for n in counts]
        along = np.stack(np.meshgrid(*each), axis=-1).reshape(-1, len(axes)) @ frame[:-1]
        along = along[np.square(along).sum(axis=1) <= edge**2]
        fading = np.sqrt(np.maximum(np.square(along).sum(axis=1) - k.real**2, 0))
        # At low frequencies they would move the geophone far more than the hydrophone.
        weights = np.exp(-near * fading) / np.maximum(fading / abs(k), 1)
        return cls(origin, normal, along, (weights / np.linalg.norm(weights)).astype("f4"))

    def blocks(self) -> Iterator["Waves"]:
        """Yield the waves some at a time, so that no sum over them takes more memory than that."""
        count = math.ceil(len(self.weights) / _BLOCK)
        for start in range(count):
            yield replace(self, along=self.along[start::count], weights=self.weights[start::count])

    def vectors(self, k: complex) -> np.ndarray:
        """Return the (3, wave, 3) wavenumbers of the three kinds that are `sensed`."""
        across = -1j * np.sqrt(np.square(self.along).sum(axis=1) - k**2)[:, None] * self.normal
        rising = self.along + across
        return np.stack([rising, rising * [1, 1, -1], self.along - across])

    def sensed(
        self,
        layer: Layer,
        frequency: float,
        places: np.ndarray,
        vz: bool = True,
        device: str = "cpu",
    ) -> Array:
        """Return the upgoing waves, their ghosts and the loose waves: (3, wave, sensor)."""
        k = layer.wavenumber(frequency)
        origins = np.array([self.origin, self.origin * [1, 1, -1], self.origin])
        paths, vectors = (places - origins[:, None]).astype("f4"), self.vectors(k).swapaxes(1, 2)
        ghost, backend = -math.exp(-layer.loss) * layer.surface, linalg.backend(device)
        paths, fading, turning, weights, cosines = backend.upload(
            [
                paths,
                *(part.astype("f4", "C") for part in (-vectors.imag, vectors.real)),
                np.outer(np.array([1, ghost, 1], "f4"), self.weights)[:, None],
                (vectors[:, 2:] / -k).astype("c8"),
            ]
        )
        size = backend.xp.exp(paths @ fading)
        size *= weights
        out = backend.xp.empty((3, (1 + vz) * len(places), len(self.weights)), np.complex64)
        p = polar(size, paths @ turning, out[:, : len(places)])
        if vz:
            backend.xp.multiply(p, cosines, out=out[:, len(places) :])
        return out.swapaxes(1, 2)


class Covariance:
    """`K` of `count` sensors, to which waves are added before it is used."""

    def __init__(self, count: int, device: str = "cpu") -> None:
        self._lower = linalg.backend(device).xp.zeros((2, count, count), "c8").swapaxes(1, 2)

    def add(self, sensed: Array) -> tuple[Array, Array]:
        """Add the rows of `A` and `F` that some `sensed` waves make, and return those."""
        rows = sensed[0] + sensed[1], sensed[2]
        for lower, each in zip(self._lower, rows, strict=True):
            linalg.add_gram(lower, each)
        return rows

    @cached_property
    def parts(self) -> list[np.ndarray]:
        """`A^H A` and `F^H F`, on the host."""
        return [np.asfortranarray(linalg.to_host(linalg.mirrored(each))) for each in self._lower]

    def inverse(self, variances: np.ndarray) -> tuple[np.ndarray, float]:
        """Return `K^-1` and `log det K`, given `loose` and the noise of P and of Vz."""
        matrix = np.float32(variances[0]) * self.parts[1]
        matrix += self.parts[0]
        # Rounding grows with the largest eigenvalue, where all sensors move as one.
        rounding = np.finfo(np.float32).eps * np.abs(matrix).sum(axis=0).max()
        noise = np.maximum(variances[1:], max(FLOOR * (1 + variances[0]), 4 * rounding))
        matrix[np.diag_indices_from(matrix)] += noise.repeat(len(matrix) // 2)
        return linalg.invert_positive(matrix)


def _mixed(mixing: np.ndarray, terms: np.ndarray) -> np.ndarray:
    if len(terms) == 1:
        return terms * mixing[:, 0]
    return (mixing @ terms.swapaxes(0, 1)).swapaxes(0, 1)


def duals(terms: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make the (term, shot, sensor) waves of each shot orthonormal under `K^-1`.

    Return what finds the amplitudes of the new ones in a row, and the (shot, new, term) mixing.
    """
    weighed = linalg.product(terms.reshape(-1, len(inverse)), inverse).reshape(terms.shape).conj()
    normal = (terms.swapaxes(0, 1) @ weighed.transpose(1, 2, 0)).astype(complex)
    values, vectors = np.linalg.eigh(normal)
    values = abs(values) + FLOOR * abs(values).sum(axis=1, keepdims=True) * (len(terms) > 1)
    mixing = (vectors.conj().swapaxes(1, 2) / np.sqrt(values + 1e-30)[..., None]).astype("c8")
    return _mixed(mixing.conj(), weighed), mixing


@dataclass(frozen=True, eq=False)
class Separation:
    """Predicts down and up at the `wanted` places from P and `rho c Vz` at the `known` ones.

    The `variances` were found at the frequencies `examined`. Waves are summed on the `device`.
    """

    layer: Layer
    examined: np.ndarray
    variances: np.ndarray
    guns: np.ndarray | None
    known: np.ndarray
    wanted: np.ndarray
    axes: np.ndarray
    device: str = "cpu"

    def variances_at(self, frequency: float) -> np.ndarray:
        return np.exp([np.interp(frequency, self.examined, v) for v in np.log(self.variances.T)])

    def matrices(self, frequency: float, known: np.ndarray, wanted: np.ndarray) -> list[Array]:
        """Return the operator, what finds each shot's direct wave, and that wave at both places."""
        here, there, layer = self.known[known], self.wanted[wanted], self.layer
        axes, variances = heading(here, self.axes), self.variances_at(frequency)
        waves = Waves.over(np.vstack([here, there]), axes, layer.wavenumber(frequency))
        covariance, xp = Covariance(2 * len(here), self.device), linalg.backend(self.device).xp
        cross = xp.zeros((2 * len(here), 2 * len(there)), np.complex64, order="F")
        to_down, to_up = cross[:, : len(there)], cross[:, len(there) :]
        for some in waves.blocks():
            ghosted, loose = covariance.add(some.sensed(layer, frequency, here, True, self.device))
            up, ghost, rest = some.sensed(layer, frequency, there, False, self.device)
            rest *= float(variances[0])
            linalg.add_inner(to_up, ghosted, up)
            linalg.add_inner(to_down, ghosted, ghost)
            linalg.add_inner(to_down, loose, rest)
        inverse, _ = covariance.inverse(variances)
        operator, line = linalg.product(linalg.to_device(cross, inverse), cross), len(axes) == 1
        arrived, falling = (
            layer.direct(frequency, self.guns, p, line, vz)
            * np.tile(layer.patterns(self.guns, p, axes), 1 + vz)
            for p, vz in ((here, True), (there, False))
        )
        finders, mixing = duals(arrived, inverse)
        return [operator, finders, _mixed(mixing, arrived), _mixed(mixing, falling)]

    def precision(
        self, frequency: float, known: np.ndarray, shots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `K^-1` of some `known` places, and what finds the direct wave of some `shots`."""
        assert self.guns is not None
        here, layer, guns = self.known[known], self.layer, self.guns[shots]
        axes, covariance = heading(here, self.axes), Covariance(2 * len(known))
        for some in Waves.over(here, axes, layer.wavenumber(frequency)).blocks():
            covariance.add(some.sensed(layer, frequency, here))
        inverse, _ = covariance.inverse(self.variances_at(frequency))
        direct = layer.direct(frequency, guns, here, len(axes) == 1)
        return inverse, duals(direct * np.tile(layer.patterns(guns, here, axes), 2), inverse)[0]

    def means(self, fields: list[Array], matrices: list[Array]) -> list[Array]:
        """Return down and up, given the (shot, known receiver) `fields`."""
        operator, finders, arrived, falling = matrices
        count, rows = falling.shape[2], linalg.join_columns(fields)
        amplitudes = (finders * rows).sum(axis=2, keepdims=True)
        both = linalg.product(rows - (amplitudes * arrived).sum(axis=0), operator)
        return [both[:, :count] + (amplitudes * falling).sum(axis=0), both[:, count:]]


def heading(places: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the `axes` of an area, or the course of a line where it passes `places`."""
    if len(axes) == 2 or len(places) < 2:
        return axes
    ends = (places[:, :2] @ axes[0]).argsort()[[0, -1]]
    course = np.diff(places[ends, :2], axis=0)
    return course / np.linalg.norm(course)
