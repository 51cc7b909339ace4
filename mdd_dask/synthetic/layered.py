"""Plane waves in acoustic layers below water with a free surface."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask.errors import InputError

WATER_VELOCITY = 1500.0
WATER_DENSITY = 1000.0
SOURCE_DEPTH = 10.0
# Every wave decays as exp(-ABSORPTION t). Without loss, waves guided by the water never die.
ABSORPTION = 0.1
_THINNEST = 10.0
# How far above the seabed receivers of pressure and velocity stand, in metres.
SENSOR_HEIGHT = 10.0
# Seconds from one pulse of an air gun's bubble to the next.
BUBBLE_PERIOD = 0.11
# The place among the fields of the one that has no source.
RESPONSE = 2


def vertical_wavenumber(omega: complex, velocity: float, k: np.ndarray) -> np.ndarray:
    """Return the root of `(omega / velocity)^2 - k^2` for which `exp(-i kz z)` decays."""
    return -1j * np.sqrt(k**2 - (omega / velocity) ** 2)


@dataclass(frozen=True)
class Earth:
    """Water over `layers` of (thickness m, velocity m/s, density kg/m^3), the last one endless.

    The receivers lie at `water_depth`. With `sensors`, the first layer is more water. Each
    pulse of the guns is followed by one that is `bubble` times as strong. They fire at `delay`.
    """

    water_depth: float
    layers: tuple[tuple[float, ...], ...]
    sensors: bool = False
    bubble: float = 0.0
    delay: float = 0.0

    @classmethod
    def of(cls, water_depth: float, layers: Any) -> "Earth":
        """Check the user's model."""
        try:
            rows = np.array(layers, float)
        except (TypeError, ValueError):
            rows = np.empty(0)
        shaped = rows.ndim == 2 and len(rows) > 1 and rows.shape[1] == 3
        if shaped:
            rows[-1, 0] = _THINNEST
        if not (shaped and np.isfinite(rows).all() and (rows > 0).all()):
            raise InputError(
                "layers is no model. Give two or more rows of positive (thickness in m, velocity "
                "in m/s, density in kg/m^3), from the seabed down to the half-space."
            )
        if min(rows[0, 0], water_depth - SOURCE_DEPTH) < _THINNEST:
            raise InputError(
                f"The receivers are too near the sources or the first reflector. Give a "
                f"water_depth of at least {SOURCE_DEPTH + _THINNEST:g} m and a first layer of at "
                f"least {_THINNEST:g} m."
            )
        return cls(water_depth, tuple(map(tuple, rows.tolist())))

    def with_sensors(self) -> "Earth":
        """Return the same earth, with hydrophones and geophones in the water above its seabed."""
        if self.water_depth < (least := SOURCE_DEPTH + _THINNEST + SENSOR_HEIGHT):
            raise InputError(
                f"The receivers, {SENSOR_HEIGHT:g} m above the seabed, are too near the sources. "
                f"Give a water_depth of at least {least:g} m."
            )
        water = SENSOR_HEIGHT, WATER_VELOCITY, WATER_DENSITY
        depth = self.water_depth - SENSOR_HEIGHT
        return replace(self, water_depth=depth, layers=(water, *self.layers), sensors=True)

    def pulses(self, frequency: complex) -> complex:
        """Return the spectrum of the train of pulses."""
        s = -2j * np.pi * frequency
        return np.exp(s * self.delay) / (1 - self.bubble * np.exp(s * BUBBLE_PERIOD))

    @property
    def fastest(self) -> float:
        """The highest velocity, in m/s."""
        return max(WATER_VELOCITY, *(layer[1] for layer in self.layers))

    def wavenumber_limit(self, frequency: float) -> float:
        """Return the wavenumber in rad/m past which every field has decayed by exp(-12)."""
        slowest = min(WATER_VELOCITY, self.layers[0][1])
        shortest_path = min(self.water_depth - SOURCE_DEPTH, 2 * self.layers[0][0])
        return float(np.hypot(2 * np.pi * frequency / slowest, 12 / shortest_path))

    def plane_waves(self, frequency: complex, k: np.ndarray) -> np.ndarray:
        """Return down, up and the response just below `water_depth`, as (field, wavenumber).

        With `sensors`, the pressure and the vertical velocity `i (dp/dz) / (omega rho)` follow.

        With `r` an interface's reflection coefficient and `R` the response below it, the response
        above it is `(r + R) / (1 + r R)`. The source solves `(laplacian + omega^2 / c^2) p =
        -delta`, and the free surface reflects with -1.
        """
        omega = 2 * np.pi * frequency - 1j * ABSORPTION
        _, velocity, density = self.layers[-1]
        below = vertical_wavenumber(omega, velocity, k) / density
        response = np.zeros_like(below)
        for thickness, velocity, density in self.layers[-2::-1]:
            kz = vertical_wavenumber(omega, velocity, k)
            r = (kz / density - below) / (kz / density + below)
            response = (r + response) / (1 + r * response) * np.exp(-2j * kz * thickness)
            below = kz / density
        kz = vertical_wavenumber(omega, WATER_VELOCITY, k)
        r = (kz / WATER_DENSITY - below) / (kz / WATER_DENSITY + below)
        direct = np.exp(-1j * kz * (self.water_depth - SOURCE_DEPTH)) / (2j * kz)
        ghost = 1 - np.exp(-2j * kz * SOURCE_DEPTH)
        multiples = 1 + r * response + (r + response) * np.exp(-2j * kz * self.water_depth)
        down = self.pulses(frequency) * direct * ghost * (1 + r) / multiples
        up = down * response
        if not self.sensors:
            return np.stack([down, up, response])
        return np.stack([down, up, response, down + up, (down - up) * kz / (omega * WATER_DENSITY)])
