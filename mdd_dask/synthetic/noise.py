"""White noise in which each sample depends only on its index, so any slice can be made alone."""

import numpy as np


def white_noise(index: np.ndarray, seed: tuple[int, int], *, real: bool) -> np.ndarray:
    """Return Gaussian noise of unit mean power, one value for each uint64 in `index`.

    The SplitMix64 hash of an index gives two uniform numbers, and Box-Muller makes them Gaussian.
    """
    bits = index * np.uint64(0x9E3779B97F4A7C15)
    bits += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    uniform = (bits.astype(np.uint32).astype(np.float32) + 0.5) / 2**32
    angle = (bits >> np.uint64(32)).astype(np.uint32).astype(np.float32) * (2 * np.pi / 2**32)
    radius = np.sqrt(-np.log(uniform))
    if real:
        return 2**0.5 * radius * np.cos(angle)
    return radius * (np.cos(angle) + 1j * np.sin(angle))
