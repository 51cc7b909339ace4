"""The earth of the subsalt survey. Positions and depths are in units of the survey's length."""

import numpy as np

SEDIMENT_VELOCITY = 2400.0
SALT_VELOCITY = 4500.0
TARGET_VELOCITY = 2800.0
RECEIVER_DEPTH = 0.3
WIDTH = 2.0
# The thickness of a shallow layer that rings below the free surface, and its base's reflectivity.
SHALLOW_LAYER = 0.06, 0.3


def salt_share(x: np.ndarray, top: float, bottom: float) -> np.ndarray:
    """Return how much of the slab between two depths is salt: a rugged body with a keel."""
    body = np.exp(-(((x + 0.04) / 0.3) ** 6))
    roof = 0.16 - body * (0.06 + 0.025 * np.sin(21 * x) + 0.01 * np.sin(47 * x + 1))
    base = 0.16 + body * (0.025 + 0.06 * np.exp(-(((x - 0.08) / 0.08) ** 2)))
    return np.maximum(np.minimum(base, bottom) - np.maximum(roof, top), 0) / (bottom - top)


def sediment_velocity(x: np.ndarray, depth: float) -> np.ndarray:
    """Return the velocity in m/s around the salt. It rises to the target's at the receivers."""
    share = depth / RECEIVER_DEPTH
    folded = share + 0.2 * np.sin(np.pi * share) * np.sin(2 * np.pi * x)
    return SEDIMENT_VELOCITY + (TARGET_VELOCITY - SEDIMENT_VELOCITY) * folded


def target_reflectors(x: np.ndarray) -> list[tuple[float, np.ndarray, float]]:
    """Return (mean depth below the receivers, relief about it, reflection coefficient) of each."""
    return [
        (0.12, 0.008 * np.sin(5 * x), 0.15),
        (0.19, -0.012 * np.exp(-((x / 0.13) ** 2)), -0.12),
        (0.26, 0.004 * np.tanh((x - 0.1) / 0.01), 0.18),
        (0.35, 0.015 * np.sin(3 * x + 1), 0.2),
    ]


def overburden_reflectors(x: np.ndarray) -> list[tuple[float, np.ndarray, float]]:
    """Return the same for what lies above the receivers and sends upgoing waves down again."""
    return [(0.04, 0.005 * np.sin(9 * x), 0.35)]


def sponge(x: np.ndarray, inner: float = 0.55, outer: float = 0.85) -> np.ndarray:
    """Return a weight that falls smoothly from 1 at `|x| = inner` to 0 at `outer`."""
    return np.cos(np.pi / 2 * np.clip((abs(x) - inner) / (outer - inner), 0, 1)) ** 2
