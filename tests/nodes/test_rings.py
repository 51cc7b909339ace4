"""The basis of rings and what works in it, each against an answer that is known otherwise."""

import numpy as np
import pytest
import scipy.special
from reference import decibels

from mdd_dask import InputError
from mdd_dask.calibration.by_node import sensors, water
from mdd_dask.calibration.by_node.ghost import DepthFit
from mdd_dask.deconvolution.methods import carpet
from mdd_dask.io.inputs.recordings import within
from mdd_dask.options.part import Part
from mdd_dask.preprocessing.acquisition import StatedWater
from mdd_dask.preprocessing.editing import gathers
from mdd_dask.preprocessing.kriging import circles
from mdd_dask.preprocessing.kriging.circles import Gather
from mdd_dask.preprocessing.regularisation.basis import Chunk, reach_of
from mdd_dask.preprocessing.regularisation.rings import Rings, bessel, ramp
from mdd_dask.preprocessing.separation import Wavefields
from mdd_dask.survey.recording import Packed

SEEDS = pytest.mark.parametrize("seed", range(3))


def test_bessel_functions_are_scipys():
    x = np.append(np.random.default_rng(0).uniform(-60, 60, 500), [0, 32, 2500])
    assert bessel(32, x) == pytest.approx(scipy.special.jv(np.arange(32)[:, None], x), abs=1e-5)


@SEEDS
@pytest.mark.parametrize("line", [False, True])
def test_a_gaussian_aside_of_the_node_has_its_known_waves(seed, line):
    rng, rings = np.random.default_rng(seed), Rings(600.0, 0.12, 2 if line else 24, line)
    centre, width = rng.uniform(-90, 90, 2) * [1, not line], rng.uniform(40, 60)

    def field(points):
        return np.exp(-np.square(points - centre).sum(axis=-1) / (2 * width**2))[..., None]

    k = rings.directions[:, None] * rings.wavenumbers[:, None]
    known = np.exp(-np.square(k * width).sum(axis=-1) / 2 - 1j * k @ centre)[..., None]
    waves = rings.to_waves(field(rings.points).astype("c8"))
    assert decibels(waves, known * (np.sqrt(2 * np.pi) * width) ** (2 - line)) > 70
    assert decibels(rings.to_rings(waves), field(rings.points)) > 70
    points, found = rng.uniform(-200, 200, (50, 2)) * [1, not line], np.zeros((50, 1), "c8")
    rings.sampled(waves, points, found)
    assert decibels(found, field(points)) > 50
    level = np.zeros((len(rings.wavenumbers), 1))
    assert decibels(rings.summed(waves, points, np.ones(50), level), field(points)) > 70


def sail_lines(rng, steps=(25, 100), radius=900):
    shots = np.indices((81, 41)).reshape(2, -1).T * steps - np.multiply((40, 20), steps)
    shots = shots + rng.uniform(-40, 40, 2) + rng.normal(0, 3, shots.shape)
    return shots[np.hypot(*shots.T) < radius]


def heard(points, k, images):
    """Return (point, P or rho c Vz, frequency) from rows of x, y, z, strength and heading."""
    found = 0
    for *place, strength, heading in images:
        for gun in (8, -8):
            below = place[2] - gun
            r = np.hypot(np.hypot(*(points - place[:2]).T), below)[:, None]
            p = strength * np.sign(gun) * np.exp(-1j * k * r) / r
            found = found + np.stack([p, p * heading * below / r * (1 - 1j / (k * r))], axis=1)
    return (1e3 * found).astype("c8")


def dipping(rng, shots, k):
    images = [(0, 0, 250, 1, 1), (*rng.uniform(-40, 40, 2), 900, 0.3, -1)]
    return Gather(heard(shots, k, images), shots, 250.0, k), images


@SEEDS
def test_rings_undo_the_aliasing_of_sail_lines(seed):
    # Lines 100 m apart alias from 7.5 Hz.
    rng, k = np.random.default_rng(seed), 2 * np.pi * np.linspace(16, 24, 9) / 1500
    gather, images = dipping(rng, sail_lines(rng), k)
    covariance, rings = circles.likeliest([gather]).covariance, Rings(900.0, k[-1], 12)
    found = gather.on_rings(covariance, rings, 800)
    known = heard(rings.points[:, : found.shape[1]].reshape(-1, 2), k, images)
    assert covariance.outgoing
    assert decibels(found.reshape(known.shape), known) > 30


