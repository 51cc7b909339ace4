"""A 3D earth with lateral structure, as thin screens that reflect plane waves once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask.synthetic.layered import WATER_DENSITY, WATER_VELOCITY

_VELOCITY, _DENSITY = 1750.0, 1700.0
# In metres: from the nodes down to the seabed, and the usual size of what varies along it.
HEIGHT, _GRAIN = 2.0, 450.0
# Depth below the seabed, relief, coefficient, and the share by which that varies.
_REFLECTORS = (210.0, 22.0, 0.09, 0.9), (470.0, 45.0, -0.12, 0.3), (760.0, 60.0, 0.15, 0.4)
# The sines of the angles in the water between which the earth ceases to reflect.
FADE = 0.72, 0.95


def rising(share: np.ndarray) -> np.ndarray:
    return (1 - np.cos(np.pi * np.clip(share, 0, 1))) / 2


@dataclass(frozen=True)
class Basin:
    """Rolling beds and sand bodies below a patchy seabed, which deepens with x by `gradient`."""

    gradient: float
    seed: int

    @cached_property
    def _swells(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(self.seed)
        shape = 1 + 2 * len(_REFLECTORS), 12
        return rng.normal(0, np.pi / _GRAIN, (*shape, 2)), rng.uniform(0, 2 * np.pi, shape)

    def _map(self, number: int, x: np.ndarray, y: np.ndarray, stretch: float = 1) -> np.ndarray:
        """Return a smooth random field of unit variance, on the grid of the axes `x` and `y`."""
        vectors, phases = (each[number] for each in self._swells)
        along = np.exp(1j * (np.outer(x, vectors[:, 0] / stretch) + phases))
        across = np.exp(1j * np.outer(vectors[:, 1] / stretch, y))
        return (along @ across).real * np.sqrt(2 / len(phases))

    def screens(
        self, x: np.ndarray, y: np.ndarray, omega: complex, squares: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each screen after the one-way path to it, for these `squares` of wavenumbers."""
        water, ground = (
            -1j * np.sqrt(squares - (omega / c) ** 2) for c in (WATER_VELOCITY, _VELOCITY)
        )
        r = (_DENSITY * water - WATER_DENSITY * ground) / (
            _DENSITY * water + WATER_DENSITY * ground
        )
        sines = np.sqrt(squares) * WATER_VELOCITY / omega.real
        path = np.sqrt(rising((FADE[1] - sines) / (FADE[1] - FADE[0]))) * np.exp(
            -1j * water * HEIGHT
        )
        sunk = np.exp(-2j * omega / WATER_VELOCITY * self.gradient * x)[:, None]
        found = [(path * np.sqrt(r), sunk * (1 + 0.12 * self._map(0, x, y)))]
        for n, (depth, relief, coefficient, share) in enumerate(_REFLECTORS):
            # The steep edges of the sand bodies diffract.
            strength = coefficient * (1 + share * np.tanh(3 * self._map(1 + 2 * n, x, y)))
            late = 2 * relief * self._map(2 + 2 * n, x, y, 2.5) / _VELOCITY
            down = path * np.sqrt(1 - r**2) * np.exp(-1j * ground * depth)
            found.append((down, sunk * strength * np.exp(-1j * omega * late)))
        return found
