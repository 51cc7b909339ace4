"""The sensors of one node are fitted against their known flaws, without a solve."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from mdd_dask.calibration.by_node import sensors
from mdd_dask.calibration.by_node.ghost import DepthFit
from mdd_dask.calibration.by_node.water import Seabed
from mdd_dask.calibration.model import geophone
from mdd_dask.calibration.model.parameters import Nodes
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather
from mdd_dask.preprocessing.regularisation.coverage import Coverage, lacking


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


OMEGA = 2 * np.pi * np.linspace(7, 25, 14) - 0.4j
STEPS = {"geophone", "leakage"}


def _node(seed, response=1.0, tilt=0.0):
    """Return the seabed about a node over a half-space, by the method of images, and its row."""
    rng, k = np.random.default_rng(seed), OMEGA / 1500
    depth, shots = rng.uniform(120, 400), 45.0 * (np.indices((35, 35)).reshape(2, -1).T - 17.2)
    p, vz = np.zeros((2, len(shots), len(k)), complex)
    for n, gun in product(range(6), (8, -8)):
        r = np.hypot(np.hypot(*shots.T), below := (2 * n + 1) * depth - gun)[:, None]
        wave = 1e3 * np.sign(gun) * (-0.3) ** n * np.exp(-1j * k * r) / r
        motion = wave * (0.7 * below + 1.3 * tilt * shots[:, :1]) / r * (1 - 1j / (k * r))
        p, vz = p + 1.3 * wave, vz + motion
    gather = Gather(np.stack([p, vz * response], axis=1).astype("c8"), shots, depth, k.real)
    sounding = DepthFit.of(
        gather, Covariance(k[-1].real, True, (1, 1e-2, 1e-3, 1e-4)), OMEGA, False, 8
    )
    return Seabed([sounding], 1500.0, np.array([[depth + 0.5, 0, 0]])), Nodes.perfect(
        np.array([depth])
    )[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("gain", "parts"), [(1, {}), (3, {}), (1, {"resonance": 21}), (0.5, {"coil": 10})]
)
def test_a_node_shows_its_own_response_and_no_other(seed, gain, parts):
    guess, node = _node(seed, _recorded(1j * OMEGA, **parts) / gain)
    found, _ = sensors.fit(guess, node, node.unknown(), STEPS, ())
    own = {
        n: v for n, v in zip(geophone.OWN, found.responses, strict=True) if v and "damp" not in n
    }
    assert own == pytest.approx(parts, rel=0.05)
    assert found.geophones == pytest.approx(gain, rel=0.05 * (gain != 1))
    assert found.depths == pytest.approx(node.depths, abs=1)
    assert not found.tilts.any()


def test_a_tilt_is_found_and_what_is_stated_is_held():
    guess, node = _node(2, tilt=0.25)
    found, _ = sensors.fit(guess, node, node.unknown(), STEPS, ("tilt",))
    assert abs(found.tilts) == pytest.approx([0.25, 0], abs=0.02)
    prior = replace(node.unknown(), tilts=found.tilts)
    again, _ = sensors.fit(replace(guess, held=True), node, prior, STEPS, ("tilt", "shear"))
    assert (again.depths, again.tilts.any()) == (guess.nodes[0, 0], False)
    assert again.shear < 1e-3
    guess, node = _node(2, _recorded(1j * OMEGA, resonance=21))
    assert not sensors.fit(guess, node, node, STEPS, ())[0].responses.any()


@pytest.mark.parametrize("turn", [0, 0.5, 2.3])
def test_a_gather_counts_only_as_far_as_its_shots_reach(turn):
    ahead = np.array([np.cos(turn), np.sin(turn)])
    shots = 50.0 * (np.indices((41, 41)).reshape(2, -1).T - 20)
    whole, half, past = (
        Coverage.of(shots[shots @ ahead < end], 200, False) for end in (2e3, 20, -400)
    )
    assert (whole.blind, half.blind, past.blind) == (False, False, True)
    assert (whole.weights(np.outer([-500, 0, 500], ahead)) == 1).all()
    behind, beyond = half.weights(np.outer([-500, 500], ahead))
    assert behind > 0.9 > 0.02 > beyond
    shares = lacking([whole.reach] * 3 + [half.reach, None], np.zeros((5, 2)), shots)
    assert shares == pytest.approx([0, 0, 0, 0.42, 0], abs=0.09)