@SEEDS
def test_bad_traces_are_found_and_no_others(seed):
    rng, k = np.random.default_rng(seed), 2 * np.pi * np.linspace(6, 14, 12) / 1500
    gather, _ = dipping(rng, sail_lines(rng, (25, 50), 700), k)
    covariance = circles.likeliest([gather]).covariance
    assert gathers.edits_of(gather, covariance, kill=True).live.all()
    bad = np.sort(rng.choice(len(gather.values), 6, replace=False))
    gather.values[bad[:3]] *= -1
    gather.values[bad[3:], 1] += 3 * abs(gather.values[:, 1]).mean()
    assert np.array_equal(np.flatnonzero(~gathers.edits_of(gather, covariance, True).live), bad)


@pytest.mark.parametrize("seed", range(4))
def test_the_ghost_gives_the_water_the_depth_and_the_gain(seed):
    rng, omega = np.random.default_rng(seed), 2 * np.pi * np.linspace(7, 25, 14) - 0.4j
    depth, velocity, gain = (70, 150, 400, 900)[seed], rng.uniform(1470, 1540), (1, -0.02)[seed % 2]
    shots, images = sail_lines(rng, (30, 60), 1200), []
    for n in range(7):
        z, size = (2 * n + 1) * depth, (-0.3) ** n
        images += [(0, 0, z, size, 1), (0, 0, z, 0.3 * size, -1)]
    values = heard(shots, omega / velocity, images) * np.array([[1], [gain]], "f4")
    gather = Gather(values, shots, depth, omega.real / 1500)
    sounding = DepthFit.of(gather, circles.likeliest([gather]).covariance, omega, False, 8.0)
    found = water.explain([sounding], np.array([[1.05 * depth, 0, 0]]), 1, StatedWater(), True)
    assert found.seabed.velocity == pytest.approx(velocity, abs=3)
    assert found.seabed.nodes[0] == pytest.approx([depth, 0, 0], rel=0.005, abs=0.003)
    assert found.response.terms == pytest.approx([1 / gain, 0, 0], rel=0.02)
    assert not sensors.flaws(found.terms(), sensors.allowed({"geophone", "leakage"}))


@SEEDS
def test_the_steps_of_mdd_solve_the_integral_as_a_plain_sum_has_it(seed):
    rng, rings = np.random.default_rng(seed), Rings(1500.0, 0.05, 20)
    chunk = Chunk(0, slice(1), rings, np.array([0.05 - 1e-4j]))
    offsets = np.vstack([[0, 0], rng.uniform(-300, 300, (3, 2))])
    patch = carpet.Patch(offsets, np.zeros(4), np.zeros(2), surface=False)
    downs = [np.full(chunk.shape, 1 + 0.2 * z, "c8") for z in np.exp(6j * rng.random(4))]
    points = 20.0 * (np.indices((61, 61)).reshape(2, -1).T - 30)
    response = np.exp(-np.square(points - [60, -90]).sum(axis=1) / (2 * 130**2)) / 1e5
    window = ramp(3 - 3 * np.hypot(*points.T) / reach_of(rings.radius))
    own, between = downs[0].flat[0], patch.shares(points) @ [each.flat[0] for each in downs]
    phases = np.exp(-1j * (rings.directions[:, None] * rings.wavenumbers[:, None]) @ points.T)
    known, up = (
        (400 * phases @ (response * each))[..., None].astype("c8")
        for each in (1, own + window * (between - own))
    )
    steps = carpet.estimates(Wavefields(downs[0], up, up[0] * 0), downs[1:], patch, chunk, 0)
    plain, _, last = (next(steps) for _ in range(3))
    assert decibels(plain.response, known) < 30 < 45 < decibels(last.response, known)
    assert decibels(last.up, up) > 45


@SEEDS
def test_packed_numbers_come_back(seed):
    values = np.random.default_rng(seed).integers(0, 2**40, 100 * seed)
    assert np.array_equal(Packed.of(values).values, values)
    assert len(Packed.of(np.arange(7, 80_007, 2)).data) < 4000


def test_a_part_lists_numbers_and_runs_with_both_ends():
    ranges = Part(nodes="1010:1012, 1005 3:1011").ranges("nodes")
    assert np.flatnonzero(within(np.arange(2000), ranges)).tolist() == [*range(3, 1013)]
    assert Part(shots=np.array([4, 2])).ranges("shots") == [(4, 4), (2, 2)]
    for wrong in ("", "5:1", "1:9:2", "north", 2.5, [1, None], "9" * 30):
        with pytest.raises(InputError, match="must list whole numbers"):
            Part(nodes=wrong)
