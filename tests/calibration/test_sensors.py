"""The sensors of one node are fitted against their known flaws, without a solve."""

import numpy as np
import pytest

from mdd_dask.calibration import geophone


def _recorded(s, delay=0.0, coil=0.0, lacking=0.0, resonance=np.inf, damping=0.25):
    """Return a sensor's response, from the equations of a mass on a spring."""
    w, v, r = 2 * np.pi * coil, 2 * np.pi * lacking, s / (2 * np.pi * resonance)
    coils = (s**2 + 1.4 * v * s + v**2) / (s**2 + 1.4 * w * s + w**2)
    return np.exp(-s * delay) * coils * (1 + 2 * damping * r) / (r**2 + 2 * damping * r + 1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "parts",
    ["", "delay", "resonance", "coil", "lacking", "delay coil", "delay resonance", "coil lacking"],
)
def test_the_simplest_response_that_fits_has_the_known_parts(parts, seed):
    rng = np.random.default_rng(seed)
    s = 2j * np.pi * np.linspace(4, 40, rng.integers(7, 17)) + 1.0
    ranges = {"delay": (2e-3, 6e-3), "resonance": (15, 45), "coil": (9, 15), "lacking": (4, 6)}
    true = {name: rng.uniform(*ranges[name]) for name in parts.split()}
    gain = rng.uniform(0.5, 2) * (-1) ** seed
    exact = gain / _recorded(s, **true)
    noisy = exact * (1 + 1e-3 * rng.standard_normal(2 * len(s)).view(complex))
    found, responses = next(
        each
        for each in geophone.own_responses(s, noisy, np.ones(len(s)))
        if abs(each[0] * geophone.own_factors(each[1], s) / exact - 1).max() < 4e-3
    )
    own = {n: v for n, v in zip(geophone.OWN, responses, strict=True) if v and "damping" not in n}
    assert found == pytest.approx(gain, rel=0.01)
    assert own == pytest.approx(true, rel=0.05)
